"""One anchor of the natural-norm SCM: the constraints of its linear program, with their proofs."""

from collections.abc import Callable

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.stability.program import Program, Solution
from dolfinx_rb.truth.algebra.operator import Operator, combine
from dolfinx_rb.truth.algebra.solver import SolveError
from dolfinx_rb.truth.spectra import inf_sup

_ACCURACY = 0.02  # Of the program's value, which is 1 at the anchor.
_RETREATS = np.array([0.25, 2, 8])  # Below an estimated quotient, in units of its accuracy.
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


class Anchor:
    """The program of one anchor, while its factors are held.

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
        self._verdicts = verdicts
        self._terms, self._X, self._theta = operator.matrices, operator.X, theta
        self._operator, self._spectrum = operator, operator.proofs.spectrum
        self._matrix = A = combine(theta, self._terms)
        spectrum = self._spectrum
        self._solver = spectrum.solver(A)
        try:
            beta = spectrum.inf_sup(A, self._solver, 1e-3)
        except SolveError:
            self.release()
            raise
        lower = _proven(operator, inf_sup.smallest_singular_value, A, beta.bound)
        # |y_q| ≤ ‖A_q‖ / β, and Σ θ_q y_q = 1 at the anchor.
        self.program = Program(np.array([-norms, norms]) / lower, lower)
        self.program.constrain(theta, 1.0)
        self._tightened = np.zeros(self.program.box.shape, bool)
        self.solves = 0
        images = np.array([term(beta.vector) for term in self._terms])
        self.gram = total(self._X.comm, images.conj() @ self._X.riesz(images).T).real
        self._add_quotients(self._X.solver(A(beta.vector)))

    def _add_quotients(self, z: Array) -> None:
        """Give the program the y_q(w) of the vector w with Ā w = X z."""
        z = z / self._X.norms(z)
        w = self._solver(self._X.matrix(z))
        self.program.add_quotients(np.array([self._spectrum.pairing(z, A(w)) for A in self._terms]))

    def _lowest(self, A: Operator, accuracy: float) -> float | None:
        """Bound Re (A w, Ā w) / ‖Ā w‖² from below, or return None. The variable is z = X^-1 Ā w."""
        X, solve = self._X, self._solver
        self.solves += 1
        lowest = self._spectrum.extreme(
            lambda z: (X.solver(A(solve(X.matrix(z)))) + solve(A(z, True), True)) / 2,
            -1,
            atol=accuracy,
        )
        self._add_quotients(lowest.vector)
        proofs, candidates = self._operator.proofs, lowest.bound - accuracy * _RETREATS
        if not _proves(self._operator):
            return lowest.bound
        if self._verdicts.count(False) > max(_PATIENCE, self._verdicts.count(True)):
            proofs.doubts.append(proofs.unproven("a constraint of the natural-norm bound"))
            return lowest.bound
        found = inf_sup.natural_quotient(proofs, A, self._matrix, self.program.scale, candidates)
        self._verdicts.append(found is not None)
        return found

    def tighten(self, theta: Array, solution: Solution, needed: float) -> None:
        """Tighten the side of the box that costs most at θ; or, if none does, constrain there."""
        box, reduced_costs = self.program.box, solution.reduced_costs
        losses = np.where(self._tightened, 0, -reduced_costs * box)
        side, q = np.unravel_index(losses.argmax(), losses.shape)
        if losses[side, q] > 0.25 * max(needed - solution.value, 0.4):
            sign = 1.0 - 2 * side
            accuracy = max(_ACCURACY / abs(reduced_costs[q]), 1e-3 * abs(box[side, q])) / 2
            found = self._lowest(combine([sign], [self._terms[q]]), accuracy)
            if found is not None:
                box[side, q] = sign * max(found, sign * box[side, q])
            self._tightened[side, q] = True
        else:
            step = combine(theta - self._theta, self._terms)
            if (found := self._lowest(step, _ACCURACY)) is not None:
                summed = np.abs(self._theta) + np.abs(theta - self._theta)
                self.program.constrain(theta, 1 + found, summed)

    def release(self) -> None:
        """Free the factors."""
        self._solver.destroy()
