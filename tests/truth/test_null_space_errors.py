"""What is wrong with a null space, or with the load on it, is named when the problem is made."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from floating import Body, Cavity, Neumann
from ufl import dx, grad, inner

import dolfinx_rb as rb


@pytest.fixture(scope="module")
def body():
    return Body(cells=4, length=0.05, contrast=1e-3)


def test_lists_that_are_no_null_space(body):
    x, y, turn = body.nullspace
    stretch = body.function(lambda x: x[:2])
    wrong = {
        "misses a part": [x, y],
        r"nullspace\[2\] is a combination": [x, y, x],
        r"nullspace\[3\] is not in the null space of a at E=": [x, y, turn, stretch],
        r"nullspace\[1\] is zero": [x, fem.Function(body.V)],
        r"nullspace\[0\] has NaN": [body.function(lambda x: np.nan * x[:2])],
        r"nullspace\[0\] does not suit.*space": [body.left],
    }
    for message, functions in wrong.items():
        with pytest.raises(ValueError, match=message):
            body.problem(nullspace=functions)
    with pytest.raises(TypeError, match="near_nullspace must be a list"):
        body.problem(near_nullspace=x)
    with pytest.raises(TypeError, match=r"nullspace\[0\]"):
        body.problem(nullspace=[x.x.array])


def test_dirichlet_conditions_hold_the_function():
    s = Body(cells=4)
    s.clamp()
    with pytest.raises(ValueError, match=r"nullspace\[0\] is not zero on the dofs of the Dirich"):
        s.problem()


def test_rotations_of_a_moving_mesh():
    s = Body(cells=2)
    stretch = rb.Deformation(ufl.as_vector([s.parameter("s", 0, 1) * s.x[0], 0]))
    with pytest.raises(ValueError, match=r"nullspace\[2\] is not in the null.*moving mesh"):
        s.problem(deformation=stretch)


def test_a_weak_term_is_not_hidden_by_a_strong_one():
    s = Neumann(contrast=1e10)
    s.a += s.q * 1e-12 * inner(s.u, s.v) * dx
    with pytest.raises(ValueError, match="not in the null space"):
        s.problem()


def test_the_left_null_space_must_be_the_same():
    s = Neumann()
    diffusion = s.a
    s.a = diffusion + inner(s.u.dx(0), s.v) * dx
    with pytest.raises(ValueError, match="left null space"):
        s.problem()
    stream = s.x[0] * (1 - s.x[0]) * s.x[1] * (1 - s.x[1])
    s.a = diffusion + inner(ufl.dot(ufl.curl(stream), grad(s.u)), s.v) * dx
    assert abs(s.at(s.u * dx, s.problem().solve([1, 1]))) < 1e-13


@pytest.mark.parametrize("where", ["everywhere", "in a narrow window"])
def test_an_incompatible_load_is_measured(where):
    s = Neumann()
    q = ufl.real(s.q)
    window = ufl.conditional(ufl.And(q > 0.7, q < 0.7000001), 1, 0)
    s.L += 1e-5 * inner(window if where == "in a narrow window" else s.q / 2, s.v) * dx
    with pytest.raises(ValueError, match=r"not compatible.* 3e-05 on nullspace\[0\].*quadrature"):
        s.problem()


def test_a_moment_on_a_body_far_from_the_origin():
    s = Body(cells=4)
    couple = inner(s.constant(1.0), s.v[1].dx(0) - s.v[0].dx(1)) * dx
    s.nullspace[2].x.array[:] += 1e5 * s.nullspace[0].x.array
    s.L += couple
    with pytest.raises(ValueError, match=r"not compatible.*nullspace\[2\].*moments"):
        s.problem()


def test_net_inflow():
    s = Cavity(cells=3)
    s.prescribe(lambda x: 1 + x[0])
    with pytest.raises(ValueError, match=r"not compatible.* 0\.167 on.*net inflow"):
        s.problem(inner_product=s.X)


def test_a_load_that_does_not_separate_is_checked_at_each_solve():
    s = Neumann()
    spot = ufl.lt(abs(ufl.real(s.q + 1e-9 * s.x[0]) - 0.7), 1e-7)
    s.L += inner(ufl.conditional(spot, 1, 0), s.v) * dx
    problem = s.problem()
    with pytest.raises(ValueError, match=r"not compatible.*q=0\.7"):
        problem.solve([1, 0.7])


def test_a_singular_problem_points_to_the_option():
    s = Neumann()
    problem = s.problem(nullspace=None)
    with pytest.raises(RuntimeError, match=r"singular.*nullspace="):
        rb.train(problem, problem.parameter_space.sample(10), tol=1e-3)
    with pytest.raises(ValueError, match="nullspace="):
        s.problem(nullspace=None, inner_product=inner(grad(s.u), grad(s.v)) * dx)
    with pytest.raises(ValueError, match="nullspace="):
        s.problem(nullspace=None, inner_product="energy")
    s.L += inner(s.q / 2, s.v) * dx
    with pytest.raises(RuntimeError, match=r"singular.*nullspace="):
        s.problem(nullspace=None).solve([1, 1])
