"""Work out a text table's layout from its first rows.

Every line that names all parameters is tried as the header, with every delimiter for the rows
below it. The reading under which most rows hold a point is taken; any other row is an error when
the table is read. Two readings that fit equally well and give different points are refused.
"""

from dataclasses import replace

from dolfinx_rb.online.tables import by_position, header, headings, numbers, preamble, rows
from dolfinx_rb.online.tables.headings import Heading
from dolfinx_rb.online.tables.layout import Layout
from dolfinx_rb.online.tables.sample import SAMPLE_ROWS, Reading, Sample


def detect(sample: Sample) -> Reading:
    """Return how the table is to be read, or say why that is not known."""
    if not any(sample.rows.values()):
        raise ValueError(f"{sample.name} is empty")
    reading = _by_names(sample) or by_position.reading(sample) or _without_points(sample)
    if reading.heading is None:
        return reading
    layout, number = reading.layout, reading.heading.number
    first = reading.points[0][0] if reading.points else number
    found = sample.rows[layout.delimiter]
    between = [row for row in found if number < row[0] < first]
    last, notes = preamble.skip(between, layout, sample.name)
    for row in found:
        if row[0] < number and not rows.is_marked(row) and layout.holds_point(row):
            notes.append(f"{sample.name}, row {row[0]}: skipped, as it is above the header")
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
    header.resolve(best.layout.names, sample.space, f"{sample.name}, row {heading.number}")
    return best


def _is_footer(sample: Sample, heading: Heading) -> bool:
    """Tell whether a comment stands below a row of numbers, which it would hide as a header."""
    return heading.commented and any(
        number < heading.number
        and len(cells) >= sample.space.dim
        and all(map(numbers.is_number, cells))
        for found in sample.rows.values()
        for number, _, cells in found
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
    numeric = [numbers.is_number(name) for name in heading.names]
    if 0 < sum(numeric) < len(numeric) == sample.space.dim and not any(heading.found):
        column = numeric.index(False)
        raise ValueError(
            f"{where}, column {column + 1}: {heading.names[column][:60]!r} is not a number, "
            "and the row is no header"
        )
    if any(numeric) and any(heading.found):
        advice = ". Each parameter needs a column, not a row."
    elif not any(heading.found):
        advice = (
            f". Without a header, a table needs exactly {sample.space.dim} columns of numbers, "
            "and '#' before any title."
        )
    else:
        advice = ""
    columns = header.resolve(heading.names, sample.space, where, advice)
    width = len(heading.names)
    fewest = width if heading.delimiter in rows.SPACED else 0
    return Reading(Layout(heading.delimiter, heading.names, columns, fewest), heading, [])
