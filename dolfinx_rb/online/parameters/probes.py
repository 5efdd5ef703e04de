"""The points at which the package makes its own checks."""

import numpy as np

from dolfinx_rb._support import Array, hashing
from dolfinx_rb.online.parameters import constraints, sampling
from dolfinx_rb.online.parameters.space import ParameterSpace, feasible_set, scales_of


class Probes:
    """Points of a space that satisfy its constraints, and follow each parameter's scale."""

    def __init__(self, space: ParameterSpace) -> None:
        self._space, self._scales = space, scales_of(space)

    def moved_inside(self, points: Array) -> Array:
        """Replace the rows that violate a constraint by feasible points near them."""
        if not self._space.constraints:
            return points
        if not (outside := ~constraints.well_inside(self._space.constraints, points)).any():
            return points
        points = points.copy()
        unit, axes = self._scales.to_unit(points[outside]), feasible_set(self._space).axes
        moved = self._scales.from_unit(feasible_set(self._space).nearest(unit))
        points[np.ix_(outside, axes)] = moved[:, axes]
        return points

    @property
    def ends(self) -> Array:
        """The lowest and the highest corner of the box, moved inside the constraints."""
        return self.moved_inside(np.array([self._space.lower, self._space.upper]))

    def corners(self, limit: int) -> Array:
        """Return up to ``limit`` corners of the box, moved inside the constraints."""
        return self.moved_inside(sampling.corners(self._space.lower, self._space.upper, limit))

    def spread(self, unit: Array, rows: Array, stream: int) -> Array:
        """Map points of the unit cube into the space.

        One that violates a constraint gives way to a random point, which depends on its number in
        ``rows`` and on the stream. Those crowd towards the constraints' boundary.
        """
        if self._space.constraints:
            feasible = feasible_set(self._space)
            unit, outside = unit.copy(), ~feasible.holds(unit)
            starts = feasible.random(rows[outside], 0, 1000 + stream)
            ends = feasible.towards(starts, unit[outside])
            shares = np.sin(0.5 * np.pi * hashing.uniform(rows[outside], 1, 0, 2000 + stream))
            between = starts + shares * (ends - starts)
            between = np.where(feasible.holds(between)[:, None], between, starts)
            unit[np.ix_(outside, feasible.axes)] = between[:, feasible.axes]
        return self._scales.from_unit(unit)

    def random_points(self, rows: Array, seed: int, stream: int) -> Array:
        """Return rows of an endless table of points, with the law of ``sample``'s random ones."""
        if self._space.constraints:
            return self._scales.from_unit(feasible_set(self._space).random(rows, seed, stream))
        return self._scales.from_unit(hashing.uniform(rows, self._space.dim, seed, stream))

    def arcsine_points(self, rows: Array, stream: int) -> Array:
        """Return rows of an endless table of points, which are densest at the boundary."""
        unit = sampling.arcsine_points(
            np.zeros(self._space.dim), np.ones(self._space.dim), rows, stream
        )
        return self.spread(unit, rows, stream)

    def survey(self, n: int) -> Array:
        """Return about ``n`` fixed points that probe the space: centre, corners and interior."""
        edge = self.corners(max(2, n // 4))
        inside = self.arcsine_points(np.arange(max(1, n - len(edge) - 1)), stream=3)
        return np.vstack([self._space.centre, edge, inside])
