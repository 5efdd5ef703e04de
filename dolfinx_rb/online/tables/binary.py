"""Tables in ``.npy`` files."""

import os
from collections.abc import Iterator
from tokenize import TokenError

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.space import ParameterSpace, real_array
from dolfinx_rb.online.tables import header


class NpyTable:
    """An ``(n, p)`` array in the parameters' order, or records with named fields."""

    extra_names: tuple[str, ...] = ()

    def __init__(self, path: str | os.PathLike[str], space: ParameterSpace) -> None:
        self._path, self._space = path, space
        table = self._open()
        self._fields, self._rows = table.dtype.names, len(table)
        if self._fields and table.ndim == 1:
            columns = header.resolve(self._fields, space, str(path))
            self._fields = tuple(self._fields[k] for k in columns)
        elif table.shape[1:] != (space.dim,):
            raise ValueError(
                f"{path} has shape {table.shape}; it needs (n, {space.dim}), with columns "
                f"{', '.join(space.labels)}"
            )

    def _open(self) -> Array:
        try:
            table = np.load(self._path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
            raise ValueError(f"{self._path} is not a whole array of numbers: {error}") from error
        if table.ndim > 1 or table.dtype.names:
            return np.atleast_1d(table)
        return table.reshape((-1, 1) if self._space.dim == 1 else (1, -1))

    def chunks(self) -> Iterator[tuple[Array, list[list[str]]]]:
        """Yield points, and no other cells."""
        for start in range(0, self._rows, header.CHUNK_ROWS):
            rows = self._open()[start : start + header.CHUNK_ROWS]  # A new map holds no old pages.
            if self._fields:
                rows = np.column_stack([rows[name] for name in self._fields])
            points = np.array(real_array(rows, f"The table {self._path}"))
            if rows.dtype == np.float32:  # A bound that was rounded to single precision.
                for end in (self._space.lower, self._space.upper):
                    points = np.where(rows == end.astype(np.float32), end, points)
            header.require_in_range(
                points,
                self._space,
                lambda row, k, start=start: (  # type: ignore[misc]
                    f"{self._path}, row {start + row + 1} (index {start + row}), column {k + 1}"
                ),
            )
            yield points, [[] for _ in points]
