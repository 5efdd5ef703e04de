"""The tree of boxes while it grows, and the arrays that a model keeps of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_rb.offline.stability.boxes.box import Box, Cut, Proven
from dolfinx_rb.online.reduced.partition import Partition


@dataclass(eq=False)
class Node:
    """A box, which is open until it has an outcome.

    Attributes:
        work: About what the proof on one of its final parts will cost.
    """

    box: Box
    work: float
    outcome: Proven | Cut | None = None
    halves: tuple["Node", ...] = ()

    def depth_first(self) -> Iterator["Node"]:
        """Yield this node, then all of its lower half, then all of its upper half."""
        yield self
        for half in self.halves:
            yield from half.depth_first()


def partition_of(root: Node) -> Partition:
    """Flatten a tree that has no open box."""
    nodes, axes = list(root.depth_first()), root.box.vertex_axes
    places = {node: place for place, node in enumerate(nodes)}
    rows, cuts = np.zeros((len(nodes), 2), int), np.zeros(len(nodes))
    leaves: list[tuple[Box, Proven]] = []
    for place, node in enumerate(nodes):
        if isinstance(node.outcome, Cut):
            rows[place], cuts[place] = (node.outcome.axis, places[node.halves[1]]), node.outcome.at
        else:
            assert node.outcome is not None
            rows[place] = -1, len(leaves)
            leaves.append((node.box, node.outcome))
    return Partition(
        nodes=rows,
        cuts=cuts,
        axes=np.array(axes, int),
        corners=np.array([[box.lower[axes], box.upper[axes]] for box, _ in leaves]),
        values=np.array([proven.values for _, proven in leaves]),
        envelopes=np.array([proven.envelopes for _, proven in leaves]),
        prices=np.array([proven.prices for _, proven in leaves]),
    )
