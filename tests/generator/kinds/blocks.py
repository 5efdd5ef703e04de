"""Problems in blocks, some of them on submeshes."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl import div, grad, inner

from generator.assembly import Assembly, dense_matrix
from generator.case import COMPLEX, JIT, Case
from generator.dense import Norm
from generator.grid import LEFT, RIGHT, Grid, magnitude, pick
from generator.kinds import kind

FIRST_SEED = 200_000


class BlockAssembly(Assembly):
    """Dense blocks from plain DOLFINx. Each block's dofs follow all those of the one before."""

    def __init__(self, case):
        self.case, self.comm = case, case.mesh.comm
        self.sizes = [V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in case.spaces]
        self.a, self.L, self.outputs = self.compile(case.a), self.compile(case.L), {}
        tests = [ufl.conj(v) if COMPLEX else v for v in case.test]
        for name, form in case.outputs.items():
            if name in case.references:
                continue
            swapped = ufl.replace(form, dict(zip(case.trial, tests, strict=True)))
            self.outputs[name] = self.compile(swapped)
        free = [np.ones(len(fem.Function(V).x.array), bool) for V in case.spaces]
        for bc in case.bcs:
            free[0][bc.dof_indices()[0]] = False
        self.free = self._joined(free)
        products = (self.matrix(self.compile(form)) for form in case.norm_forms())
        self.norm = Norm(sum(products), self.free)

    def compile(self, form):
        blocks = ufl.extract_blocks(form)
        return fem.form(blocks, jit_options=JIT, entity_maps=self.case.options["entity_maps"])

    def _joined(self, arrays):
        owned = (V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in self.case.spaces)
        parts = [self.comm.allgather(x[:count]) for x, count in zip(arrays, owned, strict=True)]
        whole = np.concatenate([each for part in parts for each in part])
        return whole if whole.imag.any() else whole.real

    def of_function(self, functions):
        return self._joined([each.x.array for each in functions])

    def matrix(self, blocks):
        dense = [[np.zeros((m, n)) for n in self.sizes] for m in self.sizes]
        for i, j in np.ndindex(len(blocks), len(blocks)):
            if blocks[i][j] is not None:
                dense[i][j] = dense_matrix(blocks[i][j])
        return np.block(dense)

    def vector(self, blocks):
        functions = [fem.Function(V) for V in self.case.spaces]
        for function, form in zip(functions, blocks, strict=False):
            if form is not None:
                fem.assemble_vector(function.x.array, form)
                function.x.scatter_reverse(la.InsertMode.add)
        return self.of_function(functions)

    def boundary_values(self):
        for update in self.case.updates:
            update()
        boundary = [fem.Function(V) for V in self.case.spaces]
        for bc in self.case.bcs:
            bc.set(boundary[0].x.array)
        return self.of_function(boundary)


class BlockCase(Case):
    """The case's own space is the first block, and has all Dirichlet conditions."""

    assembly = BlockAssembly

    def add_block(self, element, dim=None, entities=None):
        """Add a second block, on the mesh or on a submesh of these entities."""
        part, self.options["entity_maps"] = self.mesh, []
        if entities is not None:
            part, entity_map, *_ = mesh.create_submesh(self.mesh, dim, entities)
            self.options["entity_maps"] = [entity_map]
        self.spaces = self.V, fem.functionspace(part, element)
        W, self.dx = ufl.MixedFunctionSpace(*self.spaces), ufl.dx(self.mesh)
        self.trial, self.test = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        return self.trial, self.test

    def norm_forms(self):
        if self.inner_product is not None:
            return [self.inner_product]
        triples = zip(self.trial, self.test, self.spaces, strict=True)
        return [(inner(grad(u), grad(v)) + inner(u, v)) * ufl.dx(V.mesh) for u, v, V in triples]

    def problem(self, **settings):
        whole = self.a, self.L
        if np.random.default_rng(self.rng.bit_generator.state["state"]["state"]).random() < 0.5:
            self.a, self.L = map(ufl.extract_blocks, whole)
        try:
            return super().problem(**settings)
        finally:
            self.a, self.L = whole


def conductivity(case, decades):
    """Return a material's values, and a coefficient in which a part of it is a parameter."""
    k = magnitude(case.rng, -9, 9, chance=0.6) * case.grid.material(decades=decades)
    inside, outside = case.grid.parts(2)
    return k, case.field(k * outside) + case.factor("k", decades=0.5) * case.field(k * inside)


@kind(("triangle",), ("tetrahedron",), first_seed=FIRST_SEED)
def wall_multiplier(rng, comm, cell):
    """Diffusion, with the value on the left imposed by a Lagrange multiplier."""
    grid = Grid(rng, comm, cell, (2, 4) if cell == "triangle" else (2, 2))
    case = BlockCase(grid, ("Lagrange", 1))
    (u, flux), (v, w) = case.add_block(("Lagrange", 1), grid.dim - 1, grid.left)
    (k, coefficient), wall, field = conductivity(case, 3), grid.ds(LEFT), case.field
    sign, length = field(pick(rng, 1.0, -1.0)), grid.sides[0]
    case.a = coefficient * inner(grad(u), grad(v)) * case.dx
    case.a += (inner(flux, v) + sign * inner(u, w)) * wall
    case.L = inner(field(k * grid.source() / length**2), v) * case.dx
    case.L += inner(case.parameter("g", -1, 2), w) * wall
    case.outputs = {"flux": flux * wall, "far": u * grid.ds(RIGHT)}
    if rng.random() < 0.85:
        volume = field(k) * inner(grad(u), grad(v)) + field(k / length**2) * inner(u, v)
        case.inner_product = volume * case.dx + field(length / k) * inner(flux, w) * wall
    case.operator = "saddle"
    return case


@kind(("triangle",), ("tetrahedron",), first_seed=FIRST_SEED)
def coating(rng, comm, cell):
    """A body that exchanges heat with a conducting film on its right side."""
    grid = Grid(rng, comm, cell, (2, 4) if cell == "triangle" else (2, 2))
    case = BlockCase(grid, ("Lagrange", 1))
    (u, t), (v, z) = case.add_block(("Lagrange", 1), grid.dim - 1, grid.right)
    (k, coefficient), side, length = conductivity(case, 8), grid.ds(RIGHT), grid.sides[0]
    contact = case.factor("h", decades=2) * case.field(k / length)
    case.a = coefficient * inner(grad(u), grad(v)) * case.dx
    case.a += (contact * inner(u - t, v - z) + case.field(k / length) * inner(t, z)) * side
    case.L = inner(case.field(k * grid.source() / length), z) * side
    case.fix_ends(1.0)
    case.outputs = {"film": t * side, "mean": u * case.dx}
    if rng.random() < 0.7:
        case.inner_product = case.field(k) * inner(grad(u), grad(v)) * case.dx
        case.inner_product += case.field(k / length) * inner(t, z) * side
    case.operator = "definite"
    return case


@kind(("triangle",), first_seed=FIRST_SEED)
def stokes_in_blocks(rng, comm, cell):
    """Creeping flow, with the velocity and the pressure in spaces of their own."""
    grid = Grid(rng, comm, cell, (2, 3))
    case = BlockCase(grid, ("Lagrange", 2, (2,)))
    (u, p), (v, q) = case.add_block(("Lagrange", 1))
    (nu, viscosity), friction = conductivity(case, 3), inner(grad(u), grad(v))
    case.a = (viscosity * friction - inner(p, div(v)) - inner(div(u), q)) * case.dx
    case.L = inner(case.vector_source(1.0), v) * case.dx
    case.fix(grid.left)
    case.outputs = {"pressure": p * grid.ds(RIGHT)}
    case.draw_norm((nu, friction), (1 / nu, inner(p, q)), default=0.2)
    case.operator = "saddle"
    return case
