"""A Galerkin projection and its residual, grown one basis function at a time."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine.expansion import Affine, Expansion
from dolfinx_rb.offline.bases.dual_norm import ExactNorm, SketchedNorm
from dolfinx_rb.online.reduced.system import ReducedSystem, columns, row_norms
from dolfinx_rb.truth.algebra.operator import apply_each
from dolfinx_rb.truth.algebra.orthonormal import padded

_DEPENDENT = 2e-13
_SPARE = 16


def _grown(array: Array, shape: tuple[int, ...]) -> Array:
    """Extend an array with zeros. It is a view of a larger one, so most calls copy nothing."""
    store = array.base
    if store is None or any(np.less(store.shape, shape)):
        room = [
            new if new == old else new + _SPARE for new, old in zip(shape, array.shape, strict=True)
        ]
        store = np.zeros(room, array.dtype)
        store[tuple(map(slice, array.shape))] = array
    return store[tuple(map(slice, shape))]


class Projection:
    """Projects Σ θ_q A_q, or its adjoint, and a load.

    Attributes:
        basis: The X-orthonormal basis.
    """

    def __init__(self, expansion: Expansion, load: Affine, *, adjoint: bool, sketch: bool) -> None:
        self._expansion, self._load, self._adjoint = expansion, load, adjoint
        self._X = X = expansion.X
        dtype = complex if np.iscomplexobj(load.values) else expansion.dtype
        self._norm = SketchedNorm(X, dtype) if sketch else ExactNorm(expansion.proofs, dtype)
        self.basis = X.orthonormal(dtype)
        terms = len(expansion.a.values)
        self._matrices = np.zeros((terms, 0, 0), dtype)
        self._vectors = np.zeros((len(load.values), 0), dtype)
        self._residual_f, self._lost_f = self._norm.of_functionals(load.values)
        self._residual_a = np.zeros((0, terms, self._residual_f.shape[1]), dtype)
        self._basis_coordinates = np.zeros((0, self._residual_f.shape[1]), dtype)
        self._load_norms, self._gains = row_norms(self._residual_f), expansion.gains
        self._lost_a, self._entry_errors = np.zeros(terms), np.zeros(len(expansion.entry_errors))
        self._lost_f += expansion.accuracy * expansion.proofs.dual_bounds(load.values)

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
        self._matrices = matrices = _grown(self._matrices, (len(column), n + 1, n + 1))
        matrices[:, n], matrices[:, :, n] = row.conj(), column
        self._vectors = np.column_stack(
            [self._vectors, total(self._X.comm, self._load.values @ v.conj())]
        )

        own, missed = self._norm.of_vectors(v[None])
        new, lost = self._norm.of_functionals(images)
        rank = new.shape[1]
        own = padded(own, rank)
        self._gains = np.maximum(self._gains, row_norms(new))
        self._entry_errors += total(self._X.comm, self._expansion.entry_errors @ np.abs(v) ** 2)
        self._lost_a = np.hypot(self._lost_a, lost) + missed * row_norms(column)
        self._lost_f = self._lost_f + missed * np.abs(self._vectors[:, n])
        # By Galerkin orthogonality the residual has no part in the basis: take that part out.
        self._basis_coordinates = np.vstack([padded(self._basis_coordinates, rank), own])
        self._residual_f = padded(self._residual_f, rank) - self._vectors[:, n, None] * own
        self._residual_a = residual = _grown(self._residual_a, (n + 1, len(new), rank))
        for m in range(n):
            residual[m] -= matrices[:, n, m, None] * own
        residual[n] = new - column @ self._basis_coordinates
        return True

    def focus(self, probes: Array) -> None:
        """Aim a sketch at the residuals of some rows of the coefficient table."""
        assert isinstance(self._norm, SketchedNorm)
        system, V = self.system(probes), self.basis.vectors
        terms = [A.adjoint() if self._adjoint else A for A in self._expansion.a.values]
        solutions = np.nan_to_num(system.solve(probes)) @ V
        residuals = (self._load.values.T @ columns(probes, system.f).T).astype(V.dtype)
        weights = columns(probes, system.a).T
        for weight, images in zip(weights, apply_each(terms, solutions), strict=True):
            images *= weight
            residuals -= images
        self._norm.focus(residuals.T.copy())
        self._basis_coordinates = own = self._norm.of_vectors(V)[0]
        self._residual_f = self._norm.of_functionals(self._load.values)[0] - self._vectors @ own
        parts = [
            self._norm.of_functionals(images.T)[0] - matrix.T @ own
            for images, matrix in zip(apply_each(terms, V), self._matrices, strict=True)
        ]
        self._residual_a = np.stack(parts, axis=1).copy()

    def system(self, probes: Array) -> ReducedSystem:
        """Return the reduced system, given some coefficient rows. The next ``add`` voids it."""
        expansion, a, f = self._expansion, self._expansion.a, self._load
        noise = np.array([a.error, f.error])
        operator_noise = expansion.operator_noise(self._gains, self._entry_errors)
        columns(noise, a.span)[0] += operator_noise + self._lost_a
        columns(noise, f.span)[1] += expansion.round_off * self._load_norms + self._lost_f
        positive = expansion.hermitian and self._definite(columns(probes[:4], a.span))
        arrays = (self._matrices, self._vectors, positive, self._residual_a, self._residual_f)
        rank = self._residual_f.shape[1]
        return ReducedSystem(a.span, f.span, *arrays, rank, expansion.inflation[0] * noise.T.copy())

    def _definite(self, theta: Array) -> bool:
        try:
            np.linalg.cholesky(np.tensordot(theta, self._matrices, 1))
        except np.linalg.LinAlgError:
            return False
        return True
