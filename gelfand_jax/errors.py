"""What the package raises, warns and remarks with."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

# A number whose last digit is further than this from the decimal point is written with an exponent.
MOST_PLACES = 6
# Unicode has a symbol for each control character of ASCII, such as a line break or an escape.
CONTROL_SYMBOLS = {code: 0x2400 + code for code in range(32)} | {0x7F: 0x2421}


class InputError(ValueError):
    """The input cannot be used. The message gives the cause and the remedy.

    It is a `ValueError`. A bad value that only shows when compiled code runs is reported on the CPU
    with the same message, inside JAX's own runtime error. See also `nan_on_error`.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> try:
        ...     gj.boundary_spectrum(graph, [1.0, -2.0, 3.0])
        ... except gj.InputError as error:
        ...     print(error)
        mu at vertex 1 is -2. It must be positive and finite; correct it.
    """


class Unsupported(InputError):
    """The input is valid, but this way of fitting it is too large, or does not apply to this graph.
    A model that the search has proposed then just loses."""


class Notice(UserWarning):
    """A warning that the input was used, but in a way that its owner should know about.

    It is a `UserWarning`, so the `warnings` module can silence it or turn it into an error.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always", category=gj.Notice) as seen:
        ...     network = gj.Network.from_edges([(0, 1), (0, 1)], [2.0, 3.0])
        >>> print(seen[0].message, network.weights)
        Parallel edges were summed: 0-1. [5.]
    """


class Step(NamedTuple):
    """Something that the user can do. If a keyword does it, the `words` lead up to its flag, and
    `value` is the text that follows that flag."""

    words: str
    keyword: str | None = None
    value: str = ""


class Remark(str):
    """A line of the log or a hint, with what its producer knows of its use to a short answer.

    Unmarked, a line of the log is detail, and a hint names a fault. Mark a line of the log if it
    says that something was dropped, assumed or allowed for, and a hint if it is advice.

    Attributes:
        brief: What a short answer says in its place. By default that is all of it.
        step: What it calls for.
    """

    brief: str
    step: Step | None

    def __new__(cls, words: str, brief: str | None = None, step: Step | None = None) -> Self:
        remark = super().__new__(cls, words)
        remark.brief, remark.step = words if brief is None else brief, step
        return remark

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Stored results are a promise, so they hold plain text and do not name this class."""
        return str, (str(self),)


def about(subject: str, words: str) -> str:
    """The words with their subject in front, and with any marks that they had."""
    if not isinstance(words, Remark):
        return f"{subject}: {words}"
    return Remark(f"{subject}: {words}", words.brief and f"{subject}: {words.brief}", words.step)


def visible(label: object) -> str:
    """Its text, with nothing that could break a line, a file or a terminal."""
    return str(label).translate(CONTROL_SYMBOLS)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items as text, for a message."""
    names = [visible(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: int, one: str, many: str | None = None) -> str:
    return f"{number} {one if number == 1 else many or f'{one}s'}"


def rounded(value: float, error: float, sign: str = "-") -> tuple[str, str]:
    """Both as text, to two digits of the error; that is empty if there is no error. `sign` is "+"
    for a positive value to show one."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:{sign}.6g}", "0" if error == 0 else ""
    places = 1 - math.floor(math.log10(error))
    if abs(places) > MOST_PLACES:
        digits = min(max(places + math.floor(math.log10(abs(value) or error)), 1), 15)
        return f"{value:{sign}.{digits}e}", f"{error:.1e}"
    shown = max(places, 0)
    return f"{round(value, places):{sign}.{shown}f}", f"{round(error, places):.{shown}f}"


def plus_minus(value: float, error: float, sign: str = "-") -> str:
    return " +- ".join(filter(None, rounded(value, error, sign)))


def argument(name: str) -> str:
    """A keyword with its flag, as messages name them."""
    return f"{name} ({flag_of(name)})"


def flag_of(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"
