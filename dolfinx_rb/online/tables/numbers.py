"""Numbers as they are typed, with either decimal mark."""

import re

from dolfinx_rb.online.tables.header import tidy
from dolfinx_rb.online.tables.rows import FAILED_FORMULA

_OTHER = {".": ",", ",": "."}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "d": "e", "D": "e", "E": "e"})
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_MISSING = re.compile(
    rf"{FAILED_FORMULA}|(?i:[+-]?(nan|inf|infinity)|<?na>?|n/a|null|none|missing|true|false)"
)


def parse(cell: str, mark: str) -> float | None:
    """Return the number in a cell, given the decimal mark; None if there is none."""
    if "\t" in cell.strip():  # A space may separate thousands, but a tab never does.
        return None
    text = tidy(cell).translate(_SPELLINGS)
    if not _PATTERNS[mark].fullmatch(text) or (_OTHER[mark] in text and "e" in text):
        return None
    return float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(mark, "."))


def evident_mark(cell: str) -> str | None:
    """Return the decimal mark, if only one makes this cell a number."""
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark in _OTHER if parse(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(parse(cell, mark) is not None for mark in _OTHER)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is what programs write in place of a number, such as NaN or #N/A."""
    return bool(_MISSING.fullmatch(cell.strip()))
