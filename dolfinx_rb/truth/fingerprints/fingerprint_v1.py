"""The fingerprint of format version 1, to check its files. The recipe must never change.

It projects unscaled data, so it misses a change in entries that are small beside the others.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from dolfinx_rb._support import Array, hashing
from dolfinx_rb._support.collective import total
from dolfinx_rb.online.parameters.sampling import edge_heavy
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.assembly import forms
from dolfinx_rb.truth.assembly.parametrised import Discretisation

_POINTS = 4


def labels(fe: Discretisation) -> dict[str, str]:
    """Return the aspects that are compared as text."""
    space = fe.space
    return {
        "space": f"{fe.dofs.size} dofs, {fe.V.element.space_dimension} per cell",
        "parameters": repr([space.labels, space.lower.tolist(), space.upper.tolist()]),
        "outputs": repr(sorted(fe.outputs)),
    }


def weighted_nodes(fe: Discretisation) -> tuple[Array, Array]:
    """Return the nodes of the owned cells, and a random weight for each of their coordinates."""
    msh = fe.V.mesh
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    nodes = msh.geometry.dofmaps[0][cells]
    weights = hashing.uniform(fe.dofs.cell_labels[cells], 3 * nodes.shape[1], 0, stream=10)
    return nodes, weights.ravel() - 0.5


def fingerprint(fe: Discretisation, X: Operator) -> dict[str, Any]:
    """Return, for each aspect, an exact label and random projections of its data."""
    dofs, msh, space = fe.dofs, fe.V.mesh, fe.space
    left, right = dofs.noise(stream=8), dofs.noise(stream=9)

    def project(values: Array, weights: Array = left) -> list[float]:
        product = weights @ values
        sums = total(fe.comm, np.array([product.real, product.imag, np.vdot(values, values).real]))
        return [float(sums[0]), float(sums[1]), float(np.sqrt(sums[2]))]

    nodes, node_weights = weighted_nodes(fe)
    probes: dict[str, list[list[float]]] = defaultdict(list)
    probes["mesh"].append(project(msh.geometry.x[nodes].ravel(), node_weights))
    probes["boundary conditions"].append(project(dofs.extend(np.ones(len(dofs.free)))))
    probes["inner product"].append(project(X(right)))
    for mu in edge_heavy(space.lower, space.upper, np.arange(_POINTS), stream=11):
        probes["boundary conditions"].append(project(fe.boundary_values(mu)))
        if fe.motion:
            moves = fe.motion.basis @ fe.motion.displacements(mu[None])[0]
            probes["deformation"].append(project(moves[nodes].ravel(), node_weights))
        with fe.binding.at(mu):
            probes["form a"].append(project(Operator(forms.matrix(fe.a))(right)))
            probes["form L"].append(project(0 * left if fe.L is None else forms.vector(fe.L)))
            probes["outputs"] += [project(forms.vector(fe.outputs[k])) for k in sorted(fe.outputs)]
    exact = labels(fe)
    names = {*exact, *probes, "deformation"}
    return {name: {"label": exact.get(name, ""), "probes": probes[name]} for name in names}
