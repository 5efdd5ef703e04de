"""Prove boxes of a space with constraints, outside which the operator may be singular."""

from contextlib import suppress

import numpy as np

from dolfinx_rb.offline.stability.boxes.extent import Extent
from dolfinx_rb.offline.stability.method import NoProofError
from dolfinx_rb.offline.stability.pointwise.answers import NOTHING, Answer, Task, halved
from dolfinx_rb.offline.stability.pointwise.prover import Prover
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.truth.affine import feasible_ranges


class ConstrainedProver(Prover):
    """Leaves out boxes outside the constraints, and cuts those that fail across their boundary."""

    def prove(self, box: Extent, task: Task) -> Answer:
        """Prove a box, or say where to cut it."""
        space, corners = box.space, (box.lower[None], box.upper[None])
        if not feasible_ranges.may_meet(space, *corners)[0]:
            return Answer(np.zeros(len(box.vertices)), "no feasible point")
        if feasible_ranges.lies_inside(space, *corners)[0]:
            return super().prove(box, task)
        with suppress(NoProofError):
            answer = super().prove(box, task)
            if answer.values is None or answer.method != NOTHING:
                return answer
        read = set().union(*map(expression.components, space.constraints))
        return halved(box, box.widths * np.isin(range(space.dim), list(read)), task)
