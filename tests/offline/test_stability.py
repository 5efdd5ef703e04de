from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from helpers import COMPLEX, WORLD, Square
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, inner

import dolfinx_rb as rb
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.problem import discretisation_of
from dolfinx_rb.truth.spectra.spectrum import Eigenpair, Spectrum


def twins(build, **options):
    """The same problem on all ranks, and on this rank alone for dense references."""
    shared, alone = Square(), Square(comm=MPI.COMM_SELF)
    alone.problem(build(alone))
    return shared, shared.problem(build(shared), **options), alone


def sign_change(s):
    return (s.stiffness + s.parameter("mu", -0.5, 1) * inner(s.x[0] * s.u.dx(1), s.v.dx(1))) * dx


def helmholtz(s):
    return (s.stiffness - s.parameter("k", 1, 6) ** 2 * s.mass) * dx


def anisotropic(s):
    k = s.parameter("k", [0.5, 0.5, -0.4], [3, 3, 0.4], (3,))
    (ux, uy), (vx, vy) = ((w.dx(0), w.dx(1)) for w in (s.u, s.v))
    cross = inner(ux, vy) + inner(uy, vx)
    return (k[0] * inner(ux, vx) + k[1] * inner(uy, vy) + k[2] * cross + inner(ux, s.v)) * dx


@pytest.mark.three_ranks
def test_dirichlet_rows_do_not_count():
    s = Square()
    problem = s.problem(s.parameter("k", 5, 6) * s.stiffness * dx, inner_product=s.stiffness * dx)
    for kind in ("inf-sup", "coercivity"):
        assert problem.stability_constant([5], kind=kind) == pytest.approx(5, rel=1e-10)
    assert rb.reduce(problem, [[5]]).stability_bound([5]) == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize("build", [sign_change, helmholtz, anisotropic])
def test_constants_match_dense_eigenvalues(build):
    _, problem, alone = twins(build)
    for mu in problem.parameter_space.sample(3):
        found = [problem.stability_constant(mu, kind=kind) for kind in ("inf-sup", "coercivity")]
        assert found == pytest.approx(alone.dense_constants(mu), rel=1e-7)


@pytest.mark.parametrize("build", [sign_change, anisotropic])
@pytest.mark.slow
def test_scm_is_within_half(build):
    s, problem, alone = twins(build, stability=rb.stability.SCM())
    mus = np.asarray(problem.parameter_space.sample(6000))
    model = rb.train(problem, mus, tol=1e-3).model
    ratios = model.stability_bound(mus[:60]) / [alone.dense_constants(mu)[1] for mu in mus[:60]]
    assert model.rigorous
    assert 0.5 <= ratios.min() <= ratios.max() <= 1
    s.check_bounds(problem, model)


def outflow(s):
    """The convective terms' Hermitian parts live on the boundary, and have large null spaces."""
    k = s.parameter("k", [0.05, -0.1], [1, 0.5], (2,))
    s.bcs.append(fem.dirichletbc(fem.Function(s.V), s.dofs(1, 0)))
    return (k[0] * s.stiffness + inner(s.u.dx(0) + k[1] * s.u.dx(1), s.v)) * dx


@pytest.mark.parametrize("proof", [True, False])
def test_an_eigenvalue_at_zero_is_not_missed(proof, monkeypatch):
    if not proof:
        monkeypatch.setattr(inertia, "package", lambda comm: None)
    _, problem, alone = twins(outflow, stability=rb.stability.SCM())
    mus = np.asarray(problem.parameter_space.sample(64, method="grid"))
    lower = rb.reduce(problem, mus[:2]).stability_bound(mus)
    assert (lower <= [alone.dense_constants(mu)[1] for mu in mus]).all()


def test_the_factorisation_corrects_a_missed_eigenvalue(monkeypatch):
    _, problem, alone = twins(anisotropic)
    end, answers = (
        Spectrum.extreme,
        iter([Eigenpair(0.9, 0.9, discretisation_of(problem).X.lowest_mode)]),
    )
    monkeypatch.setattr(Spectrum, "extreme", lambda *a, **k: next(answers, None) or end(*a, **k))
    found = problem.stability_constant([1, 1, 0.3], kind="coercivity")
    assert found == pytest.approx(alone.dense_constants([1, 1, 0.3])[1], rel=1e-7)


@pytest.mark.slow
def test_natural_norm_through_resonances():
    s, problem, alone = twins(helmholtz, stability=rb.stability.NaturalNormSCM())
    mus = np.asarray(problem.parameter_space.sample(100))
    result = rb.train(problem, mus, tol=1e-5)
    ratios = result.model.stability_bound(mus) / [alone.dense_constants(mu)[0] for mu in mus]
    assert "NaturalNormSCM" in str(result.model)
    assert result.converged
    assert result.model.rigorous
    assert 0 < ratios.min() <= ratios.max() <= 1
    assert np.median(ratios) >= 0.2
    s.check_bounds(problem, result.model)


def test_no_stability_bound_means_an_infinite_error_bound():
    _, problem, _ = twins(
        helmholtz, stability=rb.stability.NaturalNormSCM(max_anchors=1), outputs={}
    )
    mus = np.asarray(problem.parameter_space.sample(50))
    result = rb.train(problem, mus, tol=1e-5)
    known, bounds = result.model.stability_bound(mus) > 0, result.model.solve(mus).error_bound
    assert "no positive stability bound" in result.reason
    assert (result.converged, result.max_error_bound) == (False, np.inf)
    assert 0 < known.sum() < 50
    assert (bounds[known] <= 1e-5).all()
    assert (bounds[~known] == np.inf).all()


@pytest.mark.parametrize(
    ("build", "method", "message"),
    [
        (sign_change, "MinTheta", "changes sign"),
        (helmholtz, "MinTheta", "semi-definite"),
        (helmholtz, "SCM", "not coercive"),
    ],
)
def test_conditions_are_checked(build, method, message):
    _, problem, _ = twins(build, stability=getattr(rb.stability, method)())
    with pytest.raises(ValueError, match=message):
        rb.reduce(problem, problem.parameter_space.sample(2))


def test_own_bound_and_estimates():
    s = Square()
    k = s.parameter("k", 1, 2)

    def model(stability):
        problem = s.problem(
            k * s.stiffness * dx, inner_product=s.stiffness * dx, stability=stability
        )
        return rb.reduce(problem, [[1.0], [2.0]])

    assert model(k / 2).stability_bound([1.5]) == 0.75
    assert model(0.5).rigorous
    with pytest.warns(UserWarning, match="exceeds the true constant"):
        assert not model(1.5).rigorous
    with pytest.raises(ValueError, match="not positive at k=1"):
        model(k - 1.5)
    assert "bare residual" in str(model(rb.stability.ResidualOnly()))
    estimated = model(rb.stability.Interpolated())
    assert not estimated.rigorous
    assert 1.3 < estimated.stability_bound([1.5]) < 1.5


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["symmetric", "convective", "indefinite", *["complex"] * COMPLEX])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_random_affine_problems(kind, seed):
    rng, s = np.random.default_rng(seed), Square(3, comm=WORLD)
    mu = s.parameter("mu", [0.2, -0.3], [2, 0.6], (2,))
    w = [fem.Function(fem.functionspace(s.msh, ("DG", 0))) for _ in range(6)]
    for each in w:
        each.x.array[:] = rng.uniform(0.5, 1.5, each.x.array.size)
    w[2].x.array[:] *= {"symmetric": 0, "complex": 1 + 1j}.get(kind, 2)
    w[3].x.array[:] *= {"indefinite": -12, "complex": -6 + 5j}.get(kind, 1)
    w[5].x.array[:] *= 1 - 2j if kind == "complex" else -1
    a = ((w[0] + mu[0] * w[1]) * s.stiffness + mu[1] * w[4] * inner(s.u.dx(0), s.v.dx(0))) * dx
    a += (mu[1] * w[2] * inner(s.u.dx(1), s.v) + w[3] * s.mass) * dx
    outputs = {"s": w[5] * s.u * dx}
    # The default would give up the proof if the operator is singular somewhere.
    options = (
        {"stability": rb.stability.NaturalNormSCM(max_anchors=12)} if kind == "indefinite" else {}
    )
    problem = s.problem(a, inner(w[4] + mu[0] * w[5], s.v) * dx, outputs=outputs, **options)
    mus = np.asarray(problem.parameter_space.sample(12, seed=7))
    model = rb.train(problem, mus, tol=1e-9, max_size=4, dual=seed % 2).model
    lower, true = model.stability_bound(mus), np.array([s.dense_constants(each) for each in mus])
    assert (lower > 0).all()
    assert (lower <= true[:, int(model.info["stability"].startswith(("coercivity", "Min")))]).all()
    for size in (1, model.size):
        s.check_bounds(problem, model.truncate(size), outputs)


@pytest.mark.parametrize("energy", [True, False])
def test_min_theta_without_factors(energy):
    s = Square(5, comm=MPI.COMM_SELF)
    k = s.parameter("k", 0.1, 4, (2,))
    k.value = [0.3, 2]
    a = ((k[0] + k[1] * s.x[0]) * s.stiffness + s.mass) * dx
    norm = {"inner_product": ((0.3 + 2 * s.x[0]) * s.stiffness + s.mass) * dx} if energy else {}
    problem = s.problem(a, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"}, **norm)
    model = rb.reduce(problem, [[1.0, 1.0]])
    assert model.info["stability"].startswith("MinTheta")
    for mu in problem.parameter_space.sample(5):
        assert 0 < model.stability_bound(mu) <= s.dense_constants(mu)[1]
    if energy:
        assert model.stability_bound([0.3, 2]) == pytest.approx(1)
