"""Find which of some scalar parameters a table names, where it need not have them all."""

import os
from collections.abc import Sequence

from dolfinx_rb.files.tables import headings, rows
from dolfinx_rb.files.tables.headings import Heading
from dolfinx_rb.files.tables.sample import Sample
from dolfinx_rb.online.parameters import matching
from dolfinx_rb.online.parameters.space import ParameterSpace


class UnnamedError(ValueError):
    """A table names none of the parameters."""


def named_by(names: Sequence[str], space: ParameterSpace, where: str) -> ParameterSpace:
    """Return the parameters that match one of the names."""
    kept = [k for k, columns in enumerate(matching.match(names, space)) if columns]
    if not kept:
        listed = [name[:60] for name in names[:20]]
        raise UnnamedError(f"{where} has {listed}" if names else f"{where} has no names")
    own = tuple(space.names[k] for k in kept)
    return ParameterSpace(own, ((),) * len(kept), space.lower[kept], space.upper[kept])


def _rank(sample: Sample, heading: Heading) -> tuple[int, ...]:
    """Tell how much a line is like the header. A title or a remark may use the names too."""
    columns = [found[0] for found in heading.found if found]
    points, full, shared = max(reading.fit() for reading in sample.under(heading, columns))
    below = sample.below(heading.number, heading.delimiter)[:1]
    as_wide = any(len(cells) == len(heading.names) for _, _, cells in below)
    return (
        points > 0,
        not heading.commented,
        full > 0,
        shared or as_wide,
        len(columns),
        heading.number,
    )


def named_in_text(
    path: str | os.PathLike[str],
    name: str,
    space: ParameterSpace,
    encoding: str | None,
    decimal: str | None,
    delimiters: tuple[str, ...],
) -> ParameterSpace:
    """Return the parameters in the line that is most like a header, in any likely encoding."""
    samples = [
        Sample(rows.read_lines(path, each, name), delimiters, space, name, decimal)
        for each in rows.encodings(path, encoding)
    ]
    if not samples:
        raise ValueError(f"{name} is not text in a known encoding; name its encoding")
    ranked = [
        (_rank(sample, heading), heading.names)
        for sample in samples
        for delimiter, found in sample.rows.items()
        for row in found
        for heading in headings.headings(row, delimiter, space)
        if any(heading.found)
    ]
    if ranked:
        return named_by(max(ranked, key=lambda pair: pair[0])[1], space, name)
    for number, text, _ in samples[0].below(0, delimiters[0]):
        raise UnnamedError(f"{name}, row {number} is {text.strip()[:100]!r}")
    raise ValueError(f"{name} is empty")
