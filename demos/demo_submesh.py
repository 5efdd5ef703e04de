"""The heat that a cold plate takes from a wall, as a Lagrange multiplier on a submesh.

    mpirun -n 2 python demos/demo_submesh.py

A steel slab has an insert of another metal. Hot gas heats its top, and a cold plate holds its
bottom edge Γ at a given temperature. With T the temperature above the coolant's,

    -div(k grad T) = 0,    k dT/dn = h (T_gas - T) on the top,    T = 0 on Γ.

We want the heat flux q = -k dT/dn through Γ. A Dirichlet condition would hide it, so the condition
becomes an equation of its own, and q becomes an unknown that lives on Γ alone:

    int k grad T · grad v dx + int_top h T v ds + int_Γ q v ds = int_top h T_gas v ds,
    int_Γ T w ds = 0.

These are two blocks on two meshes, written as for DOLFINx's LinearProblem. The matrix is a saddle
point, whose unknowns are in K and in W/m². The energy norm weighs them so that the units drop out.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

import dolfinx_rb as rb

WIDTH, HEIGHT = 0.04, 0.02  # m
STEEL, GAS = 45.0, 600.0  # W / (m K), K
BOTTOM, TOP = 1, 2


def slab(comm: MPI.Comm, cells: int = 16) -> rb.Problem:
    """Return the problem, with this many cells over the height; a multiple of 4."""
    msh = mesh.create_rectangle(comm, [(0, 0), (WIDTH, HEIGHT)], (2 * cells, cells))
    bottom = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] / HEIGHT, 0))
    top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] / HEIGHT, 1))
    facets, tags = np.append(bottom, top), np.repeat([BOTTOM, TOP], [len(bottom), len(top)])
    order = np.argsort(facets)
    edges = mesh.meshtags(msh, 1, facets[order], tags[order].astype(np.int32))
    dx, ds = ufl.Measure("dx", msh), ufl.Measure("ds", msh, subdomain_data=edges)

    # The flux lives on a mesh of the bottom facets. The map tells which facet each of its cells is.
    edge, edge_to_slab, *_ = mesh.create_submesh(msh, 1, bottom)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("Lagrange", 1)) for m in (msh, edge)))
    (T, q), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    insert, h = (fem.Constant(msh, default_scalar_type(1)) for _ in range(2))
    x = ufl.SpatialCoordinate(msh)
    left = ufl.conditional(ufl.lt(x[0], WIDTH / 2), 1.0, 0.0)
    inside = left * ufl.conditional(ufl.gt(x[1], HEIGHT / 4), 1.0, 0.0)
    k = STEEL * (1 - inside) + insert * inside

    # Terms that join the two meshes are integrated over facets of the slab.
    a = k * inner(grad(T), grad(v)) * dx + h * inner(T, v) * ds(TOP)
    a += (inner(q, v) + inner(T, w)) * ds(BOTTOM)
    return rb.Problem(
        a,
        h * inner(GAS, v) * ds(TOP),
        entity_maps=[edge_to_slab],
        parameters=[rb.Parameter("insert", insert, 20, 200), rb.Parameter("h", h, 500, 3000)],
        outputs={"heat": q * ds(BOTTOM), "heat on the left": left * q * ds(BOTTOM)},
        inner_product="energy",
    )


def main(folder: Path = Path("results"), cells: int = 16) -> tuple[rb.Problem, rb.Result]:
    """Train, check against the truth, and draw."""
    problem = slab(MPI.COMM_WORLD, cells)
    space = problem.parameter_space
    result = rb.train(problem, space.sample(1000), tol=1e-4, relative=True)
    model = result.model
    analysis = rb.error_analysis(problem, model, space.sample(20, seed=1), sizes=[model.size])

    point = {"insert": 200, "h": 2000}
    answer = model.solve(point)
    temperature, flux = problem.reconstruct(model, point)  # A function for each block.
    figure = rb.plot.field([temperature, flux], label=["temperature (K)", "flux (W/m²)"])
    if MPI.COMM_WORLD.rank == 0:
        print(result, model, analysis, "", sep="\n\n")
        for name, value in answer.outputs.items():
            print(f"{name}: {value:.1f} ± {answer.output_bounds[name]:.1g} W/m")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "submesh.png")
    return problem, result


if __name__ == "__main__":
    main()
