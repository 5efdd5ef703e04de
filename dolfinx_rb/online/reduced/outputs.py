"""Reduced outputs, their bounds and their adjoint sensitivities."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kernel.batch import assemble
from dolfinx_rb.online.kernel.batch import solve_each
from dolfinx_rb.online.reduced.system import ReducedSystem
from dolfinx_rb.online.reduced.system import Span
from dolfinx_rb.online.reduced.system import columns
from dolfinx_rb.online.reduced.system import row_norms


@dataclass(eq=False)
class State:
    """A block of reduced solutions: their coefficient table, and what was derived from it."""

    theta: Array
    coefficients: Array
    lifting: Array  # The weights of the Dirichlet liftings.


@dataclass(eq=False)
class Certificate:
    """What bounds a block of solutions; see ``ReducedSystem.residual_bound``."""

    norm: Array
    residual: Array
    floor: Array
    inverse_stability: Array
    error: Array


def _apply(matrices: Array, c: Array) -> Array:
    """Return A_q c for every point and term, as ``(n, Q, rows)``."""
    return np.tensordot(c, matrices, axes=(1, 2))


@dataclass(frozen=True, eq=False)
class Dual:
    """The reduced dual problem of an output, and the primal terms tested with its basis."""

    system: ReducedSystem
    matrices: Array
    vectors: Array

    def primal_residual(self, primal: ReducedSystem, state: State) -> Array:
        """Return the primal residual at each dual basis function."""
        applied = _apply(self.matrices, state.coefficients)
        applied = np.einsum("pq,pqm->pm", columns(state.theta, primal.a), applied)
        return columns(state.theta, primal.f) @ self.vectors - applied

    def truncate(self, n: int) -> "Dual":
        """Keep ``n`` primal basis functions, and at most as many dual ones."""
        return Dual(self.system.truncate(n), self.matrices[:, :n, :n], self.vectors[:, :n])


@dataclass(frozen=True, eq=False)
class Output:
    """s = Σ θ_q l_q(u).

    Attributes:
        terms: The columns of the coefficient table.
        vectors: ``(Q, N)``, the terms at the basis functions.
        offsets: ``(Q, K)``, the terms at the liftings.
        riesz: ``(Q, rank)``, orthonormal coordinates of the terms' Riesz representatives.
        noise: Applied to abs(θ), it bounds the error of the functional itself.
        compliance: If the problem is Hermitian and the functional is a multiple of the load,
            that multiple between the terms; else 0.
        dual: Corrects the output, if it was trained.
        offset_noise: ``(Q, K)``, the round-off of the offsets.
    """

    terms: Span
    vectors: Array
    offsets: Array
    riesz: Array
    noise: Array
    compliance: float
    dual: Dual | None
    offset_noise: Array

    def _by_term(self, state: State) -> Array:
        values = state.coefficients @ self.vectors.T
        return values + state.lifting @ self.offsets.T if self.offsets.size else values

    def value(self, primal: ReducedSystem, state: State) -> tuple[Array, Array | None]:
        """Return the output, and the dual coefficients that corrected it."""
        value = np.vecdot(columns(state.theta, self.terms), self._by_term(state))
        if self.dual is None:
            return value, None
        d = self.dual.system.solve(state.theta)
        return value + np.vecdot(d, self.dual.primal_residual(primal, state)), d

    def bound(
        self, primal: ReducedSystem, state: State, proof: Certificate, d: Array | None
    ) -> Array:
        """Bound the output's error; docs/bounds.md derives the three cases."""
        weights = columns(state.theta, self.terms)
        own = (np.abs(state.theta) @ self.noise) * (proof.norm + proof.error)
        if self.offsets.size:
            own += np.vecdot(np.abs(weights) @ self.offset_noise, np.abs(state.lifting))
        if self.dual is not None and d is not None:
            size = row_norms(d)
            floor = self.dual.system.floor(state.theta, size)
            residual = self.dual.system.residual_bound(state.theta, d, floor, floor)
            return residual * proof.error + proof.floor * size + own
        linear = row_norms(weights @ self.riesz) * proof.error
        if not self.compliance:
            return linear + own
        ratio: float | Array = self.compliance
        if weights.shape[1] == 1:
            ratio = ratio * np.abs(weights[:, 0] / state.theta[:, primal.f[0]])
        quadratic = ratio * (proof.residual * proof.error + proof.floor * proof.norm)
        return np.fmin(linear, quadratic) + own

    def sensitivity(
        self, primal: ReducedSystem, lifting: Span, state: State, d: Array | None
    ) -> Array:
        """Return the output's derivatives by the columns of the coefficient table."""
        theta, c = state.theta, state.coefficients
        weights = columns(theta, self.terms)
        by_term = self._by_term(state)
        result = np.zeros(theta.shape, by_term.dtype)
        columns(result, self.terms)[:] += by_term
        columns(result, lifting)[:] += weights @ self.offsets

        def add_residual(test: Array, system: ReducedSystem, terms: Dual | ReducedSystem) -> None:
            columns(result, system.f)[:] += test @ terms.vectors.T
            applied = _apply(terms.matrices, c)
            columns(result, system.a)[:] -= np.einsum("pn,pqn->pq", test, applied)

        source = weights @ self.vectors
        if self.dual is not None and d is not None:
            dual = self.dual.system
            add_residual(d.conj(), primal, self.dual)
            tested = np.tensordot(d.conj(), self.dual.matrices, axes=(1, 1))
            source = source - np.einsum("pq,pqn->pn", columns(theta, primal.a), tested)
            # The correction also moves with the dual solution, which has an adjoint of its own.
            operator = assemble(columns(theta, dual.a), dual.matrices).mT.conj()
            second = solve_each(operator, self.dual.primal_residual(primal, state))
            columns(result, dual.f)[:] += second @ dual.vectors.T.conj()
            applied = _apply(dual.matrices, d).conj()
            columns(result, dual.a)[:] -= np.einsum("pn,pqn->pq", second, applied)
        adjoint = solve_each(assemble(columns(theta, primal.a), primal.matrices).mT, source)
        add_residual(adjoint, primal, primal)
        return result

    def truncate(self, n: int) -> "Output":
        """Keep ``n`` basis functions."""
        return replace(self, vectors=self.vectors[:, :n], dual=self.dual and self.dual.truncate(n))
