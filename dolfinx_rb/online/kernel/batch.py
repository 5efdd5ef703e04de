"""Solve Σ θ_q A_q x = b for many θ at once, with the compiled kernel or with NumPy."""

import math
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kernel.compiled import checked, library
from dolfinx_rb.online.kernel.packing import cholesky_tiles, general_terms

_ASSEMBLY_BYTES = (1 << 19, 30 << 20)  # From what fits the cache to what malloc reuses.


def assemble(theta: Array, matrices: Array) -> Array:
    """Return Σ θ_q A_q for each row of the real array ``theta``, as one real product."""
    entries = math.prod(matrices.shape[1:])
    flat = np.ascontiguousarray(matrices).reshape(len(matrices), entries).view(np.float64)
    product = (theta @ flat).view(matrices.dtype)
    return product.reshape(len(theta), *matrices.shape[1:])


def solve_each(matrices: Array, rhs: Array) -> Array:
    """Solve a stack of systems with LAPACK; a singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, rhs[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if len(rhs) == 1:
            return np.full_like(rhs, np.nan)
        return np.vstack([solve_each(a[None], b[None]) for a, b in zip(matrices, rhs, strict=True)])


class BatchSolver:
    """The matrices A_q, packed for the fastest routine that applies to them.

    Args:
        hermitian: Which of them are Hermitian, if that is known.
    """

    def __init__(self, matrices: Array, positive: bool, hermitian: Array | None = None) -> None:
        self._code: Any = library() if matrices.size else None
        self._matrices = matrices if self._code else np.ascontiguousarray(matrices)
        self._cholesky = positive and matrices.dtype == np.float64
        if self._code is not None and self._cholesky:
            self._tiles = cholesky_tiles(matrices, self._code.tile_size())
            self._address = self._tiles.ctypes.data
        elif self._code is not None:
            self._order, self._counts, self._entries = general_terms(
                matrices, self._code.lanes(), hermitian
            )
            self._addresses = (self._counts.ctypes.data, self._entries.ctypes.data)

    def __reduce__(self) -> tuple[type, tuple[Array, bool]]:
        return BatchSolver, (self._matrices, self._cholesky)

    def solve(self, theta: Array, loads: Array, vectors: Array) -> Array:
        """Solve with the right-hand sides ``loads @ vectors``; a singular system gives NaN."""
        x = loads @ vectors
        if x.size == 0:
            return x
        if self._code is None:
            return self._solve_with_numpy(theta, x)
        if not self._cholesky:
            weights = theta[:, self._order].tobytes()
            given = (*x.shape, x.dtype.kind == "c", *self._addresses, weights, x.ctypes.data)
            checked(self._code.lu_solve(*given))
            return x
        arguments = (*x.shape, len(self._matrices), self._address, theta.tobytes(), x.ctypes.data)
        if checked(self._code.cholesky_solve(*arguments, None)):
            failed = ~np.isfinite(x[:, 0])
            matrices = assemble(theta[failed], self._matrices)
            x[failed] = solve_each(matrices, loads[failed] @ vectors)
        return x

    def _solve_with_numpy(self, theta: Array, x: Array) -> Array:
        # With many terms, gemm waits for memory unless it forms many matrices at once.
        fewest, most = (size // (x.shape[1] ** 2 * x.itemsize) for size in _ASSEMBLY_BYTES)
        step = max(1, fewest, min(theta.shape[1], most))
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            x[rows] = solve_each(assemble(theta[rows], self._matrices), x[rows])
        return x
