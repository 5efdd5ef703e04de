import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import Square
from ufl import conditional, dot, dS, ds, dx, grad, inner, real

import dolfinx_rb as rb

# The operator's terms, and the form. The components of k lie in [1, 2].
FORMS = {
    "quotients and powers": (
        2,
        lambda s, k: (s.stiffness / (k[0] + k[1]) + k[0] ** k[1] * s.mass) * dx,
    ),
    "equal coefficients merge": (
        1,
        lambda s, k: k[0] * k[1] * s.stiffness * dx + 3 * k[1] * s.mass * k[0] * ds,
    ),
    "math functions": (
        2,
        lambda s, k: (ufl.exp(ufl.sin(k[0])) * s.stiffness + abs(ufl.ln(k[1]) + 1) * s.mass) * dx,
    ),
    "whole vector": (3, lambda s, k: (3 * s.stiffness + inner(dot(k, grad(s.u)), s.v)) * dx),
    "inside grad": (1, lambda s, k: inner(grad(k[0] * s.u), grad(s.v * k[1])) * dx),
    "as_matrix": (
        3,
        lambda s, k: (
            inner(ufl.as_matrix([[k[0], 0.2], [0.2, 1 + k[1]]]) * grad(s.u), grad(s.v)) * dx
        ),
    ),
    "conditional on parameters": (
        1,
        lambda s, k: (
            conditional(real(k[0]) > 1.5, k[1], ufl.max_value(real(k[0]), 1.2)) * s.stiffness * dx
        ),
    ),
    "conditional between fields": (
        2,
        lambda s, k: conditional(real(k[0]) > 1.5, k[1] * (1 + s.x[0]), 2) * s.stiffness * dx,
    ),
    "conditional on position": (
        2,
        lambda s, k: conditional(s.x[0] < 0.5, k[0], k[1]) * s.stiffness * dx,
    ),
    "expanded power": (3, lambda s, k: (k[0] + s.x[0]) ** 2 * s.stiffness * dx),
    "root of a product": (1, lambda s, k: ufl.sqrt(k[0] * (1 + s.x[0])) * s.stiffness * dx),
    "shared quadrature": (
        2,
        lambda s, k: (k[0] * ufl.exp(3 * s.x[0]) + k[1] * s.x[1] ** 5) * s.stiffness * dx,
    ),
    "interior facets": (
        2,
        lambda s, k: s.stiffness * dx + k[0] * inner(ufl.jump(grad(s.u)), ufl.jump(grad(s.v))) * dS,
    ),
}
COMPLEX_FORMS = {
    "imaginary term": (2, lambda s, k: (k[0] * s.stiffness + 1j * k[1] * s.mass) * dx),
    "complex function": (2, lambda s, k: s.stiffness / (k[0] + 0.5j * k[1]) * dx),
    "conjugated": (2, lambda s, k: inner(grad(s.u), (k[0] + 1j * k[1]) * grad(s.v)) * dx),
    "root of a negative": (3, lambda s, k: (s.stiffness + ufl.sqrt(k[0] - 1.5) * s.mass) * dx),
}


def check_reproduces(s, problem, terms=None):
    """A model from snapshots must give them back, which it can only with the right operator."""
    mus = np.asarray(problem.parameter_space.sample(3))
    model = rb.reduce(problem, mus)
    assert terms is None or len(model._evaluator.system.matrices) == terms
    assert model.rigorous
    for mu in mus:
        assert s.distance(s.plain_solve(mu), problem.reconstruct(model, mu)) < 1e-10
    s.check_bounds(problem, model.truncate(1))


@pytest.mark.parametrize(
    "name", [*FORMS, *(pytest.param(k, marks=pytest.mark.complex_only) for k in COMPLEX_FORMS)]
)
def test_scalar_forms(name):
    s, (terms, form) = Square(4), (FORMS | COMPLEX_FORMS)[name]
    check_reproduces(s, s.problem(form(s, s.parameter("k", 1, 2, (2,)))), terms)


def test_subdomains_functions_and_outputs():
    s = Square(4, cell_type=mesh.CellType.quadrilateral)
    k, h = s.parameter("k", 1, 2, (2, 2)), s.parameter("h", 0.1, 3)
    lower = mesh.locate_entities(s.msh, 2, lambda x: x[1] < 0.51)
    part = ufl.Measure("dx", s.msh, subdomain_data=mesh.meshtags(s.msh, 2, lower, 7))
    side = ufl.Measure(
        "ds", s.msh, subdomain_data=mesh.meshtags(s.msh, 1, np.sort(s.facets(0, 1)), 3)
    )
    w = fem.Function(s.V)
    w.interpolate(lambda x: 1 + x[0] * x[1])
    a = w * s.stiffness * part + k[1, 0] * s.stiffness * part(7) + h * s.mass * side(3)
    outputs = {"flux": h * s.u * side(3), "both": (k[0, 1] * w + h) * s.u.dx(0) * dx}
    problem = s.problem(a, inner(k[0, 0] * w - h, s.v) * dx, outputs=outputs)
    check_reproduces(s, problem, 3)
    s.check_bounds(problem, rb.reduce(problem, problem.parameter_space.sample(3)), outputs)


def test_mixed_space():
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    s = Square(3, basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 2), scalar]))
    k = s.parameter("k", 0.1, 1)
    a = s.stiffness * dx + k * (inner(s.u[0], s.v[1]) - inner(s.u[1], s.v[0])) * dx
    check_reproduces(s, s.problem(a, inner(1.0, s.v[0]) * dx), 2)


def test_constants_and_mesh_are_left_alone_and_later_changes_count():
    s = Square(4)
    k, other = s.parameter("k", 1, 2), s.constant(1)
    problem = s.problem((k * s.stiffness + ufl.exp(other * k) * s.mass) * dx)
    old = rb.train(problem, problem.parameter_space.sample(20), tol=1e-6).model
    assert problem.solve([1.0]) is not problem.solve([2.0])
    assert k.value == 0.123
    other.value = 2
    check_reproduces(s, problem)
    with pytest.raises(ValueError, match="different form a"):
        problem.reconstruct(old, [1.0])
