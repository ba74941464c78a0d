"""Vertex labels as text, and back."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence

from ..errors import CONTROL_SYMBOLS, InputError, Notice, listing, visible
from ..graph.edges import Label

_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,17})")
_SAVED_AS_FLOAT = re.compile(r"-?[0-9]+[.,]0+|-?[0-9]([.,][0-9]+)?[eEdD]\+[0-9]{2}")
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
# A spreadsheet runs a cell that starts so. An apostrophe before it keeps it text.
_FORMULA = re.compile(r"'*[=+\-@]")
_CONTROLS = {symbol: code for code, symbol in CONTROL_SYMBOLS.items()}


def clean(label: object) -> str:
    """The text of a label from a file: 7.0 is 7, and what `visible` wrote is undone."""
    text = unicodedata.normalize("NFC", str(label)).translate(_CONTROLS)
    text = _ODD_SPACES.sub(" ", text).strip()
    if _SAVED_AS_FLOAT.fullmatch(text):
        value = float(text.replace(",", ".").lower().replace("d", "e"))
        return str(int(value)) if value.is_integer() else text
    return text


def from_cell(cell: str) -> str:
    return clean(cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell)


def to_cell(label: Label) -> str:
    text = visible(label)
    return f"'{text}" if _FORMULA.match(text) and not _WHOLE.fullmatch(text) else text


def is_whole(text: str) -> bool:
    return bool(_WHOLE.fullmatch(text))


def typed(texts: Sequence[str]) -> list[Label]:
    """Integers if all are written as such, and text otherwise."""
    return [int(text) for text in texts] if all(map(is_whole, texts)) else list(texts)


def require_writable(labels: Iterable[Label]) -> None:
    if clashes := [text for text, count in Counter(map(clean, labels)).items() if count > 1]:
        raise InputError(
            f"Several vertices read {clashes[0]!r} as text. Give them distinct labels."
        )


def notice_alike(names: Iterable[Label], what: str) -> None:
    """Names that differ only as a slip would make them: in case, width or a final period."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(x for x in names if isinstance(x, str)):
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        spellings.setdefault(plain, []).append(name)
    if alike := [" and ".join(map(repr, found)) for found in spellings.values() if len(found) > 1]:
        warnings.warn(f"Spelt alike, and taken for different {what}: {listing(alike)}.", Notice, 4)


class Lookup:
    """Finds a graph's label by its text; in another letter case too, if that is unambiguous."""

    def __init__(self, labels: Iterable[Label]) -> None:
        self.exact = {clean(label): label for label in labels}
        counts = Counter(text.casefold() for text in self.exact)
        self.folded = {t.casefold(): x for t, x in self.exact.items() if counts[t.casefold()] == 1}

    def get(self, text: str) -> Label | None:
        return self.exact.get(text, self.folded.get(text.casefold()))
