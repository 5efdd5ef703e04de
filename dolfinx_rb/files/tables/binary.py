"""Tables in NumPy's ``.npy`` and ``.npz`` files."""

import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.files.tables import subset
from dolfinx_rb.files.tables.rows import CHUNK_ROWS, Chunk
from dolfinx_rb.online.parameters import frames, matching
from dolfinx_rb.online.parameters.messages import require_in_range
from dolfinx_rb.online.parameters.space import ParameterSpace, real_array


def unpack(path: str | os.PathLike[str], name: str, folder: Path) -> dict[str, Path]:
    """Copy the arrays of a ``.npz`` file into a folder, where they can be read in parts."""
    files = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for k, member in enumerate(archive.namelist()):
                files[member.removesuffix(".npy")] = target = folder / f"{k}.npy"
                with archive.open(member) as source, open(target, "wb") as copy:
                    shutil.copyfileobj(source, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{name} is damaged: {error}") from error
    return files


class ArrayTable:
    """One ``(n, p)`` array in the parameters' order, records, or an array for each parameter.

    Args:
        files: A ``.npy`` file for each array, by the array's name.
        name: What messages call the table.
        some: Whether the names may leave out parameters.

    Attributes:
        space: The parameters that it has.
        unused_names: The names of the arrays or fields that hold none of them.
    """

    extra_names: tuple[str, ...] = ()

    def __init__(
        self,
        files: Mapping[str, str | os.PathLike[str]],
        name: str,
        space: ParameterSpace,
        *,
        some: bool = False,
    ) -> None:
        self._files, self._name, self.space = files, name, space
        given = self._given_names()
        if some:
            self.space = subset.named_by(given, space, name)
        self._names, columns = self._columns()
        self.unused_names = tuple(each for each in given if each not in self._names)
        lengths = {len(column) for column in columns if column.ndim}
        if len(lengths) > 1 or any(column.shape[1:] not in ((), (1,)) for column in columns):
            shapes = {name: x.shape for name, x in zip(self._names, columns, strict=True)}
            raise ValueError(f"{name} needs one number per point in each column; got {shapes}")
        self._rows = lengths.pop() if lengths else 1

    def _open(self, key: str) -> Array:
        try:
            return np.load(self._files[key], mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
            what = f"{self._name}, array {key!r}" if key else self._name
            raise ValueError(f"{what} is not a whole array of numbers: {error}") from error

    def _is_parameter(self, key: str) -> bool:
        whole = {name.casefold() for name in self.space.names}
        return key.casefold() in whole or any(matching.match([key], self.space))

    def _given_names(self) -> list[str]:
        """Return the names of the arrays or of the fields; none for one plain array of points."""
        keys = list(self._files)
        if len(keys) != 1 or self._is_parameter(keys[0]):
            return keys
        return list(self._open(keys[0]).dtype.names or ())

    def _columns(self) -> tuple[list[str], list[Array]]:
        """Return the name and a new memory map of each component."""
        space, keys = self.space, list(self._files)
        named = list(filter(self._is_parameter, keys))
        if len(keys) != 1 or named:
            arrays = []
            for key in keys:
                try:
                    arrays.append(self._open(key))
                except ValueError:  # Other arrays may hold anything, such as pickled notes.
                    if key in named:
                        raise
                    arrays.append(np.zeros(0))
            advice = ". Save just one array of points, or an array under each parameter's name."
            return frames.select(keys, arrays, space, self._name, advice)
        table = self._open(keys[0])
        if fields := table.dtype.names:
            return frames.select(fields, [table[field] for field in fields], space, self._name)
        if table.ndim < 2:
            table = table.reshape((-1, 1) if space.dim == 1 else (1, -1))
        if table.shape[1:] != (space.dim,):
            raise ValueError(
                f"{self._name} has shape {table.shape}; it needs (n, {space.dim}), with columns "
                f"{', '.join(space.labels)}"
            )
        return list(space.labels), list(table.T)

    def place(self, index: int, component: int | None) -> str:
        """Name a row or a cell, for a message."""
        row = f"{self._name}, row {index + 1} (index {index})"
        return row if component is None else f"{row}, column {component + 1}"

    def chunks(self) -> Iterator[Chunk]:
        """Yield points, and no other cells."""
        space = self.space
        matching.report_units(self._names, range(space.dim), space, self._name)
        for start in range(0, self._rows, CHUNK_ROWS):
            points = np.empty((min(CHUNK_ROWS, self._rows - start), space.dim))
            for k, column in enumerate(self._columns()[1]):  # A new map holds no old pages.
                values = column[start : start + CHUNK_ROWS].ravel() if column.ndim else column
                points[:, k] = real_array(values, f"Column {self._names[k]!r} of {self._name}")
                if values.dtype == np.float32:  # A bound that was rounded to single precision.
                    for end in (space.lower[k], space.upper[k]):
                        points[:, k] = np.where(values == np.float32(end), end, points[:, k])
            numbers = range(start, start + len(points))
            require_in_range(points, numbers, space, self.place)
            yield Chunk(points, [[] for _ in points], numbers)
