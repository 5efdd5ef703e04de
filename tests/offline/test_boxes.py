"""The default stability bound where min-theta does not apply, against dense singular values."""

import logging
import re

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, Square
from ufl import ds, dx, grad, inner

import dolfinx_rb as rb
from dolfinx_rb.offline.stability.boxes import box, cover, work
from dolfinx_rb.online.parameters.sampling import survey
from dolfinx_rb.truth.spectra import proofs

COMPLEX_ONLY, SERIAL = pytest.mark.complex_only, pytest.mark.serial
ROTATED = ".*rotated coercivity"


def twins(build, **options):
    """The same problem on all ranks, and on this rank alone for dense references."""
    shared, alone = Square(5), Square(5, comm=MPI.COMM_SELF)
    alone.a, alone.X = build(alone), (alone.stiffness + alone.mass) * dx
    return shared, shared.problem(build(shared), **options), alone


def reduced(problem):
    return rb.reduce(problem, problem.parameter_space.sample(2))


def ratios(model, alone, extra=()):
    """Return lower/true at the corners, the centre, inner points and any others."""
    space = model.parameter_space
    mus = np.vstack([survey(space.lower, space.upper, 64), *extra])
    return model.stability_bound(mus) / [alone.dense_constants(mu)[0] for mu in mus]


def gaps(model):
    return np.count_nonzero(model.stability_bound(model.parameter_space.sample(100_000)) <= 0)


def stretched(s):
    """A sheared and stretched square in SI units: rational coefficients, an indefinite term."""
    w, shear = s.parameter("w", 1e-3, 4e-3), s.parameter("shear", -2e-3, 2e-3)
    inverse = ufl.inv(ufl.as_matrix([[w, shear], [0, 2e-3]]))
    return 2e11 * inner(grad(s.u), ufl.dot(inverse * inverse.T, grad(s.v))) * w * 2e-3 * dx


def fibres(s):
    angle, across = s.parameter("angle", 0, 2), s.parameter("across", 0.02, 1)
    along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    fibre = inner(ufl.dot(along, grad(s.u)), ufl.dot(along, grad(s.v)))
    return (across * s.stiffness + fibre) * dx


def wind(s):
    speed = ufl.sin(s.parameter("angle", -0.3, 3))
    return (s.parameter("k", 0.3, 2) * s.stiffness + speed * inner(s.u.dx(0), s.v)) * dx


def jump(s):
    """The branch that is not taken would be unstable, so envelopes must enclose the jump."""
    k, c = s.parameter("k", -1, 1), s.parameter("c", -5e-7, 1)
    return (ufl.conditional(ufl.real(k) > 0.4, k, 1e-6) * s.stiffness + c * s.mass) * dx


def switch(s):
    """Along a diagonal, one material takes the place of another."""
    k = s.parameter("k", 1, 2, (2,))
    first = ufl.real(k[0] + k[1]) > 3
    return ufl.conditional(first, k[1] * (1 + s.x[0]), 1e-4) * s.stiffness * dx


def dip(s):
    """The constant falls 40 times, on a 3000th of the range."""
    k = s.parameter("k", 0, 1)
    return (s.stiffness + (0.1 - 2.5 * ufl.exp(-(((k - 0.3137) * 3e3) ** 2))) * s.mass) * dx


def negative(s):
    return -(s.parameter("k", 1, 2) * s.stiffness + s.parameter("c", -1, 1) * s.mass) * dx


def many(s):
    """A random field's expansion, with more modes than a box has vertex axes."""
    k, conductivity = s.parameter("k", -1, 1, (6,)), 1
    for i in range(6):
        mode = fem.Function(s.V)
        mode.interpolate(lambda x, i=i: 0.6 * np.cos(3 * (i + 1) * x[0]) / (i + 1) ** 2)
        conductivity += k[i] * mode
    return conductivity * s.stiffness * dx


def hysteretic(s):
    stiffness = s.parameter("E", 1e11, 2e11) * (1 + 1j * s.parameter("eta", 0.002, 0.05))
    return (stiffness * s.stiffness - 1e4 * s.parameter("w", 0, 3e4) ** 2 * s.mass) * dx


def viscous(s):
    """Damping by the mass alone, so that the phase is just short of a right angle."""
    w = s.parameter("w", 0, 9)
    return (s.stiffness + (1j * w * s.parameter("c", 0.01, 0.1) - w**2) * s.mass) * dx


def free_body(s):
    """The stiffness is singular, so that the phase is just past a right angle."""
    s.bcs = []
    return ((1 + 0.002j) * s.stiffness - s.parameter("w", 1, 9) ** 2 * s.mass) * dx


def viscoelastic(s):
    """Zener's modulus passes through complex numbers, which interval arithmetic does not follow."""
    w = s.parameter("w", 0, 9)
    return ((1 + 0.1j * w / (3 + 1j * w)) * s.stiffness - w**2 * s.mass) * dx


def absorbing(s):
    k = s.parameter("k", 1, 9)
    return (s.stiffness - k**2 * s.mass) * dx + 1j * k * s.mass * ds


def barely_damped(s):
    return ((1 + 1e-6j) * s.stiffness - s.parameter("k", 2, 3.3) ** 2 * s.mass) * dx


def undamped(s):
    return (s.stiffness - s.parameter("k", 1, 5) ** 2 * s.mass) * dx


def between_resonances(s):
    stiffness = s.parameter("E", 1, 1.2) + s.x[0]
    return (stiffness * s.stiffness - s.parameter("k", 2.1, 4.1) ** 2 * s.mass) * dx


def resonant(s):
    stiffness = s.parameter("E", 1, 1.2) + s.x[0]
    return (stiffness * s.stiffness - s.parameter("k", 1, 2) ** 2 * s.mass) * dx


@pytest.mark.parametrize(
    ("build", "method", "median"),
    [
        pytest.param(stretched, "coercivity", 0.5, marks=pytest.mark.three_ranks),
        (wind, "coercivity", 0.5),
        (switch, "coercivity", 0.5),
        (many, "coercivity .* sharpened by SCM", 0.5),
        (between_resonances, "the natural norm", 0.2),
        pytest.param(hysteretic, ROTATED, 0.005, marks=COMPLEX_ONLY),
        pytest.param(absorbing, ".*the natural norm", 0.2, marks=COMPLEX_ONLY),
        pytest.param(negative, ROTATED, 0.5, marks=SERIAL),
        *(pytest.param(build, "coercivity", 0.5, marks=SERIAL) for build in (fibres, jump, dip)),
        *(
            pytest.param(build, ROTATED, 0.005, marks=[COMPLEX_ONLY, SERIAL])
            for build in (viscous, free_body, viscoelastic)
        ),
        pytest.param(barely_damped, "the natural norm", 0.2, marks=[COMPLEX_ONLY, SERIAL]),
    ],
)
def test_the_bound_is_true_and_positive_on_the_whole_box(build, method, median, monkeypatch):
    s, problem, alone = twins(build)
    model = reduced(problem)
    found = ratios(model, alone, [[0.3137]] * (build is dip))
    assert model.rigorous
    assert re.match(method, model.info["stability"])
    assert ("positive on the whole box" in model.info["stability"]) == (build is not viscoelastic)
    assert 0 < found.min() <= found.max() <= 1
    assert np.median(found) >= median
    assert not gaps(model)
    s.check_bounds(problem, model, points=2)
    mus = model.parameter_space.sample(200)
    compiled = model.stability_bound(mus)
    monkeypatch.setenv("DOLFINX_RB_KERNEL", "numpy")
    assert model.stability_bound(mus) == pytest.approx(compiled, rel=1e-6)


@COMPLEX_ONLY
def test_rotated_coercivity_is_sharp_at_the_resonances():
    _, problem, alone = twins(hysteretic)
    K, M = alone.dense(alone.stiffness * dx), alone.dense(alone.mass * dx)
    peaks = [[1e11, 0.002, (1e7 * x) ** 0.5] for x in scipy.linalg.eigvalsh(K, M)[:5]]
    found = ratios(reduced(problem), alone, peaks)[-5:]
    assert 0.5 < found.min() <= found.max() <= 1


@SERIAL
def test_wrong_envelopes_cost_the_bound_but_do_not_falsify_it(monkeypatch):
    def none(self):
        return box.Envelopes(self.theta, self.theta, np.zeros((1, 2)), False)

    monkeypatch.setattr(box.Box, "envelopes", property(none))
    _, problem, alone = twins(dip)
    found = ratios(reduced(problem), alone, [[0.3137]])
    assert found[-1] == 0
    assert 0.5 < np.median(found) <= found.max() <= 1


def test_without_factors_the_elements_prove_the_boxes(monkeypatch):
    monkeypatch.setattr(proofs, "_SMALL", 0)
    _, problem, alone = twins(stretched, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    model = reduced(problem)
    found = ratios(model, alone)
    assert model.rigorous
    assert 0 < found.min() <= found.max() <= 1


@pytest.mark.three_ranks
@pytest.mark.slow
def test_the_resonances_of_one_parameter_are_named_and_nothing_else_is_lost(caplog):
    _, problem, alone = twins(undamped)
    model = reduced(problem)
    K, M = alone.dense(alone.stiffness * dx), alone.dense(alone.mass * dx)
    resonances = np.sqrt(scipy.linalg.eigvalsh(K, M, subset_by_value=(1, 25)))
    named = [float(x) for x in re.findall(r"k=([\d.]+)", model.info["stability"])]
    assert named == pytest.approx(resonances, rel=1e-7)
    assert ("singular at k=1.57" in caplog.text) == (WORLD.rank == 0)
    found = ratios(model, alone, [[k + step] for k in resonances for step in (-1e-4, 1e-4)])
    assert model.rigorous
    assert 0 < found.min() <= found.max() <= 1
    assert (model.stability_bound(resonances[:, None]) == 0).all()


@pytest.mark.slow
def test_a_modulus_and_a_frequency_are_one_group_so_that_no_gap_is_left():
    def build(s):
        w, E = s.parameter("w", 0, 1e4), s.parameter("E", 1e11, 2e11)
        return (E * s.stiffness - s.parameter("rho", 7e3, 8e3) * w**2 * s.mass) * dx

    _, problem, alone = twins(build)
    model = reduced(problem)
    named = re.search(r"singular at points such as w=(\S+), E=(\S+), rho=(\S+)", str(model))
    assert alone.dense_constants([float(x) for x in named.groups()])[0] < 1e-6 * 1e11
    found = ratios(model, alone)
    assert model.rigorous
    assert 0 < found.min() <= found.max() <= 1
    assert not gaps(model)


@pytest.mark.slow
def test_a_slender_beam_in_three_dimensions_with_its_shape_and_material_as_parameters():
    def build(comm):
        s = Square(comm=comm)
        s.msh = mesh.create_unit_cube(comm, 4, 1, 1)
        s.V = fem.functionspace(s.msh, ("Lagrange", 1, (3,)))
        s.u, s.v = ufl.TrialFunction(s.V), ufl.TestFunction(s.V)
        clamped = fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9)
        s.bcs = [fem.dirichletbc(fem.Function(s.V), clamped)]
        length, height = s.parameter("length", 0.5, 1), s.parameter("height", 0.05, 0.1)
        E, nu = s.parameter("E", 1e11, 2e11), s.parameter("nu", 0.2, 0.45)
        inverse = ufl.diag(ufl.as_vector([1 / length, 1 / height, 1 / height]))
        e, f = (ufl.sym(grad(w) * inverse) for w in (s.u, s.v))
        energy = inner(e, f) + nu / (1 - 2 * nu) * inner(ufl.tr(e), ufl.tr(f))
        s.a = E / (1 + nu) * energy * length * height**2 * dx
        s.X = (inner(grad(s.u), grad(s.v)) + inner(s.u, s.v)) * dx
        return s

    s, alone = build(WORLD), build(MPI.COMM_SELF)
    model = reduced(s.problem(s.a, inner(1.0, s.v[2]) * dx))
    found = ratios(model, alone)
    assert model.rigorous
    assert "positive on the whole box" in model.info["stability"]
    assert 0 < found.min() <= found.max() <= 1


def test_coefficients_may_vanish_on_the_edges_of_the_box():
    def build(s):
        left = ufl.conditional(s.x[0] < 0.4, s.parameter("k", 0, 1) ** 2, s.parameter("c", 0, 2))
        return left * s.stiffness * dx(degree=1)

    _, problem, alone = twins(build)
    model = reduced(problem)
    assert model.rigorous
    assert "singular at points such as k=0" in str(model)
    for mu in ([1e-4, 1], [0.01, 1e-6], [1, 2]):
        assert 0 < model.stability_bound(mu) <= alone.dense_constants(mu)[0]


@pytest.mark.slow
def test_a_surface_of_singular_points_is_located_and_gives_an_estimate():
    _, problem, alone = twins(resonant)
    model = reduced(problem)
    E, k = map(
        float, re.search(r"singular at points such as E=(\S+), k=(\S+)", str(model)).groups()
    )
    assert alone.dense_constants([E, k])[0] < 1e-7
    assert not model.rigorous
    assert not gaps(model)
    training_set = problem.parameter_space.sample(20)
    proven = rb.train(problem, training_set, tol=1e-3, rigorous=True).model
    assert proven.rigorous
    assert "singular at points such as" in proven.info["stability"]
    assert ratios(proven, alone).max() <= 1


@pytest.mark.slow
def test_a_costly_proof_gives_way_to_an_estimate_unless_it_is_demanded(monkeypatch, caplog, capsys):
    def little(dofs):
        made = work.Work(dofs)
        made.allowance = 30
        return made

    monkeypatch.setattr(cover, "Work", little)
    _, problem, alone = twins(between_resonances)
    training_set = problem.parameter_space.sample(20)
    with caplog.at_level(logging.WARNING, "dolfinx_rb"):
        model = rb.train(problem, training_set, tol=1e-3).model
    assert not model.rigorous
    assert "far more than the training (rigorous=True pays for it)" in str(model)
    assert ("The error bounds will be estimates" in caplog.text) == (WORLD.rank == 0)
    assert not gaps(model)
    monkeypatch.setattr("dolfinx_rb.offline.progress._SECONDS_BETWEEN_LINES", 0)
    model = rb.train(problem, training_set, tol=1e-3, rigorous=True, progress=True).model
    assert model.rigorous
    assert ratios(model, alone).min() > 0
    assert ("the rest takes about" in capsys.readouterr().out) == (WORLD.rank == 0)


def test_a_constant_below_round_off_is_an_estimate_and_is_refused_if_a_proof_is_demanded():
    def build(s):
        s.bcs = []
        return (s.stiffness + s.parameter("c", -5e-13, -4e-13) * s.mass) * dx

    _, problem, _ = twins(build)
    assert "round-off in the operator's entries" in str(reduced(problem))
    with pytest.raises(ValueError, match="cannot be rigorous: round-off"):
        rb.train(problem, problem.parameter_space.sample(5), tol=0.1, rigorous=True)


@SERIAL
@pytest.mark.parametrize("c", [1e-12, 2e-12, 3e-12, 5e-12, 1e-11])
def test_an_operator_without_parameters_at_the_edge_of_round_off(c):
    s = Square(5)
    s.bcs = []
    load = inner(s.parameter("f", 1, 2), s.v) * dx
    model = reduced(s.problem((s.stiffness - s.constant(c) * s.mass) * dx, load))
    assert model.stability_bound([1.5]) > 0
    assert not model.rigorous or model.stability_bound([1.5]) <= c


@pytest.mark.parametrize("build", [wind, switch])
def test_the_boxes_do_not_depend_on_the_ranks_and_survive_a_file(tmp_path, build):
    _, problem, alone = twins(build)
    model, mus = reduced(problem), problem.parameter_space.sample(100)
    model.save(tmp_path / "model.rb", basis=False)
    expected = reduced(alone.problem(alone.a)).stability_bound(mus)
    assert model.stability_bound(mus) == pytest.approx(expected, rel=1e-4)
    assert (rb.load(tmp_path / "model.rb").stability_bound(mus) == model.stability_bound(mus)).all()
