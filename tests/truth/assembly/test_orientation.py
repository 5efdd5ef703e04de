"""Files of elements with edge and face dofs, whose orientation changes with the partition."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD
from ufl import dx, inner

import dolfinx_rb as rb

CASES = [
    pytest.param(("N1curl", 2, "tetrahedron", "plain"), marks=pytest.mark.three_ranks),
    ("RT", 2, "quadrilateral", "plain"),
    ("N1curl", 1, "hexahedron", "plain"),
    ("RT", 2, "triangle", "mixed MDEIM"),
]


def build(comm, family, degree, cell, kind):
    """Return the problem, and a function that gives the L² error of a field at a point."""
    shape = getattr(mesh.CellType, cell)
    if mesh.cell_dim(shape) == 2:
        msh = mesh.create_unit_square(comm, 4, 3, shape)
    else:
        msh = mesh.create_unit_cube(comm, 3, 2, 1 if cell == "tetrahedron" else 2, shape)
    element = basix.ufl.element(family, cell, degree)
    if "mixed" in kind:
        element = basix.ufl.mixed_element([basix.ufl.element("Lagrange", cell, 1), element])
    V, x = fem.functionspace(msh, element), ufl.SpatialCoordinate(msh)
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, default_scalar_type(1))
    weight = ufl.exp(k * x[0]) if "MDEIM" in kind else k * x[0]
    count, measure = u.ufl_shape[0], dx(degree=2 * degree + 1)
    source = ufl.as_vector([1 + x[(i + 1) % len(x)] ** 2 for i in range(count)])
    X, L = inner(u, v) * measure, inner(source, v) * measure
    a = X + weight * inner(u, v) * measure
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    side = mesh.locate_entities_boundary(msh, msh.topology.dim - 1, lambda x: np.isclose(x[1], 0))
    options = {"petsc_options": MUMPS, "petsc_options_prefix": "plain_"}
    g = LinearProblem(X, L, **options).solve()
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, msh.topology.dim - 1, side))]

    def error(field, mu):
        k.value = mu
        e = LinearProblem(a, L, bcs=bcs, **options).solve()
        e.x.array[:] -= field.x.array
        return abs(comm.allreduce(fem.assemble_scalar(fem.form(inner(e, e) * measure)))) ** 0.5

    parameters = [rb.Parameter("k", k, 0.2, 0.8)]
    return rb.Problem(a, L, parameters=parameters, bcs=bcs, inner_product=X, stability=1.0), error


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(map(str, case)))
def test_files_move_between_partitions(folder, case):
    sides = [build(WORLD, *case), build(MPI.COMM_SELF, *case)]
    options = {"training_set": np.linspace([0.2], [0.8], 20), "tol": 1e-6, "comm": WORLD}
    for number, ((source, _), (target, error)) in enumerate([sides, sides[::-1]]):
        path, run = folder / f"{number}.rb", folder / f"{number}.run"
        first = rb.train(source, max_size=3, checkpoint=run, **options)
        if WORLD.rank == 0:
            first.model.save(path)
        WORLD.Barrier()
        resumed = rb.train(target, max_size=3, checkpoint=run, **options)
        assert resumed.history == []
        for model in (rb.load(path, problem=target), resumed.model):
            answer = model.solve([0.45])
            assert answer.error_bound == pytest.approx(first.model.solve([0.45]).error_bound, 0.05)
            assert error(target.reconstruct(model, [0.45]), 0.45) <= answer.error_bound
            assert answer.error_bound < 1e-3 * answer.norm
