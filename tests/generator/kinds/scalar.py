"""One scalar field: conduction, transport and waves."""

import numpy as np
from ufl import FacetNormal, avg, dot, dS, dx, grad, inner, jump

from generator.case import COMPLEX, Case
from generator.grid import LEFT, RIGHT, Grid, magnitude, pick
from generator.kinds import kind

BOXES = {"interval": (10, 30), "triangle": (4, 8), "quadrilateral": (4, 8), "tetrahedron": (2, 3)}


def scalar_case(rng, comm, cell, degree, family="Lagrange", **options):
    """Return a case, and the integrands of its stiffness and its mass."""
    boxes = (2, 4) if cell != "interval" and (degree > 1 or family == "DG") else BOXES[cell]
    case = Case(Grid(rng, comm, cell, boxes, **options), (family, degree))
    return case, inner(grad(case.u), grad(case.v)), inner(case.u, case.v)


@kind(("interval", 2), ("triangle", 1), ("triangle", 2), ("quadrilateral", 1), ("tetrahedron", 1))
def diffusion(rng, comm, cell, degree):
    """Three materials, a reaction and a cooled face, with or without Dirichlet data."""
    case, stiffness, mass = scalar_case(rng, comm, cell, degree)
    grid, field, u, v = case.grid, case.field, case.u, case.v
    unit, size = magnitude(rng, -18, 11, chance=0.6), magnitude(rng, -9, 9, chance=0.4)
    k = unit * grid.material()
    fixed, first, second = (field(k * part) for part in grid.parts(3))
    reaction = unit / grid.length**2 * magnitude(rng, -6, 4)
    if rng.random() < 0.8:
        case.fix_ends(size)
        reaction *= pick(rng, 0, 1)  # Zero also makes the energy norm a seminorm.
    cooling = field(unit / grid.length * pick(rng, 0, magnitude(rng, -3, 6)))
    conductivity = fixed + case.factor("k1") * first + case.factor("k2") * second
    case.a = (conductivity * stiffness + field(reaction) * mass) * dx
    case.a += cooling * mass * grid.ds(RIGHT)
    flux = unit * size / grid.length
    case.L = inner(field(flux / grid.length * grid.source()), v) * dx
    case.L += inner(field(flux * pick(rng, 0, 1)), v) * grid.ds(RIGHT)
    case.outputs = {"flux": conductivity * u.dx(0) * grid.ds(LEFT)}
    case.add_work()
    case.draw_norm((k, stiffness), (reaction, mass))
    case.operator = "definite"
    return case


@kind(("triangle", 1), ("interval", 1))
def point_source(rng, comm, cell, degree):
    """A source, a spring and a sensor at a vertex. The parameters carry the units."""
    case, stiffness, mass = scalar_case(rng, comm, cell, degree)
    grid, field, u, v = case.grid, case.field, case.u, case.v
    unit, k = magnitude(rng, -18, 11), grid.material()
    inside, outside = grid.parts(2)
    conductivity = field(unit * k * outside) + case.factor("k", unit=unit) * field(k * inside)
    power = unit * np.prod(grid.sides) / grid.length**2
    spring = case.parameter("spring", 0, power * magnitude(rng, -2, 4))
    case.a = conductivity * stiffness * dx + spring * mass * grid.dP
    case.L = inner(case.parameter("q", -power, 2 * power, delicate=[0]), v) * grid.dP
    case.L += inner(field(pick(rng, 0, 1e-9, 1) * unit / grid.length**2), v) * dx
    case.fix_ends(1.0)
    case.outputs = {"sensor": u * grid.dP, "mean": field(grid.source()) * u * dx}
    case.draw_norm((unit * k, stiffness), (0.0, mass))
    case.operator = "definite"
    return case


@kind(("interval", 1), ("triangle", 1), ("quadrilateral", 2))
def convection(rng, comm, cell, degree):
    """A flow that may reverse, from one that is barely there to one that dominates."""
    case, stiffness, mass = scalar_case(rng, comm, cell, degree)
    grid, field, u, v = case.grid, case.field, case.u, case.v
    unit = magnitude(rng, -18, 11, chance=0.6)
    k = unit * grid.material(decades=8)
    peclet = pick(rng, magnitude(rng, -14, -3), magnitude(rng, -1, 2))
    slowest = pick(rng, 0, 0.1, -1)
    speed = case.parameter("speed", slowest, 1, delicate=[0])
    flow = speed * field(peclet * k.min() / grid.length)
    case.a = (case.factor("k", decades=2) * field(k) * stiffness + flow * inner(u.dx(0), v)) * dx
    case.L = inner(field(unit / grid.length**2 * grid.source()), v) * dx
    case.fix_ends(1.0)
    case.outputs = {"outflow": u * grid.ds(RIGHT)}
    case.add_work()
    case.draw_norm((k, stiffness), (pick(rng, 0, unit / grid.length**2), mass))
    case.operator = "coercive" if slowest >= 0 else "general"
    return case


@kind(("interval", 1, "symmetric"), ("triangle", 1, "symmetric"), ("triangle", 1, "skew"))
def interior_penalty(rng, comm, cell, degree, variant):
    """Discontinuous elements. With too small a penalty the symmetric form is indefinite."""
    case, stiffness, mass = scalar_case(rng, comm, cell, degree, "DG")
    grid, field, u, v = case.grid, case.field, case.u, case.v
    unit = magnitude(rng, -18, 11, chance=0.6)
    values = unit * grid.material(decades=6)
    k, n = field(values), FacetNormal(case.mesh)
    width = np.min(grid.sides / np.array(grid.shape) ** grid.grading)
    weakest = pick(rng, 0.5, 20, 20)
    penalty = case.parameter("penalty", weakest, weakest * magnitude(rng, 0.3, 3))
    weight, reaction = field(values / width), unit / grid.length**2
    jumps = avg(weight) * inner(jump(u), jump(v)) * dS
    sign = -1 if variant == "symmetric" else 1
    case.a = (k * stiffness + case.factor("c", decades=2) * field(reaction) * mass) * dx
    case.a += penalty * avg(weight) * inner(jump(u), jump(v)) * dS
    case.a -= inner(avg(k * grad(u)), jump(v, n)) * dS
    case.a += sign * inner(jump(u, n), avg(k * grad(v))) * dS
    case.L = inner(field(reaction * grid.source()), v) * dx
    case.outputs = {"facet mean": avg(u) * dS}
    case.add_work()
    if rng.random() < 0.8:
        case.inner_product = (k * stiffness + field(reaction) * mass) * dx + jumps
    case.operator = "coercive" if variant == "skew" or weakest > 1 else "general"
    return case


@kind(("triangle", 1))
def stiff_inclusion(rng, comm, cell, degree):
    """A floating, nearly rigid block, near a resonance and always with an iterative solver.

    A small residual then says little about the error, in the solves and in the eigenproblems.
    """
    case, stiffness, mass = scalar_case(rng, comm, cell, degree)
    grid, field = case.grid, case.field
    centres = (np.indices(grid.shape).reshape(grid.dim, -1).T + 0.5) / grid.shape
    k = np.where((np.abs(centres - 0.5) < 0.26).all(axis=1), magnitude(rng, 4, 10), 1)
    lowest = magnitude(rng, 0, 1.6)
    shift = case.parameter("shift", lowest, 1.5 * lowest)
    case.a = (field(k) * stiffness - shift * field(grid.length**-2) * mass) * dx
    case.L = inner(field(grid.source() / grid.length**2), case.v) * dx
    case.fix(grid.left)
    case.fix(grid.right)
    case.add_work()
    case.draw_norm((k, stiffness), (0.0, mass), default=0.1)
    case.iterative = 1.0
    return case


@kind(("triangle", 1), ("interval", 2))
def driven_damper(rng, comm, cell, degree):
    """(1 + iη) K − ω² M, whose outputs are multiples of its load, or nearly; without conjugates.

    In the complex build it is complex symmetric, or very nearly so.
    """
    case, stiffness, mass = scalar_case(rng, comm, cell, degree)
    grid, field, u, v, i = case.grid, case.field, case.u, case.v, 1j if COMPLEX else 1
    k = magnitude(rng, -18, 11, chance=0.5) * grid.material(decades=4)
    density, lowest = np.median(k) / grid.length**2, magnitude(rng, -0.7, 0.8)
    omega = case.parameter("omega", lowest, lowest * (1 + magnitude(rng, -2, 0)))
    drift = field(k / grid.length * pick(rng, 0, 0, magnitude(rng, -16, -10)))
    case.a = field(k * (1 + i * magnitude(rng, -3, 0))) * stiffness * dx
    case.a += (drift * inner(u.dx(0), v) - omega**2 * field(density) * mass) * dx
    shape = density * grid.source() * (1 + i * pick(rng, 0, 1) * rng.normal(size=grid.count))
    case.L = inner((i * omega + field(pick(rng, 0, 1))) * field(shape), v) * dx
    case.fix(grid.left)
    flaw = pick(rng, 0, magnitude(rng, -15, -9)) * rng.normal(size=grid.count)
    case.outputs = {
        "motion": field(magnitude(rng, -9, 9, chance=0.4) * shape * (1 + flaw)) * u * dx,
        "speed": i * omega * field(shape) * u * dx,
    }
    case.draw_norm((k, stiffness), (density, mass))
    return case


@kind(("interval", 2), ("triangle", 1), ("quadrilateral", 1))
def helmholtz(rng, comm, cell, degree):
    """A band below, between or across resonances; in the complex build, often with losses."""
    case, stiffness, mass = scalar_case(rng, comm, cell, degree)
    grid, field, u, v = case.grid, case.field, case.u, case.v
    unit = magnitude(rng, -18, 11, chance=0.5)
    k = unit * grid.material()
    lowest = magnitude(rng, -0.7, 0.8)
    omega = case.parameter("omega", lowest, lowest * (1 + magnitude(rng, -2, 0)))
    loss, radiation = (1j * pick(rng, 0, magnitude(rng, -6, 0)) if COMPLEX else 0 for _ in range(2))
    density = np.median(k) / grid.length**2
    case.a = (field(k * (1 + loss)) * stiffness - omega**2 * field(density) * mass) * dx
    case.a += omega * field(radiation * density * grid.length) * mass * grid.ds(RIGHT)
    phase = pick(rng, 1, np.exp(1j * rng.normal(size=grid.count))) if COMPLEX else 1
    case.L = inner(field(density * phase * grid.source()), v) * dx
    if rng.random() < 0.7:
        case.fix_ends(1.0)
    case.outputs = {"velocity": dot(grad(u), FacetNormal(case.mesh)) * grid.ds(RIGHT)}
    real = not (loss or radiation or np.iscomplexobj(phase))
    case.add_work(conjugating=real and pick(rng, False, True))
    case.draw_norm((k, stiffness), (density, mass))
    return case
