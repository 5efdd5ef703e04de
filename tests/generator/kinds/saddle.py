"""Saddle points with several materials, most of them with the default's proof of stability."""

import numpy as np
from basix.ufl import element, mixed_element
from ufl import div, dx, grad, inner, split, sym

from generator import motions
from generator.case import Case
from generator.grid import RIGHT, Grid, magnitude, pick
from generator.kinds import kind
from generator.kinds.mixed import taylor_hood

FIRST_SEED = 400_000


def regional(case, name, values):
    """A coefficient with a parameter for each of three parts of the grid."""
    parts = enumerate(case.grid.parts(3))
    return sum(case.factor(f"{name}{k}", decades=1.5) * case.field(values * x) for k, x in parts)


def finish(case):
    case.add_work()
    case.operator, case.insist, case.iterative = "saddle", 0.8, 0.1
    return case


@kind(("still",), ("carried",), ("layers",), first_seed=FIRST_SEED)
def viscous_flow(rng, comm, variant):
    """Three viscosities and a drag; in a wind, or on a mesh whose layers move."""
    case = taylor_hood(rng, comm, "triangle")
    grid, field, (w, p), (z, q) = case.grid, case.field, split(case.u), split(case.v)
    nu = magnitude(rng, -6, 11, chance=0.6) * grid.material(decades=2)
    friction = inner(grad(w), grad(z))
    a = regional(case, "nu", nu) * friction - inner(p, div(z))
    a += field(pick(rng, 1, -1)) * inner(div(w), q)
    if variant != "layers":
        drag = case.parameter("drag", 0, magnitude(rng, 0, 4))
        a += drag * field(nu / grid.length**2) * inner(w, z)
    if variant == "carried":
        speed = case.parameter("speed", pick(rng, 0, 1), magnitude(rng, 0.1, 2))
        a += speed * field(nu.min() / grid.length) * inner(w.dx(0), z)
    case.a, case.L = a * dx, inner(case.vector_source(1.0), z) * dx
    case.fix(grid.left, part=0)
    case.outputs = {"pressure": p * grid.ds(RIGHT)}
    case.draw_norm((nu, friction), (1 / nu, inner(p, q)), default=0.2)
    finish(case)
    if variant == "layers":
        motions.move(case, motions.layers, wall=False)
    return case


@kind(("triangle",), first_seed=FIRST_SEED)
def rubber(rng, comm, cell):
    """Displacement and pressure, up to the incompressible limit."""
    case = taylor_hood(rng, comm, cell)
    grid, field, (w, p), (z, q) = case.grid, case.field, split(case.u), split(case.v)
    shear, sign = magnitude(rng, 5, 11, chance=0.7) * grid.material(decades=3), pick(rng, 1, -1)
    ratio = case.parameter("ratio", 0.3, pick(rng, 0.49, 0.49999, 0.5))
    strain = inner(sym(grad(w)), sym(grad(z)))
    a = regional(case, "G", shear) * strain + inner(p, div(z)) + field(sign) * inner(div(w), q)
    case.a = (a - (1 - 2 * ratio) / ratio * field(sign / shear) * inner(p, q)) * dx
    case.L = inner(case.vector_source(1e4), z) * dx
    case.fix(grid.left, part=0)
    case.outputs = {"pressure": p * dx}
    case.draw_norm((shear, strain), (1 / shear, inner(p, q)), default=0.2)
    return finish(case)


@kind(("interval",), ("triangle",), first_seed=FIRST_SEED)
def optimal_control(rng, comm, cell):
    """State, control and adjoint. The state is observed in a part, and the conductivity varies."""
    grid = Grid(rng, comm, cell, (4, 12) if cell == "interval" else (2, 4))
    case = Case(grid, mixed_element([element("Lagrange", cell, 1)] * 3))
    field, (y, f, p), (z, g, q) = case.field, split(case.u), split(case.v)
    (seen, unseen), k = grid.parts(2), grid.length**2 * grid.material(decades=2)
    conductivity = field(k * seen) + case.factor("k", decades=0.5) * field(k * unseen)
    price = case.factor("price", decades=3, unit=1e-3)
    a = field(seen) * inner(y, z) + price * inner(f, g) - inner(p, g) - inner(f, q)
    case.a = (a + conductivity * (inner(grad(p), grad(z)) + inner(grad(y), grad(q)))) * dx
    case.L = inner(field(seen * np.abs(grid.source()) + seen), z) * dx
    case.fix(grid.left, part=0)
    case.fix(grid.left, part=2)
    case.outputs = {"heat": f * dx}
    terms = (k, inner(grad(y), grad(z))), (1.0, inner(f, g)), (k, inner(grad(p), grad(q)))
    case.draw_norm(*terms, default=0.2)
    return finish(case)
