"""The orientation of edge and face dofs, as in Nédélec and Raviart-Thomas elements.

On a cell, the mesh's basis functions are φ = T φ̂, with φ̂ those of the reference cell. DOLFINx
takes T from a numbering of the vertices that changes with the partition. So files hold *portable*
coefficients: for each dof, that of φ̂ in the first input cell which has the dof.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.algebra.petsc_matrices import from_rows, rows_of


def _parts(V: fem.FunctionSpace, places: Array, *, blocks: bool) -> Iterator[tuple[Any, Array]]:
    """Yield the subspaces that are not mixed, and their places among a cell's dofs."""
    element, count = V.ufl_element(), V.num_sub_spaces
    if element.is_mixed:
        sizes = [V.sub(k).element.space_dimension for k in range(count)]
        for k, own in enumerate(np.split(places, np.cumsum(sizes[:-1]))):
            yield from _parts(V.sub(k), own, blocks=blocks)
    elif blocks and count:
        for k in range(count):
            yield from _parts(V.sub(k), places[k::count], blocks=blocks)
    else:
        yield V, places


def field_places(V: fem.FunctionSpace) -> list[Array]:
    """Return the places of each field among a cell's dofs. A vector is one field."""
    return [own for _, own in _parts(V, np.arange(V.element.space_dimension), blocks=False)]


def scalar_parts(V: fem.FunctionSpace) -> Iterator[tuple[Any, Array]]:
    """Yield the subspaces that have no further ones, and their places among a cell's dofs."""
    return _parts(V, np.arange(V.element.space_dimension), blocks=True)


def transformations(
    V: fem.FunctionSpace, cells: Array, *, inverse: bool = False
) -> tuple[Array, Array]:
    """Return the distinct matrices T, or their inverses, and which of them each cell has."""
    size = V.element.space_dimension
    if not V.element.needs_dof_transformations:
        return np.eye(size)[None], np.zeros(cells.shape, int)
    kinds, which = np.unique(
        V.mesh.topology.get_cell_permutation_info()[cells], return_inverse=True
    )
    table = np.tile(np.eye(size), (len(kinds), 1, 1))
    # DOLFINx's T_apply crashes on a mixed element, and permutes dofs that the dofmap has
    # permuted already. So ask only the parts that need it, one at a time.
    for part, places in scalar_parts(V):
        if part.element.needs_dof_transformations and len(kinds):
            block = np.tile(np.eye(len(places)), (len(kinds), 1, 1))
            part.element.T_apply(block.reshape(-1), kinds, len(places))
            table[:, places[:, None], places] = block
    table = np.linalg.inv(table) if inverse else table
    return np.where(np.abs(table) < 1e-12, 0, table), which.reshape(cells.shape)


def orient(V: fem.FunctionSpace, cells: Array, columns: Array) -> Array:
    """Turn ``(entities, dofs, k)`` data from the reference to the mesh's orientation.

    Args:
        cells: The one or two cells of each entity.
    """
    if not V.element.needs_dof_transformations or not columns.size:
        return columns
    table, which = transformations(V, cells)
    return (table[which] @ columns.reshape(*cells.shape, table.shape[1], -1)).reshape(columns.shape)


@dataclass(frozen=True, eq=False)
class Orientation:
    """The map R from the mesh's coefficients to the portable ones, and its inverse."""

    to_portable: Operator
    from_portable: Operator

    def portable(self, value: Any) -> Any:
        """Return the assembled matrix R^-T A R^-1, or the assembled vector R^-T b."""
        return _congruent(value, self.from_portable)

    def native(self, value: Any) -> Any:
        """Undo ``portable``."""
        return _congruent(value, self.to_portable)

    def portable_rows(self, rows: sparse.csr_array) -> sparse.csr_array:
        """As ``portable``, for this rank's rows. The new pattern depends on the old one alone."""
        return _congruent_rows(rows, self.from_portable)


def _congruent_rows(rows: sparse.csr_array, change: Operator) -> sparse.csr_array:
    A, R = (from_rows(change.comm, each) for each in (rows, change.local_rows()))
    product = A.ptap(R)
    result = rows_of(product)
    for each in (product, A, R):
        each.destroy()
    return result


def _congruent(value: Any, change: Operator) -> Any:
    if not isinstance(value, Operator):
        return change(value, True)
    return Operator(value.comm, _congruent_rows(value.local_rows(), change))
