"""Convection and diffusion in a channel, with the inflow value as a parameter.

    mpirun -n 2 python demos/demo_convection.py

    -D laplace(u) + b . grad(u) = 0,    u = inflow on the left,    u = 0 on the lower wall.

The velocity is b = (1, drift), and the drift changes sign, so min-theta does not apply, and
coercivity is proven on boxes. The inflow's constant goes straight into `dirichletbc`. The output is
not compliant; `dual=True` corrects it, and its bound becomes a product of two residuals.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, dx, grad, inner

import dolfinx_rb as rb


def channel(comm: MPI.Comm, cells: int = 24) -> rb.Problem:
    """Return the problem on the unit square."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) & (x[1] > 1e-9))
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    right = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1)))
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, right, 1))

    D, drift, inflow, zero = (fem.Constant(msh, default_scalar_type(x)) for x in (1, 0, 1, 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b = ufl.as_vector([1, drift])
    return rb.Problem(
        (D * inner(grad(u), grad(v)) + inner(dot(b, grad(u)), v)) * dx,
        inner(zero, v) * dx,
        bcs=[fem.dirichletbc(inflow, left, V), fem.dirichletbc(zero, wall, V)],
        parameters=[
            rb.Parameter("D", D, 0.05, 1),
            rb.Parameter("drift", drift, -0.1, 0.5),
            rb.Parameter("inflow", inflow, 0.5, 2),
        ],
        outputs={"outflow": u * ds(1)},
    )


def main() -> rb.Result:
    """Train to a tolerance on the output, and check."""
    problem = channel(MPI.COMM_WORLD)
    training_set = problem.parameter_space.sample(20_000)
    result = rb.train(problem, training_set, tol=1e-7, output="outflow", dual=True)
    analysis = rb.error_analysis(problem, result.model, problem.parameter_space.sample(30, seed=1))
    if MPI.COMM_WORLD.rank == 0:
        print(result, result.model, analysis, sep="\n\n")
    return result


if __name__ == "__main__":
    main()
