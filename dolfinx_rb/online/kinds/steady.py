"""One block of points through a reduced model. Training scans and queries both run this."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients.table import Coefficients
from dolfinx_rb.online.reduced.outputs import Certificate
from dolfinx_rb.online.reduced.outputs import Output
from dolfinx_rb.online.reduced.outputs import State
from dolfinx_rb.online.reduced.stability import StabilityBound
from dolfinx_rb.online.reduced.system import ReducedSystem
from dolfinx_rb.online.reduced.system import Span
from dolfinx_rb.online.reduced.system import columns
from dolfinx_rb.online.reduced.system import row_norms

_BLOCK_BYTES = 1 << 20
_BLOCK_POINTS = (96, 4096)


def unbounded_if_nan(bound: Array) -> Array:
    """Make a bound infinite where a system was singular or no stability bound is known."""
    return np.fmin(bound, np.inf)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """The arrays of a model. The solution is V c + Σ θ_k g_k, with liftings g_k orthogonal to V.

    Attributes:
        lifting: The columns of the coefficient table that multiply the liftings.
        lifting_factor: Orthonormal coordinates of the liftings, a row each.
        negligible: What the error bound may lose to save work: an absolute part, and a multiple
            of the solution's norm.
    """

    coefficients: Coefficients
    system: ReducedSystem
    lifting: Span
    lifting_factor: Array
    outputs: dict[str, Output]
    stability: StabilityBound
    negligible: tuple[float, float]

    def blocks(self, n: int) -> list[slice]:
        """Cut ``n`` points into blocks whose intermediates stay in cache."""
        size, terms, _ = self.system.residual_a.shape
        per_point = 8 * (terms * min(size, self.system.head) + 2 * size + 1)
        step = min(max(_BLOCK_BYTES // per_point // 32 * 32, _BLOCK_POINTS[0]), _BLOCK_POINTS[1])
        return [slice(start, start + step) for start in range(0, n, step)]

    def solve(self, mus: Array) -> State:
        """Solve the reduced systems."""
        theta = self.coefficients(mus)
        return State(theta, self.system.solve(theta), columns(theta, self.lifting))

    def stability_bound(self, mus: Array, theta: Array) -> Array:
        """Return the stability bound, with 0 where none is known."""
        return np.maximum(self.stability.lower(mus, columns(theta, self.system.a)), 0.0)

    def certify(self, mus: Array, state: State) -> Certificate:
        """Bound the error. The caller silences floating-point warnings."""
        norm = row_norms(state.coefficients)
        if self.lifting_factor.size:
            norm = np.hypot(norm, row_norms(state.lifting @ self.lifting_factor))
        stability = np.abs(self.stability_bound(mus, state.theta))  # Not -0.
        floor = self.system.floor(state.theta, norm)
        negligible = floor + stability * (self.negligible[0] + self.negligible[1] * norm)
        residual = self.system.residual_bound(state.theta, state.coefficients, floor, negligible)
        inverse = 1 / stability
        return Certificate(norm, residual, floor, inverse, unbounded_if_nan(residual * inverse))

    def truncate(self, n: int) -> "Evaluator":
        """Keep ``n`` basis functions."""
        outputs = {name: output.truncate(n) for name, output in self.outputs.items()}
        return replace(self, system=self.system.truncate(n), outputs=outputs)
