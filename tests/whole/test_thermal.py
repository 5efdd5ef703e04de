from mpi4py import MPI

import numpy as np
import pytest
import ufl
from demo_thermal import STRATEGIES, thermal_block
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD

import dolfinx_rb as rb

# From a separate SciPy implementation of the P1 problem.
REFERENCE = [
    ([1, 1, 1, 1, 1, 1, 1, 1, 1], 1.0),
    ([0.1, 0.1, 0.1, 1, 1, 1, 10, 10, 10], 3.7),
    ([0.1, 10, 0.1, 10, 0.1, 10, 0.1, 10, 0.1], 1.4421748892124),
    ([1, 2, 3, 4, 5, 6, 7, 8, 9], 0.2988736703642),
    ([0.24, 6.32, 7.95, 5.18, 7.29, 2.34, 2.07, 3.69, 1.88], 0.4896925110197),
    ([3.53, 9.49, 5.78, 3.47, 2.79, 9.53, 4.5, 9.81, 5.2], 0.1845552994351),
]


@pytest.fixture(scope="module")
def converged(thermal):
    return rb.train(thermal, thermal.parameter_space.sample(5000), tol=1e-10)


def true_errors(problem, models, mus):
    """Solve with a DG0 conductivity and plain DOLFINx; return errors and the solutions."""
    V = problem.function_space
    u, v, k = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(fem.functionspace(V.mesh, ("DG", 0))),
    )
    base = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] < 1e-9, 1.0, 0.0)
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[1] > 1 - 1e-9))
    plain = LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(base, v) * ufl.ds,
        bcs=[bc],
        petsc_options=MUMPS,
        petsc_options_prefix="plain_",
    )
    e = fem.Function(V)
    square = fem.form(ufl.inner(ufl.grad(e), ufl.grad(e)) * ufl.dx)
    errors = np.zeros((len(models), len(mus)))
    for j, mu in enumerate(mus):
        k.interpolate(lambda x, mu=mu: mu[(3 * x[0]).astype(int) + 3 * (3 * x[1]).astype(int)])
        k.x.scatter_forward()
        truth = plain.solve().x.array
        for i, model in enumerate(models):
            e.x.array[:] = truth - problem.reconstruct(model, mu).x.array
            errors[i, j] = np.sqrt(abs(WORLD.allreduce(fem.assemble_scalar(square))))
    return errors


@pytest.mark.three_ranks
def test_outputs_match_the_reference(thermal, converged):
    for mu, expected in REFERENCE:
        assert thermal.outputs(mu)["base"] == pytest.approx(expected, abs=1e-10)
        assert converged.model.outputs(mu)["base"] == pytest.approx(expected, abs=1e-10)


def test_bound_holds_from_no_basis_down_to_round_off(thermal, converged):
    assert converged.converged
    assert converged.model.size == 73
    mus = np.vstack(
        [thermal.parameter_space.sample(15, method="log", seed=5), converged.selected[:5]]
    )
    models = [converged.model.truncate(n) for n in (0, 1, 20, 50, 65, 73)]
    errors = true_errors(thermal, models, mus)
    bounds = np.array([model.solve(mus).error_bound for model in models])
    assert (errors <= bounds).all()
    sharp = errors > 1e-9
    assert (bounds[sharp] <= 100 * errors[sharp]).all()  # max(k) / min(k)


@pytest.mark.slow
def test_fine_mesh():
    problem = thermal_block(WORLD, 60)
    training_set = np.asarray(problem.parameter_space.sample(5000))
    result = rb.train(problem, training_set, tol=1e-3)
    assert result.model.solve(training_set).error_bound.max() <= 1e-3
    mus = np.asarray(problem.parameter_space.sample(8, method="log", seed=2))
    assert (true_errors(problem, [result.model], mus) <= result.model.solve(mus).error_bound).all()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.slow
def test_basis_sizes_on_100000_points(thermal, strategy):
    training_set = thermal.parameter_space.sample(100_000)
    for tol, expected in [(1e-4, 63), (1e-3, 57), (1e-2, 48)]:
        if strategy == "cg" and tol > 1e-4:  # The classical run passes through all three.
            size = next(step.size for step in result.history[1:] if step.max_bound <= tol)  # noqa: F821
        else:
            result = rb.train(thermal, training_set, tol=tol, strategy=strategy)
            size = result.model.size
            assert result.converged
        assert abs(size - expected) <= 3
    largest = result.model.solve(training_set).error_bound.max()
    assert result.max_error_bound == pytest.approx(largest, rel=1e-9)
    assert strategy != "auto" or result.evaluations < 130_000


def test_model_is_real_and_min_theta_is_exact(thermal, thermal_model):
    mus = np.asarray(thermal.parameter_space.sample(20, seed=3))
    answer = thermal_model.solve(mus)
    assert thermal_model.rigorous
    assert answer.coefficients.dtype == answer.outputs["base"].dtype == np.float64
    assert thermal_model.stability_bound(mus) == pytest.approx(mus.min(axis=1), rel=1e-9)


def test_compliant_output_bound_is_quadratic(thermal, thermal_model):
    mus = np.asarray(thermal.parameter_space.sample(10, seed=3))
    answer = thermal_model.truncate(25).solve(mus)
    errors = np.array([thermal.outputs(mu)["base"] for mu in mus]) - answer.outputs["base"]
    assert ((errors > 0) & (errors <= answer.output_bounds["base"])).all()
    quadratic = mus.min(axis=1) * answer.error_bound**2
    assert (answer.output_bounds["base"] <= quadratic + 1e-11).all()


@pytest.mark.parametrize("relative", [False, True])
def test_monotone_certificate_misses_no_point(thermal, relative):
    mus = np.asarray(thermal.parameter_space.sample(30_000, method="log"))
    result = rb.train(thermal, mus, tol=0.03, relative=relative, strategy=rb.greedy.AE(50))
    answer = result.model.solve(mus)
    largest = (answer.error_bound / (answer.norm if relative else 1)).max()
    assert result.max_error_bound == pytest.approx(largest, rel=1e-9)
    assert largest <= 0.03


@pytest.mark.three_ranks
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_any_rank_count_picks_the_same_points(coarse, strategy):
    alone = thermal_block(MPI.COMM_SELF, 6)
    options = {"tol": 1e-2, "strategy": strategy, "seed": 4}
    training_set = coarse.parameter_space.sample(9000, method="lhs")
    serial = rb.train(alone, training_set, **options)
    for other in (
        rb.train(coarse, training_set, **options),
        rb.train(alone, np.asarray(training_set), comm=WORLD, **options),
    ):
        assert np.array_equal(other.selected, serial.selected)
        assert other.evaluations == serial.evaluations
        assert len(set(WORLD.allgather(repr((other.history, other.timings))))) == 1


def test_inexact_solves_keep_the_bound():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4}
    problem = thermal_block(WORLD, 12, petsc_options=options)
    result = rb.train(problem, problem.parameter_space.sample(300), tol=1e-9, max_size=50)
    mus = np.vstack([result.selected[:5], problem.parameter_space.sample(5, seed=1)])
    errors = true_errors(problem, [result.model], mus)[0]
    assert not result.converged
    assert errors.min() > 1e-9
    assert (errors <= result.model.solve(mus).error_bound).all()
