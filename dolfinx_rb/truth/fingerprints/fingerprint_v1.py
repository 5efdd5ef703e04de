"""The fingerprint of format version 1, to check its files. The recipe must never change.

It projects unscaled data, so it misses a change in entries that are small beside the others.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from dolfinx_rb._support import Array, hashing
from dolfinx_rb._support.collective import total
from dolfinx_rb.online.parameters.sampling import arcsine_points
from dolfinx_rb.online.parameters.space import spelled_constraints
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.assembly import assemble
from dolfinx_rb.truth.assembly.forms import ParametrisedForms

_POINTS = 4


def labels(forms: ParametrisedForms) -> dict[str, str]:
    """Return the aspects that are compared as text."""
    space = forms.space
    parameters = repr([space.labels, space.lower.tolist(), space.upper.tolist()])
    parameters += "".join(f", {space.labels[k]} on a log scale" for k in space.logarithmic)
    parameters += "".join(f", {each}" for each in spelled_constraints(space))
    per_cell = " + ".join(str(V.element.space_dimension) for V in forms.dofs.spaces)
    return {
        "space": f"{forms.dofs.size} dofs, {per_cell} per cell",
        "parameters": parameters,
        "outputs": repr(sorted(forms.outputs)),
    }


def weighted_nodes(forms: ParametrisedForms) -> tuple[Array, Array]:
    """Return the nodes of the owned cells, and a random weight for each of their coordinates."""
    msh = forms.mesh
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    nodes = msh.geometry.dofmaps[0][cells]
    weights = hashing.uniform(forms.dofs.cell_labels[cells], 3 * nodes.shape[1], 0, stream=10)
    return nodes, weights.ravel() - 0.5


def fingerprint(forms: ParametrisedForms, X: Operator) -> dict[str, Any]:
    """Return, for each aspect, an exact label and random projections of its data."""
    dofs, msh, space = forms.dofs, forms.mesh, forms.space
    left, right = dofs.random_vector(stream=8), dofs.random_vector(stream=9)

    def project(values: Array, weights: Array = left) -> list[float]:
        product = weights @ values
        sums = total(
            forms.comm, np.array([product.real, product.imag, np.vdot(values, values).real])
        )
        return [float(sums[0]), float(sums[1]), float(np.sqrt(sums[2]))]

    nodes, node_weights = weighted_nodes(forms)
    probes: dict[str, list[list[float]]] = defaultdict(list)
    probes["mesh"].append(project(msh.geometry.x[nodes].ravel(), node_weights))
    probes["boundary conditions"].append(project(dofs.extend(np.ones(len(dofs.free)))))
    probes["inner product"].append(project(X(right)))
    for mu in arcsine_points(space.lower, space.upper, np.arange(_POINTS), stream=11):
        probes["boundary conditions"].append(project(forms.boundary_values(mu)))
        if forms.motion:
            moves = forms.motion.moves(mu)
            probes["deformation"].append(project(moves[nodes].ravel(), node_weights))
        with forms.binding.at(mu):
            probes["form a"].append(project(assemble.operator(forms.a)(right)))
            probes["form L"].append(
                project(0 * left if forms.L is None else assemble.vector(forms.L))
            )
            probes["outputs"] += [
                project(assemble.vector(forms.outputs[k]))
                for k in sorted(forms.outputs)
                if forms.outputs[k]
            ]
    exact = labels(forms)
    names = {*exact, *probes, "deformation"}
    return {name: {"label": exact.get(name, ""), "probes": probes[name]} for name in names}
