"""Lower bounds of the stability constant, from the points and the operator's coefficients θ.

Each returns a value that is not positive where it knows no bound.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.table import Coefficients
from dolfinx_rb.online.kernel import compiled
from dolfinx_rb.online.parameters.scales import straightened
from dolfinx_rb.online.reduced.partition import Partition
from dolfinx_rb.online.reduced.saddle import SaddleBound


@dataclass(frozen=True, eq=False)
class ExpressionBound:
    """A given function of the parameters."""

    formula: expression.Expr

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the lower bound."""
        return np.nan_to_num(expression.evaluate(self.formula, mus).real)

    def upper(self, theta: Array) -> None:
        """No bound of the continuity constant is known."""


@dataclass(frozen=True, eq=False)
class MinThetaBound:
    """α(θ) ≥ α(θ') min_q θ_q / θ'_q, for the best of a few references θ'.

    Attributes:
        terms: The terms whose Hermitian part is not zero.
        references: ``(R, len(terms))``.
        coercivity: Lower bounds at the references.
        continuity: Upper bounds at the references; empty if there are none.
        round_off: ``(R, Q)``, or one row for all. Applied to abs(θ), what round-off takes from each
            reference's bound.
    """

    terms: Array
    references: Array
    coercivity: Array
    continuity: Array
    round_off: Array = field(metadata={"stored_as": "defects"})

    @cached_property
    def _weights(self) -> Array:
        return (self.coercivity[:, None] / self.references)[:, :, None]

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the lower bound."""
        bounds = np.minimum.reduce(theta.T.take(self.terms, 0) * self._weights, 1)
        bounds -= self.round_off @ np.abs(theta.T)
        return bounds[0] if len(bounds) == 1 else bounds.max(axis=0)

    def upper(self, theta: Array) -> Array | None:
        """Bound the largest eigenvalue of the Hermitian part: γ(θ) ≤ γ(θ') max_q θ_q / θ'_q."""
        if not self.continuity.size:
            return None
        ratios = (theta.T[self.terms] / self.references[:, :, None]).max(axis=1)
        excess = 2 * np.vecdot(np.abs(self.references), self.round_off[:, self.terms])
        return (ratios * (self.continuity * (1 + excess / self.coercivity))[:, None]).min(axis=0)


@dataclass(frozen=True, eq=False)
class ProgramBound:
    """The best of many dual bounds on min θ·y, where ``rows @ y ≥ values`` and y is in a box.

    For any multipliers λ ≥ 0, θ·y ≥ λ·values + min over the box of (θ - λ rows)·y. Each stored
    basis of the linear program gives λ = max(0, M θ), which is optimal wherever that basis is.

    Attributes:
        multiplier_maps: ``(bases, active, Q)``, the matrices M.
        rows: ``(bases, active, Q)``.
        values: ``(bases, active)``.
        boxes: ``(bases, 2, Q)``, the lower and upper ends.
        natural_norm: False if y holds Rayleigh quotients, so that the box also bounds from above.
        round_off: ``(Q,)``. Applied to abs(θ), what round-off in the terms takes from the bound.
    """

    multiplier_maps: Array = field(metadata={"stored_as": "gains"})
    rows: Array
    values: Array
    boxes: Array
    natural_norm: bool
    round_off: Array = field(metadata={"stored_as": "defects"})

    def __post_init__(self) -> None:
        bases, active, terms = self.multiplier_maps.shape
        shapes = [self.rows.shape, self.values.shape, self.boxes.shape]
        if shapes != [(bases, active, terms), (bases, active), (bases, 2, terms)]:
            raise ValueError("The arrays of the stability bound do not fit together")

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the lower bound."""
        return self._best_dual(theta) - np.abs(theta) @ self.round_off

    def _best_dual(self, theta: Array) -> Array:
        bound, code = np.zeros(len(theta)), compiled.library()
        if code is not None and theta.shape[1] == self.multiplier_maps.shape[2]:
            data = (self.multiplier_maps, self.rows, self.values, self.boxes, theta)
            arrays = [*(np.ascontiguousarray(x, float) for x in data), bound]
            sizes = (*theta.shape, *self.values.shape)
            compiled.checked(code.program_bound(*sizes, *(x.ctypes.data for x in arrays)))
            return bound
        for to_multipliers, rows, values, box in zip(
            self.multiplier_maps, self.rows, self.values, self.boxes, strict=True
        ):
            multipliers = np.maximum(theta @ to_multipliers.T, 0)
            reduced_costs = theta - multipliers @ rows
            within_box = np.minimum(reduced_costs * box[0], reduced_costs * box[1]).sum(axis=1)
            bound = np.maximum(bound, multipliers @ values + within_box)
        return bound

    def upper(self, theta: Array) -> Array | None:
        """Bound the largest eigenvalue of the Hermitian part."""
        if self.natural_norm:
            return None
        highest = np.maximum(theta * self.boxes[0, 0], theta * self.boxes[0, 1]).sum(axis=1)
        return highest + np.abs(theta) @ self.round_off


@dataclass(frozen=True, eq=False)
class BoxBound:
    """The bound of a partition into boxes; or that of an SCM, where it is higher.

    Attributes:
        groups: If given, its columns are a factor s > 0 and then the coordinates that the boxes
            divide. The partition bounds the constant of A / s.
    """

    partition: Partition
    groups: Coefficients | None
    sharper: ProgramBound | None

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the lower bound."""
        if self.groups is None:
            bound = self.partition.lower(mus, theta)
        else:
            table = self.groups(mus)
            bound = np.abs(table[:, 0]) * self.partition.lower(table[:, 1:], theta / table[:, :1])
        return np.maximum(bound, self.sharper.lower(mus, theta)) if self.sharper else bound

    def upper(self, theta: Array) -> Array | None:
        """Bound the largest eigenvalue of the Hermitian part, if the SCM does."""
        return self.sharper.upper(theta) if self.sharper else None


@dataclass(frozen=True, eq=False)
class InterpolatedBound:
    """A radial interpolant of log β over the points ``mus @ transform``, lowered by a margin.

    The components in ``logarithmic`` enter by their logarithms.
    """

    transform: Array
    centres: Array
    logarithms: Array
    safety: float
    logarithmic: tuple[int, ...] = ()

    def coordinates(self, mus: Array) -> Array:
        """Return the points at which the interpolant is evaluated."""
        return straightened(mus, self.logarithmic) @ self.transform

    @cached_property
    def _interpolant(self) -> Any:
        from scipy.interpolate import RBFInterpolator  # Slow to import, and seldom needed.

        return RBFInterpolator(self.centres, self.logarithms, kernel="thin_plate_spline", degree=1)

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the estimate."""
        return self.safety * np.exp(self._interpolant(self.coordinates(mus)))

    def upper(self, theta: Array) -> None:
        """No bound of the continuity constant is known."""


type StabilityBound = (
    ExpressionBound | MinThetaBound | ProgramBound | BoxBound | SaddleBound | InterpolatedBound
)
