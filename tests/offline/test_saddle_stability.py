"""The default's bound for saddle points, against singular values that do not go through it."""

from functools import partial

from mpi4py import MPI

import harder_saddles as harder
import numpy as np
import pytest
import saddle_problems
import scipy.linalg
import ufl
from helpers import WORLD, Square
from ufl import div, dx, grad, inner, split

import dolfinx_rb as rb
from dolfinx_rb.online.parameters.probes import Probes

SCHUR = "a saddle point's Schur complements"


def bounded(problem):
    return rb.reduce(problem, problem.parameter_space.centre[None])


def points(space, count=4):
    """Corners, and points that are spread over the decades."""
    unit = np.random.default_rng(0).random((count, space.dim))
    low = np.where(space.lower > 0, space.lower, 1e-3 * space.upper)
    decades = space.lower >= 0
    ratios = np.where(decades, space.upper / low, 1)
    inside = np.where(decades, low * ratios**unit, space.lower + unit * (space.upper - space.lower))
    return np.vstack([Probes(space).moved_inside(inside), Probes(space).corners(count)])


def dense_constant(s, problem, mu, null_vectors=0):
    """The least singular value that is not zero, by way of the inverse if there is one."""
    root = np.linalg.cholesky(s.dense(s.X))
    with problem.at(mu):
        A = s.dense(s.a)
    if null_vectors:
        inverse = np.linalg.inv(root)
        return scipy.linalg.svdvals(inverse @ A @ inverse.conj().T)[-1 - null_vectors]
    scale = np.ones(len(A))
    for _ in range(40):
        scale = np.sqrt(scale / (np.abs(A) @ scale))
    root = scale[:, None] * root
    return 1 / np.linalg.norm(root.conj().T @ np.linalg.solve(scale[:, None] * A * scale, root), 2)


def check(problem, constant, sharpness):
    model, space = bounded(problem), problem.parameter_space
    assert model.rigorous
    assert model.info["stability"].startswith(SCHUR)
    assert model.info["stability"].endswith("positive on the whole box")
    shares = [model.stability_bound(mu) / constant(mu) for mu in points(space)]
    assert sharpness < min(shares) <= max(shares) <= 1
    assert (model.stability_bound(space.sample(2000, seed=3)) > 0).all()
    return model


CASES = {
    "eight viscosities": (partial(harder.channel, regions=8, shape=False), 0.15),
    "mapped by hand": (partial(harder.channel, sign=-1, low=1e-3, high=0.1), 0.1),
    "convection and drag": (harder.oseen, 0.1),
    "steel": (harder.steel, 0.3),
    "steel, skew": (partial(harder.steel, sign=-1, unit=1, norm="natural"), 0.3),
    "one equation scaled": (partial(harder.steel, sign=0.5, unit=1, norm="natural"), 0.1),
    "aquifer": (harder.aquifer, 0.05),
    "control": (harder.heating, 0.2),
    "differences of viscosities": (harder.inclusions, 0.15),
    "three dimensions": (harder.duct, 0.1),
    "control with two fields": (partial(harder.heating, fields=2), 0.05),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", CASES)
def test_the_default_is_proven_and_sharp(name):
    build, sharpness = CASES[name]
    s, problem = build()
    check(problem, partial(dense_constant, s, problem), sharpness)


@pytest.mark.parametrize(
    "build", [partial(harder.heating, state_first=True), partial(harder.nozzle, stress=True)]
)
def test_on_any_number_of_ranks(build):
    problem = build()[1]
    s, alone = build(comm=MPI.COMM_SELF)
    check(problem, partial(dense_constant, s, alone), 0.1)


def test_enclosed_flow():
    s, alone = harder.cavity(comm=MPI.COMM_SELF)
    check(harder.cavity()[1], partial(dense_constant, s, alone, null_vectors=1), 0.1)


@pytest.mark.serial
@pytest.mark.parametrize("build", [harder.channel, harder.oseen])
def test_a_bound_survives_its_file(build, tmp_path):
    _, problem = build()
    model, mus = bounded(problem), problem.parameter_space.sample(50)
    model.save(tmp_path / "stokes.rb")
    loaded = rb.load(tmp_path / "stokes.rb")
    assert loaded.info["stability"].startswith(SCHUR)
    assert np.array_equal(loaded.stability_bound(mus), model.stability_bound(mus))


@pytest.mark.serial
def test_constraints_keep_the_proof_from_a_singular_corner():
    s = Square(4, saddle_problems.TAYLOR_HOOD, WORLD)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = saddle_problems.fix(s, 0, (1, 0), (1, 1))
    f = s.parameter("f", 0, 0.55, (2,))
    rest = 1 - f[0] - f[1]
    a = (inner(grad(u), grad(v)) - rest * (inner(p, div(v)) + inner(div(u), q))) * dx
    X = (inner(grad(u), grad(v)) + inner(p, q)) * dx
    problem = s.problem(a, inner(1.0, v[0]) * dx, inner_product=X, constraints=[f[0] + f[1] <= 0.6])
    check(problem, partial(dense_constant, s, problem), 0.03)


@pytest.mark.serial
def test_an_indefinite_block_is_left_to_the_other_proofs():
    """Past its first resonance, the leading block is not semi-definite for any material."""
    s = Square(4, saddle_problems.TAYLOR_HOOD, WORLD)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = saddle_problems.fix(s, 0, (1, 0), (1, 1))
    a = inner(grad(u), grad(v)) - s.parameter("k2", 5, 12) * inner(u, v)
    X = (inner(grad(u), grad(v)) + inner(p, q)) * dx
    a = (a - inner(p, div(v)) - inner(div(u), q)) * dx
    problem = s.problem(a, inner(ufl.as_vector([1, s.x[0]]), v) * dx, inner_product=X)
    model = bounded(problem)
    assert SCHUR not in model.info["stability"]
    assert "singular" in model.info["stability"]
    for mu in points(problem.parameter_space):
        assert model.stability_bound(mu) <= dense_constant(s, problem, mu)
