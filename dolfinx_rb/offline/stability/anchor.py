"""The natural norm about one point, its anchor: quotients in it, with their proofs."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.stability.program import Program, Solution
from dolfinx_rb.truth.algebra.operator import Operator, combine
from dolfinx_rb.truth.algebra.solver import SolveError
from dolfinx_rb.truth.spectra import inf_sup

ACCURACY = 0.02  # Of the program's value, which is 1 at the anchor.
RETREATS = np.array([0.25, 2, 8])  # Below an estimated quotient, in units of its accuracy.
_PATIENCE = 32  # With more failed proofs than this, and than good ones, estimates take over.


def _proves(operator: AffineOperator) -> bool:
    """No proof about an interpolated operator would be one about the user's."""
    return operator.proofs.may_factorise and not operator.interpolated


def _proven(
    operator: AffineOperator, prove: Callable[..., float | None], A: Operator, estimate: float
) -> float:
    """Return a proven bound near an estimate; or else the estimate, with a doubt noted."""
    proofs = operator.proofs
    if not estimate:  # Only a matrix of zeros has that norm.
        return 0.0
    bound = prove(proofs, A, estimate) if _proves(operator) else None
    if bound is None and not operator.interpolated:
        proofs.doubts.append(proofs.unproven("a singular value in the stability bound"))
    return estimate if bound is None else bound


def term_norms(operator: AffineOperator) -> Array:
    """Bound the norm of each A_q, from X to its dual."""
    estimates = [(A, operator.proofs.spectrum.norm(A)) for A in operator.matrices]
    return np.array([_proven(operator, inf_sup.norm, *each) for each in estimates])


class NaturalNorm:
    """The norm ‖Ā w‖' of the operator Ā at one θ, while its factors are held.

    The *quotient* of a matrix A is Re (A w, Ā w)' / ‖Ā w‖'², and y_q(w) is that of the term A_q.

    Attributes:
        beta: An estimate of the inf-sup constant of Ā.
        least_stable: The unit vector w that gives it.
        pairings: The y_q of that vector, before the real part is taken.
        quotients: A row of y_q for each vector that has been met.
    """

    def __init__(self, operator: AffineOperator, theta: Array) -> None:
        self._operator, self._X, self._spectrum = operator, operator.X, operator.proofs.spectrum
        self._matrix = A = combine(theta, operator.matrices)
        self._solver = self._spectrum.solver(A)
        try:
            _, self.beta, self.least_stable = self._spectrum.inf_sup(A, self._solver, 1e-3)
            self.pairings = self._pairings(self._X.solver(A(self.least_stable)))
        except SolveError:
            self.release()
            raise
        self.quotients = self.pairings.real[None]

    @cached_property
    def proven_beta(self) -> float:
        """A lower bound of the inf-sup constant of Ā."""
        return _proven(self._operator, inf_sup.smallest_singular_value, self._matrix, self.beta)

    def _pairings(self, z: Array) -> Array:
        """Return the (A_q w, Ā w)' of the vector w with Ā w = X z / ‖z‖."""
        z = z / self._X.norms(z)
        w = self._solver(self._X.matrix(z))
        return total(self._X.comm, np.array([np.vdot(z, A(w)) for A in self._operator.matrices]))

    def upper(self, theta: Array) -> Array:
        """Bound the lowest quotient of each A(θ) from above."""
        return (self.quotients @ theta.T).min(axis=0)

    def estimate(self, A: Operator, accuracy: float) -> float:
        """Return about the lowest quotient of a matrix. The variable is z = X^-1 Ā w."""
        X, solve = self._X, self._solver
        lowest = self._spectrum.extreme(
            lambda z: (X.solver(A(solve(X.matrix(z)))) + solve(A(z, True), True)) / 2,
            -1,
            atol=accuracy,
        )
        self.quotients = np.vstack([self.quotients, self._pairings(lowest.vector).real])
        return lowest.bound

    def prove(self, A: Operator, candidates: Array) -> float | None:
        """Return the first candidate that is shown to be below all quotients of a matrix."""
        proofs = self._operator.proofs
        return inf_sup.natural_quotient(proofs, A, self._matrix, self.proven_beta, candidates)

    def release(self) -> None:
        """Free the factors."""
        self._solver.destroy()


class Anchor:
    """The linear program of one anchor of the natural-norm SCM.

    Args:
        norms: Bounds on the norms of the terms A_q.
        theta: The coefficients at the anchor.
        verdicts: Whether each proof of a quotient succeeded, at this anchor and the earlier ones.

    Attributes:
        gram: With w the anchor's least stable unit vector, ‖A(θ) w‖'² = θ·gram θ.
        solves: The number of eigenproblems so far.
    """

    def __init__(
        self, operator: AffineOperator, norms: Array, theta: Array, verdicts: list[bool]
    ) -> None:
        self._operator, self._terms, self._theta = operator, operator.matrices, theta
        self._norm, self._verdicts = NaturalNorm(operator, theta), verdicts
        lower, X = self._norm.proven_beta, operator.X
        # |y_q| ≤ ‖A_q‖ / β, and Σ θ_q y_q = 1 at the anchor.
        self.program = Program(np.array([-norms, norms]) / lower, lower)
        self.program.constrain(theta, 1.0)
        self.program.add_quotients(self._norm.quotients[-1])
        self._tightened = np.zeros(self.program.box.shape, bool)
        self.solves = 0
        images = np.array([term(self._norm.least_stable) for term in self._terms])
        self.gram = total(X.comm, images.conj() @ X.riesz(images).T).real

    def _lowest(self, A: Operator, accuracy: float) -> float | None:
        """Bound the quotients of a matrix from below, or return None."""
        self.solves += 1
        estimate, proofs = self._norm.estimate(A, accuracy), self._operator.proofs
        self.program.add_quotients(self._norm.quotients[-1])
        if not _proves(self._operator):
            return estimate
        if self._verdicts.count(False) > max(_PATIENCE, self._verdicts.count(True)):
            proofs.doubts.append(proofs.unproven("a constraint of the natural-norm bound"))
            return estimate
        found = self._norm.prove(A, estimate - accuracy * RETREATS)
        self._verdicts.append(found is not None)
        return found

    def tighten(self, theta: Array, solution: Solution, needed: float) -> None:
        """Tighten the side of the box that costs most at θ; or, if none does, constrain there."""
        box, reduced_costs = self.program.box, solution.reduced_costs
        losses = np.where(self._tightened, 0, -reduced_costs * box)
        side, q = np.unravel_index(losses.argmax(), losses.shape)
        if losses[side, q] > 0.25 * max(needed - solution.value, 0.4):
            sign = 1.0 - 2 * side
            accuracy = max(ACCURACY / abs(reduced_costs[q]), 1e-3 * abs(box[side, q])) / 2
            found = self._lowest(combine([sign], [self._terms[q]]), accuracy)
            if found is not None:
                box[side, q] = sign * max(found, sign * box[side, q])
            self._tightened[side, q] = True
        else:
            step = combine(theta - self._theta, self._terms)
            if (found := self._lowest(step, ACCURACY)) is not None:
                summed = np.abs(self._theta) + np.abs(theta - self._theta)
                self.program.constrain(theta, 1 + found, summed)

    def release(self) -> None:
        """Free the factors."""
        self._norm.release()
