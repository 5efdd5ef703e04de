"""The transient thermal block: a query against pyMOR's, and training on a million points.

python benchmarks/transient.py [query] [training] [--quick]
"""

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import dolfinx_rb as rb


def thermal_block(comm: MPI.Comm, cells: int = 18) -> rb.TransientProblem:
    """Heat the block of demo_thermal.py from zero, in 100 backward Euler steps to t = 1."""
    msh = mesh.create_unit_square(comm, cells, cells)
    owned = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    column, row, _ = (3 * mesh.compute_midpoints(msh, 2, owned)).astype(np.int32).T
    base = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0)))
    dx = Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, owned, column + 3 * row))
    ds = Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, base, 1))
    V = fem.functionspace(msh, ("Lagrange", 1))
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    u, v = TrialFunction(V), TestFunction(V)
    k = fem.Constant(msh, np.ones(9, dtype=default_scalar_type))
    return rb.TransientProblem(
        inner(u, v) * dx,
        sum(k[i] * inner(grad(u), grad(v)) * dx(i) for i in range(9)),
        inner(1.0, v) * ds(1),
        times=np.linspace(0, 1, 101),
        bcs=[fem.dirichletbc(default_scalar_type(0), top, V)],
        parameters=[rb.Parameter("k", k, 0.1, 10.0)],
        outputs={"base": u * ds(1)},
        inner_product=inner(grad(u), grad(v)) * dx,
    )
