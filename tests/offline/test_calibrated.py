"""Calibrated estimates, counted at fresh points against plain DOLFINx solves."""

import logging
import pickle
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from demo_thermal import STRATEGIES
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD, Square, check_gradients, run
from ufl import div, dx, grad, inner

import dolfinx_rb as rb
from dolfinx_rb.offline import calibrator
from dolfinx_rb.offline.stability import choice
from dolfinx_rb.offline.stability.method import NoProofError
from dolfinx_rb.truth.kinds.steady import SteadyDiscretisation
from dolfinx_rb.truth.problem import discretisation_of

CONFIDENCE = 0.9  # Tests at 0.99 would need ten times as many points.
METHOD = rb.stability.Calibrated(CONFIDENCE)


def waves(comm=WORLD, stability=METHOD):
    """Undamped, so singular on curves inside the box; with Dirichlet data."""
    s = Square(6, comm=comm)
    k, c = s.parameter("k", 1, 6), s.parameter("c", 0, 1)
    s.bcs = [fem.dirichletbc(c, s.dofs(0, 0), s.V)]
    a, s.output = ((1 + c * s.x[0]) * s.stiffness - k**2 * s.mass) * dx, s.x[0] * s.u * dx
    return s, s.problem(a, inner(s.x[1], s.v) * dx, outputs={"s": s.output}, stability=stability)


def steel():
    """Elasticity in three dimensions and SI units."""
    s = Square(1)
    s.msh = mesh.create_box(WORLD, [[0, 0, 0], [0.4, 0.1, 0.1]], [4, 2, 2])
    s.V = fem.functionspace(s.msh, ("Lagrange", 1, (3,)))
    s.u, s.v, x = ufl.TrialFunction(s.V), ufl.TestFunction(s.V), ufl.SpatialCoordinate(s.msh)
    s.stiffness, s.mass = inner(grad(s.u), grad(s.v)), inner(s.u, s.v)
    clamped = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0))
    s.bcs = [fem.dirichletbc(fem.Function(s.V), clamped)]
    shear, lame = s.parameter("shear", 2e10, 8e10), s.parameter("lame", 5e10, 2e11)
    strain = 2 * (8e10 + 10 * x[0] * shear) * inner(ufl.sym(grad(s.u)), ufl.sym(grad(s.v)))
    a = (strain + lame * inner(div(s.u), div(s.v))) * dx
    s.output, L = s.u[0] * x[2] * dx, inner(ufl.as_vector([0, 0, -8e4]), s.v) * dx
    return s, s.problem(a, L, outputs={"s": s.output}, stability=METHOD)


def layer():
    """A conductive spot that moves in a poor conductor. The operator needs MDEIM."""
    s = Square(6)
    k, c = s.parameter("k", 1e-15, 1e-12), s.parameter("c", 0.3, 0.7)
    spot = 1e-9 * ufl.exp(-40 * (s.x[0] - c) ** 2 - 20 * s.x[1] ** 2)
    s.output = s.u * dx
    a = (k + spot) * s.stiffness * dx(degree=2)
    return s, s.problem(a, outputs={"s": s.output}, stability=METHOD)


def stokes():
    """A mixed space, on which Galerkin's method is poor."""
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    s = Square(3, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    stretch, shear = s.parameter("stretch", 0.5, 1.5), s.parameter("shear", 0, 0.6)
    Gu, Gv = (grad(w) * ufl.inv(ufl.as_matrix([[stretch, 0], [shear, 1]])) for w in (u, v))
    a = (inner(Gu, Gv) - inner(p, ufl.tr(Gv)) - inner(ufl.tr(Gu), q)) * stretch * dx
    U = s.V.sub(0).collapse()[0]
    walls = [s.dofs(1, y, (s.V.sub(0), U)) for y in (0, 1)]
    s.bcs = [fem.dirichletbc(fem.Function(U), dofs, s.V.sub(0)) for dofs in walls]
    s.output, L = s.x[1] * p * dx, inner(ufl.as_vector([0, -10 * stretch]), v) * dx
    X = (inner(grad(u), grad(v)) + inner(p, q)) * dx
    return s, s.problem(a, L, outputs={"s": s.output}, inner_product=X, stability=METHOD)


class Plain:
    """Plain solves at fresh points, and a model's errors there."""

    def __init__(self, s, problem, count):
        self.s, self.problem = s, problem
        self.mus = problem.parameter_space.sample(count, seed=41)[:]
        solver = LinearProblem(s.a, s.L, bcs=s.bcs, petsc_options=MUMPS, petsc_options_prefix="p_")
        self.w = fem.Function(s.V)
        self.square = fem.form(ufl.replace(s.X, {s.u: self.w, s.v: self.w}))
        output, self.solutions, outputs = fem.form(ufl.replace(s.output, {s.u: self.w})), [], []
        for mu in self.mus:
            s.set(mu)
            self.w.x.array[:] = solver.solve().x.array
            self.solutions.append(self.w.x.array.copy())
            outputs.append(s.comm.allreduce(fem.assemble_scalar(output)))
        self.outputs = np.array(outputs)

    def output_effectivities(self, model):
        answer = model.solve(self.mus)
        return answer.output_bounds["s"] / abs(answer.outputs["s"] - self.outputs)

    def effectivities(self, model):
        errors = []
        for mu, u in zip(self.mus, self.solutions, strict=True):
            self.w.x.array[:] = u - self.problem.reconstruct(model, mu).x.array
            errors.append(abs(self.s.comm.allreduce(fem.assemble_scalar(self.square))) ** 0.5)
        return model.solve(self.mus).error_bound / errors

    def check(self, model):
        """The estimates hold as often as promised, and would not if they were far smaller."""
        for effectivities in (self.effectivities(model), self.output_effectivities(model)):
            assert np.isfinite(effectivities).all()
            assert np.mean(effectivities >= 1) >= CONFIDENCE
            assert effectivities.min() < 30


@cache
def plain_waves():
    return Plain(*waves(), 100)


def train(problem, points=150, **options):
    options = {"tol": 1e-2, "relative": True} | options
    return rb.train(problem, problem.parameter_space.sample(points), **options)


def largest_estimate(problem, model, points=150):
    answer = model.solve(problem.parameter_space.sample(points))
    return (answer.error_bound / answer.norm).max()


@pytest.fixture
def solves(monkeypatch):
    """The points of the truth solves, which still run."""
    mus, original = [], SteadyDiscretisation.solve

    def recorded(self, mu, *guess):
        mus.append(tuple(mu))
        return original(self, mu, *guess)

    def recorded_in_turns(self, points, original=SteadyDiscretisation.solve_in_turns):
        mus.extend(map(tuple, points) if WORLD.size > 1 else [])
        return original(self, points)

    monkeypatch.setattr(SteadyDiscretisation, "solve", recorded)
    monkeypatch.setattr(SteadyDiscretisation, "solve_in_turns", recorded_in_turns)
    return mus


@pytest.fixture
def bold(monkeypatch):
    """Make the forecast far too low, so that the first draw is rejected."""
    monkeypatch.setattr(calibrator, "_margin", lambda ratios: 0.01)


@pytest.mark.parametrize(
    "build", [steel, layer, pytest.param(stokes, marks=pytest.mark.three_ranks)]
)
def test_estimates_hold_at_fresh_points(build):
    s, problem = build()
    result = train(problem, tol=1e-3)
    assert result.converged
    assert not result.model.rigorous
    assert result.max_error_bound == pytest.approx(largest_estimate(problem, result.model))
    Plain(s, problem, 50).check(result.model)


@pytest.mark.serial
def test_the_promise_is_kept_by_nearly_every_draw(monkeypatch):
    """Without the pilot and the headroom, the share of misses has the law Beta(1, n)."""
    monkeypatch.setattr("dolfinx_rb.online.calibration._HEADROOM", 1.0)
    s, problem = waves()
    plain, shares = Plain(s, problem, 400), []
    for stream in range(30):
        monkeypatch.setattr(calibrator, "_FIRST_STREAM", 500 + stream)
        model = rb.reduce(problem, [[2, 0.2], [3, 0.9], [5, 0.5]])
        shares.append(np.mean(plain.output_effectivities(model) < 1))
    assert np.mean(np.array(shares) > 1 - CONFIDENCE) <= scipy.stats.binom.ppf(0.99, 30, 0.05) / 30
    assert np.mean(shares) == pytest.approx(1 / 32, rel=0.6)


@pytest.mark.parametrize("probability", [0.5, 0.99, 0.999])
def test_all_draws_together_risk_at_most_five_percent(probability):
    risks = [probability ** calibrator.sample_size(probability, draw) for draw in range(40)]
    assert 0.03 < sum(risks) <= 0.05


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_reports_the_calibrated_bound(strategy):
    problem = plain_waves().problem
    result = train(problem, strategy=strategy)
    assert result.converged
    assert result.max_error_bound == pytest.approx(largest_estimate(problem, result.model))


def test_truncated_models_are_calibrated_anew():
    plain = plain_waves()
    model = train(plain.problem, dual=True, output="s", tol=1e-5).model
    for n in (0, 3, model.size):
        assert "probability 90% or more" in model.truncate(n).summary()
        plain.check(model.truncate(n))
    twice, once = model.truncate(5).truncate(3), model.truncate(3)
    assert np.allclose(twice.solve(plain.mus).error_bound, once.solve(plain.mus).error_bound)
    check_gradients(model.truncate(1), rtol=1e-4)


def test_pod_and_reduce():
    plain = plain_waves()
    mus = plain.problem.parameter_space.sample(8)
    plain.check(rb.pod(plain.problem, mus, size=6))
    plain.check(rb.reduce(plain.problem, mus))


def test_fine_meshes(large):
    s, problem = steel()
    result = train(problem, tol=1e-4)
    assert result.converged
    Plain(s, problem, 30).check(result.model)


def test_a_rejected_draw_is_not_used_again(bold, solves):
    plain = plain_waves()
    result = train(plain.problem)
    assert result.converged
    assert result.max_error_bound == pytest.approx(largest_estimate(plain.problem, result.model))
    fresh = result.model._calibration.fresh
    assert fresh > calibrator.sample_size(CONFIDENCE, 0)
    assert f"from {fresh} truth solves" in result.model.summary()
    used = set(map(tuple, result.model._calibration.sample.mus[:fresh]))
    assert used == set(solves[-fresh:])
    assert not used & set(solves[:-fresh])
    plain.check(result.model)


def test_an_unfinished_model_is_calibrated_too():
    plain = plain_waves()
    result = train(plain.problem, max_size=4)
    assert (result.converged, result.reason) == (False, "max_size")
    assert result.max_error_bound == pytest.approx(largest_estimate(plain.problem, result.model))
    plain.check(result.model)


@pytest.mark.three_ranks
@pytest.mark.parametrize("rejecting", [False, True])
def test_resuming_on_other_ranks_gives_the_same_model(folder, solves, request, rejecting):
    if rejecting:
        request.getfixturevalue("bold")
    plain, alone = plain_waves(), waves(MPI.COMM_SELF)[1]
    options = {"strategy": "cg", "checkpoint": folder / "run"}
    whole = train(plain.problem, strategy="cg")
    train(plain.problem, max_size=3, **options)
    resumed = train(alone, comm=WORLD, **options)
    solves.clear()
    again = train(plain.problem, **options)
    assert solves == []
    for result in (resumed, again):
        assert np.array_equal(result.selected, whole.selected)
        estimates = (each.model.solve(plain.mus).error_bound for each in (result, whole))
        assert np.allclose(*estimates, rtol=1e-4, atol=0)


def test_file_single_points_and_the_command(folder):
    plain = plain_waves()
    model = train(plain.problem).model
    model.save(folder / "model.rb", basis=False)
    WORLD.Barrier()
    batch = model.solve(plain.mus[:3])
    for other in (rb.load(folder / "model.rb"), pickle.loads(pickle.dumps(model))):
        one = other.solve(plain.mus[2])
        assert one.error_bound == pytest.approx(batch.error_bound[2])
        assert one.output_bounds["s"] == pytest.approx(batch.output_bounds["s"][2])
        small = (each.truncate(2).solve(plain.mus).error_bound for each in (other, model))
        assert np.allclose(*small)
    # With no basis function the residual is the load, however the model was calibrated.
    empty, bare = model.truncate(0), rb.reduce(plain.problem, plain.mus[:1]).truncate(0)
    loads = (m.solve(plain.mus).error_bound * m.stability_bound(plain.mus) for m in (empty, bare))
    assert np.allclose(*loads, rtol=1e-6, atol=0)
    if WORLD.size == 1:
        (folder / "points.csv").write_text("k,c\n{},{}\n".format(*plain.mus[2]))
        done = run("-m", "dolfinx_rb.cli", "solve", folder / "model.rb", folder / "points.csv")
        head, row = (line.split(",") for line in done.stdout.splitlines())
        assert head[-1] == "error_bound_estimate"
        assert float(row[-1]) == pytest.approx(batch.error_bound[2])


@pytest.mark.three_ranks
def test_ranks_that_take_turns_find_the_plain_solutions():
    plain = plain_waves()
    truth = discretisation_of(plain.problem)
    *found, failed = truth.solve_in_turns([*plain.mus[:4], np.array([np.nan, 0.5])])
    truth.release()
    assert failed is None
    for u, expected in zip(found, plain.solutions, strict=False):
        assert u is None if WORLD.size == 1 else np.allclose(u, expected[: len(u)], rtol=1e-9)


def test_refusals(solves):
    with pytest.raises(ValueError, match="Calibrated is no proof"):
        train(plain_waves().problem, rigorous=True)
    assert set(solves) == set()
    for confidence in (0, 1, 99, "high", np.nan):
        with pytest.raises(ValueError, match="confidence"):
            rb.stability.Calibrated(confidence)


def test_a_coarse_interpolation_is_tightened(monkeypatch, caplog):
    monkeypatch.setattr(choice, "local_stability", lambda matrices, X: 1e-9)  # Far too large.
    with caplog.at_level(logging.INFO, "dolfinx_rb"):
        result = train(layer()[1], tol=1e-3)
    assert result.converged
    assert caplog.text.count("MDEIM: term") > 1


def test_the_default_calibrates_where_it_gives_up_on_an_indefinite_problem(monkeypatch):
    def give_up(operator, job):
        raise NoProofError("a proof is too costly")

    monkeypatch.setattr(choice, "cheapest_proof", give_up)
    model = train(waves(stability=None)[1]).model
    assert "a proof is too costly" in model.info["estimates"]
    assert "probability 99% or more" in model.summary()
    assert np.mean(plain_waves().output_effectivities(model) >= 1) >= 0.98


def test_the_default_interpolates_a_coercivity_constant():
    s = Square(3)
    a = ufl.exp(s.parameter("c", 0, 1) * s.x[0]) * s.stiffness * dx(degree=2)
    assert "Interpolated" in rb.reduce(s.problem(a), [[0.5]]).info["stability"]


@pytest.mark.three_ranks
def test_the_default_gets_past_singular_probes_and_training_points():
    """Without Dirichlet conditions the operator is singular at k = 0."""
    s = Square(4)
    k, c, s.bcs = s.parameter("k", 0, 4), s.parameter("c", 0, 1), []
    a = (ufl.exp(c * s.x[0]) * s.stiffness - k**2 * s.mass) * dx(degree=2)
    problem = s.problem(a, inner(s.x[0] * s.x[1], s.v) * dx)
    mus = np.vstack([problem.parameter_space.sample(100), [0, 0.5]])
    result = rb.train(problem, mus, tol=1e-3)
    assert not result.converged
    assert "singular" in result.reason
    assert "k=0, c=0.5" in result.reason
    assert result.model.solve(mus[:-1]).error_bound.max() <= 1e-3
