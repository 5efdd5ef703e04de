"""One vector field: elasticity, and edge and face elements."""

import numpy as np
from ufl import curl, div, dot, dx, grad, inner, sym

from generator.case import COMPLEX, Case
from generator.grid import DIMENSIONS, RIGHT, Grid, magnitude, pick
from generator.kinds import kind


@kind(("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 1))
def elasticity(rng, comm, cell, degree):
    """A clamped body that may be slender or nearly incompressible, with vector parameters."""
    dim = DIMENSIONS[cell]
    grid = Grid(rng, comm, cell, (3, 6) if (dim, degree) == (2, 1) else (2, 3))
    case = Case(grid, ("Lagrange", degree, (dim,)))
    field, u, v = case.field, case.u, case.v
    unit = pick(rng, 1, 1e11, magnitude(rng, 0, 11))
    shear = unit * grid.material(decades=6)
    bulk = shear * magnitude(rng, -1, 5, chance=0.4)
    strain, volume = inner(sym(grad(u)), sym(grad(v))), inner(div(u), div(v))
    inside, outside = grid.parts(2)
    modulus = field(shear * outside) + case.factor("E", decades=3) * field(shear * inside)
    case.a = (modulus * strain + field(bulk) * volume) * dx
    traction = case.parameter("traction", -np.ones(dim), np.ones(dim))
    case.L = field(1e-3 * unit) * inner(traction, v) * grid.ds(RIGHT)
    shift = 1e-3 * grid.length * np.ones(dim)
    case.fix(grid.left, case.parameter("shift", 0 * shift, shift) if rng.random() < 0.3 else None)
    case.outputs = {"deflection": u[dim - 1] * grid.ds(RIGHT)}
    case.add_work()
    case.draw_norm((shear, strain), (bulk, volume))
    case.operator = "definite"
    return case


@kind(("triangle", "N1curl"), ("tetrahedron", "N1curl"), ("triangle", "RT"))
def edges_and_faces(rng, comm, cell, family):
    """curl curl or grad div, plus a mass term: positive, negative or (eddy currents) imaginary."""
    grid = Grid(rng, comm, cell, (2, 2) if cell == "tetrahedron" else (3, 5))
    case = Case(grid, (family, 1))
    field, u, v = case.field, case.u, case.v
    derivative = div if family == "RT" else curl
    stiffness, mass = inner(derivative(u), derivative(v)), inner(u, v)
    unit = pick(rng, 1, 8e5, magnitude(rng, -18, 11))
    k = unit * grid.material(decades=5)
    sigma = unit / grid.length**2 * grid.material(decades=5) * magnitude(rng, -4, 2, chance=0.5)
    phase = pick(rng, 1, 1, -1, 1j if COMPLEX else 1)
    omega = case.factor("omega", decades=3 if phase == 1 else 0.3)
    case.a = (field(k) * stiffness + omega * field(phase * sigma) * mass) * dx
    case.L = inner(case.vector_source(unit / grid.length**2), v) * dx
    if rng.random() < 0.7:
        case.fix(grid.left)
    case.outputs = {"probe": dot(case.vector_source(1.0), u) * dx}
    case.add_work(conjugating=phase != 1j)
    case.draw_norm((k, stiffness), (sigma, mass), default=0.15)
    case.operator = "definite" if phase == 1 else "general"
    return case
