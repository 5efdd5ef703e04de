"""Evaluate UFL expressions of position, functions and parameters at the nodes of a mesh.

Whatever an expression reads from the mesh is tabulated once. The expression is then a formula
of the parameters and of the table's columns, which NumPy evaluates on any rank.
"""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import classes as node

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine import verbatim
from dolfinx_rb.truth.algebra.operator import real_if_possible
from dolfinx_rb.truth.assembly.parameters import Binding
from dolfinx_rb.truth.geometry.nodes import Nodes
from dolfinx_rb.truth.shapes.facets import Places

_CHUNK_ENTRIES = 1 << 20
_ROUND_OFF = 1e-13


def _fields(e: Any) -> list[Any]:
    """Return the parts of a lowered expression that vary over the mesh, in a fixed order."""
    if isinstance(e, node.Grad | node.Coefficient | node.GeometricQuantity):
        return [e]
    return list(dict.fromkeys(each for operand in e.ufl_operands for each in _fields(operand)))


def _on_reals(expr: Expr) -> Expr:
    """Leave real numbers real in a complex build, where x² of a negative x would not be."""
    if expr[0] in ("mu", "const"):
        return expr
    return _on_reals(expr[1]) if expr[0] == "c_complex" else (expr[0], *map(_on_reals, expr[1:]))


def evaluate(formulas: list[Expr], mus: Array, table: Array) -> Array:
    """Return the ``(points, rows, formulas)`` values for a table's rows; NaN where not real."""
    result = np.empty((len(mus), len(table), len(formulas)))
    step = max(1, _CHUNK_ENTRIES // max(1, len(table) * (mus.shape[1] + table.shape[1])))
    for start in range(0, len(mus), step):
        block = mus[start : start + step]
        variables = np.hstack([np.repeat(block, len(table), 0), np.tile(table, (len(block), 1))])
        for k, formula in enumerate(formulas):
            values = expression.evaluate(formula, variables).reshape(len(block), len(table))
            real = np.abs(values.imag) <= _ROUND_OFF * np.abs(values.real)
            result[start : start + step, :, k] = np.where(real, values.real, np.nan)
    return result


class Sites:
    """What a lowered expression reads at some nodes. Collective.

    A *site* is an owned node with one set of values. A node has several if a function jumps there.
    Neither the sites nor their order depend on how the mesh is shared out.

    Attributes:
        nodes: The node of each site.
        table: The values at each site.
        mean: Takes values at the sites to their means at the owned nodes, or to zero at the others.
    """

    def __init__(self, lowered: Any, nodes: Nodes, places: Places, binding: Binding) -> None:
        self._slots: dict[Any, Array] = dict(binding.slots)
        self._stand_ins = {}
        columns, start = [np.zeros((len(places.cells), 0))], binding.space.dim
        for field in _fields(lowered):
            size = math.prod(field.ufl_shape)
            columns.append(self._tabulate(field, nodes, places).reshape(len(places.cells), size))
            self._stand_ins[field] = symbol = ufl.Constant(nodes.mesh, field.ufl_shape)
            self._slots[symbol] = np.arange(start, start + size).reshape(field.ufl_shape)
            start += size
        table = real_if_possible(nodes.comm, np.hstack(columns))
        owned, table = nodes.to_owners(places.nodes(nodes), table)

        # Sort by node and by value, and merge equal rows.
        order = np.lexsort([*table.T, owned])
        owned, table = owned[order], table[order]
        new = np.ones(len(owned), bool)
        new[1:] = (owned[1:] != owned[:-1]) | (table[1:] != table[:-1]).any(axis=1)
        self.nodes, self.table = owned[new], table[new]
        shares = np.diff(np.flatnonzero(new), append=len(new)) / np.bincount(owned)[self.nodes]
        entries = (shares, (self.nodes, np.arange(len(shares))))
        self.mean = sparse.csr_array(entries, (nodes.owned, len(shares)))

    @staticmethod
    def _tabulate(field: Any, nodes: Nodes, places: Places) -> Array:
        if isinstance(field, node.SpatialCoordinate):
            return nodes.x[places.nodes(nodes)]
        if isinstance(field, node.FacetNormal):
            return places.normals(nodes)
        cells, rows = np.unique(places.cells, return_inverse=True)
        compiled = fem.Expression(field, nodes.element.points, comm=nodes.comm)
        return compiled.eval(nodes.mesh, cells)[rows, places.positions]

    def formulas(self, e: Any) -> list[Expr]:
        """Return the entries of a lowered expression of the same fields, for ``evaluate``."""
        e = ufl.replace(backend.lowered(e), self._stand_ins)
        entries: list[verbatim.Entry] = [(e, index, {}) for index in np.ndindex(e.ufl_shape)]
        return [_on_reals(verbatim.translate(entry, self._slots)[0]) for entry in entries]
