"""What the package raises and warns with."""

from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message gives the cause and the remedy."""


class Notice(UserWarning):
    """The input was used, but in a way that its owner should know about."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items as text, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def argument(name: str) -> str:
    """A keyword with its flag, as messages name them."""
    return f"{name} (--{name.replace('_', '-')})"
