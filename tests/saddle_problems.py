"""Four kinds of saddle-point problem, each as a `Square` and a problem."""

import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from helpers import WORLD, Square
from ufl import div, dx, grad, inner, split, sym

P1 = element("Lagrange", "triangle", 1)
TAYLOR_HOOD = mixed_element([element("Lagrange", "triangle", 2, shape=(2,)), P1])


def fix(s, part, *sides):
    space = s.V.sub(part).collapse()[0]
    zero = fem.Function(space)
    return [
        fem.dirichletbc(zero, s.dofs(*side, (s.V.sub(part), space)), s.V.sub(part))
        for side in sides
    ]


def quarters(s, values):
    """A coefficient that has one of four values in each quarter of the square."""
    indicators = [fem.Function(fem.functionspace(s.msh, ("DG", 0))) for _ in range(4)]
    for k, each in enumerate(indicators):
        each.interpolate(lambda x, k=k: ((x[0] > 0.5) + 2 * (x[1] > 0.5) == k) * 1.0)
    return sum(values[k] * each for k, each in enumerate(indicators))


def stokes(cells=4, comm=WORLD, *, unit=1.0, contrast=10, sign=1, **options):
    """Four viscosities, in a channel that is stretched by a hand-written map."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1))
    nu = quarters(s, s.parameter("nu", unit, contrast * unit, (4,)))
    length = s.parameter("length", 0.7, 1.4)

    def slope(w):
        return grad(w) * ufl.as_matrix([[1 / length, 0], [0, 1]])

    a = nu * inner(slope(u), slope(v)) - inner(p, ufl.tr(slope(v)))
    a -= s.constant(sign) * inner(ufl.tr(slope(u)), q)
    middle = s.constant(unit * contrast**0.5)
    X = (middle * inner(grad(u), grad(v)) + inner(p, q) / middle) * dx
    s.outputs = {"flow": u[0] * ufl.ds, "pressure": length * s.x[0] * p * dx}
    L = inner(ufl.as_vector([1 + s.x[1], -s.x[0]]), v) * length * dx
    return s, s.problem(a * length * dx, L, **{"inner_product": X, "outputs": s.outputs} | options)


def darcy(cells=6, comm=WORLD, *, unit=1.0, contrast=10, **options):
    """Four permeabilities, with Raviart-Thomas elements."""
    spaces = mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    s = Square(cells, spaces, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (1, 0), (1, 1))
    k = s.parameter("k", unit, contrast * unit, (4,))
    a = quarters(s, [1 / each for each in k]) * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    middle = s.constant(unit * contrast**0.5)
    X = ((inner(u, v) + inner(div(u), div(v))) / middle + middle * inner(p, q)) * dx
    s.outputs = {"pressure": p * dx}
    L = inner(s.x[0], ufl.dot(v, ufl.FacetNormal(s.msh))) * ufl.ds
    return s, s.problem(a * dx, L, **{"inner_product": X, "outputs": s.outputs} | options)


def rubber(cells=4, comm=WORLD, *, unit=1e6, sign=1, **options):
    """Displacement and pressure, with four shear moduli and Poisson's ratio up to 0.49999."""
    s = Square(cells, TAYLOR_HOOD, comm)
    (u, p), (v, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (0, 0))
    shear, ratio = s.parameter("G", unit, 5 * unit, (4,)), s.parameter("ratio", 0.4, 0.49999)
    compliance = quarters(s, [(1 - 2 * ratio) / (2 * ratio * each) for each in shear])
    a = 2 * quarters(s, shear) * inner(sym(grad(u)), sym(grad(v))) - inner(p, div(v))
    a -= s.constant(sign) * (inner(div(u), q) + compliance * inner(p, q))
    middle = s.constant(4 * unit)
    X = (middle * inner(sym(grad(u)), sym(grad(v))) + inner(p, q) / middle) * dx
    s.outputs = {"sag": u[1] * dx}
    L = inner(-1e4, v[1]) * dx
    return s, s.problem(a * dx, L, **{"inner_product": X, "outputs": s.outputs} | options)


def control(cells=6, comm=WORLD, **options):
    """State, control and adjoint of a heating that tracks a temperature, at a price."""
    s = Square(cells, mixed_element([P1] * 3), comm)
    (y, f, p), (z, g, q) = split(s.u), split(s.v)
    s.bcs = fix(s, 0, (0, 0)) + fix(s, 2, (0, 0))
    k, price = quarters(s, s.parameter("k", 1, 4, (4,))), s.parameter("price", 1e-3, 1e-1)
    a = inner(y, z) + price * inner(f, g) - inner(p, g) - inner(f, q)
    a += k * (inner(grad(p), grad(z)) + inner(grad(y), grad(q)))
    X = (inner(grad(y), grad(z)) + inner(f, g) + inner(grad(p), grad(q))) * dx
    s.outputs = {"heat": f * dx}
    L = inner(s.x[0] * s.x[1], z) * dx
    return s, s.problem(a * dx, L, **{"inner_product": X, "outputs": s.outputs} | options)
