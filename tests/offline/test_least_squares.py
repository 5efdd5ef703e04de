"""Least-squares projection: what it minimises, where it is the default, and its bounds."""

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from helpers import WORLD, Square, check_gradients, mixed_bag
from saddle_problems import P1, control, darcy, rubber, stokes
from stored_problems import graded, plate
from ufl import dx, grad, inner

import dolfinx_rb as rb
from dolfinx_rb.offline import ingredients
from dolfinx_rb.offline.bases import on_mesh

UNPROVEN = {"stability": rb.stability.ResidualOnly()}


class Dense:
    """A problem in coordinates in which X is the identity, from plain DOLFINx."""

    def __init__(self, s):
        self.s, self.root = s, np.linalg.cholesky(s.dense(s.X)).conj().T
        self.free = np.ones(len(s.plain_solve(np.ones(9)).x.array), bool)
        for bc in s.bcs:
            self.free[bc.dof_indices()[0]] = False

    def of(self, function):
        return self.root @ function.x.array[self.free]

    def solutions(self, mus):
        return np.transpose([self.of(self.s.plain_solve(mu)) for mu in mus])

    def operator(self, mu):
        self.s.set(mu)
        inverse = np.linalg.inv(self.root)
        return inverse.conj().T @ self.s.dense(self.s.a) @ inverse


@pytest.mark.serial
@pytest.mark.parametrize(
    ("build", "options"),
    [(stokes, {"unit": 1e-3}), (darcy, {"unit": 1e-12}), (rubber, {"sign": -1})],
    ids=["stokes", "darcy", "rubber"],
)
def test_error_is_near_the_best_in_the_basis(build, options):
    s, problem = build(**options, **UNPROVEN)
    space, dense = problem.parameter_space, Dense(s)
    result = rb.train(problem, space.sample(200), tol=1e-9, relative=True, max_size=16)
    mus = space.sample(6, seed=1)[:]
    basis, truths = np.linalg.qr(dense.solutions(result.selected))[0], dense.solutions(mus)
    for n in (2, 8, 16):
        model = result.model.truncate(n)
        got = np.transpose([dense.of(problem.reconstruct(model, mu)) for mu in mus])
        best = truths - basis[:, :n] @ (basis[:, :n].conj().T @ truths)
        assert (np.linalg.norm(truths - got, axis=0) <= 3 * np.linalg.norm(best, axis=0)).all()


@pytest.mark.serial
def test_solution_has_the_least_residual():
    s, problem = control(4, **UNPROVEN)
    points, dense = problem.parameter_space.sample(8)[:], Dense(s)
    model = rb.reduce(problem, points[1:], projection="least-squares")
    basis = np.linalg.qr(dense.solutions(points[1:]))[0]
    A = dense.operator(points[0])
    load, bounds = A @ dense.solutions(points[:1])[:, 0], []
    for n in range(8):
        least = basis[:, :n] @ np.linalg.lstsq(A @ basis[:, :n], load)[0]
        small = model.truncate(n)
        assert np.allclose(dense.of(problem.reconstruct(small, points[0])), least, 0, 1e-9)
        bounds.append(small.solve(points[0]).error_bound)
        assert bounds[-1] == pytest.approx(np.linalg.norm(load - A @ least), rel=1e-6)
    assert (np.diff(bounds) <= 0).all()


@pytest.mark.serial
def test_default_sees_the_errors_that_the_residual_hides():
    problem = control(4, **UNPROVEN)[1]
    points, mus = (problem.parameter_space.sample(n, seed=n)[:] for n in (20, 6))
    models = [rb.reduce(problem, points, projection=each) for each in (None, "least-squares")]
    default, plain = (rb.error_analysis(problem, m, mus, sizes=[20]).errors.max() for m in models)
    assert default < plain / 3


def coupled(forth, back, sign):
    s = Square(4, mixed_element([P1, P1]))
    (u, w), (v, z) = ufl.split(s.u), ufl.split(s.v)
    a = s.parameter("k", 1, 2) * inner(grad(u), grad(v)) + s.constant(sign) * inner(
        grad(w), grad(z)
    )
    a += s.constant(forth) * inner(w, v) + s.constant(back) * inner(u, z)
    return s.problem(a * dx, inner(1, v) * dx, **UNPROVEN)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("forth", "back", "sign", "projection"),
    [
        (1, 1, 1, "galerkin"),
        (1e-6, 1e6, 1, "galerkin"),
        (1e3, 0, 1, "galerkin"),
        (0.1, -0.1, 1, "galerkin"),
        (1e3, -1, 1, "least-squares"),
        (0.1, 0.1, -1, "least-squares"),
    ],
)
def test_default_projection(forth, back, sign, projection):
    assert rb.reduce(coupled(forth, back, sign), [[1.5]]).info["projection"] == projection


@pytest.mark.three_ranks
@pytest.mark.parametrize("dual", [False, True])
def test_bounds_and_gradients_with_dirichlet_data(dual, folder):
    s, problem = mixed_bag()
    options = {"tol": 1e-4, "dual": dual, "projection": "least-squares"}
    model = rb.train(problem, problem.parameter_space.sample(200), **options).model
    model.save(folder / "model.rb")
    WORLD.Barrier()
    model, outputs = rb.load(folder / "model.rb"), {"mean": s.parameters[0].constant * s.u * dx}
    assert "least squares" in model.summary()
    assert s.check_bounds(problem, model, outputs) < 2e-4
    s.check_bounds(problem, model.truncate(2), outputs)
    check_gradients(model.truncate(3))


def test_compliant_output_does_not_rest_on_galerkin_orthogonality():
    s, problem = plate()
    model = rb.pod(problem, [[0.1], [0.3], [10.0]], size=2, projection="least-squares")
    for n in (1, 2):
        s.check_bounds(problem, model.truncate(n), {"s": s.u * dx})


@pytest.mark.complex_only
def test_complex_problem():
    s = Square(6)
    k = s.parameter("k", 1, 6)
    a = (s.stiffness - (1 - 0.1j) * k**2 * s.mass) * dx
    problem = s.problem(a, outputs={"s": s.u * dx})
    options = {"tol": 1e-6, "output": "s", "dual": True, "projection": "least-squares"}
    result = rb.train(problem, problem.parameter_space.sample(100), **options)
    assert result.converged
    for model in (result.model, result.model.truncate(2)):
        s.check_bounds(problem, model, {"s": s.u * dx})
        check_gradients(model)


@pytest.mark.parametrize("measure", ["sketch", "mesh"])
def test_residual_without_exact_coordinates(measure, monkeypatch, folder):
    monkeypatch.setattr(ingredients, "_MANY_TERMS", 0)
    monkeypatch.setattr(on_mesh, "_BREAK_EVEN", 1e-9)
    s, problem = graded()
    options = {"tol": 1e-5, "rigorous": measure == "mesh", "projection": "least-squares"}
    result = rb.train(problem, problem.parameter_space.sample(50), **options)
    assert result.converged
    result.model.save(folder / "model.rb")
    WORLD.Barrier()
    model = rb.load(folder / "model.rb")
    assert s.check_bounds(problem, model, {"s": s.u * dx}) < 1e-5
    s.check_bounds(problem, model.truncate(2), {"s": s.u * dx})
    check_gradients(model.truncate(2))


@pytest.mark.parametrize("call", [rb.reduce, rb.pod, lambda *a, **k: rb.train(*a, tol=1, **k)])
def test_unknown_projection(call):
    with pytest.raises(ValueError, match="projection must be 'galerkin', 'least-squares' or None"):
        call(plate()[1], [[1.0]], projection="petrov")
