"""Problems with `scale="log"` and `constraints=`, from the forms to the command."""

import json
import zipfile

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, Square
from ufl import dx, inner

import dolfinx_rb as rb
from dolfinx_rb import cli
from dolfinx_rb.online.parameters.probes import Probes

QUICK = {"jit_options": {"cffi_extra_compile_args": ["-O0"]}}


def logarithmic(s, name, lower, upper):
    constant = s.constant(1.0)
    s.parameters.append(rb.Parameter(name, constant, lower, upper, scale="log"))
    return constant


def mixture(most=0.9, scale="log", **options):
    """Its coefficient is NaN or complex at the centre of the box, and beyond."""
    s = Square()
    f, h = s.parameter("f", 0.1, 1, (2,)), s.constant(1.0)
    s.parameters.append(rb.Parameter("h", h, 1e-3, 1e3, scale=scale))
    k = ufl.conditional(s.x[0] < 0.5, f[0], ufl.sqrt(1 - f[0] - f[1]))
    a, outputs = k * s.stiffness * dx + h * s.mass * ufl.ds, {"mean": s.u * dx}
    return s, s.problem(a, constraints=[f[0] + f[1] <= most], outputs=outputs, **QUICK, **options)


def saturating(**options):
    """A coefficient that does not separate, and changes over eight decades."""
    s = Square(4)
    c = logarithmic(s, "c", 1e-4, 1e4)
    a = (1 + 1 / (1 + c * (0.1 + s.x[0]))) * s.stiffness * dx(degree=2)
    return s, s.problem(a, outputs={"mean": s.u * dx}, **QUICK, **options)


def check_gradient(model, mus):
    for mu in mus:
        step = 1e-4 * mu * (np.arange(len(mu)) == 0)
        up, down = (model.outputs(mu + sign * step)["mean"] for sign in (1, -1))
        slope = model.solve(mu, gradients=True).gradients["mean"][0]
        assert slope == pytest.approx((up - down) / (2 * step[0]), rel=1e-4)


@pytest.fixture(scope="module")
def trained():
    s, problem = mixture()
    return s, problem, rb.train(problem, problem.parameter_space.sample(300), tol=1e-4).model


def test_a_model_is_rigorous_inside_and_refuses_outside(trained):
    s, problem, model = trained
    assert model.rigorous
    assert s.check_bounds(problem, model, {"mean": s.u * dx}) < 1e-3
    assert "(log scale)" in model.summary()
    assert "subject to f[0] + f[1] <= 0.9" in model.summary()
    outside = [0.5, 0.5, 1.0]
    for call in (model.solve, model.truncate(2).outputs, problem.solve):
        with pytest.raises(ValueError, match=r"outside the constraint f\[0\] \+ f\[1\] <= 0.9"):
            call(outside)
    with pytest.raises(ValueError, match=r"Point 1: f\[0\] = 0.5, f\[1\] = 0.5 is outside"):
        rb.train(problem, [[0.2, 0.2, 1.0], outside], tol=1e-2)
    with pytest.raises(ValueError, match="outside the constraint"):
        rb.pod(problem, mixture(1.0)[1].parameter_space.sample(100))


@pytest.mark.serial
def test_the_file_and_the_command_keep_both(trained, folder, capfd):
    _, problem, model = trained
    model.save(folder / "model.rb")
    space = rb.load(folder / "model.rb").parameter_space
    assert np.array_equal(space.sample(9)[:], problem.parameter_space.sample(9)[:])
    (folder / "points.csv").write_text("f[0],f[1],h\n0.1,0.8,1\n0.5,0.5,1\n")
    np.save(folder / "points.npy", [[0.1, 0.8, 1], [0.5, 0.5, 1]])
    for name, row in (("points.csv", "row 3:"), ("points.npy", "row 2 (index 1):")):
        assert cli.main(["solve", str(folder / "model.rb"), str(folder / name)])
        fault = f"{row} f[0] = 0.5, f[1] = 0.5 is outside the constraint f[0] + f[1] <= 0.9"
        assert fault in capfd.readouterr().err


@pytest.mark.serial
@pytest.mark.parametrize(
    ("field", "value", "fault"),
    [
        ("logarithmic", [3], "positive ranges"),
        ("constraints", [["mu", 0]], "not an inequality"),
        ("constraints", [["le", ["mu", 7], ["const", 1.0, 0.0]]], "parameter components"),
        ("constraints", [["le", ["mu", 0], ["const", 1.0, 1.0]]], "not real"),
        ("constraints", [["le", ["mu", 0], ["const", -1.0, 0.0]]], "leaves nothing"),
    ],
)
def test_a_damaged_space_is_refused(trained, folder, field, value, fault):
    def altered(node):
        if node.get("record") == "ParameterSpace":
            node["fields"][field] = value
        return node

    trained[2].save(folder / "whole.rb")
    with (
        zipfile.ZipFile(folder / "whole.rb") as old,
        zipfile.ZipFile(folder / "bad.rb", "w") as new,
    ):
        for name in old.namelist():
            data = old.read(name)
            is_header = name.endswith(".json")
            new.writestr(
                name, json.dumps(json.loads(data, object_hook=altered)) if is_header else data
            )
    with pytest.raises(rb.ModelFileError, match=fault):
        rb.load(folder / "bad.rb")


def test_a_checkpoint_belongs_to_its_constraints_and_scales(trained, folder):
    def train(problem):
        points = [[0.2, 0.2, 1.0], [0.3, 0.1, 5.0]]
        return rb.train(problem, points, tol=1e-3, checkpoint=folder / "checkpoint").model

    assert train(trained[1]).size == train(mixture()[1]).size
    for other in (mixture(0.8), mixture(scale="linear")):
        with pytest.raises(rb.ModelFileError, match="different parameters"):
            train(other[1])


@pytest.mark.parametrize(
    "options",
    [
        {"inner_product": "energy"},
        {"stability": rb.stability.SCM()},
        {"stability": rb.stability.Interpolated(max_points=20)},
        {"stability": rb.stability.Calibrated(0.9)},
    ],
    ids=repr,
)
@pytest.mark.slow
def test_other_norms_and_methods_stay_inside(options, folder):
    problem = mixture(**options)[1]
    model = rb.train(problem, problem.parameter_space.sample(100), tol=1e-2).model
    model.save(folder / "model.rb")
    WORLD.Barrier()
    for mu in problem.parameter_space.sample(3, seed=5):
        error = problem.solve(mu)
        error.x.array[:] -= problem.reconstruct(model, mu).x.array
        bound = rb.load(folder / "model.rb").solve(mu).error_bound
        assert problem.norm(error) <= bound == pytest.approx(model.solve(mu).error_bound)
        assert bound < 0.2


@pytest.mark.parametrize("rigorous", [False, True])
@pytest.mark.slow
def test_eight_decades_are_interpolated_in_the_logarithm(rigorous, folder):
    s, problem = saturating()
    points = problem.parameter_space.sample(50)
    model = rb.train(problem, points, tol=1e-4, rigorous=rigorous).model
    model.save(folder / "model.rb")
    WORLD.Barrier()
    model_in_file = rb.load(folder / "model.rb")
    assert model_in_file.rigorous == rigorous
    assert s.check_bounds(problem, model, points=8) < 1e-4
    check_gradient(model_in_file, np.array([[1e-3], [30.0]]))


@pytest.mark.parametrize("rigorous", [False, True])
def test_a_term_that_does_not_separate_is_interpolated_inside(rigorous):
    s = Square(4)
    f = s.parameter("f", 0, 1, (2,))
    rest = (1 - f[0] - f[1]) * (1 + s.x[0])
    k = ufl.sin(rest / 2) if rigorous else ufl.sqrt(rest + s.x[1] / 20)
    problem = s.problem(k * s.stiffness * dx(degree=2), constraints=[f[0] + f[1] <= 0.8], **QUICK)
    model = rb.train(problem, problem.parameter_space.sample(50), tol=1e-3, rigorous=rigorous).model
    assert model.rigorous == rigorous
    assert "portable" not in model.summary()
    assert (model.stability_bound(Probes(problem.parameter_space).survey(500)) > 0).all()
    assert s.check_bounds(problem, model) < 2e-3


@pytest.mark.parametrize("separates", [True, False])
@pytest.mark.serial
def test_a_mesh_may_tangle_outside_the_constraints(separates, caplog):
    s = Square(4)
    f = s.parameter("f", 0, 1, (2,))
    shift = -(f[0] + f[1]) * s.x[0]
    shift = shift if separates else ufl.sin(shift / 4) * 3.3
    options = {"deformation": rb.Deformation(ufl.as_vector([shift, 0])), **QUICK}
    too_wide = s.problem(s.stiffness * dx, constraints=[f[0] + f[1] <= 1.5], **options)
    with pytest.raises(ValueError, match="tangles"):
        rb.reduce(too_wide, [[0.1, 0.1]])
    problem = s.problem(s.stiffness * dx, constraints=[f[0] + f[1] <= 0.9], **options)
    model = rb.train(problem, problem.parameter_space.sample(50), tol=1e-2).model
    assert "tangles" not in caplog.text
    assert model.rigorous == separates
    error = problem.solve([0.5, 0.4])
    error.x.array[:] -= problem.reconstruct(model, [0.5, 0.4]).x.array
    assert problem.norm(error) <= model.solve([0.5, 0.4]).error_bound < 0.05


@pytest.mark.serial
def test_conditions_mean_what_they_say():
    s = Square(2)
    x, y = s.parameter("x", -1, 1), s.parameter("y", -1, 1)
    ring = ufl.And(ufl.sqrt(x**2 + y**2) > s.constant(0.5), ufl.Not(abs(x) + y**2 > 1))
    rest = ufl.Not(
        ufl.And(ufl.ln(x + 0.9) >= 0, ufl.Or(y / (2 + x) < 0, ufl.max_value(x, y) > 0.8))
    )
    space = s.problem((x + y) * s.stiffness * dx, constraints=[ring, rest], **QUICK).parameter_space
    x, y = mus = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    expected = (np.hypot(x, y) > 0.5) & (abs(x) + y**2 <= 1)
    below, elsewhere = (x > -0.9) & (x < 0.1), (y >= 0) & (np.maximum(x, y) <= 0.8)
    assert np.array_equal(space.contains(mus.T), expected & (below | elsewhere))
    assert space.contains(Probes(space).survey(100)).all()


@pytest.mark.serial
def test_bad_constraints_and_scales_are_refused_by_name():
    s = Square(2)
    f = s.parameter("f", 0, 1, (2,))
    cases = [
        ([f[0] + f[1] <= -0.1], r"f\[0\] \+ f\[1\] <= -0.1 leaves nothing of the box"),
        ([f[0] + f[1] <= 0], "no volume"),
        ([f[0] <= f[1], f[1] <= f[0]], "no volume"),
        ([f[0] <= 1, ufl.eq(f[0], f[1])], r"constraints\[1\] tests for equality"),
        ([f[0] <= s.x[0]], "depends on position"),
        ([f[0] <= fem.Function(s.V)], "depends on a function"),
        ([s.constant(1) <= 2], "depends on no parameter"),
        ([f[0] - f[1]], "must be a UFL condition"),
        ([f[0] == f[1]], "must be a UFL condition"),
        ("f[0] < 1", "must be a UFL condition"),
    ]
    for constraints, fault in cases:
        with pytest.raises((ValueError, TypeError), match=fault):
            s.problem(s.stiffness * dx, inner(1.0, s.v) * dx, constraints=constraints)
    with pytest.raises(ValueError, match=r"'f' has scale='log', so its range must be positive"):
        rb.Parameter("f", f, [1, 0], 2, scale="log")
    with pytest.raises(ValueError, match="must be 'linear' or 'log'"):
        rb.Parameter("f", f, 1, 2, scale="log10")
