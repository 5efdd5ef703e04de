"""Rigorous models of forms that do not separate, against plain DOLFINx solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import Square, check_gradients
from ufl import ds, dx, inner

import dolfinx_rb as rb
from dolfinx_rb._model import contents_of
from dolfinx_rb.offline import ingredients
from dolfinx_rb.offline.bases import on_mesh
from dolfinx_rb.online.reduced.on_mesh import SystemOnMesh


def gaussian(s, spread=0.2):
    offset = s.x - s.parameter("centre", 0.3, 0.7, (2,))
    return ufl.exp(-ufl.dot(offset, offset) / (2 * spread**2))


@pytest.mark.three_ranks
def test_a_moving_source_and_sensor_are_rigorous_and_portable(folder):
    s = Square(8)
    spot = gaussian(s)
    outputs = {"sensor": spot * s.u * ds(degree=4)}
    problem = s.problem(s.stiffness * dx, inner(spot, s.v) * dx(degree=4), outputs=outputs)
    mus = problem.parameter_space.sample(300)
    result = rb.train(problem, mus, tol=1e-4, relative=True, rigorous=True)
    assert result.converged
    assert result.model.rigorous
    assert s.check_bounds(problem, result.model, outputs) < 1e-4
    check_gradients(result.model, rtol=1e-5)
    result.model.save(folder / "source.rb")
    loaded = rb.load(folder / "source.rb")
    assert loaded.rigorous
    assert np.allclose(loaded.solve(mus).error_bound, result.model.solve(mus).error_bound, atol=0)


def warm_wall(**options):
    """At 293 K on its edge. The norm is a seminorm, in which that constant has no size."""
    s = Square(5)
    c = s.parameter("c", 0, 2)
    s.bcs = [fem.dirichletbc(s.constant(293.0), s.dofs(0, 0), s.V)]
    weight = ufl.exp(c * s.x[0] * s.x[1])
    a = (s.stiffness + 1e-2 * weight * s.mass + inner(s.u.dx(1), s.v)) * dx(degree=3)
    outputs = {"mean": weight * s.u * dx(degree=3)}
    return s, outputs, s.problem(a, outputs=outputs, inner_product=s.stiffness * dx, **options)


def test_the_bounds_hold_where_the_interpolation_is_all_of_the_error():
    s, outputs, problem = warm_wall(mdeim=rb.MDEIM(max_terms=2))
    result = rb.train(problem, problem.parameter_space.sample(50), tol=1e-8, rigorous=True)
    assert "interpolation error" in result.reason
    assert result.model.rigorous
    error = s.check_bounds(problem, result.model, outputs)
    assert 1e-4 < error < result.max_error_bound < 300 * error


@pytest.mark.three_ranks
def test_a_residual_on_the_mesh_gives_the_bounds_of_its_coordinates(monkeypatch, folder):
    s, outputs, problem = warm_wall()
    mus, options = problem.parameter_space.sample(50), {"dual": True, "rigorous": True}
    plain = rb.train(problem, mus, tol=1e-5, strategy="cg", **options).model.truncate(2)
    monkeypatch.setattr(ingredients, "_MANY_TERMS", 0)
    monkeypatch.setattr(on_mesh, "_BREAK_EVEN", 1e-9)
    model = rb.train(problem, mus, tol=1e-5, strategy="cg", **options).model
    assert isinstance(contents_of(model).evaluator.system, SystemOnMesh)
    assert s.check_bounds(problem, model, outputs) < 1e-5
    model.save(folder / "wall.rb", basis=False)
    small = rb.load(folder / "wall.rb").truncate(2)
    for points in (mus, mus[0]):
        found, expected = small.solve(points), plain.solve(points)
        assert np.allclose(found.error_bound, expected.error_bound, rtol=0.05, atol=1e-6)
        assert np.allclose(found.output_bounds["mean"], expected.output_bounds["mean"], rtol=0.05)


@pytest.mark.complex_only
def test_an_incident_wave_of_any_direction():
    s = Square(6)
    angle = s.parameter("angle", 0, 1.5)
    wave = ufl.exp(4j * (ufl.cos(angle) * s.x[0] + ufl.sin(angle) * s.x[1]))
    a = (s.stiffness - 16 * s.mass) * dx + 4j * s.mass * ds
    problem = s.problem(a, inner(wave, s.v) * ds(degree=4))
    result = rb.train(problem, problem.parameter_space.sample(100), tol=1e-6, rigorous=True)
    assert result.converged
    assert result.model.rigorous
    assert s.check_bounds(problem, result.model) < 1e-6


@pytest.mark.slow
def test_a_checkpoint_of_estimates_lends_only_its_snapshots_to_a_proof(folder):
    s, outputs, problem = warm_wall()
    mus, options = problem.parameter_space.sample(50), {"checkpoint": folder / "wall.ckpt"}
    assert not rb.train(problem, mus, tol=1e-3, **options).model.rigorous
    models = [rb.train(problem, mus, tol=1e-4, rigorous=True, **options).model for _ in range(2)]
    assert all(model.rigorous for model in models)
    assert np.allclose(*(model.solve(mus).error_bound for model in models), rtol=1e-3, atol=0)
    assert s.check_bounds(problem, models[1], outputs) < 1e-4


@pytest.mark.parametrize("cause", ["a jump, a kink", "no sum of fixed shapes", "too many"])
def test_what_has_no_proof_is_named_on_every_rank(cause):
    s, options = Square(4), {}
    c = ufl.real(s.parameter("c", 0.05, 0.2))
    source = {
        "a jump, a kink": ufl.conditional(s.x[0] + s.x[1] < 2 * c, 1, 0),  # On one rank's cells.
        "too many": ufl.sin(1e4 * c * s.x[0]),
    }.get(cause, 1.0)
    if source == 1.0:
        options["deformation"] = rb.Deformation(ufl.as_vector([0, ufl.sin(c * s.x[0]) * s.x[1]]))
    problem = s.problem(s.stiffness * dx, inner(source, s.v) * dx(degree=2), **options)
    with pytest.raises(ValueError, match=f"cannot be rigorous: .*interpolation error.*{cause}"):
        rb.train(problem, [[0.1]], tol=1e-3, rigorous=True)


@pytest.mark.parametrize("rigorous", [False, True])
def test_a_term_that_is_zero_beside_dirichlet_data(rigorous):
    s = Square(3)
    c, absent = s.parameter("c", 0, 1), fem.Function(s.V)
    s.bcs = [fem.dirichletbc(c, s.dofs(0, 0), s.V)]
    problem = s.problem((s.stiffness + absent * ufl.exp(c * s.x[0]) * s.mass) * dx(degree=2))
    model = rb.train(problem, [[0.2], [0.9]], tol=1e-8, rigorous=rigorous).model
    assert model.rigorous == rigorous
    assert s.check_bounds(problem, model) < 1e-8
