"""A 3D cantilever with Young's modulus and Poisson's ratio as parameters.

    mpirun -n 2 python demos/demo_elasticity.py

The Lamé constants are written as any textbook does. The library finds that the form has two affine
terms, checks that both are semi-definite, and proves the bounds by min-theta. The reduced solution
is an ordinary function, so it goes straight to DOLFINx's writers.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, has_adios2, io, mesh
from ufl import div, dx, grad, inner, sym

import dolfinx_rb as rb

LENGTH, SIDE = 2.0, 0.5


def cantilever(comm: MPI.Comm, cells: int = 2) -> rb.Problem:
    """Return a beam that is clamped at one end and pulled down at the other."""
    msh = mesh.create_box(comm, [[0, 0, 0], [LENGTH, SIDE, SIDE]], [4 * cells, cells, cells])
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    tip = np.sort(mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], LENGTH)))
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, tip, 1))

    E, nu = (fem.Constant(msh, default_scalar_type(value)) for value in (100, 0.3))
    shear, lame = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * shear * sym(grad(u)) + lame * div(u) * ufl.Identity(3)
    return rb.Problem(
        inner(stress, sym(grad(v))) * dx,
        inner(ufl.as_vector([0, 0, -1.0]), v) * ds(1),
        bcs=[fem.dirichletbc(np.zeros(3, dtype=default_scalar_type), clamped, V)],
        parameters=[rb.Parameter("E", E, 50, 250), rb.Parameter("nu", nu, 0.1, 0.45)],
        # A multiple of the load: this output is compliant, and its bound is quadratic.
        outputs={"deflection": -u[2] / SIDE**2 * ds(1)},
    )


def main(folder: Path) -> rb.Result:
    """Train, check, and write one solution."""
    comm = MPI.COMM_WORLD
    problem = cantilever(comm)
    result = rb.train(problem, problem.parameter_space.sample(10_000), tol=1e-5, relative=True)
    analysis = rb.error_analysis(problem, result.model, problem.parameter_space.sample(10, seed=1))
    steel = {"E": 210, "nu": 0.3}
    if comm.rank == 0:
        print(result, result.model, analysis, result.model.solve(steel), sep="\n\n")

    folder.mkdir(parents=True, exist_ok=True)
    displacement = problem.reconstruct(result.model, steel)
    if has_adios2:
        with io.VTXWriter(comm, folder / "cantilever.bp", [displacement]) as writer:
            writer.write(0.0)
    msh = problem.function_space.mesh  # XDMF takes functions of the mesh's own degree.
    at_vertices = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (3,))), name="u")
    at_vertices.interpolate(displacement)
    with io.XDMFFile(comm, folder / "cantilever.xdmf", "w") as file:
        file.write_mesh(msh)
        file.write_function(at_vertices)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train and check a cantilever.")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    main(parser.parse_args().output)
