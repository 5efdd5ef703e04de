"""Flow along a duct whose top wall bulges, with a proven bound on the flow rate.

    mpirun -n 2 python demos/demo_wall.py

Water is pushed along a straight microchannel by a pressure gradient G. In the cross-section, its
velocity w solves

    -viscosity laplace(w) = G,    w = 0 on the walls,

and the flow rate is Q = int w dx. The top wall is a soft membrane, which bulges and leans. Only
that wall's motion is given; the mesh inside follows. Such a motion has no exact affine split, so
the forms are interpolated, and rigorous=True proves the error of that for every shape.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import dolfinx_rb as rb

WIDTH, HEIGHT = 200e-6, 100e-6  # m
VISCOSITY, GRADIENT = 1e-3, 1e5  # Pa s, Pa / m


def duct(comm: MPI.Comm, cells: int = 16) -> rb.Problem:
    """Return the problem, with this many cells over the height."""
    msh = mesh.create_rectangle(comm, [(0, 0), (WIDTH, HEIGHT)], (2 * cells, cells))
    V = fem.functionspace(msh, ("Lagrange", 1))
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    no_slip = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, walls), V)

    # How the top wall moves, in terms of the undeformed position. Its two ends stay.
    bulge, lean = (fem.Constant(msh, default_scalar_type(0)) for _ in range(2))
    angle = np.pi * ufl.SpatialCoordinate(msh)[0] / WIDTH
    lift = bulge * ufl.sin(angle) + lean * ufl.sin(2 * angle)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1] / HEIGHT, 1))

    # The forms are written on the physical domain, as if it did not move.
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return rb.Problem(
        VISCOSITY * inner(grad(w), grad(v)) * dx,
        inner(GRADIENT, v) * dx,
        bcs=[no_slip],
        parameters=[
            rb.Parameter("bulge", bulge, -20e-6, 30e-6),
            rb.Parameter("lean", lean, -8e-6, 8e-6),
        ],
        deformation=rb.Deformation(ufl.as_vector([0, lift]), on=top),
        outputs={"flow": w * dx},
        inner_product="energy",
    )


def main(folder: Path = Path("results"), cells: int = 16) -> tuple[rb.Problem, rb.Result]:
    """Train, check against the truth, and draw."""
    problem = duct(MPI.COMM_WORLD, cells)
    space = problem.parameter_space
    result = rb.train(problem, space.sample(2000), tol=1e-3, relative=True, rigorous=True)
    model = result.model
    analysis = rb.error_analysis(problem, model, space.sample(20, seed=1), sizes=[model.size])

    shape = {"bulge": 30e-6, "lean": 8e-6}
    answer, velocity = model.solve(shape), problem.reconstruct(model, shape)
    with problem.at(shape):  # Inside, the mesh has its deformed shape.
        figure = rb.plot.field(velocity, label="velocity (m/s)")
    if MPI.COMM_WORLD.rank == 0:
        print(result, model, analysis, sep="\n\n")
        flow, bound = 1e12 * answer.outputs["flow"], 1e12 * answer.output_bounds["flow"]
        print(f"\nFlow rate at the largest bulge: {flow:.1f} ± {bound:.1g} nl/s")
        folder.mkdir(parents=True, exist_ok=True)
        figure.axes[0].ticklabel_format(scilimits=(-6, -6))
        figure.savefig(folder / "wall.png")
    return problem, result


if __name__ == "__main__":
    main()
