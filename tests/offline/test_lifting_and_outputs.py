import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import Square, check_gradients, mixed_bag
from ufl import ds, dx, inner

import dolfinx_rb as rb


@pytest.mark.three_ranks
def test_boundary_values_give_the_exact_linear_solution():
    s = Square()
    left, right = s.parameter("left", -1, 1), s.constant(3)
    s.bcs = [fem.dirichletbc(left, s.dofs(0, 0), s.V), fem.dirichletbc(right, s.dofs(0, 1), s.V)]
    problem = s.problem(s.stiffness * dx, ufl.ZeroBaseForm((s.v,)), outputs={"mean": s.u * dx})
    result = rb.train(problem, problem.parameter_space.sample(30), tol=1e-10, relative=True)
    answer = result.model.solve([0.4], gradients=True)
    x = s.V.tabulate_dof_coordinates()[:, 0]
    assert result.converged
    assert np.allclose(problem.reconstruct(result.model, [0.4]).x.array, 0.4 + 2.6 * x, atol=1e-12)
    assert answer.outputs["mean"] == pytest.approx(1.7, abs=1e-12)
    assert answer.gradients["mean"] == pytest.approx([0.5])
    assert answer.norm == pytest.approx(problem.norm(problem.solve([0.4])))


def test_conditions_on_components_and_whole_vectors():
    s = Square(4, ("Lagrange", 2, (2,)))
    k, pull, shift = (
        s.parameter("k", 0.1, 5),
        s.parameter("pull", -1, 1),
        s.parameter("d", 0, 1, (2,)),
    )
    profile = fem.Function(s.V.sub(1).collapse()[0])
    profile.interpolate(lambda x: x[0] ** 2)
    s.bcs = [
        fem.dirichletbc(shift, s.dofs(0, 0), s.V),
        fem.dirichletbc(pull, s.dofs(0, 1, s.V.sub(0)), s.V.sub(0)),
        fem.dirichletbc(profile, s.dofs(1, 1, (s.V.sub(1), profile.function_space)), s.V.sub(1)),
    ]
    a = (s.stiffness + k * inner(ufl.div(s.u), ufl.div(s.v))) * dx
    outputs = {"edge": k * s.u[0] * ds}
    problem = s.problem(a, inner(1.0, s.v[1]) * dx, outputs=outputs)
    model = rb.train(problem, problem.parameter_space.sample(500), tol=1e-6).model
    assert s.check_bounds(problem, model, outputs) < 1e-6
    for size in (0, 3):
        s.check_bounds(problem, model.truncate(size), outputs)


def convection(damping=0):
    s = Square(8)
    k, b, g = s.parameter("k", 0.1, 1), s.parameter("b", 0, 2), s.parameter("g", 0, 1)
    s.bcs = [fem.dirichletbc(g, s.dofs(0, 0), s.V)]
    a = (k * s.stiffness + b * inner(s.u.dx(0), s.v) + (3 + damping) * s.x[1] * s.mass) * dx
    outputs = {"s": (1 + damping) * k * s.x[1] ** 2 * s.u * ds}
    return s, s.problem(a, outputs=outputs), outputs


@pytest.mark.parametrize("damping", [0, pytest.param(3j, marks=pytest.mark.complex_only)])
def test_dual_correction(damping):
    s, problem, outputs = convection(damping)
    mus = np.asarray(problem.parameter_space.sample(400))
    plain, corrected = (rb.train(problem, mus, tol=1e-4, dual=d).model for d in (False, True))
    bounds = [model.solve(mus).output_bounds["s"].max() for model in (plain, corrected)]
    assert bounds[1] < bounds[0] / 10
    for size in (1, 4, corrected.size):
        s.check_bounds(problem, corrected.truncate(size), outputs)
    check_gradients(corrected.truncate(3))


@pytest.mark.parametrize(("dual", "relative"), [(False, False), (True, False), (True, True)])
def test_tolerance_on_an_output(dual, relative):
    s, problem, outputs = convection()
    mus = np.asarray(problem.parameter_space.sample(400))
    result = rb.train(problem, mus, tol=1e-6, output="s", dual=dual, relative=relative)
    answer = result.model.solve(mus)
    bounds = answer.output_bounds["s"] / (abs(answer.outputs["s"]) if relative else 1)
    assert result.max_error_bound == pytest.approx(bounds.max())
    assert bounds.max() <= 1e-6
    assert not dual or answer.error_bound.max() > 1e-5
    s.check_bounds(problem, result.model, outputs)


def test_gradients(thermal_model):
    check_gradients(thermal_model)
    problem = mixed_bag()[1]
    check_gradients(rb.reduce(problem, problem.parameter_space.sample(4)))


@pytest.mark.complex_only
def test_complex_compliance_and_conjugating_outputs():
    s = Square()
    k = s.parameter("k", 0.1, 10)
    a, L = (s.stiffness + k * s.x[0] * s.mass) * dx, inner(k * (1 + 2j * s.x[1]), s.v) * dx
    outputs = {
        "compliant": inner(s.u, 3j * (1 + 2j * s.x[1])) * dx,
        "other": (1 + 2j * s.x[1]) * s.u * dx,
    }
    problem = s.problem(a, L, outputs=outputs)
    model = rb.reduce(problem, [[0.1], [10]])
    s.check_bounds(problem, model, outputs)
    bounds = model.solve([3]).output_bounds
    assert bounds["compliant"] < bounds["other"] / 5
    with pytest.raises(ValueError, match="conjugates"):
        rb.reduce(s.problem(a, L, outputs={"s": inner(1.0, s.u) * dx}), [[1.0]])
