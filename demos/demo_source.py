"""A Gaussian heat source that moves over a plate.

    mpirun -n 2 python demos/demo_source.py

    -laplace(u) = exp(-|x - centre|^2 / 2 s^2),    u = 0 on the boundary.

The load is no finite sum of fixed forms, so it is interpolated. With rigorous=True, the error of
that interpolation is proven for every position of the source, and is part of each bound.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import dolfinx_rb as rb

SPREAD = 0.15


def plate(comm: MPI.Comm, cells: int = 24) -> rb.Problem:
    """Return the problem on the unit square."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    centre = fem.Constant(msh, np.array([0.5, 0.5], dtype=default_scalar_type))
    offset = ufl.SpatialCoordinate(msh) - centre
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return rb.Problem(
        inner(grad(u), grad(v)) * dx,
        inner(ufl.exp(-ufl.dot(offset, offset) / (2 * SPREAD**2)), v) * dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), edge, V)],
        parameters=[rb.Parameter("centre", centre, 0.3, 0.7)],
        outputs={"mean": u * dx},
    )


def main() -> rb.Result:
    """Train and check."""
    problem = plate(MPI.COMM_WORLD)
    training_set = problem.parameter_space.sample(10_000)
    result = rb.train(problem, training_set, tol=1e-4, relative=True, rigorous=True)
    analysis = rb.error_analysis(problem, result.model, problem.parameter_space.sample(30, seed=1))
    if MPI.COMM_WORLD.rank == 0:
        print(result, result.model, analysis, sep="\n\n")
    return result


if __name__ == "__main__":
    main()
