"""Tables of parameter points, as people and programs save them."""

import os
from pathlib import Path

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.space import ParameterSpace
from dolfinx_rb.online.tables.binary import NpyTable
from dolfinx_rb.online.tables.text import TextTable


def open_table(
    path: str | os.PathLike[str], space: ParameterSpace, encoding: str | None, decimal: str | None
) -> NpyTable | TextTable:
    """Find a table's columns; its rows are read later, a chunk at a time."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}")
    if Path(path).exists() and not Path(path).is_file():
        raise ValueError(f"{path} is not a regular file")
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return NpyTable(path, space)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive; save the table as CSV or .npy")
    return TextTable(path, space, encoding, decimal)


def read_table(
    path: str | os.PathLike[str],
    parameter_space: ParameterSpace,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Array:
    """Read ``(n, p)`` points from a CSV or ``.npy`` file, for ``train`` or ``model.solve``.

    Args:
        path: The file. CSV columns are matched by name, in any order and letter case.
        parameter_space: That of the problem or the model.
        encoding: The text encoding, if it is neither UTF nor Windows-1252.
        decimal: ``"."`` or ``","``, if the file leaves it open.

    Raises:
        ValueError: A cell is bad, ambiguous or out of range; its row and column are named.
    """
    space = getattr(parameter_space, "parameter_space", parameter_space)
    chunks = [points for points, _ in open_table(path, space, encoding, decimal).chunks()]
    return np.vstack([np.zeros((0, space.dim)), *chunks])
