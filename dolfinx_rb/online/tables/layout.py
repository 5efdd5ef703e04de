"""Which cells of a text table's rows hold the parameters, and which rows are comments."""

import re
from dataclasses import dataclass
from typing import Literal

from dolfinx_rb.online.tables import numbers, rows
from dolfinx_rb.online.tables.rows import Row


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
        if spaced and ends_in_text and not numbers.is_number(cells[width - 1]):
            return [*cells[: width - 1], " ".join(cells[width - 1 :])]
        return cells

    def _has_numbers(self, cells: list[str]) -> bool:
        return all(k < len(cells) and numbers.is_number(cells[k]) for k in self.columns)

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
        mark = rows.COMMENT_MARK.match(text)
        if not mark or 0 in self.columns or text[mark.end() : mark.end() + 1] in ' \t"':
            return True
        if self.first_column == "numbers" or len(cells) <= max(self.columns):
            return True
        if not any(numbers.is_number(cells[k]) for k in self.columns):
            return True
        if self.first_column == "marked" or re.fullmatch(r"#\d+", cells[0].strip()):
            return False
        raise ValueError(
            f"{name}, row {number}: {cells[0].strip()[:60]!r} is ambiguous: a row that is "
            f"commented out, or a name? Put a space after {mark[1]!r} to skip the row, or put the "
            "name in quotation marks to keep it."
        )
