"""Problems unlike the demos, from a single unknown to Maxwell's equations."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import WORLD, Square
from ufl import avg, curl, div, dS, ds, dx, grad, inner, jump

import dolfinx_rb as rb


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [2, 4, 2000])
def test_rod_with_ranks_that_own_no_unknown(cells):
    msh = mesh.create_unit_interval(WORLD, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    k, g = (fem.Constant(msh, default_scalar_type(1)) for _ in range(2))
    ends = [fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1)]
    problem = rb.Problem(
        ufl.conditional(x < 0.5, k, 1) * inner(grad(u), grad(v)) * dx,
        ufl.ZeroBaseForm((v,)),
        bcs=[fem.dirichletbc(default_scalar_type(0), ends[0], V), fem.dirichletbc(g, ends[1], V)],
        parameters=[rb.Parameter("k", k, 0.1, 10), rb.Parameter("g", g, 1, 2)],
        outputs={"mean": u * dx},
    )
    result = rb.train(problem, problem.parameter_space.sample(50), tol=1e-6)
    answer = result.model.solve([3, 2])  # The temperature in the middle is g / (1 + k).
    assert result.converged
    assert abs(answer.outputs["mean"] - 0.75) <= answer.output_bounds["mean"] < 1e-6


def interior_penalty():
    s = Square(4, ("DG", 1))
    k, n, s.bcs = s.parameter("k", 0.1, 10), ufl.FacetNormal(s.msh), []
    u, v = s.u, s.v
    facets = 40 * inner(jump(u), jump(v)) - inner(avg(grad(u)), jump(v, n))
    facets -= inner(jump(u, n), avg(grad(v)))
    X = s.stiffness * dx + facets * dS + s.mass * ds
    return s, s.problem(X + k * s.x[0] * s.mass * dx, inner_product=X)


def maxwell():
    s = Square(4, ("N1curl", 1))
    k, rotation = s.parameter("k", 0.5, 1.4), inner(curl(s.u), curl(s.v))
    L = inner(ufl.as_vector([s.x[1], 1]), s.v) * dx
    return s, s.problem((rotation - k**2 * s.mass) * dx, L, inner_product=(rotation + s.mass) * dx)


def physical_units():
    s = Square(4)
    E, c = s.parameter("E", 5e10, 3e11), s.parameter("c", 0, 1e12)
    return s, s.problem((E * s.stiffness + c * s.x[0] * s.mass) * dx, inner(1e-3, s.v) * dx)


def fixed_component_and_energy_norm():
    s = Square(4)
    k = s.parameter("k", [1, -3], [1, -0.5], (2,))
    k.value = [1, -1]
    a = (k[0] * s.stiffness - k[1] * s.x[1] * s.mass) * dx
    problem = s.problem(a, inner_product=a)
    s.X = (s.stiffness + s.x[1] * s.mass) * dx
    return s, problem


@pytest.mark.parametrize(
    "build", [interior_penalty, maxwell, physical_units, fixed_component_and_energy_norm]
)
def test_rigorous_bounds(build):
    s, problem = build()
    result = rb.train(problem, problem.parameter_space.sample(300), tol=1e-7, relative=True)
    assert result.converged
    assert result.model.rigorous
    for size in (1, result.model.size):
        s.check_bounds(problem, result.model.truncate(size))


@pytest.mark.three_ranks
@pytest.mark.parametrize("sketch", [False, True])
def test_submesh_on_two_partitions(sketch):
    def build(comm):
        s = Square(8, ("Lagrange", 2), comm, part=lambda x: x[0] < 0.51)
        k = s.parameter("k", 0, 1)
        a = ufl.exp(k * s.x[1]) * s.stiffness * dx(degree=4)
        return s, s.problem(a, stability=0.5, mdeim=rb.MDEIM(sketch=sketch))

    (_, source), (s, target) = build(WORLD), build(MPI.COMM_SELF)
    result = rb.train(source, source.parameter_space.sample(50), tol=1e-5)
    assert s.check_bounds(target, result.model) < 1e-5


def test_surface_of_a_cube():
    cube = mesh.create_unit_cube(WORLD, 3, 3, 3)
    cube.topology.create_connectivity(2, 3)
    surface = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    V = fem.functionspace(surface, ("Lagrange", 1))
    u, v, z = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(surface)[2]
    k = fem.Constant(surface, default_scalar_type(1))
    a, L = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx, inner(z, v) * dx
    problem = rb.Problem(a, L, parameters=[rb.Parameter("k", k, 1, 9)], outputs={"s": u * dx})
    answer = rb.train(problem, problem.parameter_space.sample(50), tol=1e-6).model.solve([4])
    assert abs(answer.outputs["s"] - 3 / 4) <= answer.output_bounds["s"] < 1e-5  # k ∫u = ∫z


def test_stokes_with_galerkin_is_told_why_it_stalls():
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    s = Square(3, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)]))
    (u, p), (v, q), U = ufl.split(s.u), ufl.split(s.v), s.V.sub(0).collapse()[0]
    s.bcs = [fem.dirichletbc(fem.Function(U), s.dofs(0, 0, (s.V.sub(0), U)), s.V.sub(0))]
    a = s.parameter("viscosity", 0.5, 2) * inner(grad(u), grad(v)) * dx
    a -= (inner(p, div(v)) + inner(div(u), q)) * dx
    X = (inner(grad(u), grad(v)) + inner(p, q)) * dx
    problem = s.problem(a, inner(s.x[1], v[0]) * dx, inner_product=X, stability=0.01)
    result = rb.train(problem, problem.parameter_space.sample(50), tol=1e-6, projection="galerkin")
    assert not result.converged
    assert 'saddle-point problems; use projection="least-squares"' in result.reason
