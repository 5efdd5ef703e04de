"""This rank's degrees of freedom: which are free, and labels that no partition changes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array, Comm, hashing
from dolfinx_rb._support.collective import norms
from dolfinx_rb.truth.algebra.operator import Operator, Origin, combine
from dolfinx_rb.truth.assembly.orientation import Orientation, field_places, transformations

_COARSE = 5_000


def gather_sorted(comm: Comm, labels: Array, rows: Array) -> tuple[Array, Array]:
    """Collect labelled columns on rank 0, sorted by label. Other ranks get empty arrays."""
    parts = comm.gather(labels) or [labels[:0]]
    labels, counts = np.concatenate(parts), [len(part) for part in parts]
    order = np.argsort(labels)
    whole, arrived = (np.empty((*x, len(labels)), rows.dtype) for x in (rows.shape[:-1], ()))
    for index in np.ndindex(rows.shape[:-1]):  # A row at a time, so that no copy is large.
        comm.Gatherv(np.ascontiguousarray(rows[index]), None if comm.rank else [arrived, counts])
        whole[index] = arrived[order]
    return labels[order], whole


class Dofs:
    """A *full* vector has an entry per owned dof; a *free* one leaves out the Dirichlet dofs.

    Attributes:
        fine: Whether there are so many free dofs that solves and long vectors are worth saving.
    """

    def __init__(self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
        self.V, self.comm = V, V.mesh.comm
        self._map, self._block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned = self._map.size_local * self._block
        self.size = self._map.size_global * self._block
        self.start = self._map.local_range[0] * self._block
        is_free = np.ones(self.owned, bool)
        for bc in bcs:
            indices, owned = bc.dof_indices()
            is_free[indices[:owned]] = False
        self.free = np.flatnonzero(is_free)
        self.free_size = self.comm.allreduce(len(self.free))
        self.fine = self.free_size > _COARSE
        if not self.free_size:
            raise ValueError("The Dirichlet conditions fix every degree of freedom")
        whole_nodes = is_free.reshape(-1, self._block)
        blocked = not self.comm.allreduce(int((whole_nodes != whole_nodes[:, :1]).any()))
        self._origin = Origin(self._block if blocked else 1, V.mesh.topology.dim)

    def restrict(self, matrix: Operator) -> Operator:
        """Return the matrix of the free rows and columns."""
        return matrix.restricted(self.free, self._origin)

    def extend(self, free: Array) -> Array:
        """Return full vectors that vanish on the Dirichlet dofs."""
        full = np.zeros((*free.shape[:-1], self.owned), free.dtype)
        full[..., self.free] = free
        return full

    def function(self, full: Array) -> fem.Function:
        """Return a new function with these values."""
        u = fem.Function(self.V, name="u")
        u.x.array[: self.owned] = full
        u.x.scatter_forward()
        return u

    def of_cells(self, cells: Array) -> Array:
        """Return the local dofs of cells, with blocks unrolled, along a new last axis."""
        block = self.V.dofmap.bs
        nodes = self.V.dofmap.list[cells].astype(np.int64)
        unrolled = nodes[..., None] * block + np.arange(block)
        return unrolled.reshape(*cells.shape, nodes.shape[-1] * block)

    @cached_property
    def global_index(self) -> Array:
        """PETSc's index of each local dof, ghosts included."""
        blocks = np.concatenate([np.arange(*self._map.local_range), self._map.ghosts])
        return (blocks[:, None] * self._block + np.arange(self._block)).ravel()

    def accumulate(self, local: Array, combine: np.ufunc) -> Array:
        """Merge the ghost rows of an array into their owners, and return the owned rows."""
        owners = np.repeat(self._map.owners, self._block)
        ghosts, indices = local[self.owned :], self.global_index[self.owned :]
        sent = [(indices[owners == r], ghosts[owners == r]) for r in range(self.comm.size)]
        result = local[: self.owned]
        for rows, values in self.comm.alltoall(sent):
            combine.at(result, rows - self.start, values)
        return result

    @cached_property
    def cell_labels(self) -> Array:
        """For each local cell, ghosts included, its number in the mesh's input."""
        msh = self.V.mesh
        try:
            return msh.topology.original_cell_index
        except RuntimeError:  # A submesh has no input: order its cells by their nodes' numbers.
            nodes = np.asarray(msh.geometry.input_global_indices)[msh.geometry.dofmaps[0]]
        if parts := self.comm.gather(np.sort(nodes, axis=1)):
            labels = np.unique(np.vstack(parts), axis=0, return_inverse=True)[1].ravel()
            parts = np.split(labels, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
        return self.comm.scatter(parts)

    def _places(self) -> tuple[Array, Array]:
        """The local dofs of each owned cell, and a number for each (input cell, place in it)."""
        topology = self.V.mesh.topology
        cells = np.arange(topology.index_map(topology.dim).size_local)
        dofs = self.of_cells(cells)
        return dofs, self.cell_labels[cells, None] * dofs.shape[1] + np.arange(dofs.shape[1])

    @cached_property
    def keys(self) -> Array:
        """For each owned dof, the first (input cell, place in that cell) at which it stands."""
        dofs, places = self._places()
        keys = np.full(len(self.global_index), np.iinfo(np.int64).max)
        np.minimum.at(keys, dofs.ravel(), places.ravel())
        return self.accumulate(keys, np.minimum)

    @cached_property
    def fields(self) -> list[Array]:
        """For each field of a mixed space, which owned dofs belong to it."""
        places = self.keys % self.V.element.space_dimension
        return [np.isin(places, own) for own in field_places(self.V)]

    def with_ghosts(self, owned: Array) -> Array:
        """Return a full vector followed by this rank's ghost entries."""
        vector = la.vector(self._map, self._block, dtype=owned.dtype)
        vector.array[: self.owned] = owned
        vector.scatter_forward()
        return vector.array.copy()

    @cached_property
    def orientation(self) -> Orientation | None:
        """The change to the portable orientation, for an element whose dofs have one."""
        if not self.V.element.needs_dof_transformations:
            return None
        keys = self.with_ghosts(self.keys)
        dofs, places = self._places()
        cells, rows = np.nonzero(keys[dofs] == places)
        maps = []
        for inverse in (False, True):
            table, which = transformations(self.V, cells, inverse=inverse)
            weights = table[which, :, rows]  # Rows of the transpose.
            entry, columns = np.nonzero(weights)
            i, j = self.global_index[dofs[cells[entry], [rows[entry], columns]]]
            maps.append(self._from_entries(i, j, weights[entry, columns]))
        return Orientation(*maps)

    def _from_entries(self, rows: Array, columns: Array, values: Array) -> Operator:
        """Return the matrix with these entries, which any rank may give."""
        owners = np.searchsorted(self.comm.allgather(self.start + self.owned), rows, side="right")
        sent = [[x[owners == r] for x in (rows, columns, values)] for r in range(self.comm.size)]
        rows, columns, values = map(np.concatenate, zip(*self.comm.alltoall(sent), strict=True))
        entries = (values, (rows - self.start, columns))
        return Operator(self.comm, sparse.csr_array(entries, (self.owned, self.size)))

    def assembled(self, local: sparse.csr_array) -> Operator:
        """Return the sum of the ranks' matrices, each over its local dofs and ghosts."""
        index, ghosts = self.global_index.astype(PETSc.IntType), local[self.owned :].tocoo()
        others = self._from_entries(index[self.owned + ghosts.row], index[ghosts.col], ghosts.data)
        end = local.indptr[self.owned]
        entries = (local.data[:end], index[local.indices[:end]], local.indptr[: self.owned + 1])
        own = Operator(self.comm, sparse.csr_array(entries, (self.owned, self.size)))
        return combine([1, 1], [own, others]) if self.comm.size > 1 else own

    @cached_property
    def ranking(self) -> Array:
        """For every dof of the mesh, by PETSc's index, its place in the order of the keys."""
        return np.argsort(np.argsort(np.concatenate(self.comm.allgather(self.keys))))

    def gather(self, rows: Array) -> tuple[Array, Array]:
        """Return on rank 0 the sorted keys, and whole vectors in the portable orientation."""
        portable = self.orientation.to_portable(rows) if self.orientation else rows
        return gather_sorted(self.comm, self.keys, portable)

    def pick(self, keys: Array, values: Array, *, portable: bool = True) -> Array:
        """Return this rank's part of what ``gather`` gave, on any partition. Collective."""
        mine = values[..., np.searchsorted(keys, self.keys)]
        return self.orientation.from_portable(mine) if portable and self.orientation else mine

    def random_vector(self, stream: int) -> Array:
        """Return a full pseudo-random vector, the same on any partition."""
        return hashing.uniform(self.keys, 1, 0, stream)[:, 0] - 0.5

    def norms(self, rows: Array) -> Array:
        """Return the Euclidean norms of distributed vectors."""
        return norms(self.comm, rows)
