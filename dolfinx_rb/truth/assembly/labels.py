"""Numbers for cells, and for the places of dofs in them, that no partition changes."""

import functools
import itertools

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_rb._support import Array
from dolfinx_rb.truth.assembly.orientation import scalar_parts


def _input_nodes(msh: mesh.Mesh) -> Array:
    """Return for each local cell the numbers of its nodes in the input; its vertices come first."""
    return np.asarray(msh.geometry.input_global_indices)[msh.geometry.dofmaps[0]]


def cell_labels(msh: mesh.Mesh) -> Array:
    """Return for each local cell, ghosts included, its number in the mesh's input. Collective."""
    try:
        return msh.topology.original_cell_index
    except RuntimeError:  # A submesh has no input: order its cells by their nodes' numbers.
        nodes = _input_nodes(msh)
    if parts := msh.comm.gather(np.sort(nodes, axis=1)):
        labels = np.unique(np.vstack(parts), axis=0, return_inverse=True)[1].ravel()
        parts = np.split(labels, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
    return msh.comm.scatter(parts)


@functools.cache
def _symmetries(cell: basix.CellType) -> list[tuple[tuple[int, ...], Array]]:
    """Return the orders σ of a cell's vertices for which an affine map S has S(x_i) = x_σ(i).

    Each comes with the matrix that has S(x) = (x, 1) @ matrix.
    """
    vertices, found = basix.geometry(cell), []
    affine = np.column_stack([vertices, np.ones(len(vertices))])
    for order in itertools.permutations(range(len(vertices))):
        matrix = np.linalg.lstsq(affine, vertices[list(order)])[0].round()
        if np.array_equal(affine @ matrix, vertices[list(order)]):
            found.append((order, matrix))
    return found


def _turned_basis(V: fem.FunctionSpace, matrix: Array) -> Array:
    """Return T with φ̂_i ∘ S = Σ_j T_ij φ̂_j, for the scalar basis of the reference cell."""
    T = np.eye(V.element.space_dimension)
    for part, places in scalar_parts(V):
        element = part.ufl_element()
        if len(places) > 1 and not (part.value_shape or element.is_quadrature):
            own = element.basix_element
            points = np.column_stack([own.points, np.ones(len(own.points))]) @ matrix
            T[places[:, None], places] = (
                own.interpolation_matrix @ own.tabulate(0, points)[0, ..., 0]
            ).T
    return np.where(np.abs(T - T.round()) < 1e-10, T.round(), T)


def facet_turns(V: fem.FunctionSpace) -> tuple[Array, Array]:
    """Relate the cells of a submesh of facets to those with their vertices in the input's order.

    DOLFINx orders a facet's vertices by numbers that change with the partition.

    Returns:
        The distinct matrices T with φ = T φ̂, where φ̂ is the basis of the reordered cell; and which
        of them each local cell has.
    """
    if not V.mesh.topology.dim:
        return np.eye(V.element.space_dimension)[None], np.zeros(len(V.dofmap.list), int)
    orders, matrices = zip(*_symmetries(V.mesh.basix_cell()), strict=True)
    count = len(orders[0])
    ranks = _input_nodes(V.mesh)[:, :count].argsort(axis=1).argsort(axis=1)
    which = (ranks[:, orders] @ count ** np.arange(count)[::-1]).argmin(axis=1)
    return np.array([_turned_basis(V, matrix) for matrix in matrices]), which
