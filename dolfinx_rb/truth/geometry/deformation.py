"""Mesh motion by a formula."""

import copy
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike


class Deformation:
    """Move each node x of the mesh to x + displacement(x).

    Args:
        displacement: A real UFL vector of the undeformed position, the parameters, other
            constants and ``fem.Function``s. Where it jumps at a node, that takes the mean over
            its cells.
        on: This rank's indices of some facets, on the boundary or inside. The displacement then
            holds on these alone, ends included, and may use their ``ufl.FacetNormal``. The other
            boundary facets stay, and the interior follows smoothly.
    """

    def __init__(self, displacement: Any, *, on: ArrayLike | None = None) -> None:
        if isinstance(displacement, np.ndarray):
            displacement = displacement.tolist()
        if isinstance(displacement, list | tuple) and displacement:
            displacement = ufl.as_tensor(displacement)
        if not isinstance(displacement, ufl.core.expr.Expr):
            raise TypeError(
                "The displacement must be a UFL vector, such as ufl.as_vector([0, h * x[1]]); it "
                f"is a {type(displacement).__name__}"
            )
        if len(displacement.ufl_shape) != 1 or displacement.ufl_free_indices:
            raise ValueError(
                "The displacement must be a UFL vector with a component for each direction, and "
                f"no free index; it has shape {displacement.ufl_shape}"
            )
        self.displacement = displacement
        # The indices are checked with the mesh, where all ranks can raise together.
        self.on = copy.copy(on) if isinstance(on, np.ndarray | list) else on
