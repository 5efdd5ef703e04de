"""Proven stability of operators that do not separate, against dense singular values."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
import unseparated
from helpers import WORLD
from scipy import sparse
from ufl import dx, grad, inner
from unseparated import Block, layers, proven, waves

import dolfinx_rb as rb
from dolfinx_rb.offline.stability.boxes.extent import Extent
from dolfinx_rb.offline.stability.pointwise import cover, polar
from dolfinx_rb.offline.stability.pointwise.chooser import Chooser
from dolfinx_rb.offline.stability.pointwise.matrices import Matrices
from dolfinx_rb.offline.stability.pointwise.modes import Modes
from dolfinx_rb.offline.stability.pointwise.vertices import Face, Vertex, hermitian_parts
from dolfinx_rb.online.parameters.sampling import survey
from dolfinx_rb.online.reduced.partition import vertex_weights
from dolfinx_rb.truth.pointwise.forms import pointwise_form
from dolfinx_rb.truth.problem import discretisation_of

COMPLEX_ONLY, SERIAL = pytest.mark.complex_only, pytest.mark.serial


def ratios(bound, alone):
    """Return lower/true at the corners, the centre and random points."""
    space = alone.built.parameter_space
    mus = np.vstack([survey(space.lower, space.upper, 64), space.sample(30, seed=3)[:]])
    return bound.lower(mus, np.ones((len(mus), 7))) / alone.constants(mus)


def case(name, method, median, *marks, **options):
    return pytest.param(name, options, method, median, marks=marks, id=f"{name} {options}")


@pytest.mark.parametrize(
    ("name", "options", "method", "median"),
    [
        case("layers", "coercivity", 0.2, walls=1),
        case("spot", "coercivity", 0.1, SERIAL, cells=4, highest=0.6),
        case("steel", "coercivity", 0.3, SERIAL, dim=3, cells=2, walls=1),
        case("penalty", "coercivity", 0.3),
        case("waves", "the polar factor", 0.3, COMPLEX_ONLY, k=(5, 9)),
        case("waves", "the polar factor", 0.3, COMPLEX_ONLY, SERIAL, k=(5, 7), wind=3),
        case("waves", "the polar factor", 0.3, SERIAL, k=(4.2, 4.6), admittance=0),
        case("waves", "rotated coercivity", 0.02, COMPLEX_ONLY, loss=0.02, admittance=0),
        case("cavity", "the polar factor", 0.3),
        case("stokes", "a saddle point's supremizers", 0.2),
    ],
)
def test_the_bound_is_true_and_positive_on_the_whole_box(name, options, method, median):
    build = getattr(unseparated, name)
    bound, text = proven(build(WORLD, **options).built)
    assert method in text
    assert text.endswith("positive on the whole box")
    shares = ratios(bound, build(MPI.COMM_SELF, **options))
    assert 0 < shares.min() <= shares.max() <= 1
    assert np.median(shares) > median


@SERIAL
def test_the_natural_norm_serves_where_there_are_too_many_modes(monkeypatch):
    monkeypatch.setattr(polar, "MOST_MODES", 0)
    b = waves(k=(4.2, 4.6), admittance=0)
    bound, text = proven(b.built)
    assert "the natural norm" in text
    shares = ratios(bound, b)
    assert 0.05 < shares.min() <= shares.max() <= 1


@SERIAL
@COMPLEX_ONLY
@pytest.mark.parametrize("wind", [0, 3])
def test_the_polar_factor_proves_nearly_the_dense_value_of_a_vertex_and_no_more(wind):
    truth = discretisation_of(waves(k=(5, 9), wind=wind).built)
    matrices = Matrices(truth, pointwise_form(truth.forms, truth.forms.a))
    X, zero = matrices.X, np.zeros(matrices.size)
    H, S = hermitian_parts(matrices, matrices.at(np.array([7, 0.0])), zero)
    modes = Modes.within(scipy.linalg.eigh(H.toarray(), X.toarray())[1][:, :30], H, S, 0.1, 3)
    T = np.eye(len(zero)) + modes.Q * np.expm1(1j * modes.angles) @ (X @ modes.Q).conj().T
    # Majorants of unlike sizes, which are semi-definite but otherwise arbitrary.
    left, right = (sparse.diags_array(c * X.diagonal()).tocsr() for c in (3e-4, 1e-4))
    A = matrices.at(np.array([7.1, 0.01]))
    G = T.conj().T @ (A @ np.eye(len(T)) - left @ T / 2) - right.toarray() / 2
    true = scipy.linalg.eigh((G + G.conj().T) / 2, X.toarray(), eigvals_only=True)[0]
    value = polar.Polar(matrices, modes, 1.4 * true).judge(Vertex(A, left, right, zero)).value
    assert 0 < 0.95 * true < value <= true


@SERIAL
@pytest.mark.parametrize("name", ["stokes", "penalty"])
def test_the_majorants_bound_the_operator_between_the_vertices(name):
    truth = discretisation_of(getattr(unseparated, name)().built)
    matrices, space = Matrices(truth, pointwise_form(truth.forms, truth.forms.a)), truth.space
    box = Extent(space, [0, 1], [0, 1], space.lower, space.upper)
    face = Face(matrices, Chooser(matrices).majorants(None), box, np.zeros(2, bool), box.lower)
    vertices = [face.vertex(mu) for mu in box.vertices]
    S = np.diag(matrices.scale)
    left, right = (np.linalg.inv(np.linalg.cholesky(S @ P @ S)) @ S for P in vertices[0][1:3])
    norms = []
    for t in np.array([[0.5, 0.5], [0, 0], [1, 0.5], [0.5, 1], [0.3, 0.8]]):
        weights = vertex_weights(t[None])[0]
        E = matrices.at(box.lower + t * (box.upper - box.lower))
        E = E - sum(weight * each.A for weight, each in zip(weights, vertices, strict=True))
        norms.append(np.linalg.norm(left @ E @ right.conj().T, 2))
    assert 0.3 < max(norms) <= 1


@SERIAL
def test_a_dip_between_the_vertices_is_seen():
    b = Block(WORLD, 4)
    u, v = b.space(("Lagrange", 1))
    c = b.parameter("c", 0, 1)
    k = 1.001 - ufl.exp(-3000 * (c - 0.37 - 0.01 * b.x[0]) ** 2)
    bound = proven(b.problem(k * inner(grad(u), grad(v)) * dx, inner(grad(u), grad(v)) * dx))[0]
    mus = np.linspace(0.3, 0.45, 301)[:, None]
    true, lower = b.constants(mus), bound.lower(mus, mus)
    assert true.min() < 0.01
    assert (lower > 0).all()
    assert (lower <= true).all()


@SERIAL
def test_more_parameters_than_a_box_has_vertices_for():
    b = Block(WORLD, 4)
    u, v = b.space(("Lagrange", 1))
    c = b.parameter("c", -1, 1, (12,))
    k = ufl.exp(sum(c[j] * ufl.cos((j + 1) * b.x[j % 2]) / (j + 1) for j in range(12)))
    bound = proven(b.problem(k * inner(grad(u), grad(v)) * dx, inner(grad(u), grad(v)) * dx))[0]
    assert len(bound.partition.axes) < 12
    shares = ratios(bound, b)
    assert 0 < shares.min() <= shares.max() <= 1


def test_a_singular_surface_is_refused_with_a_point_on_it():
    with pytest.raises(ValueError, match="singular at points such as") as error:
        proven(waves(admittance=0).built)
    mu = np.array(re.findall(r"=(-?[\d.]+(?:e-\d+)?)", str(error.value)), float)
    assert waves(MPI.COMM_SELF, admittance=0).constants([mu])[0] < 1e-6


@SERIAL
def test_a_singular_point_of_one_parameter_leaves_a_thin_gap_that_is_named():
    b = Block(WORLD, 4)
    u, v = b.space(("Lagrange", 1))
    K, mass = inner(grad(u), grad(v)) * dx, ufl.exp(b.parameter("s", 0, 3) * b.x[0]) * inner(u, v)
    bound, text = proven(b.problem(K - mass * dx, K))
    named = float(re.search(r"no bound is known on \S+ of the box, as near s=(\S+)", text)[1])
    assert b.constants([[named]])[0] < 1e-5
    mus = np.linspace(0, 3, 100_001)[:, None]
    assert np.count_nonzero(bound.lower(mus, mus) <= 0) <= 1
    near = named + np.outer([-1, 1], np.logspace(-7, -1, 13)).reshape(-1, 1)
    assert (bound.lower(near, near) <= b.constants(near)).all()


def conductor(coefficient, *ranges):
    b = Block(WORLD, 4)
    u, v = b.space(("Lagrange", 1))
    s, k = (b.parameter(name, *each) for name, each in zip("sk", ranges, strict=True))
    K = inner(grad(u), grad(v))
    b.problem(ufl.exp(s * b.x[0]) * coefficient(b, k) * K * dx, K * dx)
    return b


@SERIAL
def test_a_problem_that_degenerates_on_an_edge_keeps_the_rest_of_the_box():
    b = conductor(lambda b, k: k, (0, 1), (0, 1))
    bound, text = proven(b.built)
    assert re.search(r"no bound is known on \S+e-0[67] of the box, as near .*k=\S+e-07", text)
    mus = np.column_stack([np.linspace(0, 1, 11), np.logspace(-5, 0, 11)])
    shares = bound.lower(mus, mus) / b.constants(mus)
    assert 0 < shares.min() <= shares.max() <= 1


def test_a_constant_that_is_lost_in_round_off_is_refused():
    def island(b, k):
        return ufl.conditional(ufl.real(b.x[0]) > 0.5, k, 1)

    with pytest.raises(ValueError, match=r"round-off|working precision"):
        proven(conductor(island, (0, 1), (1e13, 1e14)).built)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_the_ranks_prove_what_one_rank_does():
    shared, alone = (proven(unseparated.spot(c, 4, 0.6).built)[0] for c in (WORLD, MPI.COMM_SELF))
    assert len(alone.partition.values) > 4
    assert np.array_equal(shared.partition.nodes, alone.partition.nodes)
    assert np.allclose(shared.partition.values, alone.partition.values, rtol=1e-6, atol=0)


class StoppedError(Exception):
    pass


class Stopping:
    """Stands where the progress is shown, and ends the run after some rounds."""

    def __init__(self, rounds):
        self.rounds, self.states = rounds, []

    def stage(self, name, state):
        self.states.append(state)
        if len(self.states) > self.rounds:
            raise StoppedError


def test_a_stopped_proof_resumes_from_its_checkpoint(folder, monkeypatch):
    monkeypatch.setattr(cover, "_LONGEST_ROUND", 0)  # A box at a time.
    problem, path = unseparated.spot(WORLD, 4, 0.6).built, folder / "proof"
    with pytest.raises(StoppedError):
        proven(problem, path, Stopping(4))
    resumed, again = proven(problem, path)[0], Stopping(1)
    stored = proven(problem, path, again)[0]  # Any further round would stop it.
    whole = proven(problem)[0]
    for bound in (resumed, stored):
        assert np.array_equal(bound.partition.values, whole.partition.values)


@pytest.mark.parametrize("method", ["SCM", "NaturalNormSCM", "MinTheta"])
def test_methods_for_affine_operators_are_refused_by_name(method):
    problem = layers(stability=getattr(rb.stability, method)()).built
    with pytest.raises(ValueError, match=f"method {method} needs an operator that separates"):
        rb.train(problem, problem.parameter_space.sample(10), tol=1e-2, rigorous=True)


def test_a_trained_model_has_the_proof_in_place_of_a_formula_and_keeps_it_in_its_file(folder):
    problem = layers(walls=1, stability=1e9).built
    mus = problem.parameter_space.sample(20)[:]
    model = rb.train(problem, mus, tol=1e-1, relative=True, rigorous=True).model
    assert model.rigorous
    model.save(folder / "model.rb")
    lower = rb.load(folder / "model.rb").stability_bound(mus)
    assert np.array_equal(lower, model.stability_bound(mus))
    shares = lower / layers(MPI.COMM_SELF, walls=1).constants(mus)
    assert 0 < shares.min() <= shares.max() <= 1
