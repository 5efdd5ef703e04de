"""Stability bounds of operators that are stable only thanks to a constraint."""

import numpy as np
import pytest
import ufl
from helpers import WORLD, Square
from ufl import dx, inner

import dolfinx_rb as rb
from dolfinx_rb.online.parameters.probes import Probes

pytestmark = pytest.mark.filterwarnings("error")
QUICK = {"jit_options": {"cffi_extra_compile_args": ["-O0"]}}


def proven(s, problem, method, sharpness=0.1):
    """Train, and compare with dense eigenvalues up to the constraints' boundary."""
    space = problem.parameter_space
    model = rb.train(problem, space.sample(100), tol=1e-3).model
    assert model.rigorous
    assert method in model.info["stability"]
    assert "no bound" not in model.info["stability"]
    assert "singular" not in model.info["stability"]
    assert np.isfinite(model.solve(Probes(space).survey(4000)).error_bound).all()
    s.check_bounds(problem, model, points=2)
    for mu in Probes(space).survey(24) if WORLD.size == 1 else []:
        true = s.dense_constants(mu)[0]
        assert sharpness * true <= model.stability_bound(mu) <= true
    return model


def strips(s, count):
    return [ufl.conditional(abs(count * s.x[0] - k - 0.5) < 0.5, 1, 0) for k in range(count)]


@pytest.mark.parametrize("law", [lambda rest: rest, ufl.sqrt, lambda rest: 1 / rest])
def test_the_remaining_fraction_is_positive_for_min_theta(law):
    s = Square()
    f = s.parameter("f", 0.05, 0.9, (2,))
    k = sum(x * y for x, y in zip(strips(s, 3), (f[0], f[1], law(1 - f[0] - f[1])), strict=True))
    problem = s.problem(k * s.stiffness * dx, constraints=[f[0] + f[1] <= 0.9], **QUICK)
    proven(s, problem, "MinTheta", sharpness=0.02)


def test_a_margin_of_zero_leaves_only_the_boundary_without_a_bound():
    s = Square()
    f = s.parameter("f", 0.05, 0.9, (2,))
    k = sum(x * y for x, y in zip(strips(s, 3), (f[0], f[1], 1 - f[0] - f[1]), strict=True))
    problem = s.problem(k * s.stiffness * dx, constraints=[f[0] + f[1] <= 1], **QUICK)
    model = rb.train(problem, problem.parameter_space.sample(100, method="grid"), tol=1e-2).model
    assert model.rigorous
    assert model.solve([0.5, 0.4999]).error_bound < np.inf == model.solve([0.5, 0.5]).error_bound


@pytest.mark.parametrize(("count", "law"), [(2, ufl.sqrt), (6, lambda rest: rest)])
def test_a_constrained_sum_is_a_coordinate_of_the_boxes(count, law):
    s = Square()
    f, b = s.parameter("f", 0, 1, (count,)), s.parameter("b", -0.1, 0.1)
    total = sum(f[k] for k in range(count))
    a = (law(1 - total) * s.stiffness + (b + f[0]) * s.mass) * dx
    proven(s, s.problem(a, constraints=[total <= 0.9], **QUICK), "coercivity")


@pytest.mark.slow
def test_boxes_follow_a_curved_boundary():
    s = Square()
    k, c = s.parameter("k", 0.1, 2), s.parameter("c", -1.5, 1.5)
    a = inner(ufl.as_matrix([[1, c], [c, k]]) * ufl.grad(s.u), ufl.grad(s.v)) * dx
    proven(s, s.problem(a, constraints=[c**2 <= 0.7 * k], **QUICK), "coercivity")


@pytest.mark.serial
def test_a_constraint_keeps_a_wave_problem_between_two_resonances():
    s = Square()
    k, w = s.parameter("k", 1, 2), s.parameter("w", 1, 30)
    a = (k * s.stiffness - w * s.mass) * dx  # The eigenvalues are about 2.5 k and 12.7 k.
    problem = s.problem(a, constraints=[w >= 4 * k, w <= 10 * k], **QUICK)
    proven(s, problem, "natural norm", sharpness=0.02)


def test_a_resonance_inside_the_constraints_is_not_hidden():
    s = Square()
    k, w = s.parameter("k", 1, 2), s.parameter("w", 1, 30)
    problem = s.problem((k * s.stiffness - w * s.mass) * dx, constraints=[w <= 4 * k], **QUICK)
    model = rb.train(problem, problem.parameter_space.sample(50), tol=1e-1).model
    assert not model.rigorous
    assert "singular at points such as" in model.summary()
