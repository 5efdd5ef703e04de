"""What a map with gradient F does to the vectors, functions and sizes of a cell.

Matrices are NumPy arrays of scalar UFL expressions, so that entries that are 0 drop out. Inverses
are written as cofactors over det F, which lets a factor det F cancel later.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
import ufl
from ufl import classes as node
from ufl import pullback

from dolfinx_rb._support import Array
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD

# For each of a value's last axes, whether it is mapped by F / det F or else by F⁻ᵀ.
_CONTRAVARIANT_AXES = {
    pullback.ContravariantPiola: (True,),
    pullback.CovariantPiola: (False,),
    pullback.DoubleContravariantPiola: (True, True),
    pullback.DoubleCovariantPiola: (False, False),
    pullback.CovariantContravariantPiola: (False, True),
}


class NoPullbackError(Exception):
    """An integrand cannot be written on the undeformed mesh. The message names the obstacle."""


def entries(tensor: Any) -> Array:
    """Return the scalar entries of a UFL tensor."""
    array = np.empty(tensor.ufl_shape, dtype=object)
    for index in np.ndindex(array.shape):
        array[index] = tensor[index] if index else tensor
    return array


def tensor_of(array: Array) -> Any:
    """Return the UFL tensor with these entries."""
    return ufl.as_tensor(array.tolist()) if array.ndim else ufl.as_ufl(array.item())


def divided(array: Array, divisor: Any) -> Array:
    """Divide each entry by a scalar."""
    return np.asarray(np.frompyfunc(lambda entry: entry / divisor, 1, 1)(array), dtype=object)


def squared_length(vector: Array) -> Any:
    """Return Σ v_i²."""
    return ufl.as_ufl(sum(entry**2 for entry in vector))


def _determinant(matrix: Array) -> Any:
    if not matrix.size:
        return ufl.as_ufl(1)
    return sum(matrix[0, j] * _cofactor(matrix, 0, j) for j in range(len(matrix)))


def _cofactor(matrix: Array, i: int, j: int) -> Any:
    return (-1) ** (i + j) * _determinant(np.delete(np.delete(matrix, i, 0), j, 1))


class CellMap:
    """The map x ↦ x + displacement, as one cell sees it.

    Attributes:
        F: Its gradient.
        cofactors: det F × F⁻ᵀ.
        det: det F.
    """

    def __init__(self, F: Any) -> None:
        self.F = np.frompyfunc(backend.lowered, 1, 1)(entries(F))
        self.cofactors = np.empty_like(self.F)
        for i, j in np.ndindex(self.F.shape):
            self.cofactors[i, j] = _cofactor(self.F, i, j)
        self.det = _determinant(self.F)

    @property
    def is_translation(self) -> bool:
        """Whether F is literally the identity."""
        return all(
            isinstance(entry, node.ScalarValue | node.Zero) and complex(entry) == (i == j)
            for (i, j), entry in np.ndenumerate(self.F)
        )

    def times_inverse(self, rows: Array) -> Array:
        """Return rows × F⁻¹. This takes a gradient on the undeformed cell to the moved one."""
        return divided(rows @ self.cofactors.T, self.det)

    def value(self, element: Any, value: Array) -> Array:
        """Return a function's value on the moved cell, from that with the same dofs before."""
        kind = element.pullback
        if kind.is_identity:
            return value
        if isinstance(kind, pullback.MixedPullback):
            return self._mixed_value(element, value)
        if isinstance(kind, pullback.SymmetricPullback):
            return self.value(element.sub_elements[0], value)
        if isinstance(kind, pullback.L2Piola):
            return divided(value, self.det)
        if type(kind) not in _CONTRAVARIANT_AXES:
            raise NoPullbackError(f"an element that is mapped by {kind!r}")
        for axis, contravariant in enumerate(reversed(_CONTRAVARIANT_AXES[type(kind)]), 1):
            matrix = self.F if contravariant else self.cofactors
            mapped = value.swapaxes(-axis, -1) @ matrix.T
            value = divided(mapped, self.det).swapaxes(-axis, -1)
        return value

    def _mixed_value(self, element: Any, value: Array) -> Array:
        parts, start = [], 0
        for sub in element.sub_elements:
            shape = _value_shape(sub)
            stop = start + math.prod(shape)
            parts.append(self.value(sub, value[start:stop].reshape(shape)).ravel())
            start = stop
        return np.concatenate(parts)

    def squared_edges(self, jacobian: Any) -> list[Any]:
        """Return the squared edge lengths of a moved simplex, from its undeformed Jacobian.

        In a tetrahedron, edges k and 5 - k are opposite.
        """
        columns = list(entries(jacobian).T)
        edges = columns + [b - a for a, b in itertools.combinations(columns, 2)]
        return [squared_length(self.F @ edge) for edge in edges]

    def extreme_edge(self, jacobian: Any, *, longest: bool) -> Any:
        """Return the length of a moved simplex's longest or shortest edge."""
        squares = [ufl.real(x) if COMPLEX_BUILD else x for x in self.squared_edges(jacobian)]
        return ufl.sqrt(functools.reduce(ufl.max_value if longest else ufl.min_value, squares))

    def circumradius(self, domain: ufl.Mesh) -> Any:
        """Return the circumradius of a moved simplex."""
        volume = self.det * ufl.CellVolume(domain)
        squares = self.squared_edges(ufl.Jacobian(domain))
        if len(squares) == 1:
            return volume / 2
        if len(squares) == 3:
            return ufl.sqrt(math.prod(squares)) / (4 * volume)
        # 6 V R is the area of the triangle whose sides are the products of opposite edges.
        a, b, c = (ufl.sqrt(squares[k] * squares[5 - k]) for k in range(3))
        return ufl.sqrt((a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)) / (24 * volume)


def _value_shape(element: Any) -> tuple[int, ...]:
    """Return the shape of an element's values, on a cell that has the dimension of space."""
    if isinstance(element.pullback, pullback.MixedPullback) or element.is_mixed:
        return (sum(math.prod(_value_shape(sub)) for sub in element.sub_elements),)
    return tuple(element.reference_value_shape)
