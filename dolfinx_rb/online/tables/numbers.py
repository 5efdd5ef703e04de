"""Numbers as they are typed, with either decimal mark."""

import re

from dolfinx_rb.online.tables.header import tidy

_OTHER = {".": ",", ",": "."}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "d": "e", "D": "e", "E": "e"})
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


def parse(cell: str, mark: str) -> float | None:
    """Return the number in a cell, given the decimal mark; None if there is none."""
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
