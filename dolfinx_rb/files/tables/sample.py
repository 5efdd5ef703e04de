"""The first rows of a text table, and how well each way to read them fits."""

import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from dolfinx_rb.files.tables import headings, rows
from dolfinx_rb.files.tables.headings import Heading
from dolfinx_rb.files.tables.layout import Layout
from dolfinx_rb.files.tables.rows import Row
from dolfinx_rb.online.parameters.cells import is_missing, is_number
from dolfinx_rb.online.parameters.space import ParameterSpace

# The sample has this many lines that are neither blank nor comments, within so many lines.
_FIRST_ROWS = 150
_FIRST_LINES = 10_000
SAMPLE_ROWS = 50  # The rows below a header that a reading is judged by.


@dataclass(frozen=True)
class Reading:
    """A layout, and the evidence for it.

    Attributes:
        heading: The header, if there is one.
        points: Those of the first rows that hold a point.
        last_skipped: The number of the last row before the data.
        notes: What the user should be told about this reading.
    """

    layout: Layout
    heading: Heading | None
    points: list[Row]
    last_skipped: int = 0
    notes: list[str] = field(default_factory=list)

    def values(self) -> list[list[str]]:
        """Return the cells of the first points."""
        cells = map(self.layout.cells, self.points)
        return [[row[k].strip() for k in self.layout.columns] for row in cells]

    def fit(self) -> tuple[int, int, bool]:
        """Rank by the points found, by those that fill the header, and by a shared delimiter."""
        layout = self.layout
        full = sum(len(layout.cells(row)) == len(layout.names) for row in self.points)
        shared = self.heading is not None and self.heading.delimiter == layout.delimiter
        return len(self.points), full, shared and layout.delimiter != rows.WIDE_SPACES


class Sample:
    """The first lines of a table, cut with each delimiter.

    Attributes:
        name: What messages call the table.
        rows: The rows, by delimiter.
        complete: The lines that name every parameter, from the top.
    """

    def __init__(
        self,
        lines: Iterable[str],
        delimiters: tuple[str, ...],
        space: ParameterSpace,
        name: str,
        decimal: str | None,
    ) -> None:
        self.space, self.name, self._decimal = space, name, decimal
        first = list(_first_lines(lines))
        self.rows: dict[str, list[Row]] = {delimiter: [] for delimiter in delimiters}
        for delimiter, found in self.rows.items():
            with suppress(ValueError):  # A quotation may end below these lines.
                for row in rows.read_rows(first, delimiter, name):
                    found.append(row)
        complete = [
            heading
            for delimiter, found in self.rows.items()
            for row in found
            if headings.mentions_all(row[1], space)
            for heading in headings.headings(row, delimiter, space)
            if heading.names_all()
        ]
        self.complete = sorted(complete, key=lambda heading: heading.number)

    def below(self, number: int, delimiter: str, marked: bool = False) -> list[Row]:
        """Return some rows below one: those that begin like a comment, or those that do not."""
        found = self.rows[delimiter]
        return [r for r in found if r[0] > number and rows.is_marked(r) == marked][:SAMPLE_ROWS]

    def tried(self, layout: Layout, heading: Heading | None) -> Reading:
        """Find the points that a layout gives, and complete it with what they show."""
        number, width = heading.number if heading else 0, len(layout.names)
        points = list(filter(layout.holds_point, self.below(number, layout.delimiter)))
        if not points and heading and 0 not in layout.columns:
            layout = replace(layout, first_column="marked")
            marked = self.below(number, layout.delimiter, marked=True)
            points = [r for r in marked if layout.holds_point(r) and not layout.is_comment(r, "")]
        elif points and all(is_number(cells[0]) for _, _, cells in points):
            layout = replace(layout, first_column="numbers")
        if heading and {heading.delimiter, layout.delimiter} & set(rows.SPACED):
            # Spaces show neither an empty cell nor where a name of two words ends. So a row may
            # only leave out text at its end, and only if the parameters cannot have shifted.
            cells = [layout.cells(row) for row in points]
            numeric = [k for row in cells for k, cell in enumerate(row) if is_number(cell)]
            plain = [row for row in cells if not any(map(rows.COMMENT_MARK.match, row[1:]))]
            anchored = max(layout.columns) < self.space.dim or width in map(len, plain)
            layout = replace(
                layout, fewest_cells=max(numeric, default=0) + 1 if anchored else width
            )
            points = list(filter(layout.holds_point, points))
        return Reading(layout, heading, points)

    def under(self, heading: Heading, columns: list[int]) -> Iterator[Reading]:
        """Yield the readings of the rows below a header."""
        for delimiter in self.rows:
            yield self.tried(Layout(delimiter, heading.names, columns), heading)
            # R and pandas write row names in a first column that the header leaves out.
            width = len(heading.names) + 1
            shifted = Layout(delimiter, ["", *heading.names], [k + 1 for k in columns], width)
            points = list(filter(shifted.holds_point, self.below(heading.number, delimiter)))
            firsts = [cells[0].strip() for _, _, cells in points]
            counted = firsts in (counting(0, firsts), counting(1, firsts))
            if all(_begins_with_label(row) for row in points):
                yield Reading(shifted, heading, points)
            elif counted and len(points) > 1 and not heading.commented:
                note = (
                    f"{self.name}: the rows have one cell more than the header; the first, "
                    f"{firsts[0]}, {firsts[1]}, …, is taken as the row's name"
                )
                # Without a decimal point anywhere, "1,5,2" may as well be 1.5 and 2.
                if delimiter != "," or any("." in text for _, text, _ in points):
                    yield Reading(
                        replace(shifted, first_column="numbers"), heading, points, 0, [note]
                    )

    def best(self, readings: list[Reading]) -> Reading | None:
        """Return the reading that fits best, unless another delimiter gives other points."""
        readings = [reading for reading in readings if reading.points]
        if not readings:
            return None
        most = max(len(reading.points) for reading in readings)
        readings = [reading for reading in readings if len(reading.points) == most]
        if self._decimal == ",":
            readings = [r for r in readings if r.layout.delimiter != ","] or readings
        best = max(readings, key=Reading.fit)
        if len(best.layout.names) == 1 or (best.layout.delimiter == "," and not self._decimal):
            for other in readings:
                delimiter = other.layout.delimiter
                if _competes(delimiter, best) and other.values() != best.values():
                    number, text, _ = best.points[0]
                    between = "spaces" if delimiter == rows.SPACES else repr(delimiter)
                    raise ValueError(
                        f"{self.name}, row {number}: {text.strip()[:60]!r} is ambiguous: the "
                        f"cells are {best.values()[0]}, or {other.values()[0]} with {between} "
                        "between them. Name the decimal mark with --decimal (decimal= in Python), "
                        "or separate the names and the cells with semicolons."
                    )
        return best


def _first_lines(lines: Iterable[str]) -> Iterator[str]:
    count = 0
    for line in itertools.islice(lines, _FIRST_LINES):
        yield line
        count += bool(line.strip()) and not rows.COMMENT_MARK.match(line)
        if count == _FIRST_ROWS:
            return


def _competes(delimiter: str, reading: Reading) -> bool:
    """Tell whether a delimiter may be meant, so that the commas of a reading are decimal marks."""
    if delimiter in (",", rows.WIDE_SPACES):
        return False
    heading = reading.heading
    if (
        not heading
        or heading.delimiter != ","
        or not 1 < len(heading.names) == len(reading.layout.names)
    ):
        return True
    # Below a header with commas, it takes a cell like the "5;x;2" of "1,5;x;2,5".
    cells = (cell.rstrip() for row in reading.points for cell in reading.layout.cells(row))
    return any(cell[:1].isdigit() and delimiter in cell for cell in cells)


def counting(start: int, cells: list[str]) -> list[str]:
    """Return what the cells would be if they counted up from ``start``."""
    return [str(start + k) for k in range(len(cells))]


def _begins_with_label(row: Row) -> bool:
    """Tell whether a row's first cell is text, or the only number in quotation marks."""
    _, text, cells = row
    first = cells[0].strip()
    if not is_number(first):
        return bool(first) and not is_missing(first) and not re.search(r"[\t;]", first)
    others = [cell for cell in cells[1:] if is_number(cell)]
    return text.startswith('"') and any(f'"{cell}"' not in text[1:] for cell in others)
