"""Minimise ‖F - B c‖, with B = Σ θ_q B_q and F = Σ φ_k F_k, for many θ and φ at once.

The normal equations Bᴴ B c = Bᴴ F are an affine system in the products θ_q θ_p, which the compiled
kernel solves by Cholesky's method. They square the condition number, so three things guard them:

1. The unknown is y = R c, with the triangular factor R of B at a typical θ. That takes out the part
   of the condition number which comes from units, and leaves the part which comes from θ.
2. Where the pivots show that this part is large, y is refined with the true residual.
3. Where that does not converge, B itself is factorised by QR. So it is without the kernel.
"""

from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kernel.batch import assemble, solve_each
from dolfinx_rb.online.kernel.compiled import checked, library
from dolfinx_rb.online.kernel.packing import cholesky_tiles

_WELL_CONDITIONED = 1e3
_MOST_REFINEMENTS, _CONVERGED = 4, 1e-8
_MOST_NORMAL_ENTRIES = 1 << 24
_QR_BYTES = 8 << 20


def _products(left: Array, right: Array) -> Array:
    """Return for each point the products of all its entries on the left and on the right."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _triangular_factors(matrix: Array) -> tuple[Array, Array]:
    """Return R of a QR factorisation, and its inverse; or two identities, if there is none."""
    n = matrix.shape[1]
    if len(matrix) >= n and np.isfinite(matrix).all():
        factor = np.linalg.qr(matrix, mode="r")
        if factor.diagonal().all() and np.isfinite(inverse := np.linalg.inv(factor)).all():
            return factor, inverse
    return np.eye(n), np.eye(n)


class _NormalEquations:
    """Bᴴ B = Σ_{q ≤ p} θ_q θ_p M_qp, packed for the kernel.

    A complex M = S + i K is solved as the real symmetric matrix [[S, -K], [K, S]].

    Args:
        terms: ``(Q, N, rows)``, the transposes of the B_q.
    """

    def __init__(self, terms: Array, loads: Array) -> None:
        count, n, rows = terms.shape
        code: Any = library()
        self._code = code
        flat = terms.reshape(count * n, rows)
        gram = (flat.conj() @ flat.T).reshape(count, n, count, n)
        self._pairs = q, p = np.triu_indices(count)
        matrices = gram[q, :, p]
        matrices[q < p] += matrices[q < p].mT.conj()
        if matrices.dtype.kind == "c":
            matrices = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        self._tiles = cholesky_tiles(matrices, self._code.tile_size())
        self._loads = (loads @ terms.conj().mT).reshape(count * len(loads), n)
        self._sizes = np.linalg.norm(terms, axis=2).max(axis=1)

    def right_hand_sides(self, theta: Array, loads: Array) -> Array:
        """Return Bᴴ F."""
        return _products(theta, loads) @ self._loads

    def solve(self, theta: Array, rhs: Array) -> tuple[Array, Array]:
        """Return the solutions, and which of them have lost few digits."""
        is_complex, (q, p) = rhs.dtype.kind == "c", self._pairs
        x = np.hstack([rhs.real, rhs.imag]) if is_complex else np.array(rhs, order="C")
        weights, pivots = np.ascontiguousarray(theta[:, q] * theta[:, p]), np.empty(len(x))
        addresses = [each.ctypes.data for each in (self._tiles, weights, x, pivots)]
        checked(self._code.cholesky_solve(*x.shape, len(q), *addresses))
        # Σ |θ_q| ‖B_q‖ over the least pivot is about the condition number of B.
        accurate = np.abs(theta) @ self._sizes <= _WELL_CONDITIONED * pivots
        if is_complex:
            real, imag = np.split(x, 2, axis=1)
            x = real + 1j * imag
        return x, accurate & np.isfinite(x[:, 0])


class BatchLeastSquares:
    """The terms of a least-squares problem, prepared for the fastest routine that applies.

    Args:
        of_operator: ``(N, Q, rows)``, the columns of the B_q.
        of_load: ``(K, rows)``, the F_k.
        typical: ``(Q,)``, the θ of a point in the middle of the ranges.
    """

    def __init__(self, of_operator: Array, of_load: Array, typical: Array) -> None:
        self._given = of_operator, of_load, typical
        self._factor, self._inverse = _triangular_factors((typical @ of_operator).T)
        self._terms = self._inverse.T @ of_operator.transpose(1, 0, 2)
        count, n, rows = self._terms.shape
        self._flat, self._loads = self._terms.reshape(count * n, rows), of_load

    def __reduce__(self) -> tuple[type, tuple[Array, Array, Array]]:
        return BatchLeastSquares, self._given

    @cached_property
    def _normal(self) -> _NormalEquations | None:
        """With very many terms, it is cheaper to form B than to sum over their pairs."""
        if library() is None or len(self._flat) ** 2 > _MOST_NORMAL_ENTRIES:
            return None
        return _NormalEquations(self._terms, self._loads)

    def _times(self, theta: Array, y: Array) -> Array:
        """Return B y."""
        return _products(theta, y) @ self._flat

    def _tested(self, vectors: Array) -> Array:
        """Return B_qᴴ r for each row r, as ``(n, Q, N)``."""
        tested = (vectors.conj() @ self._flat.T).conj()
        return tested.reshape(len(vectors), *self._terms.shape[:2])

    def _by_qr(self, theta: Array, targets: Array, sources: Array) -> Array:
        """With [B, F] = Q [[R, z], [0, ρ]], solve R y = z + R⁻ᴴ s."""
        _, n, rows = self._terms.shape
        y, step = np.full_like(sources, np.nan), max(1, _QR_BYTES // max(1, self._terms[0].nbytes))
        for start in range(0, len(y) if rows >= n else 0, step):
            part = slice(start, start + step)
            joined = np.concatenate([assemble(theta[part], self._terms), targets[part, None]], 1)
            factors = np.linalg.qr(joined.mT, mode="r")
            R, z = factors[:, :n, :n], factors[:, :n, n]
            y[part] = solve_each(R, z + solve_each(R.mT.conj(), sources[part]))
        return y

    def _solve(self, theta: Array, loads: Array, sources: Array | None = None) -> Array:
        """Solve Bᴴ B y = Bᴴ F + s; a singular system gives NaN."""
        normal, shape = self._normal, (len(theta), self._terms.shape[1])
        s = np.broadcast_to(np.zeros((), self._flat.dtype), shape) if sources is None else sources
        if normal is None:
            return self._by_qr(theta, loads @ self._loads, s)
        y, accurate = normal.solve(theta, normal.right_hand_sides(theta, loads) + s)
        rows = np.flatnonzero(~accurate)
        for _ in range(_MOST_REFINEMENTS):
            if not len(rows):
                return y
            weights = theta[rows]
            residuals = loads[rows] @ self._loads - self._times(weights, y[rows])
            defects = (weights[:, None] @ self._tested(residuals))[:, 0] + s[rows]
            step = normal.solve(weights, defects)[0]
            y[rows] += step
            sizes = np.linalg.norm(step, axis=1), np.linalg.norm(y[rows], axis=1)
            rows = rows[~(sizes[0] <= _CONVERGED * sizes[1])]
        y[rows] = self._by_qr(theta[rows], loads[rows] @ self._loads, s[rows])
        return y

    def solve(self, theta: Array, loads: Array) -> Array:
        """Return the ``(n, N)`` minimisers, given the rows of θ and of φ."""
        if not (len(theta) and len(self._flat)):
            return np.zeros((len(theta), self._terms.shape[1]), self._flat.dtype)
        return self._solve(theta, loads) @ self._inverse.T

    def sensitivity(
        self, theta: Array, loads: Array, c: Array, source: Array
    ) -> tuple[Array, Array]:
        """Return the derivatives of source·c by θ and by φ.

        With r = F - B c and the adjoint solution of Bᴴ B λ = conj(source), differentiating
        Bᴴ r = 0 gives d(source·c) = (dB λ)ᴴ r + (B λ)ᴴ (dF - dB c).
        """
        if not (len(theta) and len(self._flat)):
            return np.zeros_like(theta), np.zeros_like(loads)
        source = source @ self._inverse
        if source.dtype.kind == "c" and self._flat.dtype.kind != "c":
            adjoint = self._solve(theta, 0 * loads, source.real)
            adjoint = adjoint - 1j * self._solve(theta, 0 * loads, source.imag)
        else:
            adjoint = self._solve(theta, 0 * loads, source.conj().astype(self._flat.dtype))
        y, image = c @ self._factor.T, self._times(theta, adjoint)
        residual = loads @ self._loads - self._times(theta, y)
        by_theta = np.vecdot(adjoint[:, None], self._tested(residual))
        by_theta -= np.vecdot(self._tested(image), y[:, None])
        return by_theta, image.conj() @ self._loads.T
