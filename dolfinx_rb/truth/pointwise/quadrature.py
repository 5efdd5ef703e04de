"""The quadrature points of an integral, and the values of UFL expressions there."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as node

from dolfinx_rb._support import Array
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.assembly.elements import Patch
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.pointwise.integral import NotPointwiseError


def _rule(V: fem.FunctionSpace, kind: str, metadata: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return the points and weights that FFCx takes on the reference cell or facet."""
    cell, scheme = V.mesh.basix_cell(), metadata.get("quadrature_rule", "default")
    if kind == "vertex":  # All of the cell's vertices, of which an entity picks its own.
        return basix.geometry(cell), np.ones(1)
    if kind in ("exterior_facet", "interior_facet"):
        cell, *others = set(basix.cell.subentity_types(cell)[-2])
        if others:
            raise NotPointwiseError("its cells have facets of several shapes")
    elif kind != "cell":
        raise NotPointwiseError(f"it has a {kind} integral")
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "custom":
        return np.array(metadata["quadrature_points"]), np.array(metadata["quadrature_weights"])
    if scheme == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    return basix.make_quadrature(
        cell,
        metadata["quadrature_degree"],
        basix.quadrature.string_to_type(scheme),
        V.ufl_element().polyset_type,
    )


def _side_of(e: Any) -> tuple[Any, int]:
    """Return an expression without its restriction, and the column of its cells in a patch."""
    return (e.ufl_operands[0], int(e.side() == "-")) if isinstance(e, node.Restricted) else (e, 0)


class Quadrature:
    """This rank's points of one integral. Its methods are collective.

    Attributes:
        dofs: ``(entities, width)``, the local dofs of each entity's one or two cells.
    """

    def __init__(
        self,
        forms: ParametrisedForms,
        kind: str,
        metadata: Mapping[str, Any],
        patches: Sequence[Patch],
    ) -> None:
        self._forms, self._kind, self._mesh = forms, kind, forms.V.mesh
        self._points, self._weights = _rule(forms.V, kind, metadata)
        self._cells = np.vstack([patch.cells for patch in patches])
        self._local = np.vstack([patch.local for patch in patches])
        self.dofs = forms.dofs.of_cells(self._cells).reshape(-1, patches[0].width)
        self._compiled: dict[Any, fem.Expression] = {}

    @property
    def measure(self) -> Any:
        """The UFL expression whose absolute value scales the rule's weights."""
        if self._kind == "cell":
            return node.JacobianDeterminant(self._mesh)
        is_point = self._kind == "vertex" or self._mesh.topology.dim == 1
        return ufl.as_ufl(1) if is_point else node.FacetJacobianDeterminant(self._mesh)

    def weights(self, measure: Array) -> Array:
        """Return the ``(entities, points)`` weights, given the values of ``measure``."""
        return np.abs(measure) * self._weights

    def _evaluate(self, vector: Any, side: int) -> Array:
        if vector not in self._compiled:
            self._compiled[vector] = fem.Expression(
                vector,
                np.ascontiguousarray(self._points, float),
                comm=self._mesh.comm,
                jit_options=dict(self._forms.compile.jit_options or {}),
            )
            self._mesh.topology.create_entity_permutations()
        cells, local = self._cells[:, side], self._local[:, side]
        on_facets = self._kind.endswith("facet")
        entities = np.column_stack([cells, local]) if on_facets else cells.copy()
        values = self._compiled[vector].eval(self._mesh, entities)
        return values[np.arange(len(cells)), local, None] if self._kind == "vertex" else values

    def values(self, entries: Sequence[tuple[Any, tuple[int, ...]]]) -> Array:
        """Return ``(entities, points, entries)`` values of some components of some expressions.

        If the expressions hold an argument, a last axis runs over the entity's basis functions.
        """
        scalars, sides = [], []
        for e, component in entries:
            bare, side = _side_of(e)
            scalars.append(bare[component] if component else bare)
            sides.append(side)
        distinct = list(dict.fromkeys(scalars))
        vector, columns = ufl.as_vector(distinct), [distinct.index(each) for each in scalars]
        by_side = [self._evaluate(vector, k)[:, :, columns] for k in range(self._cells.shape[1])]
        if not backend.extract_arguments(vector):
            return np.where(sides, by_side[-1], by_side[0])
        own = np.array(sides)[:, None]
        return np.concatenate([x.real * (own == k) for k, x in enumerate(by_side)], axis=-1)
