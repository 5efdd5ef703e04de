"""The box of admissible parameter points."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters.sampling import Samples

# A bound that was written to text and read back may differ in its last digits.
_RANGE_TOLERANCE = 1e-14
# Points that are made of these carry no names.
_PLAIN_TYPES = frozenset({float, int, np.float64, np.int64, list, tuple, np.ndarray})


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

    def _describe(self, mu: Array) -> str:
        return ", ".join(f"{label}={x:.8g}" for label, x in zip(self.labels, mu, strict=True))

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        margin = _RANGE_TOLERANCE * np.maximum(abs(self.lower), abs(self.upper))
        return self.lower - margin, self.upper + margin

    def _inside(self, points: Array) -> Array:
        low, high = self._limits
        return (points >= low) & (points <= high)

    def _require_inside(self, points: Array, rows: Any = None) -> None:
        inside = self._inside(points)
        if np.count_nonzero(inside) == inside.size:  # Faster than all() on few points.
            return
        row, k = np.argwhere(~inside)[0]
        value = float(points[row, k])
        span = f"[{self.lower[k]:g}, {self.upper[k]:g}]"
        fault = f"{value!r} is outside its range {span}"
        if not np.isfinite(value):
            fault = f"{'NaN' if np.isnan(value) else value} is not a finite number"
        raise ValueError(f"Point {row if rows is None else rows[row]}: {self.labels[k]} = {fault}")

    def _from_names(self, values: Mapping[str, Any]) -> Array:
        if set(values) != set(self.names):
            missing = [name for name in self.names if name not in values]
            unknown = [name for name in values if name not in self.names]
            raise ValueError(
                f"Give exactly the parameters {list(self.names)}: "
                f"missing {missing}, unknown {unknown}"
            )
        columns = []
        for name, shape in zip(self.names, self.shapes, strict=True):
            value = real_array(values[name], f"Parameter {name!r}")
            if shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"Parameter {name!r} has shape {shape}, with an optional first axis for "
                    f"points; got shape {value.shape}"
                )
            batch = value.shape[: value.ndim - len(shape)]
            columns.append(value.reshape(*batch, int(np.prod(shape))))
        batches = {column.shape[:-1] for column in columns} - {()}
        if len(batches) > 1:
            lengths = sorted(batch[0] for batch in batches)
            raise ValueError(f"The parameters have different numbers of points: {lengths}")
        batch = batches.pop() if batches else ()
        return np.concatenate([np.broadcast_to(c, (*batch, c.shape[-1])) for c in columns], -1)

    def _shaped(self, mus: Any) -> tuple[Array, bool]:
        """Return the points as rows, and whether one point was given without a first axis."""
        if isinstance(mus, np.ndarray):
            plain = mus.dtype.names is None
        elif type(mus) in (list, tuple):  # Unless it is a list of named rows.
            plain = not mus or type(mus[0]) in _PLAIN_TYPES
        else:
            plain = type(mus) in _PLAIN_TYPES
        if plain:
            points = real_array(mus, "Parameter points")
        elif isinstance(mus, Mapping):
            points = self._from_names(mus)
        else:
            from dolfinx_rb.online.parameters import frames

            points = frames.to_array(mus, self)
        p = self.dim
        if points.shape == (p,) or (points.ndim == 0 and p == 1):
            return points.reshape(1, p), True
        if points.ndim != 2 or points.shape[1] != p:
            raise ValueError(
                f"Parameter points must have shape (n, {p}) or ({p},), with columns "
                f"{', '.join(self.labels)}; got shape {points.shape}"
            )
        return points, False

    def _points(self, mus: Any) -> tuple[Array, bool]:
        points, single = self._shaped(mus)
        self._require_inside(points)
        return points, single

    def _point(self, mu: Any) -> Array:
        points, _ = self._points(mu)
        if len(points) != 1:
            raise ValueError(f"Expected one point, of shape ({self.dim},); got {len(points)}")
        return points[0]
