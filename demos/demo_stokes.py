"""Stokes flow through a microchannel of varying shape, with proven bounds.

    python demos/demo_stokes.py

The velocity u and the pressure p of a slow flow obey

    -div(η grad u) + grad p = 0,    div u = 0.

The fluid enters on the left with a parabolic profile, sticks to the walls, and leaves freely on the
right. The channel's height varies, and its middle third carries it sideways by an offset.

This is a saddle-point problem, so the library projects it by least squares. There are no
supremizers to set up. All units are SI, and flow rate and power are per metre of depth.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_rb as rb

LENGTH, HEIGHT = 1.2e-3, 2e-4  # Of the mesh.
FLOW_RATE = 1e-7  # m²/s
CELLS = (36, 6)
DESIGN = {"height": 2.4e-4, "offset": 3e-4, "viscosity": 1e-3}


def channel(comm: MPI.Comm) -> rb.Problem:
    """Return the problem, with the inlet's pressure and the dissipated power as its outputs."""
    msh = mesh.create_rectangle(comm, [[0, 0], [LENGTH, HEIGHT]], CELLS)
    inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0] / LENGTH, 0))
    walls = mesh.locate_entities_boundary(
        msh, 1, lambda x: np.isclose(abs(x[1] / HEIGHT - 0.5), 0.5)
    )
    on_inlet = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, np.sort(inlet), 1))(1)

    # The ramp rises from 0 to 1 over the middle third. The map is affine on each third.
    height, offset, viscosity = (fem.Constant(msh, default_scalar_type(1)) for _ in range(3))
    ramp = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    ramp.interpolate(lambda x: np.clip(3 * x[0] / LENGTH - 1, 0, 1))
    y = ufl.SpatialCoordinate(msh)[1]
    displacement = ufl.as_vector([0, (height / HEIGHT - 1) * y + offset * ramp])

    # Taylor-Hood elements. In the forms and the boundary values, y is on the deformed channel.
    velocities, pressures = (
        element("Lagrange", "triangle", 2, shape=(2,)),
        element("Lagrange", "triangle", 1),
    )
    W = fem.functionspace(msh, mixed_element([velocities, pressures]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    profile = ufl.as_vector([6 * FLOW_RATE * y * (height - y) / height**3, 0])
    return rb.Problem(
        (viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx,
        ufl.ZeroBaseForm((ufl.TestFunction(W),)),
        bcs=[rb.dirichletbc(profile, inlet, W.sub(0)), rb.dirichletbc([0, 0], walls, W.sub(0))],
        parameters=[
            rb.Parameter("height", height, 1.5e-4, 3e-4),
            rb.Parameter("offset", offset, 0, 3e-4),
            rb.Parameter("viscosity", viscosity, 1e-3, 1e-2, scale="log"),
        ],
        deformation=rb.Deformation(displacement),
        outputs={
            "pressure": p / height * on_inlet,
            "power": viscosity * inner(grad(u), grad(u)) * dx,
        },
        inner_product="energy",  # This weighs metres per second against pascals.
    )


def poiseuille(height: float, viscosity: float) -> float:
    """Return the pressure that drives the flow through a straight channel."""
    return 12 * viscosity * FLOW_RATE * LENGTH / height**3


def main(folder: Path) -> tuple[rb.Problem, rb.Result]:
    """Train, ask for one design, and draw it."""
    problem = channel(MPI.COMM_WORLD)
    result = rb.train(problem, problem.parameter_space.sample(2000), tol=1e-3, relative=True)
    answer = result.model.solve(DESIGN)

    velocity = problem.reconstruct(result.model, DESIGN).sub(0).collapse()
    with problem.at(DESIGN):  # Inside this block the mesh has the design's shape.
        figure = rb.plot.field(velocity, label="speed (m/s)")
    if MPI.COMM_WORLD.rank == 0:
        print(result, result.model, f"At {DESIGN}:", sep="\n\n")
        for name, unit in (("pressure", "Pa"), ("power", "W/m")):
            print(f"{name} = {answer.outputs[name]:.5g} ± {answer.output_bounds[name]:.0e} {unit}")
        straight = poiseuille(DESIGN["height"], DESIGN["viscosity"])
        print(f"A straight channel would need {straight:.5g} Pa.")
        folder.mkdir(parents=True, exist_ok=True)
        figure.axes[0].ticklabel_format(scilimits=(-3, -3))
        figure.savefig(folder / "stokes.png")
    return problem, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a model of a channel of varying shape.")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    main(parser.parse_args().output)
