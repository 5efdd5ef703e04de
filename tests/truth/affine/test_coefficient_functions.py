"""Coefficient functions agree with DOLFINx on the whole box, and intervals enclose them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMPLEX, Square
from ufl import acos, asin, conditional, ds, dx, imag, inner, ln, real, sqrt

import dolfinx_rb as rb
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import constant
from dolfinx_rb.truth.affine import intervals, symbolic
from dolfinx_rb.truth.affine.splitting import Splitter
from dolfinx_rb.truth.assembly.parameters import Binding

SLIVER = 1e-9
# Functions of k in [-2, 4]², and of a fixed constant c = 9.
FUNCTIONS = {
    "zero but in a corner": lambda k, c: conditional(real(k[0] + k[1]) > 8 - SLIVER, k[0], 0),
    "equal but in a sliver": lambda k, c: ufl.min_value(real(k[0]), 4 - SLIVER) - k[0],
    "tie in a quotient": lambda k, c: conditional(real((k[0] + 3) / (k[1] + 3)) >= 1, 2, 1),
    "root of a square": lambda k, c: sqrt(k[0] ** 2) + (k[0] * k[1]) ** 3,
    "guarded root": lambda k, c: conditional(real(k[0]) > 1, sqrt(k[0] - 1), k[1]),
    "clipped root": lambda k, c: ufl.max_value(real(sqrt(k[0])), 0.5),
    "clipped power": lambda k, c: ufl.min_value(3, real((-2.0) ** k[0])),
}
COMPLEX_FUNCTIONS = {
    "root below the cut": lambda k, c: sqrt(9 - k[0] ** 2),
    "root above the cut": lambda k, c: sqrt(c - k[0] ** 2),
    "root in a sliver": lambda k, c: sqrt(4 - SLIVER - k[0]),
    "root of a product": lambda k, c: sqrt(k[0] * k[1]) - sqrt(k[0]) * sqrt(k[1]),
    "root of a quotient": lambda k, c: sqrt(c / (k[0] - 0.1)),
    "logarithm in a sliver": lambda k, c: ln(k[0] + 2 - SLIVER),
    "powers": lambda k, c: k[0] ** 1.5 + (k[0] - 0.1) ** k[1] + (k[1] + 3) ** 1j,
    "inverse sine": lambda k, c: asin(k[0]) + asin(k[1] / (4 - SLIVER)),
    "inverse cosine": lambda k, c: acos(-k[0]) * ufl.conj(acos(k[1])),
    "imaginary in a corner": lambda k, c: conditional(real(k[0] * k[1]) > 16 - SLIVER, 1j, k[0]),
    "imaginary part": lambda k, c: imag(sqrt(k[0] + k[1] + 4 - SLIVER)),
}


@pytest.fixture(scope="module")
def tabulated():
    """Map each name to the values of its split and to those of DOLFINx, on a grid."""
    functions = FUNCTIONS | (COMPLEX_FUNCTIONS if COMPLEX else {})
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    k = fem.Constant(msh, np.ones(2, default_scalar_type))
    c = fem.Constant(msh, default_scalar_type(9))
    binding = Binding([rb.Parameter("k", k, -2, 4)])
    axis = [-2, *np.random.default_rng(0).uniform(-2, 4, 24), 4]
    mus = np.array([(first, second) for first in axis for second in axis])
    values = [function(k, c) for function in functions.values()]
    v = ufl.TestFunction(fem.functionspace(msh, ("DG", 0, (len(values),))))
    form, true = fem.form(inner(ufl.as_vector(values), v) * dx), []
    for k.value in mus:
        true.append(fem.assemble_vector(form).array.copy())
    table = {}
    for name, value, expected in zip(functions, values, np.transpose(true), strict=True):
        terms = Splitter(binding)._visit(value, (), {})
        assert symbolic.is_uniform(terms)
        thetas = np.array([expression.evaluate(key.theta, mus) for key in terms])
        assert thetas.dtype == float
        table[name] = np.array(list(terms.values())) @ thetas, expected
    return table


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:Couldn't map")  # UFL tries to evaluate each exponent.
@pytest.mark.parametrize(
    "name",
    [*FUNCTIONS, *(pytest.param(k, marks=pytest.mark.complex_only) for k in COMPLEX_FUNCTIONS)],
)
def test_values_equal_those_of_dolfinx(tabulated, name):
    found, expected = tabulated[name]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.complex_only
def test_duct_mode_past_cut_off():
    s = Square(10)
    walls = np.union1d(s.dofs(1, 0), s.dofs(1, 1))
    s.bcs, k = [fem.dirichletbc(fem.Function(s.V), walls)], s.parameter("k", 1, 3.19)
    a = (s.stiffness - k**2 * (1 - 0.3j) * s.mass) * dx
    L = inner(s.x[0], s.v) * dx + inner(sqrt(np.pi**2 - k**2), s.v) * ds
    problem = s.problem(a, L, outputs={"s": s.u * dx})
    model = rb.train(problem, problem.parameter_space.sample(100), tol=1e-6).model
    answer, true = model.solve([3.18]), s.integral(s.u * dx, u=s.plain_solve([3.18]))
    assert model.rigorous
    assert true == pytest.approx(-0.269 - 0.120j, abs=1e-3)
    assert abs(answer.outputs["s"] - true) <= answer.output_bounds["s"] < 1e-3


def test_coefficients_that_differ_in_a_sliver_only():
    s = Square(4)
    k = s.parameter("k", 1, 2)
    sliver = abs(real(k) - 1.4321) < SLIVER
    a = (k * s.stiffness + conditional(sliver, 50, k) * s.mass) * dx
    problem = s.problem(a, inner(1 + conditional(sliver, s.x[0], 0), s.v) * dx)
    model = rb.reduce(problem, [[1.0], [2.0]])
    error = s.distance(s.plain_solve([1.4321]), problem.reconstruct(model, [1.4321]))
    assert model.rigorous
    assert 1e-3 < error <= model.solve([1.4321]).error_bound < np.inf


@pytest.mark.parametrize(
    ("field", "reach"),
    [("position", 0.5), ("position", 100), ("scaled position", 3000), ("function", 3000)],
)
def test_power_far_from_the_origin(field, reach):
    s, middle = Square(4), 5000.5
    k, temperature = s.parameter("k", middle - reach, middle + reach), fem.Function(s.V)
    s.msh.geometry.x[:, 0] += 5000
    temperature.interpolate(lambda x: x[0])
    f = {"position": s.x[0], "scaled position": s.constant(1) * s.x[0], "function": temperature}
    problem = s.problem(s.stiffness * dx, inner((f[field] - k) ** 4, s.v) * dx)
    model = rb.reduce(problem, [[middle]])
    true = s.plain_solve([middle])
    error = s.distance(true, problem.reconstruct(model, [middle]))
    assert model.rigorous
    assert error <= model.solve([middle]).error_bound < 1e-7 * problem.norm(true)


@pytest.mark.parametrize("origin", [0, 3, 12, 196])
def test_sixth_power_keeps_its_digits_at_any_distance(origin):
    s, middle = Square(4), origin + 0.5
    k = s.parameter("k", origin, origin + 1)
    s.msh.geometry.x[:, 0] += origin
    problem = s.problem(s.stiffness * dx, inner((s.x[0] - k) ** 6, s.v) * dx)
    model, true = rb.reduce(problem, [[middle]]), s.plain_solve([middle])
    error = s.distance(true, problem.reconstruct(model, [middle]))
    assert error <= model.solve([middle]).error_bound < 1e-9 * problem.norm(true)


UNARY = ["sqrt", "exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"]
UNARY += ["erf", "abs", "real"]


def random_expression(rng, depth):
    if not depth:
        number = constant(rng.choice([-2, -0.5, 0, 1, np.pi, 1e11, 1e-18]))
        return number if rng.random() < 0.3 else ("mu", int(rng.integers(2)))
    x, y, z = (random_expression(rng, int(rng.integers(depth))) for _ in range(3))
    choices = [
        (str(rng.choice(UNARY)), x),
        (str(rng.choice(["add", "mul", "min", "max", "pow", "atan2"])), x, y),
        (str(rng.choice(["add", "mul"])), x, y, z),
        ("pow", x, constant(rng.choice([-3, -2, -1, -0.5, 0.5, 2, 3, 4]))),
        ("where", ("lt", x, y), y, z),
    ]
    return choices[rng.choice(5, p=[0.35, 0.3, 0.1, 0.2, 0.05])]


@pytest.mark.serial
def test_intervals_enclose_point_values():
    rng, finite, boxes = np.random.default_rng(0), 0, 16
    for _ in range(1500):
        expr = random_expression(rng, 4)
        ends = rng.normal(size=(2, boxes, 2)) * 10.0 ** rng.integers(-3, 3, (boxes, 2))
        ends[1, :4] = ends[0, :4] * (1 + 1e-6)
        ends[:, -4:] = rng.integers(-2, 3, (2, 4, 2))
        lower, upper = np.sort(ends, axis=0)
        shares = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]], rng.random((11, 2))])
        mus = np.clip(lower + shares[:, None] * (upper - lower), lower, upper)
        values = expression.evaluate(expr, mus.reshape(-1, 2)).reshape(-1, boxes)
        low, high = intervals.enclose(expr, lower, upper)
        # A query refuses a coefficient that is not finite.
        assert not (((values < low) | (values > high)) & np.isfinite(values)).any(), expr
        finite += np.isfinite([low, high]).all(axis=0).sum()
    assert finite > 0.6 * 1500 * boxes


K = ("mu", 0)


@pytest.mark.parametrize(
    ("expr", "verdicts"),
    [
        (("add", K, constant(-1)), {True}),
        (("add", ("mul", K, K), ("mul", constant(-3), K), constant(2.26)), {True}),
        (("add", K, constant(-1 - 1e-15)), {False}),
        (("add", ("abs", ("add", K, constant(-1.4321))), constant(-1e-12)), {False, None}),
        (("max", ("sqrt", ("add", K, constant(-1.5))), constant(-1)), {False}),
    ],
)
def test_sign_is_proven_on_the_whole_range_or_not_at_all(expr, verdicts):
    assert intervals.stays_within(expr, np.array([1.0]), np.array([2.0]), 0.0) in verdicts
