"""Problems with several unknown fields."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym, tr

from catalogue.case import Case


def mixed_poisson(comm: MPI.Comm, n: int) -> Case:
    """Flux and potential in Raviart-Thomas and piecewise constant elements, as nested lists."""
    msh = mesh.create_unit_square(comm, 12 * n, 12 * n)
    spaces = [fem.functionspace(msh, each) for each in (("RT", 1), ("DG", 0))]
    (flux, u), (w, v) = (map(kind, spaces) for kind in (ufl.TrialFunction, ufl.TestFunction))
    case, x = Case(msh, unknown=(flux, u)), ufl.SpatialCoordinate(msh)
    lens = case.parameter("lens", 0.1, 10, scale="log")
    resistance = ufl.conditional(ufl.real(x[0]) > 0.5, 1 / lens, 1)
    case.a = [
        [resistance * inner(flux, w) * dx, inner(u, div(w)) * dx],
        [inner(div(flux), v) * dx, None],
    ]
    source = case.parameter("source", 0, 20) * ufl.exp(
        -50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
    )
    case.L = [ufl.ZeroBaseForm((w,)), -inner(source, v) * dx]
    outwards = (2 * x[1] - 1) * case.parameter("leak", 0.5, 2) * ufl.sin(5 * x[0])
    case.fix(
        ufl.as_vector([0, outwards]),
        case.boundary(lambda x: np.isclose(abs(x[1] - 0.5), 0.5)),
        spaces[0],
    )
    case.outputs = {"mean": lambda fields: fields[1] * dx}
    case.options = {"inner_product": "energy"}
    return case


def stokes(comm: MPI.Comm, n: int) -> Case:
    """A cavity with two fluids and a sliding lid. The pressure is known up to a constant."""
    msh = mesh.create_unit_square(comm, 8 * n, 8 * n)
    V, Q = fem.functionspace(msh, ("Lagrange", 2, (2,))), fem.functionspace(msh, ("Lagrange", 1))
    (u, p), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    case, x = Case(msh, unknown=(u, p)), ufl.SpatialCoordinate(msh)
    below = case.parameter("below", 0.1, 10, scale="log")
    viscosity = ufl.conditional(ufl.real(x[1]) < 0.5, below, 1)
    case.a = [
        [viscosity * inner(grad(u), grad(v)) * dx, -inner(p, div(v)) * dx],
        [-inner(div(u), q) * dx, None],
    ]
    case.L = [inner(case.parameter("buoyancy", 0, 20) * x[0], v[1]) * dx, ufl.ZeroBaseForm((q,))]
    sliding = case.parameter("speed", 0.5, 2) * 4 * x[0] * (1 - x[0]) * x[1]
    case.fix(None, case.boundary(), V)
    case.fix(ufl.as_vector([sliding, 0]), case.boundary(lambda x: np.isclose(x[1], 1)), V)
    case.outputs = {
        "dissipation": lambda fields: viscosity * inner(grad(fields[0]), grad(fields[0])) * dx
    }
    constant = [fem.Function(V), fem.Function(Q)]
    constant[1].x.array[:] = 1

    def remove_mean(solution: Any) -> None:
        solution[1].x.array[:] -= comm.allreduce(fem.assemble_scalar(fem.form(solution[1] * dx)))

    case.options = {"nullspace": [constant], "inner_product": "energy"}
    case.plain_options, case.adjust = {"mat_mumps_icntl_24": 1}, remove_mean
    return case


def hybrid(comm: MPI.Comm, n: int) -> Case:
    """Diffusion and decay by the hybridised discontinuous Galerkin method, on a facet submesh."""
    msh = mesh.create_unit_square(comm, 8 * n, 8 * n)
    msh.topology.create_connectivity(1, 2)
    edges = msh.topology.index_map(1)
    skeleton, to_mesh = mesh.create_submesh(
        msh, 1, np.arange(edges.size_local + edges.num_ghosts, dtype=np.int32)
    )[:2]
    spaces = [fem.functionspace(each, ("DG", 2)) for each in (msh, skeleton)]
    W = ufl.MixedFunctionSpace(*spaces)
    (u, trace_u), (v, trace_v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    cells = np.arange(msh.topology.index_map(2).size_local)
    sides = np.column_stack([np.repeat(cells, 3), np.tile(np.arange(3), len(cells))]).astype(
        np.int32
    )
    around = ufl.Measure("ds", msh, subdomain_data=[(1, sides.ravel())])(1)
    case, within = Case(msh, unknown=(u, trace_u)), ufl.dx(msh)
    x, normal, size = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    k, decay = case.parameter("k", 0.1, 10, scale="log"), case.parameter("decay", 0, 100)
    gap_u, gap_v = u - trace_u, v - trace_v
    coupling = 64 / size * inner(gap_u, gap_v) - inner(gap_u, ufl.dot(grad(v), normal))
    coupling -= inner(ufl.dot(grad(u), normal), gap_v)
    a = (k * inner(grad(u), grad(v)) + decay * inner(u, v)) * within + k * coupling * around
    case.a = ufl.extract_blocks(a)
    case.L = [inner(x[0] * ufl.sin(np.pi * x[1]), v) * within, ufl.ZeroBaseForm((trace_v,))]
    case.fix(None, to_mesh.sub_topology_to_topology(case.boundary(), inverse=True), spaces[1])
    case.outputs = {"mean": lambda fields: fields[0] * within}
    case.options = {"entity_maps": [to_mesh]}
    return case


def stress_and_displacement(comm: MPI.Comm, n: int) -> Case:
    """Cook's membrane with the stress as a second unknown, which the demo condenses away."""
    msh = mesh.create_unit_square(comm, 6 * n, 6 * n)
    s, t = msh.geometry.x[:, :2].T.copy()
    msh.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)])
    stresses = element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    V = fem.functionspace(
        msh, mixed_element([stresses, element("Lagrange", "triangle", 2, shape=(2,))])
    )
    case = Case(msh, unknown=ufl.TrialFunction(V))
    (stress, u), (tau, v) = ufl.split(case.unknown), ufl.TestFunctions(V)
    young, ratio = case.parameter("E", 0.5, 2), case.parameter("nu", 0.1, 0.45)
    hooke = (1 - ratio) * sym(grad(u)) + ratio * tr(grad(u)) * ufl.Identity(2)
    case.a = (inner(stress - young / (1 - ratio**2) * hooke, tau) + inner(stress, grad(v))) * dx
    free_end = ufl.conditional(ufl.real(ufl.SpatialCoordinate(msh)[0]) > 47.99, 1 / 16, 0)
    case.L = inner(free_end, v[1]) * ufl.ds
    case.fix(None, case.boundary(lambda x: np.isclose(x[0], 0)), V.sub(1))
    case.outputs = {"lift": lambda w: free_end * ufl.split(w)[1][1] * ufl.ds}
    case.options = {"inner_product": "energy"}
    return case
