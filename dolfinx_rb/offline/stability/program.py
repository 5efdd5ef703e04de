"""The linear program of the successive constraint methods, and its reusable bases."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from dolfinx_rb._support import Array
from dolfinx_rb.online.reduced.stability import ProgramBound

_ROUND_OFF = 1e-13


class Solution(NamedTuple):
    """An optimal basis: its constraints, the map from θ to their multipliers, and what it gives.

    Attributes:
        reduced_costs: The part of θ that the multipliers leave to the box.
    """

    active: Array
    multiplier_map: Array
    value: float
    reduced_costs: Array


class Program:
    """min θ·y over a box and constraints θ_k·y ≥ value_k, which hold for all true quotients y.

    Attributes:
        box: ``(2, Q)``; it may be tightened at any time.
        scale: The factor from the program's value to the stability bound.
    """

    def __init__(self, box: Array, scale: float = 1.0) -> None:
        self.box, self.scale = box, scale
        self._rows, self._values = np.zeros((0, box.shape[1])), np.zeros(0)
        self._quotients = self._summed = self._rows
        self.bases: list[Solution] = []

    @property
    def constraints(self) -> int:
        """The number of constraints."""
        return len(self._values)

    def constrain(self, theta: Array, value: float, summed: Array | None = None) -> None:
        """Add the constraint of an eigenvalue's lower bound.

        Args:
            summed: The weights of the terms in the matrices that gave it, if they are not θ.
        """
        self._summed = np.vstack([self._summed, np.abs(theta if summed is None else summed)])
        self._rows, self._values = np.vstack([self._rows, theta]), np.append(self._values, value)

    def add_quotients(self, quotients: Array) -> None:
        """Add the quotients of some vector, which bound the minimum from above."""
        self._quotients = np.vstack([self._quotients, quotients])

    def upper(self, theta: Array) -> Array:
        """Bound the true minimum from above."""
        return (self._quotients @ theta.T).min(axis=0, initial=np.inf)

    def solve(self, theta: Array) -> Solution:
        """Solve at one θ. The value is recomputed from the multipliers, not taken on trust."""
        widths = np.maximum(np.abs(self.box).max(axis=0), np.finfo(float).tiny)
        rows, cost = self._rows * widths, theta * widths
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), np.finfo(float).tiny)
        rows, size = rows / sizes[:, None], max(np.abs(cost).max(), np.finfo(float).tiny)
        bounds = (self.box / widths).T
        tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
        found = linprog(
            cost / size,
            -rows,
            -self._values / sizes,
            bounds=bounds,
            method="highs-ds",
            options=tight,
        )
        active, multiplier_map = np.zeros(0, int), np.zeros((0, len(theta)))
        if found.status == 0:
            active = np.flatnonzero(found.ineqlin.marginals < 0)
            free = (found.lower.marginals == 0) & (found.upper.marginals == 0)
            multiplier_map = np.zeros((len(active), len(theta)))
            inverse = np.linalg.pinv(rows[active][:, free].T)
            multiplier_map[:, free] = inverse * widths[free] / sizes[active, None]
        # For any λ ≥ 0, θ·y ≥ λ·values + min over the box of (θ - λ rows)·y.
        multipliers = np.maximum(multiplier_map @ theta, 0)
        reduced_costs = theta - multipliers @ self._rows[active]
        value = multipliers @ self._values[active] + (reduced_costs * self.box).min(axis=0).sum()
        return Solution(active, multiplier_map, float(value), reduced_costs)

    def bound(
        self,
        bases: list[Solution] | None = None,
        scale: float = 1.0,
        round_off: Array | None = None,
    ) -> ProgramBound:
        """Return the online bound of some bases; by default, of all that were kept.

        Args:
            round_off: The round-off of each term, if it is to be allowed for.
        """
        round_off = np.zeros(self.box.shape[1]) if round_off is None else round_off
        bases = self.bases if bases is None else bases
        shape = (
            len(bases),
            max((len(basis.active) for basis in bases), default=0),
            self.box.shape[1],
        )
        multiplier_map, rows, values = np.zeros(shape), np.zeros(shape), np.zeros(shape[:2])
        safe = self._values - _ROUND_OFF * np.abs(self._rows) @ np.abs(self.box).max(axis=0)
        safe = safe - self._summed @ round_off / self.scale
        for k, (active, own_map, _, _) in enumerate(bases):
            multiplier_map[k, : len(active)], rows[k, : len(active)] = own_map, self._rows[active]
            values[k, : len(active)] = safe[active]
        boxes = np.tile(self.box, (len(bases), 1, 1))
        return ProgramBound(multiplier_map, rows, scale * values, scale * boxes, False, round_off)


def merge(bounds: list[ProgramBound]) -> ProgramBound:
    """Return the best of several natural-norm programs as one bound."""
    active = max(bound.values.shape[1] for bound in bounds)

    def stack(name: str) -> Array:
        arrays = [getattr(bound, name) for bound in bounds]
        widths = [[(0, 0), (0, active - x.shape[1]), (0, 0)][: x.ndim] for x in arrays]
        return np.concatenate([np.pad(x, width) for x, width in zip(arrays, widths, strict=True)])

    boxes = np.concatenate([bound.boxes for bound in bounds])
    arrays = (stack("multiplier_maps"), stack("rows"), stack("values"), boxes)
    return ProgramBound(*arrays, natural_norm=True, round_off=bounds[0].round_off)
