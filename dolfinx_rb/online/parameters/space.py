"""The box of admissible parameter points."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters.sampling import Samples

# A bound that was written to text and read back may differ in its last digits.
_RANGE_TOLERANCE = 1e-14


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
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    lower: Array
    upper: Array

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
        """Draw ``n`` points. They are computed on demand, so no rank stores them.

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
        return Samples(self.lower, self.upper, n, method, seed)

    def __repr__(self) -> str:
        parts, start = [], 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            stop = start + int(np.prod(shape))
            pairs = zip(self.lower[start:stop], self.upper[start:stop], strict=True)
            ranges = [f"[{low:g}, {high:g}]" for low, high in pairs]
            same = len(ranges) > 1 and len(set(ranges)) == 1
            parts.append(
                f"{name} in " + (f"{ranges[0]}^{len(ranges)}" if same else " x ".join(ranges))
            )
            start = stop
        return f"ParameterSpace({', '.join(parts)})"


def describe(space: ParameterSpace, mu: Array) -> str:
    """Spell out a point, for a message."""
    return ", ".join(f"{label}={x:.8g}" for label, x in zip(space.labels, mu, strict=True))


@lru_cache(maxsize=16)
def _limits(space: ParameterSpace) -> tuple[Array, Array]:
    margin = _RANGE_TOLERANCE * np.maximum(abs(space.lower), abs(space.upper))
    return space.lower - margin, space.upper + margin


def in_range(space: ParameterSpace, points: Array) -> Array:
    """Tell for each component of each point whether it lies in its range."""
    low, high = _limits(space)
    return (points >= low) & (points <= high)


def require_inside(space: ParameterSpace, points: Array, rows: Any = None) -> None:
    """Raise for the first point outside the box. Messages number the points by ``rows``."""
    inside = in_range(space, points)
    if np.count_nonzero(inside) == inside.size:  # Faster than all() on few points.
        return
    row, k = np.argwhere(~inside)[0]
    value = float(points[row, k])
    fault = f"{value!r} is outside its range [{space.lower[k]:g}, {space.upper[k]:g}]"
    if not np.isfinite(value):
        fault = f"{'NaN' if np.isnan(value) else value} is not a finite number"
    raise ValueError(f"Point {row if rows is None else rows[row]}: {space.labels[k]} = {fault}")
