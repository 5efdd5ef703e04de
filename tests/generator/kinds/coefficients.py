"""Coefficients whose behaviour samples do not reveal: kinks, jumps, narrow dips and branch cuts."""

import ufl
from ufl import conditional, dx, exp, inner, ln, lt, max_value, min_value, real, sqrt

from generator.case import COMPLEX
from generator.grid import RIGHT, magnitude, pick
from generator.kinds import kind
from generator.kinds.scalar import scalar_case

# Each does something special at t = 1, or within 1e-4 of it.
KINKS = {
    "abs": lambda t: abs(t - 1),
    "clipped": lambda t: min_value(max_value(real(t), 1), 2) - 0.999,
    "jump": lambda t: conditional(lt(real(t), 1), t, -0.4 * t),
    "window": lambda t: conditional(lt(real(abs(t - 1)), 1e-4), -0.45, t),
    "mostly zero": lambda t: max_value(0, 1 - 1e4 * real(abs(t - 1))),
    "dip": lambda t: 1 - 1.45 * exp(-1e8 * (t - 1) ** 2),
    "parabola": lambda t: (t - 1) ** 2 - 1e-8,
}
# Beyond t = 1 these are complex, so the real build stays short of it.
BRANCHES = {
    "sqrt": lambda t: sqrt(1 - t),
    "ln": lambda t: 0.02 * ln(1 - t) + 0.5,
    "power": lambda t: (1 - t) ** 1.5,
}
FUNCTIONS = KINKS | BRANCHES
DELICATE = (1 - 5e-5, 1 + 1e-9, 1 + 5e-5)


def draw_argument(case, name):
    rng = case.rng
    lower, upper = 1 - magnitude(rng, -3, -0.05), 1 + magnitude(rng, -4, 0.3)
    if name in BRANCHES and not (COMPLEX and rng.random() < 0.8):
        upper = 1 - (1 - lower) * magnitude(rng, -6, -1)
    return case.parameter("t", lower, upper, delicate=DELICATE + (1,) * (name in KINKS))


@kind(*((name,) for name in FUNCTIONS))
def rough_operator(rng, comm, name):
    """The function multiplies part of the stiffness."""
    case, stiffness, mass = scalar_case(rng, comm, "interval", 1)
    grid, field = case.grid, case.field
    unit = magnitude(rng, -18, 11, chance=0.4)
    k, theta = unit * grid.material(decades=4), FUNCTIONS[name](draw_argument(case, name))
    weight = pick(rng, 0.3, 0.8, 1e4 if name == "parabola" else 0.8)  # 1 + weight × θ > 0
    case.a = (field(k) + theta * field(weight * k * grid.parts(2)[0])) * stiffness * dx
    case.L = inner(field(unit / grid.length**2 * grid.source()), case.v) * dx
    case.fix_ends(1.0)
    case.add_work()
    case.draw_norm((k, stiffness), (0.0, mass))
    case.operator = "general" if name in ("jump", "power") else "coercive"
    return case


@kind(("window",), ("mostly zero",), ("sqrt",), ("ln",))
def rough_data(rng, comm, name):
    """The function is in the load and in an output, and is all that tells the two apart."""
    case, stiffness, mass = scalar_case(rng, comm, "interval", 1)
    grid, field, u, v = case.grid, case.field, case.u, case.v
    k, theta = grid.material(decades=4), FUNCTIONS[name](draw_argument(case, name))
    case.a = case.factor("k") * field(k) * stiffness * dx
    source = field(grid.source() / grid.length**2)
    flux = field(pick(rng, 0, 1, 1) / grid.length)
    case.L = inner(source, v) * dx + inner(theta * flux, v) * grid.ds(RIGHT)
    case.fix_ends(1.0)
    case.outputs = {"source work": source * u * dx, "scaled": theta * source * u * dx}
    case.draw_norm((k, stiffness), (0.0, mass))
    case.operator = "definite"
    return case


@kind(("interval", 2, "operator"), ("interval", 6, "load"), ("triangle", 4, "load"))
def shifted_power(rng, comm, cell, exponent, place):
    """A power of x − c, whose expansion cancels when the domain is far from the origin."""
    case, stiffness, mass = scalar_case(rng, comm, cell, 1, far=0.8)
    grid, field = case.grid, case.field
    centre = case.parameter("c", grid.origin, grid.origin + grid.length)
    power = (ufl.SpatialCoordinate(case.mesh)[0] - centre) ** exponent
    profile = field(grid.length**-exponent) * power
    k, source = grid.material(decades=2), field(grid.source() / grid.length**2)
    in_operator = place == "operator"
    case.a = field(k) * (1 + profile if in_operator else 1) * stiffness * dx
    case.L = inner(source if in_operator else source * profile, case.v) * dx
    case.fix(grid.left)
    case.outputs = {"mean": case.u * dx}
    case.draw_norm((k, stiffness), (0.0, mass))
    case.operator = "coercive" if in_operator else "definite"
    return case


@kind(("interval", "bell"), ("interval", "step"))
def moving_source(rng, comm, cell, shape):
    """A load that does not separate. Interpolating it must not pass for rigorous unless proven."""
    case, stiffness, mass = scalar_case(rng, comm, cell, 1)
    grid, field = case.grid, case.field
    centre = case.parameter("c", grid.origin + 0.2 * grid.length, grid.origin + 0.8 * grid.length)
    distance = (ufl.SpatialCoordinate(case.mesh)[0] - centre) * field(3 / grid.length)
    profile = exp(-(distance**2)) if shape == "bell" else conditional(lt(real(distance), 0), 1, 0)
    k = grid.material(decades=4)
    case.a = field(k) * stiffness * dx
    case.L = inner(profile, case.v) * dx(degree=2)
    case.fix(grid.left)
    case.outputs = {"mean": case.u * dx}
    case.draw_norm((k, stiffness), (0.0, mass))
    case.operator = "definite"
    return case
