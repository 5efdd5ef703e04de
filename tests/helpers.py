"""Small problems, and references that do not go through dolfinx_rb."""

import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import dolfinx_rb as rb

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def launch(*arguments, ranks=1):
    mpirun = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
    return [*(mpirun if ranks > 1 else []), sys.executable, *map(str, arguments)]


def run(*arguments, ranks=1, env=None, cwd=None, timeout=300):
    command, env = (
        launch(*arguments, ranks=ranks),
        os.environ | (env or {}),
    )
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, env=env, cwd=cwd, check=False
    )


@dataclass
class Square:
    """A function space on the unit square, fixed on the left, with parameters added as needed."""

    cells: int = 6
    element: tuple = ("Lagrange", 1)
    comm: MPI.Comm = field(default_factory=lambda: WORLD)
    cell_type: mesh.CellType = mesh.CellType.triangle
    part: object = None  # Marks the cells of a submesh.

    def __post_init__(self):
        ghosts = mesh.GhostMode.shared_facet
        self.msh = mesh.create_unit_square(
            self.comm, self.cells, self.cells, self.cell_type, ghost_mode=ghosts
        )
        if self.part:
            cells = mesh.locate_entities(self.msh, 2, self.part)
            self.msh = mesh.create_submesh(self.msh, 2, cells)[0]
        self.V = fem.functionspace(self.msh, self.element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.msh)
        self.stiffness, self.mass = inner(grad(self.u), grad(self.v)), inner(self.u, self.v)
        self.parameters, self.bcs = [], [fem.dirichletbc(fem.Function(self.V), self.dofs(0, 0))]

    def facets(self, axis, value):
        return mesh.locate_entities_boundary(self.msh, 1, lambda x: np.isclose(x[axis], value))

    def dofs(self, axis, value, V=None):
        self.msh.topology.create_connectivity(1, 2)
        return fem.locate_dofs_topological(V or self.V, 1, self.facets(axis, value))

    def constant(self, value):
        return fem.Constant(self.msh, np.array(value, dtype=default_scalar_type))

    def parameter(self, name, lower, upper, shape=()):
        constant = self.constant(np.full(shape, 0.123))
        self.parameters.append(rb.Parameter(name, constant, lower, upper))
        return constant

    def problem(self, a, L=None, **options):
        self.a, self.L = a, inner(1.0, self.v) * dx if L is None else L
        self.X = options.get("inner_product", (self.stiffness + self.mass) * dx)
        return rb.Problem(self.a, self.L, parameters=self.parameters, bcs=self.bcs, **options)

    def set(self, mu):
        for parameter in self.parameters:
            size = parameter.lower.size
            parameter.constant.value, mu = np.reshape(mu[:size], parameter.lower.shape), mu[size:]

    def plain_solve(self, mu):
        self.set(mu)
        options = {"petsc_options": MUMPS, "petsc_options_prefix": "plain_"}
        return LinearProblem(self.a, self.L, bcs=self.bcs, **options).solve()

    def integral(self, form, **functions):
        known = {getattr(self, name): function for name, function in functions.items()}
        return self.comm.allreduce(fem.assemble_scalar(fem.form(ufl.replace(form, known))))

    def distance(self, first, second):
        difference = fem.Function(self.V)
        difference.x.array[:] = first.x.array - second.x.array
        return np.sqrt(abs(self.integral(self.X, u=difference, v=difference)))

    def dense(self, form):
        """The matrix of the free dofs; on one rank only."""
        free = np.ones(self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs, bool)
        for bc in self.bcs:
            free[bc.dof_indices()[0]] = False
        return fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(free, free)]

    def dense_constants(self, mu):
        """The inf-sup and coercivity constants; on one rank only."""
        self.set(mu)
        inverse = np.linalg.inv(np.linalg.cholesky(self.dense(self.X)))
        A = inverse @ self.dense(self.a) @ inverse.conj().T
        return scipy.linalg.svdvals(A)[-1], np.linalg.eigvalsh((A + A.conj().T) / 2)[0]

    def check_bounds(self, problem, model, outputs=None, points=4):
        """Compare with plain DOLFINx at unseen points, and return the largest error."""
        errors = []
        for mu in problem.parameter_space.sample(points, seed=7):
            answer, truth = model.solve(mu), self.plain_solve(mu)
            errors.append(self.distance(truth, problem.reconstruct(model, mu)))
            assert errors[-1] <= answer.error_bound < np.inf
            for name, form in (outputs or {}).items():
                error = abs(self.integral(form, u=truth) - answer.outputs[name])
                assert error <= answer.output_bounds[name] < np.inf
        return max(errors)


def check_gradients(model, rtol=1e-6):
    space = model.parameter_space
    mus = 0.1 * space.lower + 0.1 * space.upper + 0.8 * np.asarray(space.sample(3))
    for name, gradients in model.solve(mus, gradients=True).gradients.items():
        assert gradients.shape == mus.shape
        for k, step in enumerate(np.diag(1e-6 * (space.upper - space.lower))):
            up, down = (model.outputs(mus + sign * step)[name] for sign in (1, -1))
            difference = (up - down) / (2 * step[k])
            assert abs(gradients[:, k] - difference).max() <= rtol * abs(difference).max() + 1e-8


def mixed_bag(comm=WORLD, element=("Lagrange", 1), cells=5, **options):
    """A problem with a sign-changing coefficient, lifting and DEIM. The saved files are of it."""
    s = Square(cells, element, comm)
    k, b, g = s.parameter("k", 0.5, 2), s.parameter("b", -0.5, 1), s.parameter("g", 0, 1)
    s.bcs = [fem.dirichletbc(g, s.dofs(0, 0), s.V)]
    a = (k * s.stiffness + b * inner(s.u.dx(1), s.v)) * dx
    L = inner(ufl.exp(b * s.x[0]), s.v) * dx(degree=4)
    return s, s.problem(a, L, outputs={"mean": k * s.u * dx}, **options)
