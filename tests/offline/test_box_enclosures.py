"""Enclosures of coefficients at quadrature points, against their values on a fine grid."""

import numpy as np
import pytest

from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import constant
from dolfinx_rb.online.parameters.sampling import corners
from dolfinx_rb.online.reduced.partition import vertex_weights
from dolfinx_rb.truth.pointwise.enclosure import PointCoefficients
from dolfinx_rb.truth.pointwise.integral import Integral

pytestmark = pytest.mark.serial
A, B, C, X, Y = (("mu", k) for k in range(5))
LOWER, UPPER = np.array([-0.4, -0.3, 1.0]), np.array([0.5, 0.4, 3.0])
DATA = np.random.default_rng(0).uniform(-1, 1, (40, 1, 2))


def power(base, exponent):
    return ("pow", base, constant(exponent))


STRETCH = ("add", constant(1), ("mul", A, X), ("mul", B, Y))
SHEAR = ("add", ("mul", A, Y), ("mul", B, X))
STEP = ("lt", A, X)


def enclosed(formula, lower=LOWER, upper=UPPER, axes=(0, 1, 2)):
    integral = Integral([formula], np.ones((1, 1, 1)), np.ones((40, 1)), DATA, None, None)
    return integral, PointCoefficients(integral, 3).remainder(lower, upper, axes)


@pytest.mark.parametrize(
    ("formula", "slack"),
    [
        (("mul", power(SHEAR, 2), power(STRETCH, -1)), 2.5),
        (("mul", C, power(("add", C, A), -2), ("add", power(STRETCH, -1), B)), 4),
        (("mul", ("exp", C), power(STRETCH, -1)), 5),
        (("mul", ("sin", ("mul", C, A, X)), SHEAR, STRETCH), 15),
        (("exp", ("mul", constant(-9), power(("add", A, X), 2))), 6),
        (("where", ("lt", X, Y), power(STRETCH, -1), ("mul", C, C)), 2.5),
        (("where", STEP, C, power(B, 2)), 3),
        (("mul", STEP, C), 3),
        (("mul", ("abs", ("add", A, X)), ("sqrt", C)), 4),
    ],
)
@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2)])
def test_the_remainder_holds_the_formula_and_not_much_more(formula, slack, axes):
    integral, remainder = enclosed(formula, axes=axes)

    def at(mus):
        return np.array([expression.evaluate(formula, integral.variables(mu)) for mu in mus])

    t = np.array(list(np.ndindex(9, 9, 5))) / [8, 8, 4]
    interpolant = vertex_weights(t) @ at(corners(LOWER, UPPER, 8))
    errors = at(LOWER + t * (UPPER - LOWER)) - np.where(remainder.flat, 0, interpolant)
    assert (abs(errors - remainder.middle) <= remainder.radius + 1e-13).all()
    if len(axes) == 3:
        assert remainder.radius.sum() < slack * np.ptp(errors, axis=0).sum() / 2


def test_a_pole_inside_the_box_has_no_enclosure():
    radius = enclosed(power(("add", A, X), -1))[1].radius[0]
    inside = (LOWER[0] < -DATA[:, 0, 0]) & (UPPER[0] > -DATA[:, 0, 0])
    assert 0 < inside.sum() < len(inside)
    assert np.array_equal(~np.isfinite(radius), inside)
