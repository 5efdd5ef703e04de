"""A quick run of the problem generator, and proof that its checks can fail."""

import sys
from dataclasses import replace
from fractions import Fraction

from mpi4py import MPI

import numpy as np
import pytest
from generator import checks, outcome
from generator.assembly import Assembly
from generator.catalogue import first_seeds, structure_of, structures
from generator.dense import Norm, Truth
from generator.report import report
from generator.runner import MARK, run_seeds, worker_command
from generator.trial import run_trial

import dolfinx_rb as rb
from dolfinx_rb.truth.assembly.parameters import Binding
from dolfinx_rb.truth.shapes.binding import motion_of

pytestmark = pytest.mark.serial

QUICK = (  # Few, since compiling their forms takes longer than a handful of problems.
    "diffusion(triangle, 1)",
    "convection(interval, 1)",
    "helmholtz(interval, 2)",
    "driven_damper(triangle, 1)",
    "two_fields(interval)",
    "rough_operator(dip)",
    "rough_operator(sqrt)",
)


def seeds_of(name, count):
    assert name in [structure.name for structure in structures()]
    return first_seeds(count, lambda structure: structure.name == name)


@pytest.mark.parametrize(("ranks", "names", "each"), [(1, QUICK, 4), (2, QUICK[:3], 2)])
@pytest.mark.slow
def test_bounds_hold_and_most_problems_are_rigorous(ranks, names, each):
    seeds = [seed for name in names for seed in seeds_of(name, each)]
    results = list(run_seeds(seeds, worker_command(ranks)))
    summary = report(results)
    assert not any(result.verdict in outcome.FAULTS for result in results), summary
    rigorous = [result for result in results if result.verdict == outcome.RIGOROUS]
    assert len(rigorous) > len(seeds) / 2, summary
    assert sum(r.finite for r in rigorous) > sum(r.points for r in rigorous) / 2, summary


@pytest.mark.parametrize("motion", ["layers", "bend", "bulge wall", "travelling wall"])
def test_the_reference_moves_the_mesh_as_the_problem_does(motion):
    for seed in seeds_of(f"moving_mesh({motion}, diffusion, triangle, 1)", 2):
        case = structure_of(seed).draw(np.random.default_rng(seed), MPI.COMM_SELF)
        x, at_rest = case.mesh.geometry.x, case.mesh.geometry.x.copy()
        with case.at(case.upper):
            expected = x - at_rest
        found = motion_of(case.options["deformation"], case.mesh, Binding(case.parameters))
        assert np.abs(found.moves(case.upper) - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.fixture(scope="module")
def sound_seed():
    """A seed that passes, with a finite bound at every point."""
    for seed in seeds_of(QUICK[0], 10):
        result = run_trial(seed, MPI.COMM_SELF)
        if result.verdict == outcome.RIGOROUS and result.finite == result.points:
            return seed
    pytest.fail("no problem came out rigorous")


@pytest.mark.parametrize("dimensions", [1, 2], ids=["single", "batched"])
@pytest.mark.parametrize("what", ["error bound", "output bound", "stability bound"])
def test_a_model_with_false_bounds_is_reported(monkeypatch, sound_seed, what, dimensions):
    solve, stability_bound = rb.Model.solve, rb.Model.stability_bound

    def factor(kind, mus):
        return 1e-12 if kind == what and np.ndim(mus) == dimensions else 1

    def false_solve(model, mus, **options):
        answer = solve(model, mus, **options)
        bounds = {k: b * factor("output bound", mus) for k, b in answer.output_bounds.items()}
        error_bound = answer.error_bound * factor("error bound", mus)
        return replace(answer, error_bound=error_bound, output_bounds=bounds)

    def false_stability_bound(model, mus):
        return stability_bound(model, mus) / factor("stability bound", mus)

    monkeypatch.setattr(rb.Model, "solve", false_solve)
    monkeypatch.setattr(rb.Model, "stability_bound", false_stability_bound)
    result = run_trial(sound_seed, MPI.COMM_SELF)
    assert result.verdict == outcome.FALSE_BOUND
    assert result.message.startswith(f"{what};")


SHARP_TRANSIENT = 700_056  # Some of its bounds exceed the errors by less than a tenth.


@pytest.mark.parametrize("seed", [SHARP_TRANSIENT, 700_067])
@pytest.mark.slow
def test_transient_bounds_hold(seed):
    result = run_trial(seed, MPI.COMM_SELF)
    assert result.verdict == outcome.RIGOROUS, result.message
    assert result.finite == result.points
    assert "Effectivity of the state bound" in report([result])


@pytest.mark.slow
def test_transient_bounds_that_are_five_times_too_good_are_reported(monkeypatch):
    solve, stability_bound = rb.Model.solve, rb.Model.stability_bound

    def false_solve(*given, **options):
        answer = solve(*given, **options)
        bounds = {name: bound / 5 for name, bound in answer.output_bounds.items()}
        own = {name: getattr(answer, name) / 5 for name in ("error_bound", "state_bound")}
        return replace(answer, output_bounds=bounds, **own)

    monkeypatch.setattr(rb.Model, "solve", false_solve)
    monkeypatch.setattr(rb.Model, "stability_bound", lambda *given: 5 * stability_bound(*given))
    result = run_trial(SHARP_TRANSIENT, MPI.COMM_SELF)
    assert result.verdict == outcome.FALSE_BOUND
    assert result.message.startswith("error bound, output bound, stability bound, state bound;")


def test_an_accident_is_not_taken_for_a_refusal(monkeypatch, sound_seed):
    def verdict(problem):
        monkeypatch.setattr(rb, "Problem", problem)
        return run_trial(sound_seed, MPI.COMM_SELF).verdict

    problem = rb.Problem
    assert verdict(lambda *_, **__: np.zeros(0).min()) == outcome.INTERNAL_ERROR
    refused = verdict(lambda *forms, **options: problem(*forms, **options | {"stability": -1.0}))
    assert refused in (outcome.REFUSED, outcome.REFUSED_WELL_POSED)


@pytest.mark.parametrize(
    ("shift", "expected"),
    [(0, []), (1e-12, ["stability bound", "error bound", "output bound"])],
)
def test_bounds_are_judged_to_twelve_digits_in_any_units(shift, expected):
    """For A = D B D and X = D², β is B's least singular value, and ‖u‖_X = |B⁻¹ D⁻¹ b|."""
    D, B = 2.0 ** np.array([-30, 0, 18]), np.array([[0, 3, 0], [-0.5, 0, 0], [0, 0, 2]])
    norm, b = Norm(np.diag(D**2), np.ones(3, bool)), D * (B @ [3, 4, 12])
    truth = Truth(D[:, None] * B * D, b, np.zeros(3), norm, {"s": D})
    claim = checks.Claim(0.5 * (1 + shift), 13 * (1 - shift), {"s": 0}, {"s": 19 * (1 - shift)})
    assert [what for what, _ in checks.false_bounds(claim, np.zeros(3), truth)] == expected
    assert checks.missed_snapshot(np.zeros(3), truth)
    assert not checks.missed_snapshot([3, 4, 12] / D, truth)


def test_the_reference_is_well_within_its_uncertainty():
    """Springs in series with a contrast of 1e10, whose solution is known in rational numbers."""
    springs = [1, 10**10, 3, 7 * 10**9, 10**10, 2, 10**10]
    difference = np.diff(np.eye(8), axis=0)
    A = difference.T @ np.diag(springs) @ difference
    norm = Norm(np.eye(8), np.arange(8) > 0)
    truth = Truth(A, np.eye(8)[-1], np.zeros(8), norm, {})
    exact = np.cumsum([0, *(Fraction(1, k) for k in springs)])
    error, uncertainty = truth.error(exact.astype(float))
    assert truth.resolved
    assert error < 1e-2 * uncertainty


def test_a_singular_problem_is_not_judged():
    A = np.array([[0.1, -0.1, 0], [-0.1, 0.1 + 0.2, -0.2], [0, -0.2, 0.2]])
    truth = Truth(A, np.ones(3), np.zeros(3), Norm(np.eye(3), np.ones(3, bool)), {})
    assert not truth.resolved
    assert not truth.well_posed


def test_a_seed_fixes_its_problem():
    def solution(seed):
        case = structure_of(seed).draw(np.random.default_rng(seed), MPI.COMM_SELF)
        return Assembly(case).truth(case.test_points()[0]).solution

    first, second = seeds_of(QUICK[0], 2)
    assert np.array_equal(solution(first), solution(first))
    assert not np.array_equal(solution(first), solution(second))


def test_the_run_outlives_a_crash_and_a_hang():
    worker = f"""
import json, os, sys, time
for seed in map(int, sys.stdin):
    if seed == 1:
        os._exit(11)
    if seed == 3:
        time.sleep(60)
    print({MARK!r} + json.dumps(dict(seed=seed, verdict="rigorous")), flush=True)
"""
    results = list(run_seeds(range(5), [sys.executable, "-c", worker], timeout=2))
    assert [r.seed for r in results if r.verdict == outcome.RIGOROUS] == [0, 2, 4]
    summary = report(results)
    assert "internal error. crashed" in summary
    assert "internal error. no answer" in summary
