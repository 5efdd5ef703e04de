"""Random points of the feasible set: the part of the box in which the constraints hold.

Where that is a fair share of the box, points are drawn until one is feasible, which is exactly
uniform. A smaller set is found by subset simulation: a population keeps its members that exceed
the constraints least, and spreads out again by Metropolis steps, until all of it is feasible.
A further point is then the end of a Metropolis walk from a member, which is nearly uniform.

The centre that this gives enters fingerprints, so the recipe is part of the files' format.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_rb._support import Array, hashing
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.parameters.constraints import (
    comparisons,
    excess_for_samples,
    joined,
    well_inside,
)
from dolfinx_rb.online.parameters.scales import Scales

_POPULATION, _FIRST_DRAW = 1 << 12, 1 << 15
_FAIR_SHARE = 1 / 32
_SURVIVORS = _POPULATION // 4
_MOST_LEVELS = 100  # So the share may be as small as 4⁻¹⁰⁰.
_STEPS_OF_A_LEVEL, _STEPS_OF_A_WALK = 12, 24
_SECTIONS, _ZOOMS = 16, 3
_FEW_AXES = 8
_STREAMS = 1 << 20  # Other users of the hashed numbers have streams below this.


class NoVolumeError(ValueError):
    """No point was found at which the constraints hold with room to spare."""


class FeasibleSet:
    """The feasible set, in the coordinates of the unit cube.

    Attributes:
        axes: The components that vary and are constrained. Members have only these.
        members: A few thousand points that are spread evenly over the set.
        share: An estimate of its share of the box.

    Raises:
        NoVolumeError: If the set seems to be empty, or a mere surface.
    """

    def __init__(self, scales: Scales, constraints: Sequence[Expr]) -> None:
        self._dim = len(scales.lower)
        read = sorted(set().union(*map(expression.components, constraints)))
        self.axes = [k for k in read if scales.lower[k] < scales.upper[k]] or read[:1]
        # Restated in the components that they read, so that the others cost nothing.
        self._own_scales = scales.along(read)
        renumbered = {k: ("mu", place) for place, k in enumerate(read)}
        self._own_constraints = [expression.substituted(each, renumbered) for each in constraints]
        self._places = [read.index(k) for k in self.axes]
        drawn = hashing.uniform(np.arange(_FIRST_DRAW), len(self.axes), 0, _STREAMS)
        self._units = self._typical_excesses(drawn)
        inside = self._excess(drawn) < 0
        self.share = float(inside.mean())
        self._is_small = self.share < _FAIR_SHARE
        self.members = self._closed_in(drawn) if self._is_small else drawn[inside][:_POPULATION]

    def _points(self, members: Array) -> Array:
        unit = members
        if len(self._places) < len(self._own_scales.lower):
            unit = np.zeros((len(members), len(self._own_scales.lower)))
            unit[:, self._places] = members
        return self._own_scales.from_unit(unit)

    def _holds(self, members: Array) -> Array:
        return well_inside(self._own_constraints, self._points(members))

    def _typical_excesses(self, members: Array) -> dict[Expr, float]:
        """Return a unit for each inequality, in which it can be compared with the others."""
        mus, units = self._points(members[:_SURVIVORS]), {}
        for inequality in comparisons(self._own_constraints):
            sizes = np.abs(excess_for_samples(inequality, mus))
            sizes = sizes[(sizes > 0) & (sizes < np.inf)]
            units[inequality] = float(np.median(sizes)) if len(sizes) else 1.0
        return units

    def _excess(self, members: Array) -> Array:
        mus = self._points(members)
        with np.errstate(over="ignore"):
            return joined(
                self._own_constraints, lambda x: excess_for_samples(x, mus) / self._units[x]
            )

    def _closed_in(self, members: Array) -> Array:
        """Return a feasible population, and estimate the share from those that each level keeps."""
        self.share, rows = 1.0, np.arange(_POPULATION)
        for count in range(1, _MOST_LEVELS + 1):
            excess = self._excess(members)
            level = max(np.partition(excess, _SURVIVORS)[_SURVIVORS], 0.0)
            if not len(survivors := members[excess < level]):
                break
            self.share *= len(survivors) / len(members)
            steps = _STEPS_OF_A_LEVEL * (1 if level else 4) + len(self.axes)
            below = functools.partial(self._is_below, level)
            members = _walk(survivors, rows, below, steps, 0, count * _STREAMS)
            if not level:
                return members
        raise NoVolumeError

    def _is_below(self, level: float, members: Array) -> Array:
        return self._excess(members) < level

    def random(self, rows: Array, seed: int, stream: int = 0) -> Array:
        """Return the given rows of an endless table of random points of the set."""
        unit = hashing.uniform(rows, self._dim, seed, stream)
        streams = (_MOST_LEVELS + 1 + stream) * _STREAMS
        if self._is_small:
            steps = _STEPS_OF_A_WALK + len(self.axes)
            unit[:, self.axes] = _walk(self.members, rows, self._holds, steps, seed, streams)
            return unit
        members = unit[:, self.axes]
        open_rows, attempt = np.flatnonzero(~self._holds(members)), 0
        while len(open_rows):
            # Each row takes the first feasible one of its own candidates, several at a time.
            count = min(1 + attempt, round(1 / self.share))
            drawn = hashing.uniform(
                rows[open_rows], count * len(self.axes), seed, streams + attempt
            )
            holds = self._holds(drawn.reshape(-1, len(self.axes))).reshape(-1, count)
            drawn = drawn.reshape(len(open_rows), count, -1)
            members[open_rows] = drawn[np.arange(len(open_rows)), holds.argmax(axis=1)]
            open_rows, attempt = open_rows[~holds.any(axis=1)], attempt + 1
        unit[:, self.axes] = members
        return unit

    def holds(self, unit: Array) -> Array:
        """Tell for each point of the cube whether it is in the set."""
        return self._holds(unit[:, self.axes])

    def towards(self, inside: Array, outside: Array) -> Array:
        """Go from points of the set towards others, and stop just short of leaving it.

        The way goes on along the axes, which leads into the set's own corners.
        """
        inside = self._last_inside(inside, outside)
        for k in 2 * self.axes if len(self.axes) <= _FEW_AXES else []:
            inside = self._last_inside(inside, np.where(np.arange(self._dim) == k, outside, inside))
        return inside

    def _last_inside(self, inside: Array, outside: Array) -> Array:
        """Cut each way into sections, and then the first that leaves the set, and so on."""
        step, counts = outside - inside, np.arange(1, _SECTIONS)[:, None, None]
        for _ in range(_ZOOMS):
            step = step / _SECTIONS
            nodes = (inside + counts * step).reshape(-1, self._dim)
            holds = self.holds(nodes).reshape(len(counts), -1)
            inside = inside + holds.cumprod(axis=0).sum(axis=0)[:, None] * step
        return inside

    def nearest(self, unit: Array) -> Array:
        """Return points of the set, at its boundary, that are near some points outside it."""
        inside, squares = unit.copy(), (self.members**2).sum(axis=1)
        for point in inside:  # |m - x|² = |m|² - 2 m·x + |x|²
            point[self.axes] = self.members[
                np.argmin(squares - 2 * self.members @ point[self.axes])
            ]
        return self.towards(inside, unit)

    @functools.cached_property
    def centre(self) -> Array:
        """The centre of gravity; or if that is outside or near the boundary, a typical member."""
        centre = np.full(self._dim, 0.5)
        if self.share < 1:
            mean, excess = self.members.mean(axis=0), self._excess(self.members)
            deep = self._excess(mean[None])[0] <= np.quantile(excess, 0.75, method="lower")
            typical = np.argsort(excess, kind="stable")[len(excess) // 4]
            centre[self.axes] = mean if deep else self.members[typical]
        return centre

    def frame(self) -> tuple[Array, Array]:
        """Return the corners of the cube; for a small set, of a roomy box around it."""
        low, high = np.zeros(self._dim), np.ones(self._dim)
        if self._is_small:
            least, most = self.members.min(axis=0), self.members.max(axis=0)
            room = (most - least) * len(self.axes) / 8  # Corners are sharper in more dimensions.
            low[self.axes], high[self.axes] = (
                np.maximum(least - room, 0),
                np.minimum(most + room, 1),
            )
        return low, high


def _walk(
    members: Array,
    rows: Array,
    holds: Callable[[Array], Array],
    steps: int,
    seed: int,
    streams: int,
) -> Array:
    """Walk from random members by Metropolis steps, which keep the uniform law on a set.

    A step is a random multiple of the difference of two members, so it fits the set's shape however
    thin that is. Every second step is along one axis, which does better in the corners.
    """
    count, dim = members.shape
    starts = hashing.uniform(rows, 1, seed, streams + 1)[:, 0]
    points = members[(starts * count).astype(int)]
    for step in range(steps):
        first, second, length = hashing.uniform(rows, 3, seed, streams + 2 + step).T
        moves = members.take((first * count).astype(int), axis=0)
        moves -= members.take((second * count).astype(int), axis=0)
        if step % 2:
            trial, axis = points.copy(), step // 2 % dim
            trial[:, axis] += 2 * length * moves[:, axis]
        else:
            trial = points + (2 * length**2 / dim**0.5)[:, None] * moves
        in_cube = np.clip(trial, 0, 1)
        taken = holds(in_cube) & ~((in_cube != trial) @ np.ones(dim, bool))
        points = np.where(taken[:, None], trial, points)
    return points
