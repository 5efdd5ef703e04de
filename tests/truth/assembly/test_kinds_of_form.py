"""Unusual integrals and elements, with coefficients that split and ones that are interpolated."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, Square
from ufl import dx, exp, inner

import dolfinx_rb as rb


def element(family, degree, **options):
    return basix.ufl.element(family, "triangle", degree, **options)


def on_mesh(msh, kind):
    """A ``Square`` on another mesh, without boundary conditions."""
    s = Square(2)
    s.msh, s.V, s.x, s.bcs = msh, fem.functionspace(msh, kind), ufl.SpatialCoordinate(msh), []
    s.u, s.v = ufl.TrialFunction(s.V), ufl.TestFunction(s.V)
    s.stiffness, s.mass = inner(ufl.grad(s.u), ufl.grad(s.v)), inner(s.u, s.v)
    return s


def right_half(s, name, dim):
    s.msh.topology.create_entities(dim)
    s.msh.topology.create_connectivity(dim, s.msh.topology.dim)
    found = mesh.locate_entities(s.msh, dim, lambda x: x[0] > 0.45)
    return ufl.Measure(name, s.msh, subdomain_data=mesh.meshtags(s.msh, dim, found, 1))(1)


def check_trains(s, problem, outputs=None):
    result = rb.train(problem, problem.parameter_space.sample(40), tol=1e-6, relative=True)
    assert result.converged
    size = problem.norm(problem.solve(problem.parameter_space.upper))
    assert s.check_bounds(problem, result.model, outputs) < 1e-5 * size
    return result.model


@pytest.mark.parametrize(("name", "dim"), [("dP", 0), ("dr", 1)], ids=["points", "ridges"])
def test_integrals_over_points_and_ridges(name, dim):
    s = on_mesh(mesh.create_unit_cube(WORLD, 2, 2, 2), ("Lagrange", 1))
    k, tagged, every = s.parameter("k", 0.2, 1), right_half(s, name, dim), ufl.Measure(name, s.msh)
    weight = exp(k * s.x[1])
    a = (s.stiffness + s.mass) * dx + weight * s.mass * tagged
    outputs = {"sensors": weight * s.u * tagged}
    problem = s.problem(a, inner(weight, s.v) * every, outputs=outputs, stability=1)
    check_trains(s, problem, outputs)


def test_point_springs_are_proven_stable():
    s = Square(4)
    k, points = s.parameter("k", 0.1, 10), right_half(s, "dP", 0)
    outputs = {"sensors": s.u * points}
    a = s.stiffness * dx + k * s.mass * points
    problem = s.problem(a, inner(1.0, s.v) * points, outputs=outputs)
    assert check_trains(s, problem, outputs).rigorous


def test_point_sensor_on_a_moving_mesh():
    s = Square(4)
    lift, sensor = ufl.as_matrix([[0, s.parameter("b", -0.1, 0.1)]]), s.u * right_half(s, "dP", 0)
    move = rb.RBFDeformation([(0, 0), (1, 0), (0, 1), (1, 1)], [(0.5, 1)], lift, width=0.3)
    problem = s.problem(s.stiffness * dx, outputs={"s": sensor}, deformation=move, stability=0.3)
    answer = rb.train(problem, problem.parameter_space.sample(40), tol=1e-6).model.solve([0.05])
    with problem.at([0.05]):
        true = s.integral(sensor, u=s.plain_solve([0.05]))
    assert abs(answer.outputs["s"] - true) <= answer.output_bounds["s"] < 1e-4


def test_terms_keep_the_rule_of_a_quadrature_element():
    s = Square(4)
    k = s.parameter("k", 0.1, 10)
    q = fem.Function(fem.functionspace(s.msh, basix.ufl.quadrature_element("triangle", degree=1)))
    q.interpolate(lambda x: 1 + x[0])
    assert check_trains(s, s.problem((k * q * s.stiffness + s.mass) * dx)).rigorous


ELEMENTS = {
    "edge and face, nested": basix.ufl.mixed_element(
        [basix.ufl.mixed_element([element("RT", 1), element("DG", 0)]), element("N1curl", 2)]
    ),
    "enriched": basix.ufl.enriched_element([element("Lagrange", 1), element("Bubble", 3)]),
    "symmetric tensor": element("DG", 0, shape=(2, 2), symmetry=True),
    "real": basix.ufl.real_element("triangle", (2,)),
    "quadrature": basix.ufl.quadrature_element("triangle", degree=2),
    "face, on a surface": element("RT", 1),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_interpolated_operator(name):
    if "surface" in name:
        cube = mesh.create_unit_cube(WORLD, 2, 2, 2)
        cube.topology.create_connectivity(2, 3)
        msh = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    else:
        msh = mesh.create_unit_square(WORLD, 3, 3)
    s = on_mesh(msh, ELEMENTS[name])
    weight = exp(s.parameter("k", 0, 1) * s.x[0])
    ones = ufl.as_tensor(np.ones(s.v.ufl_shape).tolist()) if s.v.ufl_shape else 1.0
    L = inner(ones, s.v) * dx
    check_trains(s, s.problem(weight * s.mass * dx, L, inner_product=s.mass * dx, stability=1))


@pytest.mark.parametrize(
    ("kind", "square"),
    [
        (ELEMENTS["real"], 2),
        (ELEMENTS["quadrature"], 1),
        (basix.ufl.mixed_element([ELEMENTS["quadrature"], element("Lagrange", 1)]), 2),
    ],
    ids=["real", "quadrature", "mixed"],
)
def test_h1_product_of_fields_without_gradients(kind, square):
    s = on_mesh(mesh.create_unit_square(WORLD, 3, 3), kind)
    ones = fem.Function(s.V)
    ones.x.array[:] = 1
    problem = s.problem(s.parameter("k", 1, 2) * s.mass * dx, ufl.ZeroBaseForm((s.v,)))
    assert problem.norm(ones) ** 2 == pytest.approx(square)
