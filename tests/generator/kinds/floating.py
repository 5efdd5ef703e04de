"""Problems with a null space. Their loads are derivatives of v, so that they are compatible."""

import numpy as np
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

from generator.case import Case
from generator.confined import ConfinedAssembly
from generator.grid import DIMENSIONS, RIGHT, Grid, magnitude, pick
from generator.kinds import kind
from generator.kinds.mixed import finish_flow, two_fluids

FIRST_SEED = 300_000


def _give(case, *motions, part=None):
    """Give the null space, in functions of any size."""
    case.assembly = ConfinedAssembly
    case.options["nullspace"] = functions = [fem.Function(case.V) for _ in motions]
    for function, motion in zip(functions, motions, strict=True):
        (function if part is None else function.sub(part)).interpolate(motion)
        function.x.array[:] *= magnitude(case.rng, -9, 9, chance=0.5)


def _draw_norm(case, weight, stiffness):
    """The default, a seminorm, or a norm whose mass term suits the size of the domain."""
    terms = [(weight, stiffness), (weight / case.grid.length**2, inner(case.u, case.v))]
    is_seminorm = case.rng.random() < 0.5
    case.draw_norm(*terms[: 2 - is_seminorm])
    by_mass = is_seminorm and case.inner_product is not None
    case.orthogonality = inner(case.u, case.v) * dx if by_mass else case.norm_form


@kind(("interval", 2), ("triangle", 1), ("tetrahedron", 1), first_seed=FIRST_SEED)
def insulated(rng, comm, cell, degree):
    """Diffusion with no Dirichlet condition. One coefficient may change sign."""
    boxes = {"interval": (5, 20), "triangle": (3, 6), "tetrahedron": (2, 3)}[cell]
    case = Case(grid := Grid(rng, comm, cell, boxes), ("Lagrange", degree))
    field, u, v = case.field, case.u, case.v
    k, stiffness = magnitude(rng, -18, 11, chance=0.6) * grid.material(), inner(grad(u), grad(v))
    inside, outside = grid.parts(2)
    bias = case.parameter("bias", pick(rng, 0.1, -0.5), 1)
    case.a = (field(k * outside) + case.factor("k", decades=3) * field(k * inside)) * stiffness * dx
    case.a += bias * field(k * outside) * inner(u.dx(0), v.dx(0)) * dx
    case.L = inner(case.vector_source(k.max() / grid.length), grad(v)) * dx
    case.outputs = {"end": u * grid.ds(RIGHT)}
    case.add_work()
    _give(case, lambda x: x[0] ** 0)
    _draw_norm(case, k, stiffness)
    case.operator = "definite" if case.lower[0] > 0 else "coercive"
    return case


@kind(("triangle",), ("tetrahedron",), first_seed=FIRST_SEED)
def floating_body(rng, comm, cell):
    """An elastic body with no support, which swells unevenly."""
    dim = DIMENSIONS[cell]
    grid = Grid(rng, comm, cell, (3, 6) if dim == 2 else (2, 3))
    case = Case(grid, ("Lagrange", 1, (dim,)))
    field, u, v = case.field, case.u, case.v
    shear = pick(rng, 1, 1e11) * grid.material(decades=6)
    strain, volume = inner(sym(grad(u)), sym(grad(v))), inner(div(u), div(v))
    inside, outside = grid.parts(2)
    modulus = field(shear * outside) + case.factor("E", decades=3) * field(shear * inside)
    case.a = (modulus * strain + field(shear * magnitude(rng, -1, 3, chance=0.4)) * volume) * dx
    case.L = inner(field(1e-3 * shear * grid.source()), div(v)) * dx
    case.outputs = {"deflection": u[dim - 1] * grid.ds(RIGHT)}
    case.add_work()
    units, pairs = np.eye(dim), zip(*np.triu_indices(dim, 1), strict=True)
    turns = [np.outer(units[i], units[j]) - np.outer(units[j], units[i]) for i, j in pairs]
    _give(
        case,
        *(lambda x, e=e: np.outer(e, x[0] ** 0) for e in units),
        *(lambda x, turn=turn: turn @ (x[:dim] - grid.origin) for turn in turns),
    )
    _draw_norm(case, shear, strain)
    case.operator = "definite"
    return case


@kind(("triangle",), first_seed=FIRST_SEED)
def enclosed_flow(rng, comm, cell):
    """Creeping flow of two fluids between walls, which may all move at one velocity."""
    case, nu = two_fluids(rng, comm, cell)
    case.fix(mesh.exterior_facet_indices(case.mesh.topology), part=0)
    case.bcs[0].g.x.array[::2] = pick(rng, 0, case.grid.length**2 / nu.mean())
    finish_flow(case, nu)
    _give(case, lambda x: x[0] ** 0, part=1)
    case.orthogonality = case.norm_form
    return case
