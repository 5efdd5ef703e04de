"""Saddle points that strain the proof of stability, each as a `Square` and a problem."""

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from helpers import WORLD, Square
from saddle_problems import P1, TAYLOR_HOOD, fix
from ufl import div, dx, grad, inner, split, sym

import dolfinx_rb as rb


def patches(s, values):
    """A coefficient with a value on each patch of two rows. Patches do not cross the middle."""
    count, total = len(values), 0
    for k, value in enumerate(values):
        indicator = fem.Function(fem.functionspace(s.msh, ("DG", 0)))
        indicator.interpolate(lambda x, k=k: 1.0 * (2 * (x[0] * count // 2) + (x[1] > 0.5) == k))
        total += value * indicator
    return total


def _flow(s, a, norm, options):
    """State the problem, in the norm that is named: the natural one, "H1" or "energy"."""
    (u, p), (v, q) = split(s.u), split(s.v)
    natural = {"inner_product": (inner(grad(u), grad(v)) + inner(p, q)) * dx}
    chosen = {"natural": natural, "H1": {}, "energy": {"inner_product": "energy"}}[norm]
    return s, s.problem(a, inner(s.x[1], v[0]) * dx, **chosen, **options)


def channel(cells=4, comm=WORLD, *, regions=2, low=0.1, high=10, norm="natural", **options):
    """Viscosities in a channel that is stretched and sheared by a hand-written map.

    With `stress`, the viscous term has the symmetric gradient.
    """
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1))
    nu = patches(s, s.parameter("nu", low, high, (regions,)))
    inverse, area = ufl.Identity(2), 1
    if options.pop("shape", True):
        area, shear = s.parameter("length", 0.5, 1.5), s.parameter("shear", 0, 0.6)
        inverse = ufl.inv(ufl.as_matrix([[area, 0], [shear, 1]]))
    du, dv = grad(u) * inverse, grad(v) * inverse
    a = nu * inner(du + du.T if options.pop("stress", False) else du, dv) - inner(p, ufl.tr(dv))
    a -= s.constant(options.pop("sign", 1)) * inner(ufl.tr(du), q)
    return _flow(s, a * area * dx, norm, options)


def inclusions(cells=4, comm=WORLD, *, norm="natural", **options):
    """Four viscosities, each written as its difference from 1."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1))
    nu = 1 + patches(s, [each - 1 for each in s.parameter("nu", 0.1, 10, (4,))])
    a = nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    return _flow(s, a * dx, norm, options)


def nozzle(cells=4, comm=WORLD, *, regions=2, stress=False, norm="natural", **options):
    """Viscosities on a mesh whose middle node moves, piecewise affinely."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1))
    nu = patches(s, s.parameter("nu", 0.1, 10, (regions,)))
    x, y = (1 - abs(2 * each - 1) for each in s.x)
    shift = s.parameter("shift", -0.15, 0.15, (2,))
    a = nu * inner(2 * sym(grad(u)) if stress else grad(u), grad(v))
    a -= inner(p, div(v)) + inner(div(u), q)
    motion = rb.Deformation(ufl.as_vector([shift[0] * x, shift[1] * y]))
    return _flow(s, a * dx, norm, options | {"deformation": motion})


def oseen(cells=4, comm=WORLD, *, speed=1.0, drag=100.0, norm="natural", **options):
    """Convection by a parabolic profile, and Brinkman's drag in the right half; both from 0."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1), (0, 0))
    wind = s.parameter("speed", 0, speed) * ufl.as_vector([4 * s.x[1] * (1 - s.x[1]), 0])
    a = s.parameter("nu", 0.02, 1) * inner(grad(u), grad(v)) + inner(grad(u) * wind, v)
    a += s.parameter("drag", 0, drag) * ufl.conditional(s.x[0] > 0.5, 1, 0) * inner(u, v)
    return _flow(s, (a - inner(p, div(v)) + inner(div(u), q)) * dx, norm, options)


def cavity(cells=4, comm=WORLD, *, norm="natural", **options):
    """Enclosed flow with four viscosities, in a box of varying height."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (0, 0), (0, 1), (1, 0), (1, 1))
    a = patches(s, s.parameter("nu", 0.1, 10, (4,))) * inner(grad(u), grad(v))
    motion = rb.Deformation(ufl.as_vector([0, (s.parameter("height", 0.5, 2) - 1) * s.x[1]]))
    level = fem.Function(s.V)
    level.sub(1).interpolate(lambda x: x[0] ** 0)
    options |= {"deformation": motion, "nullspace": [level]}
    return _flow(s, (a - inner(p, div(v)) - inner(div(u), q)) * dx, norm, options)


def steel(cells=4, comm=WORLD, *, sign=1, unit=1e11, norm="H1", **options):
    """Displacement and pressure, with Young's modulus and Poisson's ratio as they are measured."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (0, 0))
    E, nu = s.parameter("E", unit, 3 * unit), s.parameter("nu", 0.25, 0.49999)
    lame = E * nu / ((1 + nu) * (1 - 2 * nu))
    a = E / (1 + nu) * inner(sym(grad(u)), sym(grad(v))) + inner(p, div(v))
    a += s.constant(sign) * (inner(div(u), q) - inner(p / lame, q))
    return _flow(s, a * dx, norm, options)


def aquifer(cells=4, comm=WORLD, *, family="RT", unit=1e-12, norm="natural", **options):
    """Four permeabilities over four decades, and the viscosity of water."""
    spaces = mixed_element([element(family, "triangle", 1), element("DG", "triangle", 0)])
    s = Square(cells, spaces, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1))
    k = s.parameter("k", unit / 100, 100 * unit, (4,))
    a = patches(s, [1e-3 / each for each in k]) * inner(u, v) - inner(p, div(v)) + inner(div(u), q)
    natural = {"inner_product": (inner(u, v) + inner(div(u), div(v)) + inner(p, q)) * dx}
    chosen = {"natural": natural, "H1": {}, "energy": {"inner_product": "energy"}}[norm]
    return s, s.problem(a * dx, inner(1.0, q) * dx, **chosen, **options)


def heating(cells=4, comm=WORLD, *, fields=3, state_first=False, **options):
    """Optimal control, with a price over six decades, and the state observed in one half."""
    s = Square(cells, mixed_element([P1] * fields), comm)
    (y, *f, p), (z, *g, q) = split(s.u), split(s.v)
    z, q = (q, z) if state_first else (z, q)
    s.bcs = fix(s, 0, (0, 0)) + fix(s, fields - 1, (0, 0))
    price, k = s.parameter("price", 1e-6, 1), s.parameter("k", 0.5, 5)
    right = ufl.conditional(s.x[0] > 0.5, 1, 0)
    a = right * inner(y, z) + (1 + (k - 1) * right) * (
        inner(grad(p), grad(z)) + inner(grad(y), grad(q))
    )
    if f:
        a += price * inner(f[0], g[0]) - inner(p, g[0]) - inner(f[0], q)
    else:
        a -= inner(p, q) / price
    return s, s.problem(a * dx, inner(right, z) * dx, **options)


def duct(cells=2, comm=WORLD, **options):
    """Stokes flow in three dimensions, with two viscosities and a varying length."""
    s = Square(1, comm=comm)
    s.msh = mesh.create_unit_cube(comm, cells, cells, cells)
    parts = [element("Lagrange", "tetrahedron", k, shape=n) for k, n in ((2, (3,)), (1, None))]
    s.V, s.x = fem.functionspace(s.msh, mixed_element(parts)), ufl.SpatialCoordinate(s.msh)
    s.u, s.v = ufl.TrialFunction(s.V), ufl.TestFunction(s.V)
    s.stiffness, s.mass = inner(grad(s.u), grad(s.v)), inner(s.u, s.v)
    (u, p), (v, q), U = split(s.u), split(s.v), s.V.sub(0).collapse()[0]
    walls = mesh.locate_entities_boundary(s.msh, 2, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    fixed = fem.locate_dofs_topological((s.V.sub(0), U), 2, walls)
    s.bcs = [fem.dirichletbc(fem.Function(U), fixed, s.V.sub(0))]
    nu, length = patches(s, s.parameter("nu", 0.1, 10, (2,))), s.parameter("length", 0.5, 2)
    du, dv = (grad(w) * ufl.diag(ufl.as_vector([1 / length, 1, 1])) for w in (u, v))
    a = nu * inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)
    return _flow(s, a * length * dx, "natural", options)
