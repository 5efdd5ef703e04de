"""Every bound of a transient model, against plain DOLFINx time loops and an exact solution."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from time_loops import EVEN, SCHEMES, UNEVEN, Body, heated_plate
from ufl import ds, dx, grad, inner

import dolfinx_rb as rb

EULER, CRANK = SCHEMES


def changing_coefficients(scheme, times):
    b = Body()
    k, speed = b.parameter("k", 0.1, 1), b.parameter("speed", 0, 3)
    b.fix(0, 0, ufl.sin(4 * b.t) * b.x[1] * k)
    a = (k * (1 + b.t * b.x[0]) * b.stiffness + speed * inner(b.u.dx(0), b.v)) * dx
    L = inner(ufl.conditional(ufl.real(b.t) < 0.45, 1, 0) * b.x[0], b.v) * dx
    outputs = {"weighted": (1 + b.t) * b.u * ds, "square": inner(b.u - b.t, b.u - b.t) * dx}
    return b, b.problem(
        b.mass * dx, a, L, times, initial=b.x[1] + b.t, outputs=outputs, scheme=scheme
    )


def insulated_cube_in_si(scheme, times):
    """Copper beside foam, a centimetre wide. The cooling may be switched off."""
    b = Body(3, size=0.01, dim=3)
    k, h = b.parameter("k", 0.03, 400, scale="log"), b.parameter("h", 0, 50)
    power, inside = b.input("power", 1e7), b.x[0] < 0.01 / 3
    m = ufl.conditional(inside, 3.4e6, 4e4) * b.mass * dx
    a = ufl.conditional(inside, 400, k) * b.stiffness * dx + h * b.mass * ds
    L = inner(ufl.conditional(inside, power, 0), b.v) * dx + inner(293 * h, b.v) * ds
    outputs = {"rise": 1e6 * (b.u - 293) * dx}
    return b, b.problem(m, a, L, 20 * times, initial=293.0, outputs=outputs, scheme=scheme)


def growing(scheme, times):
    b = Body()
    rate, start = b.parameter("rate", -1, 1.5), fem.Function(b.V)
    start.interpolate(lambda x: np.cos(3 * x[0]) + x[1])
    a, L = (0.1 * b.stiffness - rate * b.x[0] * b.mass) * dx, inner(b.constant(0), b.v) * dx
    return b, b.problem(
        b.mass * dx, a, L, times, initial=start, outputs={"sum": b.u * dx}, scheme=scheme
    )


def mixed_space(scheme, times):
    """A temperature and a velocity that drive each other, a million times apart in size."""

    def element(msh):
        cell = msh.basix_cell()
        parts = basix.ufl.element("P", cell, 2), basix.ufl.element("P", cell, 1, shape=(2,))
        return basix.ufl.mixed_element(list(parts))

    b = Body(3, element)
    k, drive = b.parameter("k", 0.5, 2), b.parameter("drive", 0, 5)
    (T, w), (S, z) = ufl.split(b.u), ufl.split(b.v)
    b.fix(1, 0, b.input("base", 2.0), b.V.sub(0))
    m = (inner(T, S) + 1e12 * inner(w, z)) * dx
    X = m + (inner(grad(T), grad(S)) + 1e12 * inner(grad(w), grad(z))) * dx
    a = (k * inner(grad(T), grad(S)) + 1e12 * inner(grad(w), grad(z))) * dx
    a += 1e6 * drive * (inner(w[1], S) - inner(T, z[1])) * dx
    options = {"initial": [k * b.x[0], 1e-6 * b.x], "inner_product": X, "scheme": scheme}
    return b, b.problem(m, a, inner(b.t, S) * dx, times, outputs={"lift": w[1] * dx}, **options)


def stretched(scheme, times):
    b = Body()
    k, length = b.parameter("k", 0.5, 2), b.parameter("length", 0.5, 2)
    b.fix(0, 1, b.input("end", 1.0) * b.x[0])
    shape = {
        "deformation": rb.Deformation(ufl.as_vector([(length - 1) * b.x[0], 0])),
        "moves": lambda x, mu: np.array([(mu[1] - 1) * x[0], 0 * x[1]]),
    }
    options = {"initial": b.x[0] ** 2, "outputs": {"sum": b.u * dx}, "scheme": scheme, **shape}
    return b, b.problem(b.mass * dx, k * b.stiffness * dx, inner(1, b.v) * ds, times, **options)


def damped_waves(scheme, times):
    b = Body()
    k, potential = b.parameter("k", 0.1, 1), b.parameter("potential", 0, 8)
    b.fix(0, 0, 1j * b.t)
    a = ((1 + 2j) * k * b.stiffness + 1j * potential * b.x[0] * b.mass) * dx
    outputs = {"mean": b.u * dx, "power": inner(b.u, b.u) * dx}
    options = {"initial": b.x[0] + 1j * k * b.x[1], "outputs": outputs, "scheme": scheme}
    return b, b.problem(b.mass * dx, a, inner(b.input("f", 1.0) * 1j, b.v) * dx, times, **options)


def nothing_separates(scheme, times):
    b = Body(4)
    k, fine = b.parameter("k", 0, 1), dx(degree=3)
    b.fix(0, 0, ufl.sin(k * b.x[1] + b.t))
    m, a = ufl.exp(k * b.x[1]) * b.mass * fine, ufl.exp(k * b.t * b.x[0]) * b.stiffness * fine
    L = inner(b.input("power", 2.0) * ufl.exp(-((b.x[0] - b.t) ** 2)), b.v) * fine
    options = {"initial": ufl.cos(k * b.x[0]), "outputs": {"s": ufl.exp(k * b.x[0]) * b.u * fine}}
    return b, b.problem(m, a, L, times, scheme=scheme, **options)


CASES = [
    pytest.param(heated_plate, EULER, EVEN, 1e-4, marks=pytest.mark.serial),
    (heated_plate, CRANK, UNEVEN, 1e-4),
    pytest.param(changing_coefficients, EULER, UNEVEN, 1e-4, marks=pytest.mark.serial),
    (changing_coefficients, CRANK, EVEN, 1e-4),
    (insulated_cube_in_si, EULER, EVEN, 1e-2),
    pytest.param(insulated_cube_in_si, CRANK, EVEN, 1e-2, marks=pytest.mark.serial),
    (growing, EULER, EVEN, 1e-4),
    pytest.param(growing, CRANK, UNEVEN, 1e-4, marks=pytest.mark.serial),
    (mixed_space, EULER, EVEN, 1e-3),
    (stretched, CRANK, EVEN, 1e-4),
    pytest.param(damped_waves, CRANK, EVEN, 1e-4, marks=pytest.mark.complex_only),
    (nothing_separates, EULER, EVEN, 1e-3),
]


def histories(b):
    random = np.random.default_rng(0)
    return {k: q.value.real * random.uniform(-1, 1, len(b.times)) for k, q in b.inputs.items()}


@pytest.mark.parametrize(("make", "scheme", "times", "tol"), CASES)
def test_bounds_hold_at_unseen_points_and_for_unseen_histories(make, scheme, times, tol):
    b, problem = make(scheme, times)
    space = problem.parameter_space
    result = rb.train(problem, space.sample(200), tol=tol, rigorous=True)
    model, mus = result.model, [space.lower, space.sample(1, seed=3)[0]]
    assert result.converged
    assert model.rigorous
    assert model.solve(space.sample(200)).error_bound.max() <= tol
    for mu, inputs in zip(mus, (None, histories(b)), strict=True):
        _, bounds = b.check(problem, model, [mu], inputs, sizes=[0, 2, model.size // 2])
        assert bounds.max() < 10 * tol
    states, outputs = b.plain_loop(mus[1], histories(b))
    own = np.array([u.x.array for u in problem.solve(mus[1], inputs=histories(b))])
    assert b.trajectory_norm(own - states) < 1e-10 * b.trajectory_norm(states)
    for name, values in problem.outputs(mus[1], inputs=histories(b)).items():
        assert values == pytest.approx(outputs[name], abs=1e-9 * abs(values).max())


def test_interpolated_terms_give_a_real_model_whose_estimates_cover_its_errors():
    b, problem = nothing_separates(CRANK, EVEN[::2])
    model = rb.train(problem, problem.parameter_space.sample(20), tol=1e-3).model
    assert not model.rigorous
    assert np.isrealobj(model.outputs([0.3])["s"])
    assert b.check(problem, model, [[0.3]], histories(b))[1] < 5e-3


@pytest.mark.parametrize(("scheme", "order"), [(EULER, 1), (CRANK, 2)])
@pytest.mark.serial
def test_an_exact_solution_is_met_at_the_order_of_the_scheme(scheme, order):
    """u = exp(-k t) (1 + x²) lies in the space at all times, so only the steps make an error."""
    errors = []
    for steps in (16, 32):
        b = Body(2, ("Lagrange", 2))
        k = b.parameter("k", 0.5, 2)
        exact = ufl.exp(-k * b.t) * (1 + b.x[0] * b.x[0])
        b.fix(0, 1, exact)
        L = inner(-k * exact - 2 * k * ufl.exp(-k * b.t), b.v) * dx
        options = {"initial": exact, "outputs": {"mean": b.u * dx}, "scheme": scheme}
        times = np.linspace(0, 1, steps + 1)
        problem = b.problem(b.mass * dx, k * b.stiffness * dx, L, times, **options)
        model = rb.train(problem, problem.parameter_space.sample(30), tol=1e-9).model
        errors.append(abs(model.outputs([1.3])["mean"][-1] - 4 / 3 * np.exp(-1.3)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert errors[1] < 0.2 / 32**order
