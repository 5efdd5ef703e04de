"""A cooling fin whose length and thickness vary, with proven bounds and no interpolation.

    python demos/demo_fin.py

The fin's temperature T above that of the air obeys

    -div(k grad T) = 0,    k dT/dn = Q / thickness at its root,    k dT/dn = -h T elsewhere.

The forms below say just that, on the fin as it really is. One mesh serves all sizes, because a
`Deformation` stretches it. The library sees that this map is affine, and works out the Jacobians.
All units are SI, and heat is per metre of the fin's width.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import dolfinx_rb as rb

LENGTH, THICKNESS = 0.05, 0.003  # Of the mesh.
CONDUCTIVITY, HEAT = 200.0, 300.0  # Aluminium, in W/(m K); and Q, in W/m.
CELLS = (40, 4)
ROOT, COOLED = 1, 2
DESIGN = {"length": 0.04, "thickness": 0.004, "h": 120.0}


def fin(comm: MPI.Comm) -> rb.Problem:
    """Return the problem, with the root's mean temperature as its output."""
    msh = mesh.create_rectangle(comm, [[0, 0], [LENGTH, THICKNESS]], CELLS)
    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    at_root = np.isclose(mesh.compute_midpoints(msh, 1, facets)[:, 0], 0)
    tags = mesh.meshtags(msh, 1, facets, np.where(at_root, ROOT, COOLED).astype(np.int32))
    ds = ufl.Measure("ds", msh, subdomain_data=tags)

    length, thickness, h = (fem.Constant(msh, default_scalar_type(1)) for _ in range(3))
    x = ufl.SpatialCoordinate(msh)  # In a displacement, this is the position on the unmoved mesh.
    stretch = ufl.as_vector([(length / LENGTH - 1) * x[0], (thickness / THICKNESS - 1) * x[1]])

    V = fem.functionspace(msh, ("Lagrange", 2))
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return rb.Problem(
        CONDUCTIVITY * inner(grad(T), grad(v)) * dx + h * inner(T, v) * ds(COOLED),
        inner(HEAT / thickness, v) * ds(ROOT),
        parameters=[
            rb.Parameter("length", length, 0.02, 0.1),
            rb.Parameter("thickness", thickness, 0.001, 0.005),
            rb.Parameter("h", h, 20, 200),
        ],
        deformation=rb.Deformation(stretch),
        outputs={"root": T / thickness * ds(ROOT)},
        inner_product="energy",
    )


def thin_fin(length: float, thickness: float, h: float) -> float:
    """Return the root's temperature by the textbook formula, which ignores that T varies across."""
    m = np.sqrt(2 * h / (CONDUCTIVITY * thickness))
    tip, tanh = h / (m * CONDUCTIVITY), np.tanh(m * length)
    return HEAT / (CONDUCTIVITY * thickness * m) * (1 + tip * tanh) / (tip + tanh)


def main(folder: Path) -> rb.Result:
    """Train, ask for one design, and draw it."""
    problem = fin(MPI.COMM_WORLD)
    designs = problem.parameter_space.sample(10_000)
    result = rb.train(problem, designs, tol=1e-4, relative=True, rigorous=True)
    answer = result.model.solve(DESIGN)

    temperature = problem.reconstruct(result.model, DESIGN)
    with problem.at(DESIGN):  # Inside this block the mesh has the design's size.
        figure = rb.plot.field(temperature, label="K above air")
    if MPI.COMM_WORLD.rank == 0:
        root, bound = answer.outputs["root"], answer.output_bounds["root"]
        print(result, result.model, sep="\n\n")
        print(f"\nAt {DESIGN} the root is {root:.4f} ± {bound:.0e} K above the air.")
        print(f"The formula for a thin fin gives {thin_fin(**DESIGN):.4f} K.")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "fin.png")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a model of a fin of any size.")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    main(parser.parse_args().output)
