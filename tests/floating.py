"""Small problems with a null space, and dense references that do not go through dolfinx_rb."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, ds, dx, grad, inner, sym

import dolfinx_rb as rb

UNOPTIMISED = {"cffi_extra_compile_args": ["-O0"]}


class Floating:
    """A space on a square or a cube of some length. Subclasses write the forms.

    The references are dense, on a copy of the mesh that each rank holds whole.
    """

    def __init__(self, comm=MPI.COMM_WORLD, *, cells=5, dim=2, length=1.0, contrast=1.0):
        self.arguments = {"cells": cells, "dim": dim, "length": length, "contrast": contrast}
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.msh, self.dim, self.length = create(comm, *[cells] * dim), dim, length
        self.msh.geometry.x[:] *= length
        self.V = fem.functionspace(self.msh, self.element())
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.msh) / self.constant(length)
        self.parameters, self.bcs, self.outputs = [], [], {}
        self.X = (inner(grad(self.u), grad(self.v)) + inner(self.u, self.v)) * dx
        self.left, self.right = (fem.Function(fem.functionspace(self.msh, ("DG", 0))) for _ in "lr")
        self.left.interpolate(lambda x: contrast * (x[0] < 0.4 * length))
        self.right.interpolate(lambda x: 1.0 * (x[0] >= 0.4 * length))
        self._whole = None
        self.write_forms()

    def constant(self, value):
        return fem.Constant(self.msh, np.array(value, dtype=default_scalar_type))

    def parameter(self, name, lower, upper):
        self.parameters.append(rb.Parameter(name, self.constant(upper), lower, upper))
        return self.parameters[-1].constant

    def function(self, values, sub=None):
        z = fem.Function(self.V)
        (z if sub is None else z.sub(sub)).interpolate(values)
        return z

    def problem(self, **options):
        options = {"nullspace": self.nullspace, "outputs": self.outputs} | options
        return rb.Problem(
            self.a,
            self.L,
            parameters=self.parameters,
            bcs=self.bcs,
            jit_options=UNOPTIMISED,
            **options,
        )

    def whole(self):
        """The same problem on one rank."""
        if self.msh.comm.size == 1:
            return self
        self._whole = self._whole or type(self)(MPI.COMM_SELF, **self.arguments)
        return self._whole

    def assemble(self, form, mu=None):
        for parameter, value in zip(self.parameters, () if mu is None else mu, strict=False):
            parameter.constant.value = value
        form = fem.form(form, jit_options=UNOPTIMISED)
        if form.rank == 0:
            return self.msh.comm.allreduce(fem.assemble_scalar(form))
        return (
            fem.assemble_matrix(form).to_dense()
            if form.rank == 2
            else fem.assemble_vector(form).array
        )

    def at(self, form, u):
        return self.assemble(ufl.replace(form, {self.u: u, self.v: u}))

    def _dense(self, mu, orthogonal):
        """Return A, Dirichlet values that are orthogonal to Z, and a scaled basis of the rest."""
        A, g = self.assemble(self.a, mu), fem.Function(self.V).x.array
        free = np.ones(len(g), bool)
        for bc in self.bcs:
            bc.set(g)
            free[bc.dof_indices()[0]] = False
        Z = np.array([z.x.array for z in self.nullspace]).T
        Y = self.assemble(orthogonal or self.X) @ Z
        g = g - Z @ np.linalg.solve(Y.conj().T @ Z, Y.conj().T @ g)
        scale = np.ones(len(g))
        for _ in range(20):
            scale = np.sqrt(scale / (abs(A) @ scale))
        scaled = np.diag(scale)[:, free]
        return A, g, scaled @ scipy.linalg.null_space(Y.conj().T @ scaled)

    def dense_solve(self, mu, orthogonal=None):
        A, g, W = self._dense(mu, orthogonal)
        u, load = fem.Function(self.V), self.assemble(self.L) - A @ g
        u.x.array[:] = g + W @ np.linalg.solve(W.conj().T @ A @ W, W.conj().T @ load)
        return u

    def dense_constants(self, mu, orthogonal=None):
        """The inf-sup and the coercivity constant on the complement."""
        A, _, W = self._dense(mu, orthogonal)
        W = W @ np.linalg.inv(np.linalg.cholesky(W.conj().T @ self.assemble(self.X) @ W)).conj().T
        A = W.conj().T @ A @ W
        return scipy.linalg.svdvals(A)[-1], np.linalg.eigvalsh((A + A.conj().T) / 2)[0]

    def check(self, problem, model, orthogonal=None, rtol=1e-8):
        """Compare the truth with a dense solve, and the model's errors with its bounds."""
        whole, effectivities = self.whole(), []
        for mu in problem.parameter_space.sample(3, seed=7):
            dense, truth = (
                whole.dense_solve(mu, orthogonal and orthogonal(whole)),
                problem.solve(mu),
            )
            size = abs(whole.at(whole.X, dense)) ** 0.5
            assert abs(abs(self.at(self.X, truth)) ** 0.5 - size) <= rtol * size
            answer, error = model.solve(mu), problem.reconstruct(model, mu)
            error.x.array[:] -= truth.x.array
            assert problem.norm(error) <= answer.error_bound < np.inf
            effectivities.append(answer.error_bound / problem.norm(error))
            for name, value in problem.outputs(mu).items():
                expected = whole.at(whole.outputs[name], dense)
                assert abs(value - expected) <= 10 * rtol * abs(expected)
                assert abs(value - answer.outputs[name]) <= answer.output_bounds[name] < np.inf
        return max(effectivities)


class Neumann(Floating):
    """Conduction in two materials. A source balances the flux through the boundary."""

    def element(self):
        return ("Lagrange", 1)

    def write_forms(self):
        u, v, x = self.u, self.v, self.x
        self.k, self.q = k, q = self.parameter("k", 0.1, 10), self.parameter("q", 0, 2)
        self.a = (k * self.left + self.right) * inner(grad(u), grad(v)) * dx
        source = q * self.constant(2 * self.dim / self.length)
        self.L = inner(source, v) * dx - inner(q, v) * ds + inner(x[0] + x[1] - 1, v) * ds
        self.outputs = {"right": self.right * u * dx}
        self.nullspace = [self.function(lambda x: np.full(x.shape[1], 3.0))]


class Body(Floating):
    """A body of steel and a softer material, under a pressure and a load that has no resultant."""

    def element(self):
        return ("Lagrange", 1, (self.dim,))

    def write_forms(self):
        u, v, dim = self.u, self.v, self.dim
        E, lame = self.parameter("E", 1e11, 3e11), self.parameter("lame", 1e10, 2e11)
        self.a = (E * self.left + 2e11 * self.right) * inner(sym(grad(u)), sym(grad(v))) * dx
        self.a += lame * self.right * inner(div(u), div(v)) * dx
        self.L = 1e6 * inner(ufl.FacetNormal(self.msh), v) * ds
        self.L += 1e6 * inner(self.x[1], v[0].dx(0)) * dx
        self.outputs = {"right": self.right * u[0] * dx}
        units = np.eye(dim)
        self.nullspace = [self.function(lambda x, e=e: np.outer(e, x[0] ** 0)) for e in units]
        for i, j in zip(*np.triu_indices(dim, 1), strict=True):
            turn = np.outer(units[i], units[j]) - np.outer(units[j], units[i])
            self.nullspace.append(self.function(lambda x, turn=turn: turn @ x[:dim]))

    def clamp(self):
        dofs = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(fem.Function(self.V), dofs)]


class Cavity(Floating):
    """Stokes flow in two fluids, which enters on the left and leaves on the right."""

    def element(self):
        cell = self.msh.basix_cell()
        velocity = basix.ufl.element("Lagrange", cell, 2, shape=(self.dim,))
        return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", cell, 1)])

    def write_forms(self):
        (u, p), (v, q) = ufl.split(self.u), ufl.split(self.v)
        nu, weight = self.parameter("nu", 0.5, 2), self.parameter("weight", 0, 5)
        self.a = (nu * self.left + self.right) * inner(grad(u), grad(v)) * dx
        self.a -= (inner(p, div(v)) + inner(div(u), q)) * dx
        self.L = inner(weight * self.left, v[1]) * dx
        self.X = (inner(grad(u), grad(v)) + inner(p, q)) * dx
        self.outputs = {"pressure": self.right * p * dx}
        self.nullspace = [self.function(lambda x: x[0] ** 0, sub=1)]
        self.prescribe(lambda x: 1.0)

    def prescribe(self, factor):
        velocities = self.V.sub(0).collapse()[0]
        wall, size = fem.Function(velocities), self.length
        wall.interpolate(lambda x: [factor(x) * x[1] / size * (1 - x[1] / size), 0 * x[0]])
        self.msh.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(self.msh.topology)
        dofs = fem.locate_dofs_topological((self.V.sub(0), velocities), 1, facets)
        self.bcs = [fem.dirichletbc(wall, dofs, self.V.sub(0))]
