"""What the greedy strategies drive: estimate the error at many points, and enrich at one."""

from contextlib import nullcontext

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, together
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.offline.surrogate import Surrogate

_IRREDUCIBLE = 0.8  # With this share of a bound out of a basis' reach, snapshots are futile.
_NEAR_GOAL = 2.5


class Builder:
    """Presents a surrogate of any kind to a greedy search, as ``greedy._search.Reducible``.

    Attributes:
        uncovered: Whether this rank has met a point with no positive stability bound.
    """

    def __init__(self, surrogate: Surrogate, goal: Goal) -> None:
        self._surrogate, self._goal, self._comm = surrogate, goal, surrogate.job.points.comm
        # Ranks with meshes of their own can fail alone; ranks that share a mesh fail together.
        own_meshes = surrogate.truth.comm.size < self._comm.size
        self._may_fail_alone = own_meshes and not surrogate.job.checkpoint.active
        self.uncovered = False

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self._surrogate.basis)

    def estimate(self, mus: Array) -> Array:
        """Return the goal's bounds. No snapshot helps where stability is unknown: there, 0."""
        bounds, known = self._surrogate.bounds(mus, self._goal)
        self.uncovered |= not known.all()
        return np.where(known, bounds, 0)

    @property
    def monotone(self) -> bool:
        """Whether ``ceiling`` is available."""
        return self._surrogate.is_monotone(self._goal)

    def ceiling(self, mus: Array, earlier: Array) -> Array:
        """Bound what ``estimate`` would give, from the bounds of any earlier model."""
        return self._surrogate.ceiling(mus, earlier, self._goal)

    def enrich(self, mu: Array, repeated: bool) -> str | None:
        """Add the snapshot at a point, or return why that cannot help."""
        surrogate, tol = self._surrogate, self._goal.tol
        repeated = repeated and surrogate.exhausts_points
        (bound,), _ = surrogate.bounds(mu[None], self._goal)
        (floor,), _ = surrogate.bounds(mu[None], self._goal, floor_only=True)
        bound, floor = self._comm.bcast((bound, floor))
        irreducible = floor / bound if tol < floor < np.inf else 0.0
        if irreducible < _IRREDUCIBLE and not repeated:
            with together(self._comm) if self._may_fail_alone else nullcontext():
                grew = surrogate.add_snapshot(mu)
            if not anywhere(self._comm, not grew):
                surrogate.update(near_goal=bool(bound < _NEAR_GOAL * tol))
                return None
        return self._obstacle(mu, irreducible, repeated)

    def _obstacle(self, mu: Array, irreducible: float, repeated: bool) -> str:
        """Name the cause, given the share of the bound that no basis removes."""
        if irreducible < _IRREDUCIBLE and self._comm.bcast(self._surrogate.is_unstable(mu)):
            return "the reduced system is singular, as is usual for saddle-point problems"
        if self._surrogate.ingredients.expansion.interpolated and (irreducible > 0.1 or repeated):
            return "the MDEIM interpolation error is above the tolerance; tighten rb.MDEIM"
        if irreducible >= _IRREDUCIBLE:
            return "the bound is down to round-off and solver error"
        return "repeated pick" if repeated else "dependent snapshot"
