"""The kernel's trajectories and residuals, against the NumPy steps and against long doubles."""

from dataclasses import replace

import numpy as np
import pytest

from dolfinx_rb.online.parameters.timeline import Timeline
from dolfinx_rb.online.reduced.marching import Marching
from dolfinx_rb.online.reduced.stepping import ProjectedForm, TimeStepping
from dolfinx_rb.online.reduced.time_table import Thetas

pytestmark = pytest.mark.serial

EULER, CRANK = "backward-euler", "crank-nicolson"
EVEN = np.linspace(0, 1, 62)
UNEVEN = np.concatenate([[0], np.geomspace(1e-3, 0.2, 20), np.linspace(0.25, 1, 30)])


def drawn(n=37, scheme=EULER, times=EVEN, masses=1, data="load", skew=0.0, shift=0.0, off=23):
    """Return a system whose mass has a Laplacian's spectrum, and its θ at 11 points.

    The columns are three of a, those of m, two loads, two liftings and an initial state.
    """
    rng, fixed, width = np.random.default_rng(n), 0 if data == "load" else 3, 8 + masses

    def form(start, count, scales, skew):
        rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
        roots = (
            rotation * scales**0.5 @ rng.normal(size=(count, n, 2 * n + off)) / (2 * n + 1) ** 0.5
        )
        images = 1e-2 * rng.normal(size=(count, fixed + n, n + off)) * scales.max(initial=0)
        turn = skew * rng.normal(size=(count, n, n))
        images[:, fixed:, :n] = roots @ roots.mT + turn - turn.mT
        images[:, fixed:, n:] = images[:, fixed:, :n] @ rng.normal(size=(n, off)) / (n + 1)
        return ProjectedForm((start, start + count), images, np.zeros((width, 2, 1 + fixed)))

    a, m = form(0, 3, np.ones(n), skew), form(3, masses, 0.3 / np.arange(1, n + 1) ** 1.5, 0)
    timeline, load = Timeline(times, scheme, times[[0, -1]], (), np.zeros(0)), 3 + masses
    system = TimeStepping(
        *(timeline, shift, n, a, m, (load, load + 2), rng.normal(size=(2, n + off))),
        *(np.zeros(width), (load + 2, load + 2 + fixed), min(fixed, 1)),
    )
    places = np.array([load + 1, load + 2, load + 4] if data == "inputs" else [], int)
    constant = 10 ** rng.uniform(-1, 1, (11, width))
    constant[:, places] = 0
    return system, Thetas(constant, rng.normal(size=(11, len(times), len(places))), places)


def by_kernel(system, theta, monkeypatch, **options):
    """Solve with the NumPy steps out of reach, so that they cannot hide a fault."""
    with monkeypatch.context() as patch:
        patch.delattr(TimeStepping, "solve")
        return Marching(system, theta.places).solve(theta, **options)


def true_residuals(system, theta, found):
    """Measure the residuals of some trajectories in extended precision."""
    z = np.concatenate([found.fixed, found.coefficients], axis=2).astype(np.longdouble)
    weights, means = theta.constant.astype(np.longdouble), system.timeline.means
    r = means(theta.of(system.load)).astype(np.longdouble) @ system.loads
    for form, x in ((system.a, means(z)), (system.m, system.rates(z))):
        r = r - x @ np.tensordot(weights[:, slice(*form.terms)], form.images, 1)
    return np.sqrt((r**2).sum(axis=2))


CASES = [
    {},
    {"n": 96, "shift": 0.5},
    {"n": 1},
    {"n": 4, "times": EVEN[:2]},
    {"n": 12, "scheme": CRANK, "shift": 2.0, "data": "fixed"},
    {"scheme": CRANK, "times": UNEVEN, "masses": 2},
    {"times": UNEVEN, "data": "fixed", "shift": 1.0},
    {"data": "inputs", "masses": 3},
    {"n": 3, "data": "inputs"},
    {"n": 24, "data": "inputs", "scheme": CRANK, "times": UNEVEN, "shift": 1.0},
    {"skew": 0.3},
    {"n": 24, "skew": 2.0, "data": "inputs", "masses": 2, "scheme": CRANK, "times": UNEVEN},
]


@pytest.mark.parametrize("case", CASES)
def test_trajectories_and_residuals_match_numpy(case, monkeypatch):
    system, theta = drawn(**case)
    expected, found = system.solve(theta), by_kernel(system, theta, monkeypatch)
    size = abs(expected.coefficients).max(axis=(1, 2), keepdims=True)
    assert (abs(found.coefficients - expected.coefficients) < 1e-11 * size).all()
    assert found.residuals == pytest.approx(expected.residuals, rel=1e-5)
    assert (found.residuals >= true_residuals(system, theta, found)).all()
    without = by_kernel(system, theta, monkeypatch, keep=False)
    assert np.array_equal(without.residuals, found.residuals)


@pytest.mark.parametrize("case", CASES[:1] + CASES[4:8])
def test_floors_match_numpy(case, monkeypatch):
    system, theta = drawn(**case)
    rng = np.random.default_rng(0)
    a, m = (
        replace(x, perturbations=rng.random(x.perturbations.shape)) for x in (system.a, system.m)
    )
    system = replace(system, a=a, m=m)
    found = by_kernel(system, theta, monkeypatch)
    assert found.floors == pytest.approx(system.solve(theta).floors, rel=1e-9)


@pytest.mark.parametrize("case", CASES[1::2])
def test_a_point_does_not_depend_on_its_neighbours(case, monkeypatch):
    system, theta = drawn(**case)
    together = by_kernel(system, theta, monkeypatch)
    for rows in ([3], [10, 0, 5]):
        alone = by_kernel(system, theta.select(np.array(rows)), monkeypatch)
        assert alone.residuals == pytest.approx(together.residuals[rows], rel=1e-9)
        assert alone.coefficients == pytest.approx(together.coefficients[rows], abs=1e-11)


@pytest.mark.parametrize("case", [{"n": 60}, {"n": 60, "skew": 0.1, "masses": 2}])
def test_with_slack_the_bounds_hold_for_the_rougher_trajectories(case, monkeypatch):
    """With no rows off the basis, all of the residual is what the space is too small for."""
    system, theta = drawn(off=0, **case)
    found = by_kernel(system, theta, monkeypatch, slack=np.full(11, 0.1))
    true = true_residuals(system, theta, found)
    assert true.max() > 1e-6
    assert (true <= found.residuals).all()
    assert (system.timeline.integral_norm(found.residuals) <= 0.1).all()


@pytest.mark.parametrize("case", CASES)
def test_allowances_cover_a_residual_that_is_all_round_off(case, monkeypatch):
    system, theta = drawn(off=0, **case)
    monkeypatch.setattr("dolfinx_rb.online.reduced.marching._LARGEST_ALLOWANCE", 1e30)
    system = replace(system, load_perturbations=system.load_perturbations + 1e-30)
    found = by_kernel(system, theta, monkeypatch)
    assert (true_residuals(system, theta, found) <= found.residuals).all()


def test_numpy_takes_the_points_that_the_kernel_would_spoil():
    """Those are residuals below the allowances, and an operator that is not coercive."""
    system, theta = drawn(off=0)
    found, expected = Marching(system, theta.places).solve(theta), system.solve(theta)
    assert found.residuals.max() < 2 * expected.residuals.max() < 1e-10
    system, theta = drawn()
    theta.constant[4, :3] *= -100
    found, expected = Marching(system, theta.places).solve(theta), system.solve(theta)
    assert found.residuals == pytest.approx(expected.residuals, rel=1e-5)


def test_units_do_not_matter(monkeypatch):
    system, theta = drawn(data="fixed")
    a, m = (replace(x, images=k * x.images) for x, k in ((system.a, 1e11), (system.m, 1e2)))
    timeline = replace(system.timeline, times=1e-9 * EVEN)
    scaled = replace(system, timeline=timeline, a=a, m=m, loads=1e11 * system.loads)
    found, expected = by_kernel(scaled, theta, monkeypatch), system.solve(theta)
    assert found.residuals == pytest.approx(1e11 * expected.residuals, rel=1e-5)


@pytest.mark.parametrize(("n", "points"), [(0, 3), (5, 0), (0, 0)])
@pytest.mark.parametrize("data", ["load", "inputs"])
def test_no_points_and_no_basis(n, points, data):
    system, theta = drawn(n, data=data)
    found = Marching(system, theta.places).solve(theta.select(np.arange(points)))
    assert found.coefficients.shape == (points, len(EVEN), n)
    assert found.residuals.shape == (points, len(EVEN) - 1)
    assert (found.residuals > 0).all()
