import numpy as np
import pytest

from dolfinx_rb.online.coefficients.expression import constant, evaluate
from dolfinx_rb.truth.affine.curvature import Jets

X, Y = ("mu", 0), ("mu", 1)
INNER = ("add", ("mul", constant(0.4), X, Y), ("mul", constant(0.3), ("pow", X, constant(2))))
NAMES = ["sqrt", "exp", "ln", "erf", "abs", "real"]
NAMES += [name for f in ("sin", "cos", "tan") for name in (f, f"{f}h", f"a{f}")]
SMOOTH = [
    *((name, INNER) for name in NAMES),
    ("pow", INNER, constant(-1.5)),
    ("pow", X, Y),
    ("c_div", ("c_complex", Y), ("c_add", X, Y)),
    ("where", ("and", ("lt", X, constant(2)), ("ne", Y, constant(3))), INNER, X),
    ("max", INNER, constant(-1)),
    ("min", constant(5), INNER),
]


@pytest.mark.parametrize("expr", SMOOTH, ids=lambda expr: expr[0])
def test_jets_enclose_finite_differences_tightly(expr):
    mus, step = np.random.default_rng(0).uniform(0.3, 0.9, (50, 2)), 1e-3
    jet = Jets(mus - step, mus + step, [0, 1])(expr)
    middle = evaluate(expr, mus).real
    ups, downs = (
        np.array([evaluate(expr, mus + sign * h).real for h in step * np.eye(2)])
        for sign in (1, -1)
    )
    # By the mean value theorem, each difference is the derivative somewhere in the box.
    differences = middle, (ups - downs) / (2 * step), (ups - 2 * middle + downs) / step**2
    for (low, high), difference in zip(jet, differences, strict=True):
        assert (low - 1e-7 <= difference).all()
        assert (difference <= high + 1e-7).all()
        assert (high - low <= 0.2 * (1 + abs(difference).max())).all()


@pytest.mark.parametrize(
    ("expr", "ends"),
    [
        (("abs", X), (0, 2)),
        (("min", X, constant(1)), (-1, 1)),
        (("where", ("ge", X, constant(2)), constant(7), constant(3)), (3, 7)),
    ],
)
def test_a_kink_or_a_jump_has_a_range_but_no_curvature(expr, ends):
    jet = Jets(np.array([[-1.0]]), np.array([[2.0]]), [0])(expr)
    assert jet.value[0] <= ends[0] < ends[1] == jet.value[1]
    assert np.isnan(jet.curvature).all()


def test_nothing_is_claimed_of_a_complex_function():
    expr = ("real", ("pow", ("add", X, constant(1j)), constant(-1)))
    assert np.isnan(Jets(np.array([[1.0]]), np.array([[2.0]]), [0])(expr).value).all()
