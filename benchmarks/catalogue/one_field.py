"""Problems with one unknown field."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from basix.ufl import custom_element
from dolfinx import fem, mesh
from ufl import avg, div, dS, ds, dx, grad, inner, jump, sym, tr

from catalogue.case import Case


def _begin(
    msh: mesh.Mesh, element: object
) -> tuple[Case, fem.FunctionSpace, ufl.Argument, ufl.Argument]:
    V = fem.functionspace(msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return Case(msh, unknown=u), V, u, v


def poisson(comm: MPI.Comm, n: int) -> Case:
    """-k Δu = a Gaussian that moves, with a wavy flux through two sides."""
    msh = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (16 * n, 8 * n))
    case, V, u, v = _begin(msh, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(msh)
    k, centre = case.parameter("k", 0.1, 10, scale="log"), case.parameter("centre", 0.4, 1.6)
    source = 10 * ufl.exp(-50 * ((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2))
    flux = ufl.sin(case.parameter("waves", 3, 7) * x[0])
    case.a, case.L = k * inner(grad(u), grad(v)) * dx, inner(source, v) * dx + inner(flux, v) * ds
    case.fix(None, case.boundary(lambda x: np.isclose(abs(x[0] - 1), 1)), V)
    case.outputs = {"mean": lambda u: u / 2 * dx}
    return case


def custom(comm: MPI.Comm, n: int) -> Case:
    """Anisotropic diffusion on quadrilaterals, with a user's own element: Q1 and a bubble."""
    cell, nodes = basix.CellType.quadrilateral, basix.geometry(basix.CellType.quadrilateral)
    points, weights = basix.make_quadrature(cell, 4)
    s, t = points.T
    shapes = np.array([1 + 0 * s, s, t, s * t, s * (1 - s) * t * (1 - t)])
    span = (shapes * weights) @ basix.tabulate_polynomials(
        basix.PolynomialType.legendre, cell, 2, points
    ).T
    sites = [list(nodes[:, None]), [np.zeros((0, 2))] * 4, [np.array([[0.5, 0.5]])], []]
    values = [[np.ones((len(each), 1, len(each), 1)) for each in level] for level in sites]
    element = custom_element(
        cell, [], span, sites, values, 0, basix.MapType.identity, basix.SobolevSpace.H1, False, 1, 2
    )
    msh = mesh.create_unit_square(comm, 8 * n, 8 * n, mesh.CellType.quadrilateral)
    case, V, u, v = _begin(msh, element)
    x, along = ufl.SpatialCoordinate(msh), case.parameter("along", 0.1, 10, scale="log")
    case.a = (along * inner(u.dx(0), v.dx(0)) + inner(u.dx(1), v.dx(1))) * dx
    case.L = inner(1, v) * dx
    case.fix(case.parameter("edge", -1, 1) * ufl.sin(3 * x[0]) * x[1], case.boundary(), V)
    case.outputs = {"square": lambda u: inner(u, u) * dx}
    return case


def helmholtz(comm: MPI.Comm, n: int) -> Case:
    """A plane wave of any direction enters a square through its absorbing boundary."""
    msh = mesh.create_unit_square(comm, 12 * n, 12 * n)
    case, _, u, v = _begin(msh, ("Lagrange", 2))
    k, angle = case.parameter("k", 2 * np.pi, 4 * np.pi), case.parameter("angle", 0, np.pi / 2)
    direction = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    wave = ufl.exp(1j * k * ufl.dot(direction, ufl.SpatialCoordinate(msh)))
    entering = 1j * k * (ufl.dot(direction, ufl.FacetNormal(msh)) - 1) * wave
    case.a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
    case.L = inner(entering, v) * ds
    case.outputs = {"power": lambda u: k * inner(u, u) * ds}
    case.options = {"inner_product": "energy"}
    return case


def biharmonic(comm: MPI.Comm, n: int) -> Case:
    """A simply supported plate under tension on an elastic bed, by interior penalties."""
    msh = mesh.create_unit_square(comm, 8 * n, 8 * n, ghost_mode=mesh.GhostMode.shared_facet)
    case, V, u, v = _begin(msh, ("Lagrange", 2))
    x, normal, size = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    (bend_u, kink_u), (bend_v, kink_v) = ((div(grad(w)), jump(grad(w), normal)) for w in (u, v))
    across = (
        8 / avg(size) * inner(kink_u, kink_v)
        - inner(avg(bend_u), kink_v)
        - inner(kink_u, avg(bend_v))
    )
    tension, bed = case.parameter("tension", 0, 200), case.parameter("bed", 1, 1e4, scale="log")
    case.a = (
        inner(bend_u, bend_v) + tension * inner(u.dx(0), v.dx(0)) + bed * inner(u, v)
    ) * dx + across * dS
    case.L = inner(400 * x[0] * x[1], v) * dx
    case.fix(None, case.boundary(), V)
    case.outputs = {"sag": lambda u: u * dx}
    return case


def elasticity(comm: MPI.Comm, n: int) -> Case:
    """A spinning block in 3D, solved by conjugate gradients and GAMG."""
    msh = mesh.create_box(comm, [(0, 0, 0), (2, 1, 1)], (8 * n, 4 * n, 4 * n))
    case, V, u, v = _begin(msh, ("Lagrange", 1, (3,)))
    young, ratio = case.parameter("E", 1e9, 2e11, scale="log"), case.parameter("nu", 0.1, 0.45)
    shear, lame = young / (2 + 2 * ratio), young * ratio / (1 + ratio) / (1 - 2 * ratio)
    x, spin = ufl.SpatialCoordinate(msh), case.parameter("spin", 50, 300)
    case.a = (2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * inner(div(u), div(v))) * dx
    case.L = inner(7800 * spin**2 * ufl.as_vector([x[0], x[1], 0]), v) * dx
    case.fix(None, case.boundary(lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1)), V)
    case.outputs = {"swelling": lambda u: tr(grad(u)) * dx}
    rigid = [fem.Function(V) for _ in range(6)]
    for k, axis in enumerate(np.eye(3)):
        rigid[k].interpolate(lambda x, axis=axis: axis[:, None] + 0 * x)
        rigid[3 + k].interpolate(lambda x, axis=axis: np.cross(axis, x.T).T)
    solver = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    case.options = {"petsc_options": solver, "near_nullspace": rigid}
    return case
