"""A few numbers that tell one discrete problem from another, on any partition."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_rb._support import Array, hashing
from dolfinx_rb._support.collective import total
from dolfinx_rb.online.sampling import edge_heavy
from dolfinx_rb.truth import forms
from dolfinx_rb.truth.algebra import Operator
from dolfinx_rb.truth.discretisation import Discretisation

SOLUTION = ("space", "mesh", "parameters", "boundary conditions", "deformation", "form a", "form L")
EVERYTHING = (*SOLUTION, "outputs", "inner product")
_POINTS = 4
_TOLERANCE = 1e-9


def fingerprint(fe: Discretisation, X: Operator) -> dict[str, Any]:
    """Return, for each aspect, an exact label and random projections of its data.

    Files hold these, so the recipe is part of their format.
    """
    dofs, msh, space = fe.dofs, fe.V.mesh, fe.space
    left, right = dofs.noise(stream=8), dofs.noise(stream=9)

    def project(values: Array, weights: Array = left) -> list[float]:
        product = weights @ values
        sums = total(fe.comm, np.array([product.real, product.imag, np.vdot(values, values).real]))
        return [float(sums[0]), float(sums[1]), float(np.sqrt(sums[2]))]

    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    nodes = msh.geometry.dofmaps[0][cells]
    labels = dofs.cell_labels[cells]
    node_weights = hashing.uniform(labels, 3 * nodes.shape[1], 0, stream=10).ravel() - 0.5
    probes: dict[str, list[list[float]]] = {aspect: [] for aspect in EVERYTHING}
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
    exact = {
        "space": f"{dofs.size} dofs, {fe.V.element.space_dimension} per cell",
        "parameters": repr([space.labels, space.lower.tolist(), space.upper.tolist()]),
        "outputs": repr(sorted(fe.outputs)),
    }
    aspects = {name: {"label": exact.get(name, ""), "probes": probes[name]} for name in EVERYTHING}
    return {"dofs": dofs.size, **aspects}


def data_checksum(fe: Discretisation, others: list[Any]) -> int:
    """Digest what the forms and other UFL objects read on this rank, to notice any change."""
    arrays = [fe.V.mesh.geometry.x, fe.boundary_values(fe.space.lower)]
    for each in [*filter(None, fe.sources), *others]:
        arrays += [c.value for c in extract_constants(each) if c not in fe.binding.slots]
        arrays += [f.x.array for f in extract_coefficients(each)]
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum


def difference(ours: dict[str, Any], theirs: dict[str, Any], aspects: Iterable[str]) -> str | None:
    """Name the first aspect in which two fingerprints differ."""
    for aspect in aspects:
        mine, other = ours[aspect], theirs[aspect]
        if mine["label"] != other["label"]:
            hint = "mesh or function space" if aspect == "space" else aspect
            return f"a different {hint} ({other['label']}; here {mine['label']})"
        x, y = (np.reshape(side["probes"], (-1, 3)) for side in (mine, other))
        if x.shape != y.shape or (np.abs(x - y) > _TOLERANCE * x[:, 2:]).any():
            return f"different {aspect}" if aspect.endswith("s") else f"a different {aspect}"
    return None
