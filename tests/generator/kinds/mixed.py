"""Several fields in one space, each in its own units."""

import numpy as np
from basix.ufl import element, mixed_element
from ufl import div, dx, grad, inner, split, sym

from generator.case import Case
from generator.grid import RIGHT, Grid, magnitude, pick
from generator.kinds import kind


def taylor_hood(rng, comm, cell):
    velocity, pressure = element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)
    return Case(Grid(rng, comm, cell, (2, 3)), mixed_element([velocity, pressure]))


@kind(("interval",), ("triangle",))
def two_fields(rng, comm, cell):
    """Two diffusing fields up to 29 decades apart. Only the second is carried by a flow."""
    grid = Grid(rng, comm, cell, (6, 25) if cell == "interval" else (3, 6))
    case = Case(grid, mixed_element([element("Lagrange", cell, 1)] * 2))
    field, (s, t), (y, z) = case.field, split(case.u), split(case.v)
    units = magnitude(rng, -18, 11), magnitude(rng, -18, 11)
    first, second = (unit * grid.material(decades=3) for unit in units)
    stiffnesses = inner(grad(s), grad(y)), inner(grad(t), grad(z))
    # This coupling is weak enough for coercivity, whatever the units.
    coupling = 0.1 * np.sqrt(first.min() * second.min()) / grid.length**2
    forth, back = (coupling * sign for sign in pick(rng, (1, 1), (1, -1), (1, 0), (0, 0)))
    flow = pick(rng, 0, 5) * second.min() / grid.length
    case.a = (
        case.factor("k1", decades=1) * field(first) * stiffnesses[0]
        + case.factor("k2", decades=1) * field(second) * stiffnesses[1]
        + field(forth) * inner(t, y)
        + field(back) * inner(s, z)
        + field(flow) * inner(t.dx(0), z)
    ) * dx
    power = pick(rng, 0.5, 1)  # The fields have like energies, or like values.
    loads = [field(unit**power / grid.length**2 * grid.source()) for unit in units]
    case.L = (inner(loads[0], y) + inner(loads[1], z)) * dx
    case.fix(grid.left, part=0)
    case.fix_ends(units[1] ** (power - 1), part=1)
    case.outputs = {"second": t * dx}
    case.add_work()
    case.draw_norm((first, stiffnesses[0]), (second, stiffnesses[1]), default=0.15)
    case.operator = "coercive"
    return case


@kind(("triangle",), ("quadrilateral",))
def poroelasticity(rng, comm, cell):
    """One time step of Biot's equations in SI units: stiff rock of tiny permeability."""
    case = taylor_hood(rng, comm, cell)
    grid, field, (w, p), (z, q) = case.grid, case.field, split(case.u), split(case.v)
    modulus = magnitude(rng, 7, 11)
    rock, storage = modulus * grid.material(decades=2), magnitude(rng, -1, 1) / modulus
    unit, permeability = magnitude(rng, -18, -12), grid.material(decades=4)
    strain, seepage = inner(sym(grad(w)), sym(grad(z))), inner(grad(p), grad(q))
    sign = pick(rng, 1, 1, -1)  # Coercive, or symmetric and indefinite.
    case.a = (
        field(rock) * strain
        - inner(p, div(z))
        + field(sign) * inner(div(w), q)
        + case.factor("k", decades=2, unit=unit) * field(sign * permeability) * seepage
        + field(sign * storage) * inner(p, q)
    ) * dx
    case.L = inner(case.vector_source(1e4), z) * dx
    case.fix(grid.left)
    case.outputs = {"pressure": p * dx}
    case.add_work()
    terms = (rock, strain), (unit * permeability, seepage), (storage, inner(p, q))
    case.draw_norm(*terms, default=0.1)
    case.operator = "coercive" if sign > 0 else "general"
    return case


def two_fluids(rng, comm, cell):
    """Return creeping flow with no conditions or outputs yet, and its viscosity."""
    case = taylor_hood(rng, comm, cell)
    grid, field, (w, p), (z, q) = case.grid, case.field, split(case.u), split(case.v)
    nu = magnitude(rng, -6, 11, chance=0.6) * grid.material(decades=4)
    inside, outside = grid.parts(2)
    viscosity = field(nu * outside) + case.factor("nu", decades=0.7) * field(nu * inside)
    case.a = (viscosity * inner(grad(w), grad(z)) - inner(p, div(z)) - inner(div(w), q)) * dx
    case.L = inner(case.vector_source(1.0), z) * dx
    case.operator = "saddle"
    return case, nu


def finish_flow(case, nu):
    """Add the outputs and the norm."""
    (w, p), (z, q) = split(case.u), split(case.v)
    case.outputs = {"pressure": p * case.grid.ds(RIGHT)}
    case.add_work()
    case.draw_norm((nu, inner(grad(w), grad(z))), (1 / nu, inner(p, q)), default=0.2)


@kind(("triangle",))
def stokes(rng, comm, cell):
    """Creeping flow with two viscosities, from a gas's to a glacier's."""
    case, nu = two_fluids(rng, comm, cell)
    case.fix(case.grid.left, part=0)
    finish_flow(case, nu)
    return case


@kind(("triangle",))
def darcy(rng, comm, cell):
    """Flux and pressure, in Raviart-Thomas and piecewise constant elements."""
    grid = Grid(rng, comm, cell, (2, 4))
    case = Case(grid, mixed_element([element("RT", cell, 1), element("DG", cell, 0)]))
    field, (w, p), (z, q) = case.field, split(case.u), split(case.v)
    drag = grid.material(decades=6) / magnitude(rng, -18, 0, chance=0.6)
    inside, outside = grid.parts(2)
    resistance = field(drag * outside) + case.factor("r", decades=0.7) * field(drag * inside)
    case.a = (resistance * inner(w, z) - inner(p, div(z)) - inner(div(w), q)) * dx
    case.L = inner(field(grid.source()), q) * dx
    case.fix(grid.left, part=0)
    case.outputs = {"outflow": w[0] * grid.ds(RIGHT)}
    case.add_work()
    area = np.median(drag) * grid.sides.min() ** 2
    terms = (drag, inner(w, z)), (area, inner(div(w), div(z))), (1 / area, inner(p, q))
    case.draw_norm(*terms, default=0.1)
    case.operator = "saddle"
    return case
