"""The admissible parameter points: a box, less what its constraints cut off."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.parameters import constraints
from dolfinx_rb.online.parameters.feasible import FeasibleSet, NoVolumeError
from dolfinx_rb.online.parameters.sampling import FeasibleSamples, Samples
from dolfinx_rb.online.parameters.scales import Scales


def real_array(values: Any, what: str) -> Array:
    """Convert to float64, refusing anything but real numbers."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind not in "fiuO":
            raise TypeError(f"got values of type {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be an array of real numbers: {error}") from None


@dataclass(frozen=True, eq=False, repr=False)
class ParameterSpace:
    """Named parameters and their ranges. A point is all their components, in order.

    Attributes:
        names: The parameters' names.
        shapes: Their shapes; ``()`` for a scalar.
        lower: The lower bound of each component.
        upper: The upper bound of each component.
        logarithmic: The components with ``scale="log"``.
        constraints: The conditions that cut the box, as expression trees.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    lower: Array
    upper: Array
    logarithmic: tuple[int, ...] = ()
    constraints: tuple[Expr, ...] = ()

    @property
    def dim(self) -> int:
        """The number of components, p."""
        return len(self.lower)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A label for each component, such as ``"f"`` or ``"k[0]"``."""
        return tuple(
            name + "".join(f"[{i}]" for i in index)
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def sample(self, n: int, *, method: str = "random", seed: int = 0) -> Samples:
        """Draw ``n`` feasible points. They are computed on demand, so no rank stores them.

        Args:
            n: The number of points.
            method: ``"random"``, ``"log"`` (log-uniform), ``"lhs"`` (Latin hypercube),
                ``"sobol"`` (scrambled) or ``"grid"``. If ``n`` does not fill an even grid, that
                gives a random choice of the nodes of the next larger one.
            seed: Fixes the points, for any rank count.
        """
        if method == "log" and (self.lower <= 0).any():
            label = self.labels[int(np.argmax(self.lower <= 0))]
            raise ValueError(f"Log sampling needs positive ranges, and that of {label} is not")
        if method == "log" and len(self.logarithmic) < self.dim:
            all_log = replace(self, logarithmic=tuple(range(self.dim)))
            return all_log.sample(n, method=method, seed=seed)
        if self.constraints:
            return FeasibleSamples(scales_of(self), n, method, seed, self._feasible)
        return Samples(scales_of(self), n, method, seed)

    def contains(self, points: Array) -> Array:
        """Tell for each row of an ``(n, p)`` array whether a query would accept it."""
        points = real_array(points, "Parameter points")
        if points.shape[-1:] != (self.dim,):
            raise ValueError(f"Points must have {self.dim} columns; got shape {points.shape}")
        inside = in_range(self, points).all(axis=-1)
        for each in self.constraints:
            inside &= constraints.accepts(each, points.reshape(-1, self.dim)).reshape(inside.shape)
        return inside

    @cached_property
    def _feasible(self) -> FeasibleSet:
        try:
            return FeasibleSet(scales_of(self), self.constraints)
        except NoVolumeError:
            several = len(self.constraints) > 1
            raise ValueError(
                f"The constraint{'s' * several} {'; '.join(spelled_constraints(self))} "
                f"leave{'s' * (not several)} nothing of the box {spelled_ranges(self)}: the "
                "feasible set is empty, or has no volume"
            ) from None

    @property
    def centre(self) -> Array:
        """The middle of the ranges; with constraints, a point well inside what they leave."""
        scales = scales_of(self)
        if not self.constraints:
            return scales.middle
        unit = self._feasible.centre
        return np.where(unit == 0.5, scales.middle, scales.from_unit(unit))

    def __repr__(self) -> str:
        where = f", where {'; '.join(spelled_constraints(self))}" if self.constraints else ""
        return f"ParameterSpace({spelled_ranges(self)}{where})"


def scales_of(space: ParameterSpace) -> Scales:
    """Return the map from the unit cube to the box."""
    return Scales(space.lower, space.upper, space.logarithmic)


def feasible_set(space: ParameterSpace) -> FeasibleSet:
    """Return what the constraints leave of the unit cube, for the rest of the package."""
    return space._feasible  # noqa: SLF001


def spelled_ranges(space: ParameterSpace) -> str:
    """Write out the box."""
    parts, start = [], 0
    for name, shape in zip(space.names, space.shapes, strict=True):
        stop = start + int(np.prod(shape))
        pairs = zip(space.lower[start:stop], space.upper[start:stop], strict=True)
        ranges = [f"[{low:g}, {high:g}]" for low, high in pairs]
        same = len(ranges) > 1 and len(set(ranges)) == 1
        text = f"{ranges[0]}^{len(ranges)}" if same else " x ".join(ranges)
        parts.append(f"{name} in {text}" + " (log scale)" * (start in space.logarithmic))
        start = stop
    return ", ".join(parts)


def spelled_constraints(space: ParameterSpace) -> list[str]:
    """Write each constraint as a formula."""
    return [constraints.spelled(each, space.labels) for each in space.constraints]


def describe(space: ParameterSpace, mu: Array) -> str:
    """Spell out a point, for a message."""
    return ", ".join(f"{label}={x:.8g}" for label, x in zip(space.labels, mu, strict=True))


@lru_cache(maxsize=16)
def _limits(space: ParameterSpace) -> tuple[Array, Array]:
    margin = constraints.TOLERANCE * np.maximum(abs(space.lower), abs(space.upper))
    return space.lower - margin, space.upper + margin


def in_range(space: ParameterSpace, points: Array) -> Array:
    """Tell for each component of each point whether it lies in its range."""
    low, high = _limits(space)
    return (points >= low) & (points <= high)


@lru_cache(maxsize=16)
def _test_of_one_point(space: ParameterSpace) -> Callable[[list[float]], Any]:
    return constraints.of_one_point(("and", *space.constraints))


def first_violation(space: ParameterSpace, points: Array) -> tuple[int, str] | None:
    """Return the first row that violates a constraint, and words that say so."""
    if not space.constraints:
        return None
    try:
        if len(points) == 1 and _test_of_one_point(space)(points.tolist()[0]):
            return None
    except ArithmeticError:  # Such as 1 / 0, which NumPy takes in its stride.
        pass
    holds = np.column_stack([constraints.accepts(each, points) for each in space.constraints])
    if holds.all():
        return None
    row, k = np.argwhere(~holds)[0]
    read = sorted(expression.components(space.constraints[k]))
    values = ", ".join(f"{space.labels[j]} = {float(points[row, j])!r}" for j in read)
    return int(row), f"{values} is outside the constraint {spelled_constraints(space)[k]}"


def require_inside(space: ParameterSpace, points: Array, rows: Any = None) -> None:
    """Raise for a point outside the box or a constraint. Messages number the points by ``rows``."""
    inside = in_range(space, points)
    if np.count_nonzero(inside) == inside.size:  # Faster than all() on few points.
        if not space.constraints or (violation := first_violation(space, points)) is None:
            return
        row, fault = violation
    else:
        row, k = np.argwhere(~inside)[0]
        value = float(points[row, k])
        fault = f"{value!r} is outside its range [{space.lower[k]:g}, {space.upper[k]:g}]"
        if not np.isfinite(value):
            fault = f"{'NaN' if np.isnan(value) else value} is not a finite number"
        fault = f"{space.labels[k]} = {fault}"
    raise ValueError(f"Point {row if rows is None else rows[row]}: {fault}")
