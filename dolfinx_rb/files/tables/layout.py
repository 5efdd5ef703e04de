"""Tell what a row of a text table is: a point, a comment, units, a remark or a rule."""

import re
from dataclasses import dataclass
from typing import Literal

from dolfinx_rb.files.tables import rows
from dolfinx_rb.files.tables.rows import Row
from dolfinx_rb.online.parameters.cells import is_missing, is_number, is_unit, tidy
from dolfinx_rb.online.parameters.messages import not_converted

_RULE = re.compile(r"[-=_+|:,;\s]*[-=_]{3}[-=_+|:,;\s]*")
_BEGINS_AS_NUMBER = re.compile(r"[-+−]?[.,]?\d")


@dataclass(frozen=True)
class Layout:
    """One way to read the rows of a table.

    Attributes:
        delimiter: What separates the cells of the rows. The header may use another.
        names: A name for each column.
        columns: The column of each component of the parameters.
        fewest_cells: A shorter row is refused, since nothing shows which of its cells is missing.
        first_column: What the first rows have there: numbers, text, or only identifiers that
            begin like a comment, such as ``#A1``.
    """

    delimiter: str
    names: list[str]
    columns: list[int]
    fewest_cells: int = 0
    first_column: Literal["numbers", "text", "marked"] = "text"

    def cells(self, row: Row) -> list[str]:
        """Return a row's cells, however many, less an inline comment and empty surplus cells."""
        _, text, cells = row
        width = len(self.names)
        spaced = self.delimiter in rows.SPACED
        if spaced and width > len(self.columns):
            between_tabs = rows.split(text, "\t")
            if len(between_tabs) == width or len(cells) < len(between_tabs) < width:
                cells = between_tabs  # Only tabs can show that a cell is empty.
        starts = list(rows.before_inline_comments(text))
        if starts and ("".join(cells[width:]).strip() or not self._has_numbers(cells)):
            shorter = (rows.split(start, self.delimiter) for start in starts)
            cells = next(filter(self._has_numbers, shorter), cells)
        if not "".join(cells[width:]).strip():
            return cells[:width]
        ends_in_text = width == len(self.columns) + 1 and width - 1 not in self.columns
        if spaced and ends_in_text and not is_number(cells[width - 1]):
            return [*cells[: width - 1], " ".join(cells[width - 1 :])]
        return cells

    def _has_numbers(self, cells: list[str]) -> bool:
        return all(k < len(cells) and is_number(cells[k]) for k in self.columns)

    def holds_point(self, row: Row) -> bool:
        """Tell whether a row has a fitting number of cells, and numbers for all parameters."""
        cells = self.cells(row)
        if not self.fewest_cells <= len(cells) <= len(self.names) or not self._has_numbers(cells):
            return False
        # "1, 2" is not the two numbers "1," and "2", nor is "1 200  3" a row with 1200 in it.
        values = [cells[k] for k in self.columns]
        if self.delimiter == rows.WIDE_SPACES and any(" " in value for value in values):
            return False
        return self.delimiter not in rows.SPACED or all(x == x.strip(",") for x in values)

    def is_comment(self, row: Row, name: str) -> bool:
        """Tell a comment from data that begins like one, such as a case called ``#1``."""
        number, text, cells = row
        if not rows.is_marked(row):
            return False
        if self.first_column == "marked" and re.fullmatch(r"# \d+", cells[0].strip()):
            return False
        mark = rows.COMMENT_MARK.match(text)
        if not mark or 0 in self.columns or text[mark.end() : mark.end() + 1] in ' \t"':
            return True
        if self.first_column == "numbers" or len(cells) <= max(self.columns):
            return True
        if not any(is_number(cells[k]) for k in self.columns):
            return True
        if self.first_column == "marked" or re.fullmatch(r"#\d+", cells[0].strip()):
            return False
        raise ValueError(
            f"{name}, row {number}: {cells[0].strip()[:60]!r} is ambiguous: a row that is "
            f"commented out, or a name? Put a space after {mark[1]!r} to skip the row, or put the "
            "name in quotation marks to keep it."
        )


def _holds_units(row: Row, layout: Layout) -> bool:
    """Tell units from a first point that is faulty, such as ``low,high`` or ``0.5 m,NaN``."""
    _, text, cells = row
    if mark := rows.COMMENT_MARK.match(text):
        cells = rows.split(text[mark.end() :], layout.delimiter) or [""]
    if len(cells) == 1 < len(layout.names):  # It may have the header's delimiter.
        cells = re.split(r"[,;|\s]+", cells[0].strip())
    cells = [tidy(cell) for cell in cells]
    own = [cells[k] for k in layout.columns] if len(cells) >= len(layout.names) else cells
    others = [cell for cell in own if not is_unit(cell) and cell != "1"]
    if any(map(is_missing, own)) or any(map(_BEGINS_AS_NUMBER.match, others)):
        return False
    if len(cells) != len(layout.names) and set(others) - {"", "-"}:
        return False
    return any(map(is_unit, own)) or set(cells) - {""} == {"-"}


def _is_remark(row: Row, layout: Layout) -> bool:
    """Tell whether a row is a sentence, with no cells that could be those of a point."""
    _, text, cells = row
    words = text.strip('",;|\t ').split()
    if len(words) < 2 or not words[0].lstrip("(")[:1].isalpha():
        return False
    if layout.delimiter in rows.SPACED:
        return len(words) != len(layout.names) and not any(
            is_number(word) or is_missing(word) for word in words
        )
    return len(cells) == 1 or (0 in layout.columns and not "".join(cells[1:]).strip())


def preamble(between: list[Row], layout: Layout, name: str) -> tuple[int, list[str]]:
    """Pass over the units, rules and remarks between a header and its first point.

    Returns:
        The number of the last such row (0 if there is none), and what to report.
    """
    last, notes = 0, []
    for row in between:
        number, text, _ = row
        shown = repr(" ".join(text.split())[:80])
        if _holds_units(row, layout):
            notes.append(not_converted(f"{name}, row {number}", shown))
        elif layout.is_comment(row, name):
            continue
        elif _is_remark(row, layout):
            notes.append(f"{name}, row {number}: {shown} is skipped as a remark")
        elif not _RULE.fullmatch(text):
            break
        last = number
    return last, notes
