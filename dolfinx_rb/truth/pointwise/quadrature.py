"""The quadrature points of an integral, and the values of UFL expressions there."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as node

from dolfinx_rb._support import Array
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.assembly.assemble import Piece
from dolfinx_rb.truth.assembly.blocks import block_of
from dolfinx_rb.truth.assembly.elements import Patch
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.pointwise.integral import NotPointwiseError


def _rule(piece: Piece, kind: str, metadata: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return the points and weights that FFCx takes on the reference cell or facet."""
    cell, scheme = piece.mesh.basix_cell(), metadata.get("quadrature_rule", "default")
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
    polysets = (each.ufl_element().polyset_type for each in piece.source.arguments())
    return basix.make_quadrature(
        cell,
        metadata["quadrature_degree"],
        basix.quadrature.string_to_type(scheme),
        functools.reduce(functools.partial(basix.polyset_superset, cell), polysets),
    )


def _side_of(e: Any) -> tuple[Any, int]:
    """Return an expression without its restriction, and the column of its cells in a patch."""
    return (e.ufl_operands[0], int(e.side() == "-")) if isinstance(e, node.Restricted) else (e, 0)


class Quadrature:
    """This rank's points of one integral. Its methods are collective.

    Attributes:
        mesh: The mesh that is integrated over.
        dofs: ``(entities, width)``, the local dofs of each entity's one or two cells.
    """

    def __init__(
        self,
        forms: ParametrisedForms,
        piece: Piece,
        kind: str,
        metadata: Mapping[str, Any],
        patches: Sequence[Patch],
    ) -> None:
        self._forms, self._kind, self.mesh = forms, kind, piece.mesh
        self._points, self._weights = _rule(piece, kind, metadata)
        self._cells = np.vstack([patch.own_cells for patch in patches])
        self._local = np.vstack([patch.local for patch in patches])
        hosts = np.vstack([patch.cells for patch in patches])
        self.dofs = forms.dofs.of_cells(hosts).reshape(-1, patches[0].width)
        self._compiled: dict[Any, fem.Expression] = {}

    @property
    def measure(self) -> Any:
        """The UFL expression whose absolute value scales the rule's weights."""
        if self._kind == "cell":
            return node.JacobianDeterminant(self.mesh)
        is_point = self._kind == "vertex" or self.mesh.topology.dim == 1
        return ufl.as_ufl(1) if is_point else node.FacetJacobianDeterminant(self.mesh)

    def weights(self, measure: Array) -> Array:
        """Return the ``(entities, points)`` weights, given the values of ``measure``."""
        return np.abs(measure) * self._weights

    def _evaluate(self, vector: Any, msh: mesh.Mesh, side: int) -> Array:
        """Evaluate an expression of one mesh; as zero on the entities where that has no cell."""
        if vector not in self._compiled:
            self._compiled[vector] = fem.Expression(
                vector,
                np.ascontiguousarray(self._points, float),
                comm=msh.comm,
                jit_options=dict(self._forms.compile.jit_options or {}),
            )
            msh.topology.create_entity_permutations()
        local = self._local[:, side]
        cells = self._forms.meshes.cells_met(self.mesh, self._cells[:, side], local, msh)
        cells, local, inside = cells[cells >= 0], local[cells >= 0], cells >= 0
        has_own_cells = msh.topology.dim < self.mesh.topology.dim  # The facets are its cells.
        on_facets = self._kind.endswith("facet") and not has_own_cells
        values = self._compiled[vector].eval(
            msh, np.column_stack([cells, local]) if on_facets else cells
        )
        values = values[np.arange(len(cells)), local, None] if self._kind == "vertex" else values
        if inside.all():
            return values
        result = np.zeros((len(inside), *values.shape[1:]), values.dtype)
        result[inside] = values
        return result

    def values(self, entries: Sequence[tuple[Any, tuple[int, ...]]]) -> Array:
        """Return ``(entities, points, entries)`` values of some components of some expressions.

        If the expressions hold an argument, a last axis runs over the entity's row of dofs.
        """
        alike: dict[Any, list[int]] = defaultdict(list)
        for k, (e, _) in enumerate(entries):
            domains = ufl.domain.extract_domains(e) or [self.mesh.ufl_domain()]
            alike[domains[0], *backend.extract_arguments(e)].append(k)
        parts = [
            self._of_one_mesh([entries[k] for k in chosen], self._forms.meshes.of(domain))
            for (domain, *_), chosen in alike.items()
        ]
        order = np.argsort(np.concatenate(list(alike.values())))
        return np.concatenate(parts, axis=2)[:, :, order] if len(parts) > 1 else parts[0]

    def _of_one_mesh(self, entries: Sequence[tuple[Any, tuple[int, ...]]], msh: mesh.Mesh) -> Array:
        scalars, sides = [], []
        for e, component in entries:
            bare, side = _side_of(e)
            scalars.append(bare[component] if component else bare)
            sides.append(side)
        distinct = list(dict.fromkeys(scalars))
        vector, columns = ufl.as_vector(distinct), [distinct.index(each) for each in scalars]
        by_side = [
            self._evaluate(vector, msh, k)[:, :, columns] for k in range(self._cells.shape[1])
        ]
        if not (arguments := backend.extract_arguments(vector)):
            return np.where(sides, by_side[-1], by_side[0])
        own = np.array(sides)[:, None]
        basis = np.concatenate([x.real * (own == k) for k, x in enumerate(by_side)], axis=-1)
        places = self._forms.dofs.places(
            block_of(arguments[0]), self.mesh, self._cells, self._local
        )
        whole = np.zeros((*basis.shape[:3], self.dofs.shape[1] + 1))
        np.put_along_axis(whole, places[:, None, None], basis, axis=-1)
        return np.ascontiguousarray(whole[..., :-1])  # The place -1 is what is cut off.
