"""Text tables that do not name the parameters, whose columns are taken in order."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_rb.online.tables import header, headings, numbers, rows
from dolfinx_rb.online.tables.layout import Layout
from dolfinx_rb.online.tables.rows import Row
from dolfinx_rb.online.tables.sample import Reading, Sample, counting

_LABEL = re.compile(r"[^\W\d][^\t;]*|\d+[-/.]\d+[-/.]\d{2,4}([ T][\d:.]+)?")  # A name or a date.


def reading(sample: Sample) -> Reading | None:
    """Return the reading of a table whose first row is a point, or has only default names."""
    readings: list[Reading] = []
    for delimiter in sample.rows:
        first_rows = [row for row in sample.below(0, delimiter) if not row[1].startswith("sep=")]
        if not first_rows:
            continue
        for heading in headings.headings(first_rows[0], delimiter, sample.space):
            columns = header.default_columns(heading.names, sample.space)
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
    return len(first_rows) > 1 and not sample.space._inside(point).all()


def _unnamed(sample: Sample, first_rows: list[Row], delimiter: str) -> Iterator[Reading]:
    """Yield the reading without a header, if the first row is p numbers, and perhaps labels."""
    number, text, _ = first = first_rows[0]
    cells = rows.split(next(rows.before_inline_comments(text), text), delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    columns = [k for k, cell in enumerate(cells) if numbers.is_number(cell)]
    if len(columns) == sample.space.dim + 1 and text.count('"') == 2 and text[0] == '"':
        columns = columns[1:]  # R puts row names in quotes, and numbers not.
    labels = [cell.strip() for cell in cells if cell.strip() and not numbers.is_number(cell)]
    if (
        len(columns) != sample.space.dim
        or not all(_LABEL.fullmatch(x) and not numbers.is_missing(x) for x in labels)
        or any(header.match(labels, sample.space))
    ):
        return
    names = [f"column{k + 1}" for k in range(len(cells))]
    for k, label in zip(columns, sample.space.labels, strict=True):
        names[k] = label
    reading = sample.tried(Layout(delimiter, names, columns), None)
    # Where other rows have a number in a label's place, the first row is a header or faulty.
    shifted = any(
        numbers.is_number(cell) and not (k == 0 and row[1][0] == '"')
        for row in reading.points
        for k, cell in enumerate(reading.layout.cells(row))
        if k not in columns
    )
    if reading.points[:1] == [first] and not shifted:
        yield replace(reading, last_skipped=number - 1)


def _require_no_other_order(sample: Sample, reading: Reading) -> None:
    """Refuse to read by position below comments that suggest other columns."""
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
                    header.resolve(heading.names, space, f"{sample.name}, row {row[0]}", advice)
    order = headings.mentioned_order("\n".join(text for _, text, _ in comments), space)
    if order != sorted(order):
        raise ValueError(
            f"{sample.name}: the column order is ambiguous. The table has no header, and its "
            f"comments mention {', '.join(space.labels[k] for k in order)}, while the "
            f"parameters' order is {', '.join(space.labels)}. Add a line with just the "
            "columns' names."
        )
