"""A stability bound that is given box by box, on a partition of the parameters' ranges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kernel import compiled


def vertex_weights(fractions: Array) -> Array:
    """Return the ``(n, 2^s)`` weights of multilinear interpolation at n points of [0, 1]^s.

    Bit k of a vertex's number tells its end of axis k.
    """
    weights = np.ones((len(fractions), 1))
    for t in fractions.T[:, :, None]:
        weights = np.hstack([weights * (1 - t), weights * t])
    return weights


@dataclass(frozen=True, eq=False)
class Partition:
    """A binary tree of boxes.

    On each, with the value and the envelopes interpolated between its vertices,

        β ≥ value - Σ_q (price_q⁻ max(θ_q⁻ - θ_q, 0) + price_q⁺ max(θ_q - θ_q⁺, 0)).

    That holds for any θ, so a bound never rests on θ(μ) lying between the envelopes θ⁻ and θ⁺.
    A proof for an operator that does not separate has Q = 0, and does not read θ.

    Attributes:
        nodes: ``(2 boxes - 1, 2)``, depth first. A cut has its component and the place of its
            upper half; its lower half follows it. A box has -1 and its number.
        cuts: For each node, the least value of that component in the upper half.
        axes: ``(s,)``, the components along which vertices differ.
        corners: ``(boxes, 2, s)``, the lowest and the highest vertex.
        values: ``(boxes, 2^s)``.
        envelopes: ``(boxes, 2^s, 2, Q)``, θ⁻ and θ⁺.
        prices: ``(boxes, 2, Q)``.
    """

    nodes: Array
    cuts: Array
    axes: Array
    corners: Array
    values: Array
    envelopes: Array
    prices: Array

    @cached_property
    def _contiguous(self) -> list[Array]:
        reals = (self.cuts, self.corners, self.values, self.envelopes, self.prices)
        integers = [np.ascontiguousarray(x, np.int64) for x in (self.nodes, self.axes)]
        return integers + [np.ascontiguousarray(x, float) for x in reals]

    def lower(self, mus: Array, theta: Array) -> Array:
        """Return the right-hand side above."""
        if not self.prices.shape[2]:
            theta = np.zeros((len(mus), 0))
        if (code := compiled.library()) is None or theta.shape[1] != self.prices.shape[2]:
            return self._by_numpy(mus, theta)
        bound = np.empty(len(mus))
        arrays = [*self._contiguous, *(np.ascontiguousarray(x, float) for x in (mus, theta)), bound]
        sizes = (*mus.shape, theta.shape[1], len(self.axes))
        compiled.checked(code.partition_bound(*sizes, *(x.ctypes.data for x in arrays)))
        return bound

    def _boxes(self, mus: Array) -> Array:
        """Return the number of each point's box."""
        at = np.zeros(len(mus), int)
        while len(rows := np.flatnonzero(self.nodes[at, 0] >= 0)):
            component, upper_half = self.nodes[at[rows]].T
            above = mus[rows, component] >= self.cuts[at[rows]]
            at[rows] = np.where(above, upper_half, at[rows] + 1)
        return self.nodes[at, 1]

    def _by_numpy(self, mus: Array, theta: Array) -> Array:
        boxes = self._boxes(mus)
        low, high = self.corners[boxes].transpose(1, 0, 2)
        weights = vertex_weights(np.clip((mus[:, self.axes] - low) / (high - low), 0, 1))
        envelopes = np.zeros((len(mus), *self.prices.shape[1:]))
        for vertex, weight in enumerate(weights.T):
            envelopes += weight[:, None, None] * self.envelopes[boxes, vertex]
        excess = np.maximum((envelopes - theta[:, None]) * [[1], [-1]], 0)
        return np.vecdot(weights, self.values[boxes]) - (excess * self.prices[boxes]).sum((1, 2))
