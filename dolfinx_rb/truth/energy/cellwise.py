"""Numbers on the owned cells of the parent mesh, taken from any of the meshes or given to one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_rb._support import Array
from dolfinx_rb.truth.assembly.blocks import pieces_of
from dolfinx_rb.truth.assembly.forms import ParametrisedForms


def _held(forms: ParametrisedForms, msh: mesh.Mesh) -> tuple[Array, Array]:
    """Return the pairs of an owned cell of the parent and a cell of a mesh that it holds."""
    topology = forms.mesh.topology
    cells = forms.meshes.placement(msh).cells[: topology.index_map(topology.dim).size_local]
    return np.nonzero(cells >= 0)[0], cells[cells >= 0]


def _add_up(vector: la.Vector) -> None:
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()


def integrals(
    forms: ParametrisedForms, terms: Sequence[tuple[int, Any, ufl.Measure]], columns: int
) -> Array:
    """Return ``(cells, columns)`` integrals over each cell and its facets. Collective.

    Args:
        terms: Each is a column, an integrand and its measure.
    """
    topology = forms.mesh.topology
    result = np.zeros((topology.index_map(topology.dim).size_local, columns))
    for domain in dict.fromkeys(measure.ufl_domain() for *_, measure in terms):
        msh = forms.meshes.of(domain)
        W = fem.functionspace(msh, ("DG", 0, (columns,)))
        w, sums, form = ufl.conj(ufl.TestFunction(W)), fem.Function(W).x, ufl.Form([])
        for column, integrand, measure in terms:
            if measure.ufl_domain() == domain:
                between = measure.integral_type() == "interior_facet"
                form += integrand * (ufl.avg(w[column]) if between else w[column]) * measure
        for piece in pieces_of(form):
            fem.assemble_vector(sums.array, forms.compile.single(piece))
        _add_up(sums)
        hosts, cells = _held(forms, msh)
        np.add.at(result, hosts, sums.array.real.reshape(-1, columns)[W.dofmap.list[cells, 0]])
    return result


def function(forms: ParametrisedForms, msh: mesh.Mesh, values: Array) -> fem.Function:
    """Return a function on a mesh. A facet gets the mean of its cells' values. Collective."""
    W = fem.functionspace(msh, ("DG", 0))
    (hosts, cells), mean, counts = _held(forms, msh), fem.Function(W), fem.Function(W)
    for each, summands in ((mean, values[hosts]), (counts, 1)):
        np.add.at(each.x.array, W.dofmap.list[cells, 0], summands)
        _add_up(each.x)
    mean.x.array[:] /= np.maximum(counts.x.array.real, 1)
    return mean
