"""The problems of the files in ``data``, beside ``helpers.mixed_bag``. They must never change."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from helpers import WORLD, Square
from ufl import curl, div, ds, dx, grad, inner, sym

import dolfinx_rb as rb


def duct():
    """A mode passes cut-off at k = π, where a root turns imaginary. Complex build only."""
    s = Square(3)
    k = s.parameter("k", 1, 3.19)
    L = inner(s.x[0], s.v) * dx + inner(ufl.sqrt(np.pi**2 - k**2), s.v) * ds
    return s, s.problem(s.stiffness * dx, L, outputs={"s": s.u * dx})


def rock():
    """Biot's equations in SI units, whose skew coupling is tiny beside the stiffness."""
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    s = Square(2, basix.ufl.mixed_element(parts))
    s.msh.geometry.x[:] *= 1e-3
    (w, p), (z, q), k = ufl.split(s.u), ufl.split(s.v), s.parameter("k", 1e-20, 1e-16)
    solid = 2e10 * inner(sym(grad(w)), sym(grad(z))) + 1e-11 * inner(p, q)
    flow = inner(grad(p), grad(q))
    a = (solid - inner(p, div(z)) + inner(div(w), q) + k * flow) * dx
    L, X = inner(ufl.as_vector([0, -1e4]), z) * dx, (solid + 1e-18 * flow) * dx
    return s, s.problem(a, L, inner_product=X, stability=0.01)


def earthing(soil):
    """Copper beside soil."""
    s = Square(4)
    s.bcs = [fem.dirichletbc(fem.Function(s.V), s.dofs(1, 0))]
    material = ufl.conditional(s.x[0] < 0.5, s.parameter("copper", 3e8, 6e8), s.constant(soil))
    return s, s.problem(material * s.stiffness * dx)


def edges(comm=MPI.COMM_SELF):
    """Nédélec elements, and a moving kink that no polynomial fits, so models are not portable."""
    s = Square(2, ("N1curl", 1), comm)
    kink = 1 + abs(s.x[0] + 0.37 * s.x[1] - s.parameter("edge", 0.2, 0.8))
    rotation = inner(curl(s.u), curl(s.v))
    L = inner(ufl.as_vector([s.x[1] ** 2, s.x[0]]), s.v) * dx
    X = (rotation + s.mass) * dx
    return s, s.problem((rotation + kink * s.mass) * dx, L, inner_product=X, stability=0.5)


def waves(comm=WORLD):
    """An indefinite operator, whose stability constant is interpolated."""
    s = Square(2, comm=comm)
    a = (s.stiffness - s.parameter("k", 4, 6) * s.mass) * dx
    return s, s.problem(a, outputs={"s": s.u * dx}, stability=rb.stability.Interpolated())


def damped(comm=WORLD, **options):
    """Complex symmetric, with an output that is a multiple of the load. Complex build only."""
    s = Square(3, comm=comm)
    k, c = s.parameter("k", 1, 4), s.parameter("c", 0, 1)
    a = ((1 + 0.05j) * ufl.exp(c * s.x[0]) * s.stiffness - k**2 * s.mass) * dx(degree=3)
    L = inner(1j * k * s.x[1], s.v) * dx
    return s, s.problem(a, L, outputs={"s": s.x[1] * s.u * dx}, **options)


def plate(comm=WORLD, cells=2):
    """A coercive problem with a compliant output."""
    s = Square(cells, comm=comm)
    a = (s.parameter("k", 0.1, 10) * s.stiffness + s.mass) * dx
    return s, s.problem(a, outputs={"s": s.u * dx})


def reaction(comm=WORLD, **options):
    """A coefficient changes sign, so the default proves boxes, in the one group c / k²."""
    s = Square(2, comm=comm)
    a = (s.parameter("k", 1, 2) ** 2 * s.stiffness + s.parameter("c", -4, 1) * s.mass) * dx
    return s, s.problem(a, outputs={"s": s.u * dx}, **options)


def graded(comm=WORLD):
    """A conductivity that does not separate, for the proofs of ``rigorous=True``."""
    s = Square(2, comm=comm)
    a = ufl.exp(s.parameter("c", 0, 1) * s.x[0]) * s.stiffness * dx(degree=2)
    return s, s.problem(a, outputs={"s": s.u * dx})


def cavity(comm=WORLD):
    """Blocks, a null space, a profile, a quadratic output, a logarithmic scale and a constraint."""
    s = Square(2, ("Lagrange", 2, (2,)), comm)
    Q = fem.functionspace(s.msh, ("Lagrange", 1))
    p, q, below = ufl.TrialFunction(Q), ufl.TestFunction(Q), s.constant(1)
    s.parameters.append(rb.Parameter("below", below, 0.1, 10, scale="log"))
    speed, viscosity = s.parameter("speed", 1, 2), ufl.conditional(s.x[1] < 0.5, below, 1)
    walls = np.concatenate([s.facets(axis, value) for axis in (0, 1) for value in (0, 1)])
    lid = ufl.as_vector([speed * s.x[0] * (1 - s.x[0]) * s.x[1], 0])
    constant = [fem.Function(s.V), fem.Function(Q)]
    constant[1].x.array[:] = 1
    return s, rb.Problem(
        [
            [viscosity * s.stiffness * dx, -inner(p, ufl.div(s.v)) * dx],
            [-inner(ufl.div(s.u), q) * dx, None],
        ],
        [inner(s.x[0], s.v[1]) * dx, ufl.ZeroBaseForm((q,))],
        parameters=s.parameters,
        constraints=[below * speed <= 15],
        bcs=[rb.dirichletbc(lid, walls, s.V)],
        outputs={"misfit": inner(s.u[0] - 0.1, s.u[0] - 0.1) * dx},
        nullspace=[constant],
    )


def oven(comm=WORLD, **changes):
    """Transient, with uneven steps, two inputs, a source that moves, and a shifted operator."""
    s = Square(2, comm=comm)
    k, c = s.parameter("k", 0.05, 0.5), s.parameter("c", 1, 2)
    s.t, s.inputs = s.constant(0), {"power": s.constant(3), "wall": s.constant(0.5)}
    s.m, s.a = (1 + c * s.x[0]) * s.mass * dx, k * s.stiffness * dx
    s.L = inner(s.inputs["power"] * ufl.exp(-s.t * s.x[0]), s.v) * dx(degree=2)
    arguments = {
        "m": s.m,
        "a": s.a,
        "L": s.L,
        "times": [0, 0.1, 0.2, 0.3, 0.5, 0.7, 1],
        "time": s.t,
        "initial": 1 + k * s.x[1],
        "inputs": s.inputs,
        "scheme": "crank-nicolson",
        "parameters": s.parameters,
        "bcs": [fem.dirichletbc(s.inputs["wall"], s.dofs(0, 0), s.V)],
        "outputs": {"misfit": inner(s.u - 2, s.u - 2) * dx},
        "jit_options": {"cffi_extra_compile_args": ["-O0"]},
    }
    changes = {name: each(s) if callable(each) else each for name, each in changes.items()}
    return s, rb.TransientProblem(**arguments | changes)
