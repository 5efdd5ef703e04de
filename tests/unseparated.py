"""Small problems whose operators do not separate, and their inf-sup constants by dense algebra."""

from contextlib import closing

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dS, ds, dx, grad, inner

import dolfinx_rb as rb
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.progress import Progress
from dolfinx_rb.offline.stability.choice import Choice
from dolfinx_rb.truth.problem import discretisation_of


class Block:
    """A square or cube of some size, fixed on the left, whose upper wall may bulge."""

    def __init__(self, comm, cells, size=1.0, dim=2):
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.msh = create(comm, *[cells] * dim, ghost_mode=mesh.GhostMode.shared_facet)
        self.msh.geometry.x[:] *= size
        self.size, self.dim, self.x = size, dim, ufl.SpatialCoordinate(self.msh) / size
        self.parameters, self.options = [], {}

    def space(self, element):
        self.V = fem.functionspace(self.msh, element)
        self.bcs = [self.fixed(self.V, lambda x: x[0] < 1e-9 * self.size)]
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def fixed(self, V, where):
        facets = mesh.locate_entities_boundary(self.msh, self.dim - 1, where)
        if V is self.V:
            dofs = fem.locate_dofs_topological(V, self.dim - 1, facets)
            return fem.dirichletbc(fem.Function(V), dofs)
        own = V.collapse()[0]
        dofs = fem.locate_dofs_topological((V, own), self.dim - 1, facets)
        return fem.dirichletbc(fem.Function(own), dofs, V)

    def constant(self, value):
        return fem.Constant(self.msh, np.array(value, default_scalar_type))

    def parameter(self, name, lower, upper, shape=()):
        constant = self.constant(np.full(shape, upper))
        self.parameters.append(rb.Parameter(name, constant, lower, upper))
        return constant

    def lower_half(self):
        marker = fem.Function(fem.functionspace(self.msh, ("DG", 0)))
        marker.interpolate(lambda x: x[1] < self.size / 2)
        return marker

    def wall(self, count, height):
        """Add some sine waves to the upper wall, and move it sideways by half as much."""
        g = self.parameter("g", -height * self.size, height * self.size, (count,))
        lift = sum(g[k] * ufl.sin((k + 1) * np.pi * self.x[0]) / (k + 1) for k in range(count))
        top = mesh.locate_entities_boundary(
            self.msh, self.dim - 1, lambda x: x[1] > (1 - 1e-9) * self.size
        )
        moves = [lift * self.x[1] / 2, lift * self.x[1], 0][: self.dim]
        self.options["deformation"] = rb.Deformation(moves, on=top)

    def problem(self, a, X, **options):
        self.a, self.X = a, X
        v = ufl.TestFunction(self.V)
        L = inner(self.constant(np.ones(v.ufl_shape)), v) * dx
        self.built = rb.Problem(
            a,
            L,
            parameters=self.parameters,
            bcs=self.bcs,
            inner_product=X,
            **self.options | options,
        )
        return self.built

    def constants(self, mus):
        """The inf-sup constants, from DOLFINx's matrices on the moved mesh; on one rank only."""
        free = np.ones(len(fem.Function(self.V).x.array), bool)
        for bc in self.bcs:
            free[bc.dof_indices()[0]] = False
        a, X = fem.form(self.a), fem.form(self.X)

        def dense(form):
            return fem.assemble_matrix(form).to_dense()[np.ix_(free, free)]

        inverse, values = np.linalg.inv(np.linalg.cholesky(dense(X))), []
        for mu in mus:
            with self.built.at(mu):
                values.append(scipy.linalg.svdvals(inverse @ dense(a) @ inverse.conj().T)[-1])
        return np.array(values)


def proven(problem, path=None, progress=None):
    """Return the stability bound of ``rigorous=True`` and its description, without training."""
    truth = discretisation_of(problem)
    points = Points(truth.space.sample(1), truth.space, truth.comm)
    with closing(Checkpoint(path, truth, truth.comm)) as checkpoint:
        job = Job(points, checkpoint, progress or Progress(None, truth.comm.rank), rigorous=True)
        return Choice(truth, job).prepare(None, [])[:2]


def _h1(b, u, v):
    return (inner(grad(u), grad(v)) + inner(u, v) / b.constant(b.size**2)) * dx


def layers(comm=MPI.COMM_WORLD, cells=6, walls=2, height=0.08, fixed_in_space=False, **options):
    """Heat in a millimetre of two materials, with a contrast of up to a million."""
    b = Block(comm, cells, 1e-3)
    u, v = b.space(("Lagrange", 1))
    below = ufl.real(b.x[1]) < 0.5 if fixed_in_space else ufl.real(b.lower_half()) > 0.5
    k = ufl.conditional(below, b.parameter("k", 1e-2, 1e4), b.parameter("l", 0.1, 400))
    b.wall(walls, height)
    b.problem(k * inner(grad(u), grad(v)) * dx, _h1(b, u, v), **options)
    return b


def spot(comm=MPI.COMM_WORLD, cells=6, highest=0.8):
    """A good conductor with a kinked profile, which moves through a poor one."""
    b = Block(comm, cells)
    u, v = b.space(("Lagrange", 1))
    d = b.x - b.parameter("c", 0.2, highest, (2,))
    k = 1e-3 + 1e3 * ufl.exp(-30 * ufl.dot(d, d)) + abs(d[0])
    b.problem(k * inner(grad(u), grad(v)) * dx, _h1(b, u, v))
    return b


def steel(comm=MPI.COMM_WORLD, cells=4, walls=2, dim=2, height=0.03):
    """Steel under a layer of anything from rubber to steel."""
    b = Block(comm, cells, 0.05, dim)
    u, v = b.space(("Lagrange", 1, (dim,)))
    E, nu = b.parameter("E", 1e7, 2e11), b.parameter("nu", 0.2, 0.4)
    E = ufl.conditional(ufl.real(b.lower_half()) > 0.5, 2e11, E)
    lam, mu = E * nu / (1 + nu) / (1 - 2 * nu), E / (2 + 2 * nu)
    b.wall(walls, height)
    a = 2 * mu * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + lam * inner(div(u), div(v))
    b.problem(a * dx, _h1(b, u, v))
    return b


def penalty(comm=MPI.COMM_WORLD, cells=4):
    """Interior penalty with a wind: facets, and patterns that are not symmetric."""
    b = Block(comm, cells, 100.0)
    u, v = b.space(("DG", 1))
    b.bcs, n, h = [], ufl.FacetNormal(b.msh), b.constant(b.size / cells)
    b.wall(1, 0.08)
    jumps = inner(ufl.jump(u), ufl.jump(v)) / h * dS + inner(u, v) / h * ds
    a = inner(grad(u), grad(v)) * dx + 20 * jumps
    a -= inner(ufl.avg(grad(u)), ufl.jump(v, n)) * dS + inner(ufl.jump(u, n), ufl.avg(grad(v))) * dS
    a += b.parameter("wind", -0.02, 0.02) * inner(u.dx(0), v) * dx
    b.problem(a, inner(grad(u), grad(v)) * dx + jumps)
    return b


def waves(comm=MPI.COMM_WORLD, cells=8, k=(1, 7), loss=0.0, admittance=1.0, wind=0.0, height=0.06):
    """Sound in a room, which is damped throughout, or by its walls, or not at all."""
    b = Block(comm, cells)
    u, v = b.space(("Lagrange", 1))
    k = b.parameter("k", *k) if isinstance(k, tuple) else k
    b.wall(1, height)
    stiffness = b.constant(1 + 1j * loss if loss else 1) * inner(grad(u), grad(v))
    a = (stiffness - k**2 * inner(u, v)) * dx
    if admittance:
        a += 1j * admittance * k * inner(u, v) * ds
    if wind:
        a += wind * inner(u.dx(0), v) * dx
    b.problem(a, _h1(b, u, v))
    return b


def stokes(comm=MPI.COMM_WORLD, cells=3, walls=1):
    """Water in a channel of a tenth of a millimetre."""
    b = Block(comm, cells, 1e-4)
    cell = b.msh.basix_cell()
    fields = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    b.space(basix.ufl.mixed_element(fields))
    b.bcs = [b.fixed(b.V.sub(0), lambda x: (x[0] < 1e-13) | (abs(x[1] - 5e-5) > 4.999e-5))]
    (u, p), (v, q) = ufl.TrialFunctions(b.V), ufl.TestFunctions(b.V)
    viscosity = b.parameter("viscosity", 5e-4, 2e-3)
    b.wall(walls, 0.1)
    a = viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    b.problem(a * dx, (1e-3 * inner(grad(u), grad(v)) + 1e3 * inner(p, q)) * dx)
    return b


def cavity(comm=MPI.COMM_WORLD, cells=4, k=(2, 2.6)):
    """Maxwell's equations between two resonances. Every gradient is a negative direction."""
    b = Block(comm, cells)
    u, v = b.space(("N1curl", 1))
    b.bcs, curls = [b.fixed(b.V, lambda x: x[0] > -1)], inner(ufl.curl(u), ufl.curl(v))
    k = b.parameter("k", *k)
    b.wall(1, 0.08)
    b.problem((curls - k**2 * inner(u, v)) * dx, (curls + inner(u, v)) * dx)
    return b
