"""The quantity that training drives below its tolerance."""

from dataclasses import dataclass

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kinds.steady import Evaluator, unbounded_if_nan
from dolfinx_rb.online.reduced.outputs import Certificate, State
from dolfinx_rb.online.reduced.system import columns, row_norms

_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Goal:
    """A tolerance on the error bound, or on an output's, absolute or relative."""

    tol: float
    relative: bool
    output: str | None

    def measure(self, evaluator: Evaluator, state: State, proof: Certificate) -> Array:
        """Return the bound that is compared with the tolerance."""
        bound, size = proof.error, proof.norm
        if self.output is not None:
            output = evaluator.outputs[self.output]
            size, dual = output.value(evaluator.system, state)
            bound = output.bound(evaluator.system, state, proof, dual)
        if self.relative:
            bound = np.where(bound == 0, 0.0, bound / np.abs(size))
        return unbounded_if_nan(bound)

    def negligible(self, evaluator: Evaluator, state: State) -> tuple[float, float]:
        """Return ``Evaluator.negligible`` for this goal, given some solutions."""
        small = _NEGLIGIBLE * self.tol
        if self.output is None:
            return (0.0, small) if self.relative else (small, 0.0)
        if self.relative:  # The output may be near zero at any point.
            return 0.0, 0.0
        output = evaluator.outputs[self.output]
        gain = float(row_norms(columns(state.theta, output.terms) @ output.riesz).max())
        return small / gain if gain else 0.0, 0.0
