"""Work out a text table's layout from its first rows.

Every line that names all parameters is tried as the header, with every delimiter for the rows
below it. The reading under which most rows hold a point is taken; any other row is an error when
the table is read. Two readings that fit equally well and give different points are refused. With no
such line, the columns are taken in the parameters' order, unless a comment suggests another.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_rb.files.tables import headings, rows
from dolfinx_rb.files.tables.headings import Heading
from dolfinx_rb.files.tables.layout import Layout, preamble
from dolfinx_rb.files.tables.rows import Row
from dolfinx_rb.files.tables.sample import SAMPLE_ROWS, Reading, Sample, counting
from dolfinx_rb.online.parameters import matching
from dolfinx_rb.online.parameters.cells import is_missing, is_number
from dolfinx_rb.online.parameters.space import in_range

_LABEL = re.compile(r"[^\W\d][^\t;]*|\d+[-/.]\d+[-/.]\d{2,4}([ T][\d:.]+)?")  # A name or a date.


def detect(sample: Sample) -> Reading:
    """Return how the table is to be read, or say why that is not known."""
    if not any(sample.rows.values()):
        raise ValueError(f"{sample.name} is empty")
    reading = _by_names(sample) or _by_position(sample) or _without_points(sample)
    if reading.heading is None:
        return reading
    layout, number = reading.layout, reading.heading.number
    first = reading.points[0][0] if reading.points else number
    found = sample.rows[layout.delimiter]
    between = [row for row in found if number < row[0] < first]
    last, notes = preamble(between, layout, sample.name)
    for row in found:
        if row[0] < number and not rows.is_marked(row) and layout.holds_point(row):
            notes.append(f"{sample.name}, row {row[0]}: skipped, as it is above the header")
    if not reading.points and not sample.below(number, layout.delimiter):
        marked = sample.below(number, layout.delimiter, marked=True)
        if any(is_number(cell) for _, _, cells in marked for cell in cells):
            notes.append(f"{sample.name} has no points: every row begins like a comment")
    return replace(reading, last_skipped=max(number, last), notes=reading.notes + notes)


def _by_names(sample: Sample) -> Reading | None:
    """Return the reading under a line that names all parameters, if points follow one."""
    candidates: list[tuple[Heading, Reading]] = []
    for number in sorted({heading.number for heading in sample.complete}):
        if any(reading.points[0][0] < number for _, reading in candidates):
            break
        readings = [
            reading
            for heading in sample.complete
            if heading.number == number and not _is_footer(sample, heading)
            for reading in sample.under(heading, [found[0] for found in heading.found])
        ]
        if (best := sample.best(readings)) and best.heading:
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
                f"{sample.name}: the column order is ambiguous, since row {rival.number} "
                f"({rival.text.strip()[:60]!r}) and row {heading.number} "
                f"({heading.text.strip()[:60]!r}) both name the parameters. Remove one."
            )
    if heading.commented and heading.delimiter == rows.SPACES:
        # Words beyond the last column are a remark.
        width = max(len(best.layout.cells(row)) for row in best.points)
        best = replace(best, layout=replace(best.layout, names=best.layout.names[:width]))
    matching.resolve(best.layout.names, sample.space, f"{sample.name}, row {heading.number}")
    return best


def _is_footer(sample: Sample, heading: Heading) -> bool:
    """Tell whether a comment stands below a row of numbers, which it would hide as a header."""
    return heading.commented and any(
        number < heading.number and len(cells) >= sample.space.dim and all(map(is_number, cells))
        for found in sample.rows.values()
        for number, _, cells in found
    )


def _by_position(sample: Sample) -> Reading | None:
    """Return the reading of a table whose first row is a point, or has only default names."""
    readings: list[Reading] = []
    for delimiter in sample.rows:
        first_rows = [row for row in sample.below(0, delimiter) if not row[1].startswith("sep=")]
        if not first_rows:
            continue
        for heading in headings.headings(first_rows[0], delimiter, sample.space):
            columns = matching.default_columns(heading.names, sample.space)
            if columns and (heading.names[0] != "0" or _numbered_by_pandas(sample, first_rows)):
                readings += sample.under(heading, columns)
                break
        else:
            readings += _unnamed(sample, first_rows, delimiter)
    best = sample.best(readings)
    if best is None:
        return None
    _require_no_other_order(sample, best)
    number, text, cells = sample.below(0, best.layout.delimiter)[0]
    if cells == counting(0, cells) and (best.heading or (len(cells) > 1 and "," in text)):
        taken = "the column numbers that pandas writes" if best.heading else "a point"
        note = (
            f"{sample.name}, row {number}: {text!r} could be a point or column numbers, and is "
            f"taken as {taken}. A header with the parameters' names would settle it."
        )
        return replace(best, notes=[*best.notes, note])
    return best


def _numbered_by_pandas(sample: Sample, first_rows: list[Row]) -> bool:
    """Tell whether a first row of 0, 1, … cannot be a point."""
    point = np.arange(sample.space.dim, dtype=float)
    return len(first_rows) > 1 and not in_range(sample.space, point).all()


def _unnamed(sample: Sample, first_rows: list[Row], delimiter: str) -> Iterator[Reading]:
    """Yield the reading without a header, if the first row is p numbers, and perhaps labels."""
    number, text, _ = first = first_rows[0]
    cells = rows.split(next(rows.before_inline_comments(text), text), delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    columns = [k for k, cell in enumerate(cells) if is_number(cell)]
    if len(columns) == sample.space.dim + 1 and text.count('"') == 2 and text[0] == '"':
        columns = columns[1:]  # R puts row names in quotes, and numbers not.
    labels = [cell.strip() for cell in cells if cell.strip() and not is_number(cell)]
    if (
        len(columns) != sample.space.dim
        or not all(_LABEL.fullmatch(x) and not is_missing(x) for x in labels)
        or any(matching.match(labels, sample.space))
    ):
        return
    names = [f"column{k + 1}" for k in range(len(cells))]
    for k, label in zip(columns, sample.space.labels, strict=True):
        names[k] = label
    reading = sample.tried(Layout(delimiter, names, columns), None)
    # Where other rows have a number in a label's place, the first row is a header or faulty.
    shifted = any(
        is_number(cell) and not (k == 0 and row[1][0] == '"')
        for row in reading.points
        for k, cell in enumerate(reading.layout.cells(row))
        if k not in columns
    )
    if reading.points[:1] == [first] and not shifted:
        yield replace(reading, last_skipped=number - 1)


def _require_no_other_order(sample: Sample, reading: Reading) -> None:
    """Refuse to read by position beside comments that suggest other columns."""
    layout, space = reading.layout, sample.space
    above = [r for r in sample.rows[layout.delimiter] if r[0] < reading.points[0][0]]
    comments = list(filter(rows.is_marked, above))
    for row in comments:
        for delimiter in sample.rows:
            for heading in headings.headings(row, delimiter, space):
                if len(heading.names) != len(layout.names) or not any(heading.found):
                    continue
                pairs = zip(heading.found, layout.columns, strict=True)
                moved = any(found and found != [column] for found, column in pairs)
                if moved or delimiter == layout.delimiter:
                    advice = ". If this is a remark, put a header below it."
                    matching.resolve(heading.names, space, f"{sample.name}, row {row[0]}", advice)
    first = reading.points[0][1]
    inline = first.removeprefix(next(rows.before_inline_comments(first), first))
    order = headings.mentioned_order("\n".join([*(text for _, text, _ in comments), inline]), space)
    if order != sorted(order):
        raise ValueError(
            f"{sample.name}: the column order is ambiguous. The table has no header, and its "
            f"comments mention {', '.join(space.labels[k] for k in order)}, while the "
            f"parameters' order is {', '.join(space.labels)}. Add a line with just the "
            "columns' names."
        )


def _without_points(sample: Sample) -> Reading:
    """Take the line that is most like a header, so that the error names a cell or a column."""
    candidates = [
        heading
        for delimiter, found in sample.rows.items()
        for row in found[: 2 * SAMPLE_ROWS]
        for heading in headings.headings(row, delimiter, sample.space)
    ]
    if not candidates:
        raise ValueError(f"{sample.name} is empty")

    def rank(heading: Heading) -> tuple[int, ...]:
        named = sum(map(bool, heading.found))
        below = sample.below(heading.number, heading.delimiter)[:1]
        as_wide = any(len(cells) == len(heading.names) > 1 for _, _, cells in below)
        spaced = heading.delimiter in rows.SPACED
        title = spaced and not as_wide and len(heading.names) > named
        return (
            named * (not title),
            not heading.commented,
            -heading.number * (not named),
            as_wide,
        )

    heading = max(candidates, key=rank)
    where = f"{sample.name}, row {heading.number}"
    numeric = [is_number(name) for name in heading.names]
    if 0 < sum(numeric) < len(numeric) == sample.space.dim and not any(heading.found):
        column = numeric.index(False)
        raise ValueError(
            f"{where}, column {column + 1}: {heading.names[column][:60]!r} is not a number, "
            "and the row is no header. If it is a title, begin it with '#'."
        )
    if any(numeric) and all(heading.found) and not sample.below(heading.number, heading.delimiter):
        raise ValueError(f"{where} has both names and numbers. Put the points below the names.")
    if any(numeric) and any(heading.found):
        advice = ". Each parameter needs a column, not a row."
    elif not any(heading.found):
        advice = (
            f". Without a header, a table needs exactly {sample.space.dim} columns of numbers, "
            "and '#' before any title."
        )
    else:
        advice = ""
    columns = matching.resolve(heading.names, sample.space, where, advice)
    width = len(heading.names)
    fewest = width if heading.delimiter in rows.SPACED else 0
    return Reading(Layout(heading.delimiter, heading.names, columns, fewest), heading, [])
