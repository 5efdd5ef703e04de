"""Enclosures in the complex plane, and the errors of Chebyshev interpolation that follow."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev

from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import constant
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.truth.pointwise.ellipses import Ellipses
from dolfinx_rb.truth.pointwise.rectangles import Rectangle, Rectangles

pytestmark = pytest.mark.serial
X, Y = ("mu", 0), ("mu", 1)
INNER = ("add", ("mul", X, Y), ("mul", constant(0.3), X))
WAVE = ("exp", ("mul", constant(2j), INNER))
UNIT = ParameterSpace(("x",), ((),), np.array([-1.0]), np.array([1.0]))
FUNCTIONS = ["exp", "ln", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan"]


def continued(expr, points):
    """The analytic continuation, by NumPy's complex functions."""
    if expr[0] in ("real", "imag"):
        f, mirrored = continued(expr[1], points), continued(expr[1], points.conj()).conj()
        return (f + mirrored) / 2 if expr[0] == "real" else (f - mirrored) / 2j
    return expression.evaluate(expr, points)


@pytest.mark.parametrize(
    "expr",
    [
        *((name, INNER) for name in [*FUNCTIONS, "erf"]),
        *(("pow", INNER, constant(p)) for p in (-3, -1, 2, 5, 0.3)),
        ("pow", X, Y),
        ("bessel_j", constant(1), INNER),
        ("real", WAVE),
        ("imag", WAVE),
    ],
    ids=lambda expr: expr[0],
)
def test_a_finite_rectangle_holds_the_continued_values(expr):
    random = np.random.default_rng(0)
    ends = np.sort(random.uniform(-1, 2, (2, 1, 400)) + random.uniform(0, 0.4, (2, 2, 400)), 1)
    heights = random.uniform(0, 0.6, (2, 1, 400)) ** 2 * np.array([[-1], [1]])
    real, imaginary = Rectangles(list(map(Rectangle, ends, heights)))(expr)
    finite = np.isfinite([real, imaginary]).all(axis=(0, 1))
    assert finite.mean() > 0.25
    for _ in range(30):
        s, t = random.beta(0.3, 0.3, (2, 2, 400))
        points = ends[:, 0] + s * (ends[:, 1] - ends[:, 0]) + 1j * (2 * t - 1) * heights[:, 1]
        values = continued(expr, points.T)
        for part, (low, high) in ((values.real, real), (values.imag, imaginary)):
            slack = 1e-12 * (1 + abs(values))
            assert ((low - slack <= part) & (part <= high + slack))[finite].all()


@pytest.mark.parametrize(
    "formula",
    [
        ("pow", ("add", constant(1), ("mul", Y, ("pow", X, constant(2)))), constant(-1)),
        ("exp", ("mul", constant(-1), Y, ("pow", ("add", X, constant(0.4)), constant(2)))),
        ("abs", ("add", Y, ("sin", X))),
        ("where", ("lt", X, Y), ("ln", ("add", X, Y)), constant(0)),
        ("real", ("exp", ("mul", constant(1j), X, Y))),
    ],
    ids=["Runge", "Gaussian", "no kink", "no jump", "wave"],
)
def test_the_interpolation_error_is_bounded_and_the_degree_is_not_wasteful(formula):
    data, x = np.array([[1.5], [4], [25]]), np.linspace(-1, 1, 2001)
    ellipses = Ellipses(formula, UNIT, [0], data)
    for row, (enough,) in enumerate(ellipses.degrees(np.full(3, 1e-8)).astype(int)):

        def f(x, y=data[row, 0]):
            return expression.evaluate(formula, np.column_stack([x, np.full(len(x), y)]))

        errors = {}
        for n in (1, enough // 3, enough):
            errors[n] = abs(chebyshev.chebval(x, chebyshev.chebinterpolate(f, n)) - f(x)).max()
            assert errors[n] <= ellipses.errors(np.array([n]), np.array([row]))[0]
        assert errors[enough] <= 1e-8 < errors[enough // 3]


@pytest.mark.parametrize(
    "formula",
    [
        ("abs", ("add", X, Y)),
        ("max", X, Y),
        ("where", ("lt", X, Y), constant(1), constant(2)),
        ("where", ("ge", X, constant(0)), X, constant(2)),  # Between two pieces of the range.
        ("where", ("le", X, constant(-1)), X, constant(2)),  # At one end alone.
        ("pow", ("add", X, Y), constant(-1)),
        ("sqrt", ("add", X, constant(1))),
        ("real", ("sqrt", ("add", X, Y))),
    ],
)
def test_a_kink_a_jump_or_a_pole_in_the_range_is_not_taken_for_smooth(formula):
    assert not Ellipses(formula, UNIT, [0], np.array([[3], [0.3]])).analytic
