"""The meshes of a problem: one parent, and submeshes of its cells, facets or edges."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_rb._support import Array
from dolfinx_rb.truth import backend

_UNRELATED = (
    "The forms use a mesh that is not the mesh of the function space, and entity_maps does not "
    "relate the two. Pass the map that dolfinx.mesh.create_submesh returns; one mesh of the forms "
    "must be the parent of all others."
)


def domains_of(form: ufl.Form) -> list[ufl.Mesh]:
    """Return the meshes that a form is integrated over, then those of its functions."""
    functions = (*form.arguments(), *form.coefficients())
    return list(
        dict.fromkeys(
            [*form.ufl_domains(), *(f.ufl_function_space().ufl_domain() for f in functions)]
        )
    )


def local_cells(topology: mesh.Topology, dim: int | None = None) -> Array:
    """Return this rank's cells, or its entities of some dimension, ghosts included."""
    index_map = topology.index_map(topology.dim if dim is None else dim)
    return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)


def _entities_of_cells(topology: mesh.Topology, dim: int) -> Array:
    """Return a row for each local cell, with its entities of one dimension."""
    if dim == topology.dim:
        return local_cells(topology)[:, None]
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    count = ufl.Cell(topology.cell_name()).num_sub_entities(dim)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def _looked_up(table: Array, rows: Array) -> Array:
    """Return ``table[rows]``, with -1 where the row is -1."""
    found = np.full((*rows.shape, *table.shape[1:]), -1, table.dtype)
    found[rows >= 0] = table[rows[rows >= 0]]
    return found


class Placement(NamedTuple):
    """Where the cells of one mesh lie in those of the parent.

    Attributes:
        cells: For each cell of the parent, the mesh's cell in each *slot*, or -1. The slots are the
            parent cell's entities of the mesh's dimension: the cell itself, or its facets.
        hosts: For each cell of the mesh, one cell of the parent that holds it.
    """

    cells: Array
    hosts: Array


class Meshes:
    """Relates the meshes of some forms. All methods are collective when first called for a mesh.

    Attributes:
        parent: The mesh that all others are part of.
    """

    def __init__(
        self, known: Sequence[mesh.Mesh], forms: Iterable[ufl.Form], entity_maps: Any
    ) -> None:
        self.entity_maps = list(entity_maps) if isinstance(entity_maps, Iterable) else [entity_maps]
        if not all(isinstance(each, mesh.EntityMap) for each in self.entity_maps):
            raise TypeError(
                "entity_maps must be a list of the maps that dolfinx.mesh.create_submesh returns "
                "as its second value"
            )
        self._meshes = {each.ufl_domain(): each for each in known}
        self._placements: dict[ufl.Mesh, Placement] = {}
        self._nodes: dict[ufl.Mesh, Array] = {}
        for form in forms:
            for domain in domains_of(form):
                self.of(domain)
        self.parent = min(self._meshes.values(), key=lambda each: len(self._ancestry(each)))
        for each in self._meshes.values():
            self._maps_from_parent(each)

    def of(self, domain: ufl.Mesh) -> mesh.Mesh:
        """Return the mesh of a UFL domain."""
        if domain not in self._meshes:
            self._meshes[domain] = backend.mesh_of(domain)
        return self._meshes[domain]

    @property
    def submeshes(self) -> list[mesh.Mesh]:
        """All but the parent."""
        return [each for each in self._meshes.values() if each is not self.parent]

    def _ancestry(self, msh: mesh.Mesh) -> list[mesh.EntityMap]:
        """Return the map from a mesh to the one that it was cut from, then that one's, etc."""
        chain, topology = list[mesh.EntityMap](), msh.topology
        while steps := [
            each
            for each in self.entity_maps
            if backend.same_topology(each.sub_topology, topology) and each not in chain
        ]:
            chain.append(steps[0])
            topology = steps[0].topology
        return chain

    def _maps_from_parent(self, msh: mesh.Mesh) -> list[mesh.EntityMap]:
        chain = self._ancestry(msh)
        for k, topology in enumerate([msh.topology, *(each.topology for each in chain)]):
            if backend.same_topology(topology, self.parent.topology):
                return chain[:k][::-1]
        raise ValueError(_UNRELATED)

    def placement(self, msh: mesh.Mesh) -> Placement:
        """Return where a mesh lies in the parent."""
        if (domain := msh.ufl_domain()) not in self._placements:
            cells = local_cells(self.parent.topology)[:, None]
            for step in self._maps_from_parent(msh):
                inside = _looked_up(self._cells_inside(step), cells)
                cells = inside.reshape(len(cells), inside.shape[1] * inside.shape[2])
            hosts = np.zeros(len(local_cells(msh.topology)), np.int32)
            hosts[cells[cells >= 0]] = np.nonzero(cells >= 0)[0]
            self._placements[domain] = Placement(cells, hosts)
        return self._placements[domain]

    @staticmethod
    def _cells_inside(step: mesh.EntityMap) -> Array:
        """Return for each cell of a mesh the cells of its submesh, slot by slot, or -1."""
        entities = _entities_of_cells(step.topology, step.dim)
        return step.sub_topology_to_topology(local_cells(step.topology, step.dim), True)[entities]

    def cells_met(self, over: mesh.Mesh, cells: Array, local: Array, other: mesh.Mesh) -> Array:
        """Return the cells of another mesh that an integral reads, or -1 where it has none.

        Args:
            over: The mesh of the integral.
            cells: The cells of its entities.
            local: Their places in those cells.
        """
        ours, theirs = over.topology, other.topology
        if backend.same_topology(ours, theirs):
            return cells
        for step in self.entity_maps:
            ends = (step.topology, step.sub_topology)
            if all(map(backend.same_topology, ends, (ours, theirs))):
                return self._cells_inside(step)[cells, local * (theirs.dim < ours.dim)]
            if all(map(backend.same_topology, ends, (theirs, ours))) and ours.dim == theirs.dim:
                return step.sub_topology_to_topology(local_cells(ours), False)[cells]
        if theirs.dim > ours.dim:
            raise ValueError(
                "An integral over a submesh of facets cannot hold a function of the parent mesh. "
                "Integrate over those facets of the parent, with its ds or dS."
            )
        raise ValueError(_UNRELATED)

    def checked_mesh_of(self, form: ufl.Form) -> mesh.Mesh:
        """Return the mesh that a form is integrated over, if its functions have values there."""
        over, *others = map(self.of, domains_of(form))
        self._maps_from_parent(over)
        for other in others:
            self.cells_met(over, np.zeros(0, int), np.zeros(0, int), other)
        return over

    def parent_nodes(self, msh: mesh.Mesh) -> Array:
        """Return for each geometry node of a mesh the same node of the parent."""
        if (domain := msh.ufl_domain()) not in self._nodes:
            ours, theirs = (np.asarray(m.geometry.input_global_indices) for m in (msh, self.parent))
            order = np.argsort(theirs)
            self._nodes[domain] = order[np.searchsorted(theirs, ours, sorter=order)]
        return self._nodes[domain]

    @contextmanager
    def following(self, motion: Any) -> Iterator[None]:
        """Enter a context that moves the parent's nodes, and let the submeshes move with them."""
        kept = [(each, each.geometry.x.copy()) for each in self.submeshes]
        try:
            with motion:
                for each, _ in kept:
                    each.geometry.x[:] = self.parent.geometry.x[self.parent_nodes(each)]
                yield
        finally:
            for each, x in kept:
                each.geometry.x[:] = x
