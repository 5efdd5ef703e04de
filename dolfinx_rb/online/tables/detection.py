"""Work out a text table's layout from its first rows.

Every line that names all parameters is tried as the header, with every delimiter for the rows
below it. The reading under which most rows hold a point is taken; any other row is an error when
the table is read. Two readings that fit equally well and give different points are refused.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_rb.online.space import ParameterSpace
from dolfinx_rb.online.tables import header, headings, numbers, preamble, rows
from dolfinx_rb.online.tables.headings import Heading
from dolfinx_rb.online.tables.layout import Layout
from dolfinx_rb.online.tables.rows import Row

_SAMPLE_ROWS = 50
_LABEL = re.compile(r"[^\W\d][^\t;]*|\d+[-/.]\d+[-/.]\d{2,4}([ T][\d:.]+)?")  # A name or a date.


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


class Detector:
    """The first lines of a table, cut with each delimiter.

    Attributes:
        complete: The lines that name every parameter, from the top.
    """

    def __init__(
        self,
        lines: list[str],
        delimiters: tuple[str, ...],
        space: ParameterSpace,
        name: str,
        decimal: str | None,
    ) -> None:
        self._space, self._name, self._decimal = space, name, decimal
        self._rows: dict[str, list[Row]] = {delimiter: [] for delimiter in delimiters}
        for delimiter, found in self._rows.items():
            with suppress(ValueError):  # A quotation may end below these lines.
                for row in rows.read_rows(lines, delimiter, name):
                    found.append(row)
        complete = [
            heading
            for delimiter, found in self._rows.items()
            for row in found
            if headings.mentions_all(row[1], space)
            for heading in headings.headings(row, delimiter, space)
            if heading.names_all()
        ]
        self.complete = sorted(complete, key=lambda heading: heading.number)

    def reading(self) -> Reading:
        """Return how the table is to be read, or say why that is not known."""
        if not any(self._rows.values()):
            raise ValueError(f"{self._name} is empty")
        reading = self._by_names() or self._by_position() or self._without_points()
        if reading.heading is None:
            return reading
        layout, number = reading.layout, reading.heading.number
        first = reading.points[0][0] if reading.points else number
        found = self._rows[layout.delimiter]
        between = [row for row in found if number < row[0] < first]
        last, notes = preamble.skip(between, layout, self._name)
        for row in found:
            if row[0] < number and not rows.is_marked(row) and layout.holds_point(row):
                notes.append(f"{self._name}, row {row[0]}: skipped, as it is above the header")
        return replace(reading, last_skipped=max(number, last), notes=reading.notes + notes)

    def _below(self, number: int, delimiter: str, marked: bool = False) -> list[Row]:
        found = self._rows[delimiter]
        return [r for r in found if r[0] > number and rows.is_marked(r) == marked][:_SAMPLE_ROWS]

    def _tried(self, layout: Layout, heading: Heading | None) -> Reading:
        """Find the points that a layout gives, and complete it with what they show."""
        number, width = heading.number if heading else 0, len(layout.names)
        points = list(filter(layout.holds_point, self._below(number, layout.delimiter)))
        if not points and heading and 0 not in layout.columns:
            layout = replace(layout, first_column="marked")
            marked = self._below(number, layout.delimiter, marked=True)
            points = [r for r in marked if layout.holds_point(r) and not layout.is_comment(r, "")]
        elif points and all(numbers.is_number(cells[0]) for _, _, cells in points):
            layout = replace(layout, first_column="numbers")
        if heading and {heading.delimiter, layout.delimiter} & {rows.SPACES, rows.WIDE_SPACES}:
            # Spaces show neither an empty cell nor where a name of two words ends. So a row may
            # only leave out text at its end, and only if the parameters cannot have shifted.
            cells = [layout.cells(row) for row in points]
            numeric = [k for row in cells for k, cell in enumerate(row) if numbers.is_number(cell)]
            anchored = max(layout.columns) < self._space.dim or width in map(len, cells)
            layout = replace(
                layout, fewest_cells=max(numeric, default=0) + 1 if anchored else width
            )
            points = list(filter(layout.holds_point, points))
        return Reading(layout, heading, points)

    def _under(self, heading: Heading, columns: list[int]) -> Iterator[Reading]:
        """Yield the readings of the rows below a header."""
        for delimiter in self._rows:
            yield self._tried(Layout(delimiter, heading.names, columns), heading)
            # R and pandas write row names in a first column that the header leaves out.
            width = len(heading.names) + 1
            shifted = Layout(delimiter, ["", *heading.names], [k + 1 for k in columns], width)
            points = list(filter(shifted.holds_point, self._below(heading.number, delimiter)))
            firsts = [cells[0].strip() for _, _, cells in points]
            counted = firsts in (_counting(0, firsts), _counting(1, firsts))
            if all(_begins_with_label(row) for row in points):
                yield Reading(shifted, heading, points)
            elif counted and len(points) > 1 and not heading.commented:
                note = (
                    f"{self._name}: the rows have one cell more than the header; the first, "
                    f"{firsts[0]}, {firsts[1]}, …, is taken as the row's name"
                )
                # Without a decimal point anywhere, "1,5,2" may as well be 1.5 and 2.
                if delimiter != "," or any("." in text for _, text, _ in points):
                    yield Reading(
                        replace(shifted, first_column="numbers"), heading, points, 0, [note]
                    )

    def _best(self, readings: list[Reading]) -> Reading | None:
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
                if other.layout.delimiter == rows.SPACES and other.values() != best.values():
                    number, text, _ = best.points[0]
                    raise ValueError(
                        f"{self._name}, row {number}: {text.strip()[:60]!r} is ambiguous: the "
                        f"cells are {best.values()[0]}, or {other.values()[0]} if spaces separate "
                        "them. Name the decimal mark with --decimal (decimal= in Python), or "
                        "separate the cells with semicolons."
                    )
        return best

    def _by_names(self) -> Reading | None:
        """Return the reading under a line that names all parameters, if points follow one."""
        candidates: list[tuple[Heading, Reading]] = []
        for number in sorted({heading.number for heading in self.complete}):
            if any(reading.points[0][0] < number for _, reading in candidates):
                break
            readings = [
                reading
                for heading in self.complete
                if heading.number == number and not self._is_footer(heading)
                for reading in self._under(heading, [found[0] for found in heading.found])
            ]
            if (best := self._best(readings)) and best.heading:
                candidates.append((best.heading, best))
        if not candidates:
            return None

        def rank(candidate: tuple[Heading, Reading]) -> tuple[bool, ...]:
            heading, reading = candidate
            _, full, shared = reading.fit()
            return not heading.commented, full > 0, shared and not heading.commented

        heading, best = max(reversed(candidates), key=rank)
        for rival, reading in candidates:
            if rank((rival, reading)) == rank((heading, best)) and (
                reading.layout.columns != best.layout.columns
            ):
                raise ValueError(
                    f"{self._name}: the column order is ambiguous, since row {rival.number} "
                    f"({rival.text.strip()[:60]!r}) and row {heading.number} "
                    f"({heading.text.strip()[:60]!r}) both name the parameters. Remove one."
                )
        if heading.commented and heading.delimiter == rows.SPACES:
            # Words beyond the last column are a remark.
            width = max(len(best.layout.cells(row)) for row in best.points)
            best = replace(best, layout=replace(best.layout, names=best.layout.names[:width]))
        header.resolve(best.layout.names, self._space, f"{self._name}, row {heading.number}")
        return best

    def _is_footer(self, heading: Heading) -> bool:
        """Tell whether a comment stands below a row of numbers, which it would hide as a header."""
        return heading.commented and any(
            number < heading.number
            and len(cells) >= self._space.dim
            and all(map(numbers.is_number, cells))
            for found in self._rows.values()
            for number, _, cells in found
        )

    def _by_position(self) -> Reading | None:
        """Return the reading of a table whose first row is a point, or has only default names."""
        readings: list[Reading] = []
        for delimiter in self._rows:
            sample = [row for row in self._below(0, delimiter) if not row[1].startswith("sep=")]
            if not sample:
                continue
            for heading in headings.headings(sample[0], delimiter, self._space):
                columns = header.default_columns(heading.names, self._space)
                if columns and (heading.names[0] != "0" or self._numbered_by_pandas(sample)):
                    readings += self._under(heading, columns)
                    break
            else:
                readings += self._unnamed(sample, delimiter)
        best = self._best(readings)
        if best is None:
            return None
        self._require_no_other_order(best)
        number, text, cells = self._below(0, best.layout.delimiter)[0]
        if cells == _counting(0, cells) and (best.heading or (len(cells) > 1 and "," in text)):
            taken = "the column numbers that pandas writes" if best.heading else "a point"
            note = (
                f"{self._name}, row {number}: {text!r} could be a point or column numbers, and is "
                f"taken as {taken}. A header with the parameters' names would settle it."
            )
            return replace(best, notes=[*best.notes, note])
        return best

    def _numbered_by_pandas(self, sample: list[Row]) -> bool:
        """Tell whether a first row of 0, 1, … cannot be a point."""
        point = np.arange(self._space.dim, dtype=float)
        return len(sample) > 1 and not self._space._inside(point).all()

    def _unnamed(self, sample: list[Row], delimiter: str) -> Iterator[Reading]:
        """Yield the reading without a header, if the first row is p numbers, and perhaps labels."""
        number, text, _ = first = sample[0]
        cells = rows.split(next(rows.before_inline_comments(text), text), delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        columns = [k for k, cell in enumerate(cells) if numbers.is_number(cell)]
        if len(columns) == self._space.dim + 1 and text.count('"') == 2 and text[0] == '"':
            columns = columns[1:]  # R puts row names in quotes, and numbers not.
        labels = [cell.strip() for cell in cells if cell.strip() and not numbers.is_number(cell)]
        if (
            len(columns) != self._space.dim
            or not all(_LABEL.fullmatch(x) and not numbers.is_missing(x) for x in labels)
            or any(header.match(labels, self._space))
        ):
            return
        names = [f"column{k + 1}" for k in range(len(cells))]
        for k, label in zip(columns, self._space.labels, strict=True):
            names[k] = label
        reading = self._tried(Layout(delimiter, names, columns), None)
        # Where other rows have a number in a label's place, the first row is a header or faulty.
        shifted = any(
            numbers.is_number(cell) and not (k == 0 and row[1][0] == '"')
            for row in reading.points
            for k, cell in enumerate(reading.layout.cells(row))
            if k not in columns
        )
        if reading.points[:1] == [first] and not shifted:
            yield replace(reading, last_skipped=number - 1)

    def _require_no_other_order(self, reading: Reading) -> None:
        """Refuse to read by position below comments that suggest other columns."""
        layout, space = reading.layout, self._space
        above = [r for r in self._rows[layout.delimiter] if r[0] < reading.points[0][0]]
        comments = list(filter(rows.is_marked, above))
        for row in comments:
            for delimiter in self._rows:
                for heading in headings.headings(row, delimiter, space):
                    if len(heading.names) != len(layout.names) or not any(heading.found):
                        continue
                    pairs = zip(heading.found, layout.columns, strict=True)
                    moved = any(found and found != [column] for found, column in pairs)
                    if moved or delimiter == layout.delimiter:
                        advice = ". If this is a remark, put a header below it."
                        header.resolve(heading.names, space, f"{self._name}, row {row[0]}", advice)
        order = headings.mentioned_order("\n".join(text for _, text, _ in comments), space)
        if order != sorted(order):
            raise ValueError(
                f"{self._name}: the column order is ambiguous. The table has no header, and its "
                f"comments mention {', '.join(space.labels[k] for k in order)}, while the "
                f"parameters' order is {', '.join(space.labels)}. Add a line with just the "
                "columns' names."
            )

    def _without_points(self) -> Reading:
        """Take the line that is most like a header, so that the error names a cell or a column."""
        candidates = [
            heading
            for delimiter, found in self._rows.items()
            for row in found[: 2 * _SAMPLE_ROWS]
            for heading in headings.headings(row, delimiter, self._space)
        ]
        if not candidates:
            raise ValueError(f"{self._name} is empty")

        def rank(heading: Heading) -> tuple[int, ...]:
            named = sum(map(bool, heading.found))
            below = self._below(heading.number, heading.delimiter)[:1]
            as_wide = any(len(cells) == len(heading.names) > 1 for _, _, cells in below)
            spaced = heading.delimiter in (rows.SPACES, rows.WIDE_SPACES)
            title = spaced and not as_wide and len(heading.names) > named
            return (
                named * (not title),
                not heading.commented,
                -heading.number * (not named),
                as_wide,
            )

        heading = max(candidates, key=rank)
        where = f"{self._name}, row {heading.number}"
        numeric = [numbers.is_number(name) for name in heading.names]
        if 0 < sum(numeric) < len(numeric) == self._space.dim and not any(heading.found):
            column = numeric.index(False)
            raise ValueError(
                f"{where}, column {column + 1}: {heading.names[column][:60]!r} is not a number, "
                "and the row is no header"
            )
        if any(numeric) and any(heading.found):
            advice = ". Each parameter needs a column, not a row."
        elif not any(heading.found):
            advice = (
                f". Without a header, a table needs exactly {self._space.dim} columns of numbers, "
                "and '#' before any title."
            )
        else:
            advice = ""
        columns = header.resolve(heading.names, self._space, where, advice)
        width = len(heading.names)
        fewest = width if heading.delimiter in (rows.SPACES, rows.WIDE_SPACES) else 0
        return Reading(Layout(heading.delimiter, heading.names, columns, fewest), heading, [])


def _counting(start: int, cells: list[str]) -> list[str]:
    return [str(start + k) for k in range(len(cells))]


def _begins_with_label(row: Row) -> bool:
    """Tell whether a row's first cell is text, or the only number in quotation marks."""
    _, text, cells = row
    first = cells[0].strip()
    if not numbers.is_number(first):
        return bool(first) and not numbers.is_missing(first) and not re.search(r"[\t;]", first)
    others = [cell for cell in cells[1:] if numbers.is_number(cell)]
    return text.startswith('"') and any(f'"{cell}"' not in text[1:] for cell in others)
