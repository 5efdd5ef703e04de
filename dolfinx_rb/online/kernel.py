"""Solve Σ θ_q A_q x = b for many θ at once, with the compiled kernel or with NumPy."""

import ctypes
import functools
import logging
import os
from pathlib import Path

import numpy as np

from dolfinx_rb._support import Array, native

_ASSEMBLY_BYTES = 1 << 21
_ASSEMBLY_POINTS = 96  # Fewer matrices per product would leave gemm waiting for memory.


@functools.cache
def _compiled() -> ctypes.CDLL | None:
    try:
        code = native.load(Path(__file__).with_name("kernel.c"))
    except OSError as error:
        logging.getLogger("dolfinx_rb").info("Using NumPy, not the compiled kernel: %s", error)
        return None
    signatures = {"cholesky_solve": "iiippp", "lu_solve": "iiipp", "program_bound": "iiiipppppp"}
    for name, kinds in signatures.items():
        function = getattr(code, name)
        function.argtypes = [ctypes.c_int64 if k == "i" else ctypes.c_void_p for k in kinds]
        function.restype = ctypes.c_int64
    return code


def library() -> ctypes.CDLL | None:
    """Return the compiled kernel, or None where NumPy is to do the work."""
    return None if os.environ.get("DOLFINX_RB_KERNEL") == "numpy" else _compiled()


def checked(status: int) -> int:
    """Pass on a kernel's return value, unless it reports a failed allocation."""
    if status < 0:
        raise MemoryError("The kernel could not allocate its workspace")
    return status


def assemble(theta: Array, matrices: Array, out: Array | None = None) -> Array:
    """Return Σ θ_q A_q for each row of the real array ``theta``, as one real product."""
    flat = matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2]).view(np.float64)
    product = np.matmul(theta, flat, out=out).view(matrices.dtype)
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
    """The matrices A_q, packed for the fastest routine that applies to them."""

    def __init__(self, matrices: Array, positive: bool) -> None:
        self._matrices = matrices
        self._code = library()
        self._cholesky = positive and matrices.dtype == np.float64
        if self._code is not None:
            packed = self._tiles(self._code.tile_size()) if self._cholesky else matrices.mT
            self._packed = np.ascontiguousarray(packed)
            self._address = self._packed.ctypes.data

    def __reduce__(self) -> tuple[type, tuple[Array, bool]]:
        return BatchSolver, (self._matrices, self._cholesky)

    def _tiles(self, tile: int) -> Array:
        """Order the lower triangle's tiles as the kernel reads them."""
        terms, n, _ = self._matrices.shape
        blocks = n // tile + 1
        padded = np.zeros((terms, blocks * tile, blocks * tile))
        padded[:, :n, :n] = self._matrices
        columns, rows = np.triu_indices(blocks)
        return padded.reshape(terms, blocks, tile, blocks, tile)[:, rows, :, columns]

    def solve(self, theta: Array, loads: Array, vectors: Array) -> Array:
        """Solve with the right-hand sides ``loads @ vectors``; a singular system gives NaN."""
        x = loads @ vectors
        if x.size == 0:
            return x
        if self._code is None or not self._cholesky:
            return self._eliminate(theta, x)
        theta = np.ascontiguousarray(theta)
        arguments = (*x.shape, len(self._matrices), self._address, theta.ctypes.data, x.ctypes.data)
        if checked(self._code.cholesky_solve(*arguments)):
            failed = ~np.isfinite(x[:, 0])
            matrices = assemble(theta[failed], self._matrices)
            x[failed] = solve_each(matrices, loads[failed] @ vectors)
        return x

    def _eliminate(self, theta: Array, x: Array) -> Array:
        n = x.shape[1]
        step = min(len(x), max(_ASSEMBLY_POINTS, _ASSEMBLY_BYTES // (n * n * x.itemsize)))
        work = np.empty((step, n * n * x.itemsize // 8))
        for start in range(0, len(x), step):
            weights, part = theta[start : start + step], x[start : start + step]
            if self._code is None:
                part[:] = solve_each(assemble(weights, self._matrices, work[: len(part)]), part)
                continue
            assemble(weights, self._packed, work[: len(part)])
            is_complex = x.dtype.kind == "c"
            arguments = (len(part), n, is_complex, work.ctypes.data, part.ctypes.data)
            if checked(self._code.lu_solve(*arguments)):
                part[~np.isfinite(part[:, 0])] = np.nan
        return x
