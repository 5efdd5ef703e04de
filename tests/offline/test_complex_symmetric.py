"""A real basis squares the error of an output that is a multiple of a symmetric problem's load."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, Square, check_gradients
from ufl import ds, dx, inner

import dolfinx_rb as rb

pytestmark = pytest.mark.complex_only
STIFFNESS, LOSS = 2e11, 0.02


def structure(*, flaw=0.0, convection=0.0, fixed=0.0, twist=0.0):
    """(1 + iη) K − ω² M in SI units. The load is complex, and is ρ(μ) times the output `s`."""
    s = Square(5)
    omega, c = s.parameter("omega", 2e3, 3e4), s.parameter("c", 0, 1)
    s.bcs = [fem.dirichletbc(s.constant(fixed), s.dofs(0, 0), s.V)] if fixed else s.bcs
    elastic = (1 + c * s.x[0]) * s.stiffness + s.constant(convection) * inner(s.u.dx(0), s.v)
    a = (STIFFNESS * (1 + 1j * LOSS) * elastic - 7850 * omega**2 * s.mass) * dx
    shape = s.x[1] + 1j * c * s.x[0] ** 2
    L = inner((1e6 + 50j * omega) * shape, s.v) * dx
    s.outputs = {"s": (shape + s.constant(flaw)) * s.u * dx, "other": s.u * ds}
    X = s.stiffness + s.constant(twist * 1j) * (inner(s.u.dx(0), s.v) - inner(s.u, s.v.dx(0)))
    # The Hermitian part of −i A is at least η times the stiffness.
    options = {"outputs": s.outputs, "inner_product": X * dx, "stability": 0.8 * LOSS * STIFFNESS}
    return s, s.problem(a, L, **options)


def train(problem, **options):
    options = {"tol": 1e-4, "relative": True, "output": "s"} | options
    return rb.train(problem, problem.parameter_space.sample(200), **options)


def has_real_basis(model):
    return not model._basis.vectors.imag.any()


@pytest.mark.three_ranks
def test_the_bound_is_rigorous_and_quadratic(folder):
    s, problem = structure()
    result = train(problem)
    result.model.save(folder / "model.rb")
    WORLD.Barrier()
    model = rb.load(folder / "model.rb")
    assert result.converged
    assert model.rigorous
    assert has_real_basis(model)
    assert len(result.selected) == model.size
    for n in (0, 1, 6, model.size):
        s.check_bounds(problem, model.truncate(n), s.outputs, points=3)
    analysis = rb.error_analysis(problem, model, problem.parameter_space.sample(30, seed=1))
    errors, bounds = analysis.output_errors["s"], analysis.output_bounds["s"]
    assert (errors <= bounds).all()
    # Against the field's error, the output's and its bound fall by orders of magnitude.
    for each in (errors, bounds):
        shares = np.median(each / analysis.errors, axis=1)
        assert shares[-1] < 1e-2 * shares[0]
    check_gradients(model, rtol=1e-4)


def test_only_an_output_that_is_asked_for_changes_the_basis():
    s, problem = structure()
    for output in (None, "other"):
        assert not has_real_basis(train(problem, output=output, max_size=5).model)
    model = train(problem, output=None, dual=True, max_size=5).model
    assert model.size == 5
    assert has_real_basis(model)
    assert [each.dual is None for each in model._evaluator.outputs.values()] == [True, False]
    s.check_bounds(problem, model, s.outputs)


@pytest.mark.parametrize(
    "change", [{"flaw": 1e-6}, {"convection": 1e-8}, {"fixed": 1e-6}, {"twist": 0.02}]
)
def test_a_problem_that_is_only_nearly_such_keeps_its_dual_basis(change):
    s, problem = structure(**change)
    model = train(problem, dual=True, max_size=8).model
    assert model._evaluator.outputs["s"].dual is not None
    s.check_bounds(problem, model, s.outputs, points=2)


@pytest.mark.parametrize("change", [{"flaw": 0.3}, {"convection": 1e-3}])
def test_the_bound_does_not_rest_on_the_detection(monkeypatch, change):
    monkeypatch.setattr("dolfinx_rb.offline.affine.symmetry.self_dual_outputs", lambda *_: ["s"])
    problem = structure(**change)[1]
    model = train(problem, max_size=16).model
    analysis = rb.error_analysis(problem, model, problem.parameter_space.sample(30, seed=1))
    assert has_real_basis(model)
    assert (analysis.output_errors["s"] <= analysis.output_bounds["s"]).all()


def test_resuming_completes_a_pair_that_the_size_limit_cut(folder):
    problem = structure()[1]
    whole = train(problem, strategy="cg")
    assert train(problem, strategy="cg", max_size=3, checkpoint=folder / "run").model.size == 3
    resumed = train(problem, strategy="cg", checkpoint=folder / "run")
    assert np.array_equal(resumed.selected, whole.selected)


@pytest.mark.parametrize(("loss", "convection"), [(0.1j, 0), (0, 0.5), (0, 0)])
def test_interpolation_is_fitted_to_a_corrected_output(monkeypatch, loss, convection):
    """With a real basis or a dual one, the output gets fewer terms than ‖l‖' Δ would need.

    Without a loss the problem is real, but for the round-off of FFCx's complex powers.
    """
    s = Square(8)
    bump = 5 * ufl.exp(-30 * (s.x[0] - s.parameter("c", 0, 1)) ** 2 - 8 * (s.x[1] - 0.5) ** 2)
    a = (1 + bump) * s.stiffness + s.constant(convection) * inner(s.u.dx(0), s.v)
    a = (a + s.constant(loss) * s.mass) * dx(degree=3)
    outputs = {"s": s.u * ds}
    problem = s.problem(a, inner(1.0, s.v) * ds, outputs=outputs, stability=0.5)
    result = train(problem, dual=True, tol=1e-3)
    monkeypatch.setattr("dolfinx_rb.offline.affine.symmetry.self_dual_outputs", lambda *_: [])
    plain = train(problem, max_size=1, tol=1e-3)
    terms = [len(each.model._evaluator.system.matrices) for each in (result, plain)]
    assert result.converged
    assert terms[0] < terms[1]
    assert np.iscomplexobj(result.model.outputs([0.5])["s"]) == bool(loss)
    s.check_bounds(problem, result.model, outputs)
