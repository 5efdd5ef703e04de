"""Small block problems, and what plain DOLFINx makes of them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS
from ufl import div, dot, grad, inner

import dolfinx_rb as rb

JIT = {"cffi_extra_compile_args": ["-O0"]}


class Blocks:
    """A unit square or cube. A subclass adds the spaces and the forms."""

    def __init__(self, comm=MPI.COMM_WORLD, cells=4, cell="triangle"):
        kind, ghosts = getattr(mesh.CellType, cell), mesh.GhostMode.shared_facet
        self.dim = mesh.cell_dim(kind)
        create = mesh.create_unit_square if self.dim == 2 else mesh.create_unit_cube
        self.msh = create(comm, *[cells] * self.dim, kind, ghost_mode=ghosts)
        self.msh.topology.create_connectivity(self.dim - 1, self.dim)
        self.x, self.dx = ufl.SpatialCoordinate(self.msh), ufl.Measure("dx", self.msh)
        self.parameters, self.bcs, self.maps, self.outputs = [], [], [], {}

    def parameter(self, name, lower, upper):
        constant = fem.Constant(self.msh, default_scalar_type(0.123))
        self.parameters.append(rb.Parameter(name, constant, lower, upper))
        return constant

    def facets(self, axis, value):
        return mesh.locate_entities(self.msh, self.dim - 1, lambda x: np.isclose(x[axis], value))

    def submesh(self, dim, entities):
        part, entity_map, *_ = mesh.create_submesh(self.msh, dim, entities)
        self.maps.append(entity_map)
        return part

    def measure(self, name, facets):
        tags = mesh.meshtags(self.msh, self.dim - 1, np.sort(facets), 1)
        return ufl.Measure(name, self.msh, 1, subdomain_data=tags)

    def arguments(self, *spaces):
        self.spaces, W = spaces, ufl.MixedFunctionSpace(*spaces)
        self.trial, self.test = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        return self.trial, self.test

    def fix(self, V, marker, value):
        dofs = fem.locate_dofs_geometrical(V, marker)
        on_V = () if isinstance(value, fem.Function) else (V,)
        self.bcs.append(fem.dirichletbc(value, dofs, *on_V))

    def problem(self, a=None, L=None, **options):
        given = {"bcs": self.bcs, "outputs": self.outputs, "entity_maps": self.maps} | options
        a, L = self.a if a is None else a, self.L if L is None else L
        return rb.Problem(a, L, parameters=self.parameters, jit_options=JIT, **given)

    def plain_solve(self, mu):
        for parameter, value in zip(self.parameters, mu, strict=True):
            parameter.constant.value = value
        loads = ufl.extract_blocks(self.L)
        loads = [
            loads[k] if k < len(loads) and loads[k] is not None else ufl.ZeroBaseForm((v,))
            for k, v in enumerate(self.test)
        ]
        return LinearProblem(
            ufl.extract_blocks(self.a),
            loads,
            bcs=self.bcs,
            kind="mpi",
            entity_maps=self.maps,
            petsc_options=MUMPS,
            petsc_options_prefix="plain_blocks_",
            jit_options=JIT,
        ).solve()

    def integral(self, form, functions=()):
        form = ufl.replace(form, dict(zip(self.trial, functions, strict=False)))
        compiled = fem.form(form, entity_maps=self.maps, jit_options=JIT)
        return self.msh.comm.allreduce(fem.assemble_scalar(compiled))

    def h1_norm(self, functions):
        squares = (
            (inner(w, w) + inner(grad(w), grad(w))) * ufl.dx(w.function_space.mesh)
            for w in functions
        )
        return abs(sum(map(self.integral, squares))) ** 0.5

    def check(self, problem, model, points=2):
        """Compare a model with plain DOLFINx at unseen points; return the worst relative error."""
        errors = []
        for mu in problem.parameter_space.sample(points, seed=7):
            with problem.at(mu):
                truth = self.plain_solve(mu)
                outputs = {k: self.integral(s, truth) for k, s in self.outputs.items()}
            answer = model.solve(mu)
            error = problem.norm(difference(truth, problem.reconstruct(model, mu)))
            assert error <= answer.error_bound < np.inf
            for name, value in outputs.items():
                assert abs(value - answer.outputs[name]) <= answer.output_bounds[name] < np.inf
            errors.append(error / problem.norm(truth))
        return max(errors)


def difference(first, second):
    result = [w.copy() for w in first]
    for w, other in zip(result, second, strict=True):
        w.x.array[:] -= other.x.array
    return result


class Multiplier(Blocks):
    """Diffusion, with u = g x₁ on the left imposed by a Lagrange multiplier."""

    def __init__(self, *args, degree=1, coefficient=None, unit=1.0, **options):
        super().__init__(*args, **options)
        left = self.facets(0, 0)
        wall, ds = self.submesh(self.dim - 1, left), self.measure("ds", left)
        V = fem.functionspace(self.msh, ("Lagrange", degree))
        (u, flux), (v, w) = self.arguments(V, fem.functionspace(wall, ("Lagrange", degree)))
        k, g = self.parameter("k", 0.5, 2), self.parameter("g", -1, 1)
        conductivity = coefficient(k, self.x) if coefficient else 1 + k * self.x[0]
        conductivity *= fem.Constant(self.msh, default_scalar_type(unit))
        self.a = conductivity * inner(grad(u), grad(v)) * self.dx(degree=2 * degree)
        self.a += (inner(flux, v) + inner(u, w)) * ds
        self.L = inner(1, v) * self.dx + inner(g * self.x[1], w) * ds
        self.outputs = {"flux": self.x[1] * flux * ds, "mean": u * self.dx}
        self.wall, self.ds = wall, ds


class HDG(Blocks):
    """Poisson's equation, hybridised: the cells are coupled through a trace on all facets."""

    def __init__(self, *args, trace=None, **options):
        super().__init__(*args, **options)
        topology, dim = self.msh.topology, self.dim
        facets = topology.index_map(dim - 1)
        skeleton = self.submesh(
            dim - 1, np.arange(facets.size_local + facets.num_ghosts, dtype="i")
        )
        shape = (topology.index_map(dim).size_local, self.msh.ufl_cell().num_facets)
        pairs = np.indices(shape, np.int32).reshape(2, -1).T.ravel()
        ds = ufl.Measure("ds", self.msh, 1, subdomain_data=[(1, pairs)])
        M = fem.functionspace(skeleton, trace(skeleton.basix_cell()) if trace else ("DG", 1))
        (u, uf), (v, vf) = self.arguments(fem.functionspace(self.msh, ("DG", 1)), M)
        k, f = self.parameter("k", 0.5, 2), self.parameter("f", 0, 1)
        n, h, c = ufl.FacetNormal(self.msh), ufl.CellDiameter(self.msh), 1 + k * self.x[0]
        fluxes = inner(u - uf, dot(grad(v), n)) + inner(dot(grad(u), n), v - vf)
        self.a = c * inner(grad(u), grad(v)) * self.dx
        self.a += c * (16 * (dim - 1) / h * inner(u - uf, v - vf) - fluxes) * ds
        self.L = inner(1 + f * self.x[1], v) * self.dx
        outside = self.maps[0].sub_topology_to_topology(self.facets(0, 0), True)
        skeleton.topology.create_connectivity(dim - 1, dim - 1)
        dofs = fem.locate_dofs_topological(M, dim - 1, outside)
        self.bcs = [fem.dirichletbc(fem.Function(M), dofs)]
        self.outputs = {"mean": u * self.dx}


class Stokes(Blocks):
    """Flow from the left, with a varying viscosity and a free outlet."""

    def __init__(self, *args, unit=1.0, **options):
        super().__init__(*args, **options)
        V = fem.functionspace(self.msh, ("Lagrange", 2, (self.dim,)))
        (u, p), (v, q) = self.arguments(V, fem.functionspace(self.msh, ("Lagrange", 1)))
        self.viscosity = unit * (1 + self.parameter("nu", 0, 2) * self.x[0])
        self.a = (self.viscosity * inner(grad(u), grad(v)) - inner(p, div(v))) * self.dx
        self.a -= inner(div(u), q) * self.dx
        self.L = unit * inner(self.x[0], v[1]) * self.dx
        inflow = fem.Function(V)
        inflow.interpolate(lambda x: np.eye(self.dim)[:, :1] * x[1] * (1 - x[1]))
        self.fix(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0), inflow)
        self.outputs = {"pressure": p * self.dx}


class Halves(Blocks):
    """Two materials on submeshes of their own, with a contact resistance between them."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        topology, dim = self.msh.topology, self.dim
        left = mesh.locate_entities(self.msh, dim, lambda x: x[0] < 0.5 + 1e-9)
        right = mesh.locate_entities(self.msh, dim, lambda x: x[0] > 0.5 - 1e-9)
        parts = [self.submesh(dim, cells) for cells in (left, right)]
        spaces = [fem.functionspace(part, ("Lagrange", 1)) for part in parts]
        (u, w), (v, z) = self.arguments(*spaces)
        facets = self.facets(0, 0.5)
        facets = facets[facets < topology.index_map(dim - 1).size_local]
        sides = fem.compute_integration_domains(fem.IntegralType.interior_facet, topology, facets)
        sides = sides.reshape(-1, 2, 2)
        swapped = ~np.isin(sides[:, 0, 0], left)
        sides[swapped] = sides[swapped, ::-1]
        dS = ufl.Measure("dS", self.msh, 1, subdomain_data=[(1, sides.ravel())])
        k, h = self.parameter("k", 0.1, 10), self.parameter("h", 1, 5)
        cells = [
            (k + 1, x[x < topology.index_map(dim).size_local]) for k, x in enumerate((left, right))
        ]
        dx = ufl.Measure("dx", self.msh, subdomain_data=cells)
        own = inner(grad(u), grad(v)), k * inner(grad(w), grad(z)) + inner(w, z)
        contact = h * inner(u("+") - w("-"), v("+") - z("-")) * dS
        self.a = own[0] * dx(1) + own[1] * dx(2) + contact
        self.a_on_submeshes = own[0] * ufl.dx(parts[0]) + own[1] * ufl.dx(parts[1]) + contact
        self.L = inner(ufl.SpatialCoordinate(parts[1])[1], z) * ufl.dx(parts[1])
        self.fix(spaces[0], lambda x: np.isclose(x[0], 0), self.parameter("g", 0, 1))
        self.outputs = {"right": w * ufl.dx(parts[1])}


class Darcy(Blocks):
    """Flux and pressure; the flux's dofs have an orientation."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        spaces = (fem.functionspace(self.msh, each) for each in (("DG", 0), ("RT", 1)))
        (p, u), (q, v) = self.arguments(*spaces)
        resistance = ufl.exp(self.parameter("k", -1, 1) * self.x[0])
        self.a = resistance * inner(u, v) * self.dx(degree=2)
        self.a -= (inner(p, div(v)) + inner(div(u), q)) * self.dx
        self.L = inner(self.x[1], q) * self.dx
        self.outputs = {"flow": u[0] * self.dx}


def legendre(cell):
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("Lagrange", cell, 1, lagrange_variant=variant, discontinuous=True)
