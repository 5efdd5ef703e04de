"""The other kinds of problem, with Dirichlet expressions and polynomial outputs."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_rb as rb
from generator import motions
from generator.case import COMPLEX, JIT
from generator.dense import ULP, rounded
from generator.grid import LEFT, RIGHT, magnitude, pick
from generator.kinds import kind, mixed, scalar, vector

FIRST_SEED = 600_000
PROBLEMS = vars(scalar) | vars(vector) | vars(mixed)


def add_profile(case, shape, size):
    """Prescribe the first field on the right side: a `"parabola"`, a `"wave"` or a `"kink"`."""
    grid, rng = case.grid, case.rng
    y = (ufl.SpatialCoordinate(case.mesh)[grid.dim - 1] - case.field(grid.origin)) / case.field(
        grid.sides[-1]
    )
    c = case.parameter("profile", 0.3, 0.3 + magnitude(rng, -2, 0.5))
    profile = {
        "parabola": y * (c - y),
        "wave": ufl.exp((3j if COMPLEX else -3) * (y - c) * (y - c)),
        "kink": abs(y - c),
    }[shape]
    prescribe(case, case.field(size * pick(rng, 0, 293.15)) + case.field(size) * profile)


def interpolated(case, value):
    """Spread a scalar over the first field's components.

    Returns:
        That expression, a function of the field's own space, and what brings it up to date.
    """
    own = case.V.sub(0).collapse()[0] if case.V.ufl_element().is_mixed else case.V
    if own.value_shape:
        value = ufl.as_vector([value / (1 + k) for k in range(own.value_shape[0])])
    g = fem.Function(own)
    compiled = fem.Expression(value, own.element.interpolation_points, jit_options=JIT)

    def interpolate():
        g.interpolate(compiled)
        g.x.scatter_forward()

    return value, g, interpolate


def prescribe(case, value):
    """Give the first field a UFL value on the right side."""
    grid, is_mixed = case.grid, case.V.ufl_element().is_mixed
    V, (value, g, interpolate) = case.V.sub(0) if is_mixed else case.V, interpolated(case, value)
    spaces = (V, g.function_space) if is_mixed else V
    dofs = fem.locate_dofs_topological(spaces, grid.dim - 1, grid.right)
    case.bcs.append(plain := fem.dirichletbc(g, dofs, V if is_mixed else None))
    case.stated[plain] = rb.dirichletbc(value, grid.right, V)
    case.updates.append(interpolate)


def add_output(case, name, form):
    """Its reference is DOLFINx's value at the dense solution."""
    w = fem.Function(case.V)
    compiled, comm = fem.form(ufl.replace(form, {case.u: w}), jit_options=JIT), case.mesh.comm

    def reference(assembly, truth):
        start = comm.scan(assembly.owned) - assembly.owned

        def s(u):
            w.x.array[: assembly.owned] = u[start : start + assembly.owned]
            w.x.scatter_forward()
            return comm.allreduce(fem.assemble_scalar(compiled))

        u, free = rounded(truth.solution), assembly.free
        value, steps = s(u), np.diag(np.abs(u) + 1e-3 * np.abs(u).max() + 1e-100)
        # Central differences are exact for a quadratic.
        slopes = [
            np.array([s(u + unit * h) - s(u - unit * h) for h in steps]) / (2 * steps.diagonal())
            for unit in ((1, 1j) if np.iscomplexobj(u) else (1,))
        ]
        norms = (np.vdot(x[free], truth.norm.solver(x[free])[0]).real ** 0.5 for x in slopes)
        round_off = 4 * ULP * (np.abs(slopes).sum(axis=0) @ np.abs(u) + abs(value))
        return value, float(sum(norms)) * truth.uncertainty + round_off

    case.outputs[name], case.references[name] = form, reference


@kind(
    ("parabola", None, "diffusion", "triangle", 2),
    ("parabola", None, "diffusion", "interval", 2),
    ("parabola", None, "stokes", "triangle"),
    ("parabola", None, "two_fields", "triangle"),
    ("parabola", "layers", "diffusion", "triangle", 1),
    ("parabola", "layers", "edges_and_faces", "triangle", "RT"),
    ("wave", None, "diffusion", "tetrahedron", 1),
    ("wave", None, "helmholtz", "triangle", 1),
    ("wave", None, "edges_and_faces", "triangle", "N1curl"),
    ("wave", "bend", "diffusion", "triangle", 1),
    ("kink", None, "diffusion", "triangle", 1),
    first_seed=FIRST_SEED,
)
def profile_and_misfit(rng, comm, shape, motion, problem, *variant):
    """A shape of `add_profile`, a motion of `motions` or None, and a problem with its variant."""
    case, size = PROBLEMS[problem](rng, comm, *variant), magnitude(rng, -6, 6, chance=0.4)
    add_profile(case, shape, size)
    u = case.u[0] if case.u.ufl_shape else case.u
    target = case.field(size * pick(rng, 0, 293.15)) + case.field(size) * case.factor(
        "target", decades=1
    )
    add_output(case, "excess", (u - target) * case.grid.ds(RIGHT) + u * case.grid.ds(LEFT))
    add_output(case, "misfit", inner(u - target, u - target) * dx)
    weight = case.field(case.grid.material() * np.sign(case.grid.source()))
    add_output(case, "energy", weight * (inner(grad(u), grad(u)) + u * u.dx(0)) * dx)
    if motion:
        motions.move(case, getattr(motions, motion), wall=False)
        case.operator = "coercive" if case.operator == "definite" else case.operator
    if motion == "bend" or shape == "kink":
        case.insist = 0.8
    if COMPLEX and shape == "wave":  # The solution is complex now.
        for name in case.conjugating:
            del case.outputs[name]
    return case
