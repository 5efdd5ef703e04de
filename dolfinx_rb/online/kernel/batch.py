"""Solve Σ θ_q A_q x = b for many θ at once, with the compiled kernel or with NumPy."""

from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kernel.compiled import checked, library

_ROUND_OFF = 1e-15
_ASSEMBLY_BYTES = (1 << 19, 30 << 20)  # From what fits the cache to what malloc reuses.


def assemble(theta: Array, matrices: Array) -> Array:
    """Return Σ θ_q A_q for each row of the real array ``theta``, as one real product."""
    flat = np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(np.float64)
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


def _tiles(matrices: Array, tile: int) -> Array:
    """Order the lower triangles' tiles as the Cholesky kernel reads them."""
    terms, n, _ = matrices.shape
    blocks = n // tile + 1
    padded = np.zeros((terms, blocks * tile, blocks * tile))
    padded[:, :n, :n] = matrices
    columns, rows = np.triu_indices(blocks)
    tiles = padded.reshape(terms, blocks, tile, blocks, tile)[:, rows, :, columns]
    return np.ascontiguousarray(tiles)


def _planes(matrices: Array) -> list[tuple[Array, Array]]:
    """Return the real planes that the LU kernel reads: for each, its terms and their entries.

    A complex matrix is H + iS with H and S Hermitian, and each of those fits one real matrix.
    Most terms have only one of the two, which halves the work of assembly.
    """
    terms, n, _ = matrices.shape
    if matrices.dtype.kind != "c":
        return [(np.arange(terms), matrices.mT.reshape(terms, n * n))]
    planes, counts = np.empty((2, terms, n, n)), [0, 0]
    used = np.empty((2, terms), int)
    for q, matrix in enumerate(matrices):
        plus, minus = (matrix.real + matrix.imag) / 2, (matrix.real - matrix.imag) / 2
        parts = (plus + minus.T, plus.T - minus)
        sizes = [np.vdot(part, part) for part in parts]
        for k in (0, 1):
            if sizes[k] > _ROUND_OFF**2 * sum(sizes):
                planes[k, counts[k]], used[k, counts[k]] = parts[k], q
                counts[k] += 1
    return [(used[k, : counts[k]], planes[k, : counts[k]].reshape(-1, n * n)) for k in (0, 1)]


class BatchSolver:
    """The matrices A_q, packed for the fastest routine that applies to them."""

    def __init__(self, matrices: Array, positive: bool) -> None:
        self._code: Any = library() if matrices.size else None
        self._matrices = matrices if self._code else np.ascontiguousarray(matrices)
        self._cholesky = positive and matrices.dtype == np.float64
        if self._code is not None and self._cholesky:
            self._tiles = _tiles(matrices, self._code.tile_size())
            self._address = self._tiles.ctypes.data
        elif self._code is not None:
            self._planes = _planes(matrices)

    def __reduce__(self) -> tuple[type, tuple[Array, bool]]:
        return BatchSolver, (self._matrices, self._cholesky)

    def solve(self, theta: Array, loads: Array, vectors: Array) -> Array:
        """Solve with the right-hand sides ``loads @ vectors``; a singular system gives NaN."""
        x = loads @ vectors
        if x.size == 0:
            return x
        if self._code is None or not self._cholesky:
            return self._eliminate(theta, x)
        arguments = (*x.shape, len(self._matrices), self._address, theta.tobytes(), x.ctypes.data)
        if checked(self._code.cholesky_solve(*arguments)):
            failed = ~np.isfinite(x[:, 0])
            matrices = assemble(theta[failed], self._matrices)
            x[failed] = solve_each(matrices, loads[failed] @ vectors)
        return x

    def _eliminate(self, theta: Array, x: Array) -> Array:
        n, is_complex = x.shape[1], x.dtype.kind == "c"
        # With many terms, gemm waits for memory unless it forms many matrices at once.
        fewest, most = (size // (n * n * x.itemsize) for size in _ASSEMBLY_BYTES)
        step = max(1, fewest, min(theta.shape[1], most))
        step = -(-len(x) // -(-len(x) // step))  # Equal parts.
        work = np.empty((1 + is_complex, min(step, len(x)), n * n))
        for start in range(0, len(x), step):
            weights, part = theta[start : start + step], x[start : start + step]
            if self._code is None:
                part[:] = solve_each(assemble(weights, self._matrices), part)
                continue
            for plane, (terms, entries) in zip(work, self._planes, strict=True):
                np.matmul(weights[:, terms], entries, out=plane[: len(part)])
            planes = (work[0].ctypes.data, work[1].ctypes.data if is_complex else None)
            if checked(self._code.lu_solve(len(part), n, *planes, part.ctypes.data)):
                part[~np.isfinite(part[:, 0])] = np.nan
        return x
