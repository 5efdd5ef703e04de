"""Products of a few long rows with a basis of many, at the speed of memory."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from dolfinx_rb._support import Array, native

_CACHED_ENTRIES = 1 << 19  # BLAS does as well on a basis that fits the cache,
_MOST_ROWS = 32  # and on many rows, or on complex ones.


@functools.cache
def _code() -> ctypes.CDLL:
    code = native.load(Path(__file__).with_name("long_rows.c"))
    for routine in (code.add_products, code.subtract_combinations):
        routine.argtypes, routine.restype = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 3, None
    return code


def _suits_kernel(rows: Array, basis: Array) -> bool:
    plain = all(x.dtype == np.float64 and x.flags.c_contiguous for x in (rows, basis))
    return plain and basis.size > _CACHED_ENTRIES and len(rows) <= _MOST_ROWS


def products(rows: Array, basis: Array) -> Array:
    """Return this rank's part of v^H b, for each row b and each vector v of the basis."""
    if not _suits_kernel(rows, basis):
        return (rows.conj() @ basis.T).conj()
    result = np.zeros((len(rows), len(basis)))
    _code().add_products(len(rows), *basis.shape, *(x.ctypes.data for x in (rows, basis, result)))
    return result


def subtract(rows: Array, weights: Array, basis: Array) -> None:
    """Subtract ``weights @ basis`` from the rows, in place."""
    if not _suits_kernel(rows, basis):
        rows -= weights @ basis
        return
    arrays = (rows, basis, np.ascontiguousarray(weights, float))
    _code().subtract_combinations(len(rows), *basis.shape, *(x.ctypes.data for x in arrays))
