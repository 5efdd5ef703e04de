"""Match the names in a table's header to the components of the parameters."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.space import ParameterSpace

CHUNK_ROWS = 1 << 13


def tidy(cell: str) -> str:
    """Fold Unicode variants, and drop invisible characters and surrounding space."""
    folded = unicodedata.normalize("NFKC", cell)
    return " ".join("".join(c for c in folded if unicodedata.category(c) != "Cf").split())


def _find(
    names: Sequence[str], name: str, index: tuple[int, ...], fold: Callable[[str], str]
) -> list[int]:
    """Return the columns called like k[2], k(2), k_2, k.2, k 2 or k2."""
    numbers = r"[\s_.,\[\]()]*".join(map(str, index))
    pattern = re.escape(fold(tidy(name))) + (rf"[\s_.\[(]*{numbers}\s*[\])]?" if index else "")
    return [column for column, cell in enumerate(names) if re.fullmatch(pattern, fold(cell))]


def _candidates(
    names: Sequence[str], name: str, shape: tuple[int, ...], cased: bool
) -> list[list[int]]:
    """Return the possible columns of each component, which may count from 0 or from 1."""
    fold = str if cased else str.casefold
    zero, one = (
        [_find(names, name, tuple(i + base for i in index), fold) for index in np.ndindex(shape)]
        for base in (0, 1)
    )
    if shape and len(zero) == 1:
        return [zero[0] + one[0] + _find(names, name, (), fold)]
    if shape and zero[0] and one[-1]:  # Both k0 and k9 for nine components: offer both readings.
        return [
            sorted({*a, *b}) if all(zero) and all(one) else a
            for a, b in zip(zero, one, strict=True)
        ]
    bracketed = any("[" in names[column] for columns in one for column in columns)
    return one if not zero[0] and not (bracketed and not all(one)) else zero


def match(cells: Sequence[str], space: ParameterSpace) -> list[list[int]]:
    """Return, for each component, the columns that could hold it."""
    names = [tidy(cell) for cell in cells]
    names[:1] = [name.lstrip("#").strip() for name in names[:1]]
    folded = [name.casefold() for name in space.names]
    return [
        columns
        for name, shape in zip(space.names, space.shapes, strict=True)
        for columns in _candidates(names, name, shape, folded.count(name.casefold()) > 1)
    ]


def resolve(cells: Sequence[str], space: ParameterSpace, where: str) -> list[int]:
    """Return each component's column, or say what is missing or ambiguous."""
    found = match(cells, space)
    if missing := [
        label for label, columns in zip(space.labels, found, strict=True) if not columns
    ]:
        raise ValueError(
            f"{where}: no column for {', '.join(missing)}; the header has {list(cells)[:20]}"
        )
    for label, columns in zip(space.labels, found, strict=True):
        if len(columns) > 1 or found.count(columns) > 1:
            listed = " and ".join(f"{k + 1} ({cells[k].strip()!r})" for k in columns)
            raise ValueError(f"{where}: {label} is ambiguous: see column {listed}. Rename one.")
    return [columns[0] for columns in found]


def require_in_range(
    points: Array, space: ParameterSpace, place: Callable[[int, int], str]
) -> None:
    """Raise for the first bad value, naming it by ``place(row, component)``."""
    inside = space._inside(points)
    if not inside.all():
        row, k = np.argwhere(~inside)[0]
        raise ValueError(
            f"{place(row, k)}: {float(points[row, k])!r} is outside the range "
            f"[{space.lower[k]:g}, {space.upper[k]:g}] of {space.labels[k]}"
        )
