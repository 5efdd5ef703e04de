"""A Galerkin projection and its residual, grown one basis function at a time."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.dual_norm import ExactNorm, SketchedNorm
from dolfinx_rb.offline.expansion import Affine, Expansion
from dolfinx_rb.online.system import ReducedSystem, columns, row_norms
from dolfinx_rb.truth.orthonormal import padded

_DEPENDENT = 2e-13


class Projection:
    """Projects Σ θ_q A_q, or its adjoint, and a load.

    Attributes:
        basis: The X-orthonormal basis.
    """

    def __init__(self, expansion: Expansion, load: Affine, *, adjoint: bool, sketch: bool) -> None:
        self._expansion, self._load, self._adjoint = expansion, load, adjoint
        self._X = X = expansion.X
        dtype = complex if np.iscomplexobj(load.values) else expansion.dtype
        self._norm = SketchedNorm(X, dtype) if sketch else ExactNorm(X, dtype)
        self.basis = X.orthonormal(dtype)
        terms = len(expansion.a.values)
        self._matrices = np.zeros((terms, 0, 0), dtype)
        self._vectors = np.zeros((len(load.values), 0), dtype)
        self._residual_f, self._lost_f = self._norm.of_functionals(load.values)
        self._residual_a = np.zeros((0, terms, self._residual_f.shape[1]), dtype)
        self._basis_coordinates = np.zeros((0, self._residual_f.shape[1]), dtype)
        self._load_norms, self._gains = row_norms(self._residual_f), expansion.gains
        self._lost_a = np.zeros(terms)

    def images(self, v: Array) -> Array:
        """Return A_q v for all terms of the projected operator."""
        return np.array([A(v, self._adjoint) for A in self._expansion.a.values])

    def test(self, functionals: Array) -> Array:
        """Return v_n^H b for each row b and each basis function."""
        return total(self._X.comm, functionals.conj() @ self.basis.vectors.T).conj()

    def add(self, snapshot: Array, scale: float) -> bool:
        """Add a free vector, unless what is new in it is only round-off of ``scale``."""
        n = self.basis.size
        floor = max(_DEPENDENT, 8 * self._expansion.round_off) * scale
        self.basis.extend(snapshot[None], np.array([floor]))
        if self.basis.size == n:
            return False
        v = self.basis.vectors[n]
        images = self.images(v)
        column = self.test(images)
        row, terms = column.copy(), self._expansion.a.values
        if others := [q for q, A in enumerate(terms) if not A.hermitian]:
            row[others] = self.test(np.array([terms[q](v, not self._adjoint) for q in others]))
        matrices = np.empty((len(column), n + 1, n + 1), column.dtype)
        matrices[:, :n, :n], matrices[:, n], matrices[:, :, n] = self._matrices, row.conj(), column
        self._matrices = matrices
        self._vectors = np.column_stack(
            [self._vectors, total(self._X.comm, self._load.values @ v.conj())]
        )

        own, missed = self._norm.of_vectors(v[None])
        new, lost = self._norm.of_functionals(images)
        rank = new.shape[1]
        own = padded(own, rank)
        self._gains = np.maximum(self._gains, row_norms(new))
        self._lost_a = np.hypot(self._lost_a, lost) + missed * row_norms(column)
        self._lost_f = self._lost_f + missed * np.abs(self._vectors[:, n])
        # By Galerkin orthogonality the residual has no part in the basis: take that part out.
        self._basis_coordinates = np.vstack([padded(self._basis_coordinates, rank), own])
        self._residual_f = padded(self._residual_f, rank) - self._vectors[:, n, None] * own
        residual = np.zeros((n + 1, len(new), rank), new.dtype)
        residual[:n, :, : self._residual_a.shape[2]] = self._residual_a
        for m in range(n):
            residual[m] -= matrices[:, n, m, None] * own
        residual[n] = new - column @ self._basis_coordinates
        self._residual_a = residual
        return True

    def focus(self, probes: Array) -> None:
        """Aim a sketch at the residuals of some rows of the coefficient table."""
        assert isinstance(self._norm, SketchedNorm)
        system, V, terms = self.system(probes), self.basis.vectors, self._expansion.a.values
        solutions = np.nan_to_num(system.solve(probes)) @ V
        residuals = (columns(probes, system.f) @ self._load.values).astype(V.dtype)
        for A, weights in zip(terms, columns(probes, system.a).T, strict=True):
            residuals -= weights[:, None] * A(solutions, self._adjoint)
        self._norm.focus(residuals)
        self._basis_coordinates = own = self._norm.of_vectors(V)[0]
        self._residual_f = self._norm.of_functionals(self._load.values)[0] - self._vectors @ own
        parts = [
            self._norm.of_functionals(A(V, self._adjoint))[0] - matrix.T @ own
            for A, matrix in zip(terms, self._matrices, strict=True)
        ]
        self._residual_a = np.stack(parts, axis=1)

    def system(self, probes: Array) -> ReducedSystem:
        """Return the reduced system with its whole residual, given some coefficient rows."""
        expansion, a, f = self._expansion, self._expansion.a, self._load
        noise = np.array([a.error, f.error])
        columns(noise, a.span)[0] += expansion.operator_noise(self._gains) + self._lost_a
        columns(noise, f.span)[1] += expansion.round_off * self._load_norms + self._lost_f
        positive = expansion.hermitian and self._definite(columns(probes[:4], a.span))
        arrays = (self._matrices, self._vectors, positive, self._residual_a, self._residual_f)
        rank = self._residual_f.shape[1]
        return ReducedSystem(a.span, f.span, *arrays, rank, noise.T.copy())

    def _definite(self, theta: Array) -> bool:
        try:
            np.linalg.cholesky(np.tensordot(theta, self._matrices, 1))
        except np.linalg.LinAlgError:
            return False
        return True
