"""How large an interpolation error is, and how large it may be."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.parameters.sampling import survey
from dolfinx_rb.truth.affine.terms import Term
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.assembly.forms import FIRST_OUTPUT, LOAD, OPERATOR
from dolfinx_rb.truth.discretisation import Discretisation

_PROBES = 12
_SHARE = 0.12  # Of the training tolerance. Few terms use up their part, so each gets this / √terms.


class ErrorMeasure:
    """Measures a vector b by ‖b‖', and a matrix E by max ‖E u‖' / ‖u‖ over some truth solutions.

    Args:
        expected_stability: Maps points to about the smallest stability bound among them.

    Attributes:
        further_solutions: Solutions that count beside those at the fixed probe points.
    """

    def __init__(
        self,
        truth: Discretisation,
        checkpoint: Checkpoint,
        expected_stability: Callable[[Array], float],
    ) -> None:
        self._truth, self._checkpoint = truth, checkpoint
        self._expected_stability = expected_stability
        self._probes = survey(truth.space.lower, truth.space.upper, _PROBES)
        self.further_solutions: list[Array] = []

    @cached_property
    def _solutions(self) -> tuple[Array, Array]:
        """The truth solutions at the probes, and their norms."""
        remembered, solve = self._checkpoint.vector, self._truth.solve
        solutions = np.array([remembered("probe", mu, solve) for mu in self._probes])
        return solutions, self._truth.X.norms(solutions, full=True)

    @cached_property
    def _stability(self) -> float:
        return float(self._expected_stability(self._probes[: _PROBES // 2]))

    def __call__(self, value: Any) -> float:
        """Return the size of a full matrix or vector."""
        X = self._truth.X
        if isinstance(value, Operator):
            solutions, norms = self._solutions
            if further := self.further_solutions:
                solutions = np.vstack([solutions, *further])
                norms = np.append(norms, X.norms(np.array(further), full=True))
            value = value(solutions / np.where(norms > 0, norms, 1)[:, None])
        return float(X.dual_norms(np.atleast_2d(value)[:, X.dofs.free]).max())

    def budget(self, source: int, term: Term, size: float, goal: Goal) -> float:
        """Return the error that a term of this size may have within the training tolerance."""
        truth, (solutions, norms) = self._truth, self._solutions
        # The error that each probe's solution may have. For an output, |δs| ≤ ‖l‖' ‖δu‖.
        allowed = goal.tol * (norms if goal.relative else np.ones(len(norms)))
        for k, mu in enumerate(self._probes if goal.output is not None else []):
            functional = truth.forms.functionals(mu)[str(goal.output)]
            value = abs(truth.outputs(mu, solutions[k])[str(goal.output)]) if goal.relative else 1
            allowed[k] = goal.tol * value / max(self(functional), np.finfo(float).tiny)
        # The error in the solution that a unit error in the term causes, or is as bad as.
        theta = np.abs(expression.evaluate(term.theta, self._probes))
        if source == OPERATOR:
            effect = theta * norms / self._stability
        elif source == LOAD:
            effect = theta / self._stability
        else:
            effect = norms / size
        useful = (effect > 0) & (allowed > 0)
        count = sum(t.value is None for terms in truth.split.terms[:FIRST_OUTPUT] for t in terms)
        ratios = allowed[useful] / effect[useful]
        return _SHARE / max(1, count) ** 0.5 * float(ratios.min(initial=size))
