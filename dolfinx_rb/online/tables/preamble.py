"""The rows between a text table's header and its first point: units, rules and remarks."""

import re

from dolfinx_rb.online.tables import header, numbers, rows, units
from dolfinx_rb.online.tables.layout import Layout
from dolfinx_rb.online.tables.messages import AS_THEY_STAND
from dolfinx_rb.online.tables.rows import Row

_RULE = re.compile(r"[-=_+|:,;\s]*[-=_]{3}[-=_+|:,;\s]*")
_BEGINS_AS_NUMBER = re.compile(r"[-+−]?[.,]?\d")


def _holds_units(row: Row, layout: Layout) -> bool:
    """Tell units from a first point that is faulty, such as ``low,high`` or ``0.5 m,NaN``."""
    _, text, cells = row
    if mark := rows.COMMENT_MARK.match(text):
        cells = rows.split(text[mark.end() :], layout.delimiter) or [""]
    if len(cells) == 1 < len(layout.names):  # It may have the header's delimiter.
        cells = re.split(r"[,;|\s]+", cells[0].strip())
    cells = [header.tidy(cell) for cell in cells]
    own = [cells[k] for k in layout.columns] if len(cells) >= len(layout.names) else cells
    others = [cell for cell in own if not units.is_unit(cell) and cell != "1"]
    if any(map(numbers.is_missing, own)) or any(map(_BEGINS_AS_NUMBER.match, others)):
        return False
    if len(cells) != len(layout.names) and set(others) - {"", "-"}:
        return False
    return any(map(units.is_unit, own)) or set(cells) - {""} == {"-"}


def _is_remark(row: Row, layout: Layout) -> bool:
    """Tell whether a row is a sentence, with no cells that could be those of a point."""
    _, text, cells = row
    words = text.strip('",;|\t ').split()
    if len(words) < 2 or not words[0].lstrip("(")[:1].isalpha():
        return False
    if layout.delimiter in rows.SPACED:
        return len(words) != len(layout.names) and not any(
            numbers.is_number(word) or numbers.is_missing(word) for word in words
        )
    return len(cells) == 1 or (0 in layout.columns and not "".join(cells[1:]).strip())


def skip(between: list[Row], layout: Layout, name: str) -> tuple[int, list[str]]:
    """Return the last row that is known to be no point (0 if none), and what to report."""
    last, notes = 0, []
    for row in between:
        number, text, _ = row
        shown = repr(" ".join(text.split())[:80])
        if _holds_units(row, layout):
            notes.append(
                f"{name}, row {number}: units are not converted ({shown}); {AS_THEY_STAND}"
            )
        elif layout.is_comment(row, name):
            continue
        elif _is_remark(row, layout):
            notes.append(f"{name}, row {number}: {shown} is skipped as a remark")
        elif not _RULE.fullmatch(text):
            break
        last = number
    return last, notes
