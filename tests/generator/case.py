"""A steady problem, written as its user would write it."""

from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import dx, grad, inner

import dolfinx_rb as rb
from generator.grid import magnitude, pick

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
JIT = {"cffi_extra_compile_args": ["-O0"], "timeout": 100}


class Case:
    """A function space, to which a kind of problem adds parameters, data and forms.

    Attributes:
        a, L, bcs, outputs, inner_product: As `rb.Problem` takes them.
        options: Its further arguments.
        conjugating: The names of the outputs that conjugate the solution.
        operator: What is known of `a` on the whole box, so that the methods that are drawn suit
            it: "definite" (a sum of semi-definite terms), "coercive", "general", or "saddle".
        iterative: The chance of an iterative solver.
        insist: The chance that the model is trained with `rigorous=True`; None leaves it to luck.
        moves: If the mesh moves, gives its nodes' displacement at the constants' present values.
        stated: For some of the `bcs`, what `rb.Problem` gets in their place.
        updates: Functions that bring those `bcs` up to date with the constants and the mesh.
        references: For outputs that are not linear, what gives their value and its uncertainty.
        delicate: Values that random points would miss, by the index of their component.
    """

    assembly = None  # The class that gives the dense truth, if it is not `Assembly`.
    constructor = None  # What takes `a`, `L` and the options, if it is not `rb.Problem`.

    def __init__(self, grid, element):
        self.grid, self.rng, self.mesh = grid, grid.rng, grid.mesh
        self.V = fem.functionspace(self.mesh, element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self._cellwise = fem.functionspace(self.mesh, ("DG", 0))
        self.a = self.L = self.inner_product = None
        self.parameters, self.bcs, self.outputs, self.options = [], [], {}, {}
        self.conjugating, self.delicate, self.operator = set(), {}, "general"
        self.iterative, self.insist, self.moves = 0.3, None, None
        self.stated, self.updates, self.references = {}, [], {}
        self.lower, self.upper = np.zeros(0), np.zeros(0)

    def field(self, values):
        """A function with one value for each box of the grid, or with one value for all."""
        function = fem.Function(self._cellwise)
        by_cell = np.broadcast_to(values, self.grid.count)[self.grid.box_of_cell]
        function.x.array[self._cellwise.dofmap.list[:, 0]] = by_cell
        return function

    def vector_source(self, scale):
        return ufl.as_vector([self.field(scale * self.grid.source()) for _ in self.grid.shape])

    def parameter(self, name, lower, upper, *, delicate=()):
        lower, upper = np.asarray(lower, float), np.asarray(upper, float)
        constant = fem.Constant(self.mesh, np.array((lower + upper) / 2, default_scalar_type))
        self.parameters.append(rb.Parameter(name, constant, lower, upper))
        if inside := [value for value in delicate if lower <= value <= upper]:
            self.delicate[len(self.lower)] = inside
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        return constant

    def factor(self, name, *, decades=5, unit=1.0):
        """A positive parameter about `unit`, with up to this many decades on either side."""
        reach = pick(self.rng, min(1, decades), decades)
        below, above = (magnitude(self.rng, 0.05, reach) for _ in range(2))
        return self.parameter(name, unit / below, unit * above)

    def fix(self, facets, value=None, *, part=None):
        """Add a Dirichlet condition on the space or on one of its parts; by default, zero."""
        space = self.V if part is None else self.V.sub(part)
        if value is not None:
            dofs = fem.locate_dofs_topological(space, self.grid.dim - 1, facets)
            self.bcs.append(fem.dirichletbc(value, dofs, space))
        elif part is None:
            dofs = fem.locate_dofs_topological(space, self.grid.dim - 1, facets)
            self.bcs.append(fem.dirichletbc(fem.Function(space), dofs))
        else:
            alone = space.collapse()[0]
            dofs = fem.locate_dofs_topological((space, alone), self.grid.dim - 1, facets)
            self.bcs.append(fem.dirichletbc(fem.Function(alone), dofs, space))

    def fix_ends(self, size, *, part=None):
        """Fix a scalar field of this size: to zero, a large offset, or a parameter about either."""
        offset = size * pick(self.rng, 0, 0, 293.15, 1e5)
        if self.rng.random() < 0.4:
            value = self.parameter("g", offset - size, offset + 2 * size, delicate=[offset])
        else:
            value = default_scalar_type(offset)
        self.fix(self.grid.left, value, part=part)
        if self.rng.random() < 0.25:
            self.fix(self.grid.right, default_scalar_type(offset), part=part)

    def draw_norm(self, *terms, default=0.3):
        """Take the default product, or Σ weight × integrand over `(weight, integrand)` terms.

        The weights give the energy norm. They may also be averaged or badly scaled.
        """
        rng = self.rng
        if rng.random() < default:
            return
        averaged, scale = rng.random() < 0.25, magnitude(rng, -12, 12, chance=0.3)
        uneven = pick(rng, 0, 0, 0, 0.3)
        integrands = []
        for weight, integrand in terms:
            weight = np.mean(weight) if averaged else weight
            weight = weight * scale * magnitude(rng, -4, 4, chance=uneven)
            integrands.append(self.field(weight) * integrand)
        self.inner_product = sum(integrands) * dx

    def add_work(self, *, conjugating=False):
        """Add the output `work`: a multiple of the load, or very nearly one.

        Only a real solution may be conjugated, as in `inner(f, u)`.
        """
        rng = self.rng
        multiple = pick(rng, 1.0, -1.0) * magnitude(rng, -9, 9, chance=0.4)
        flaw = pick(rng, 0, magnitude(rng, -14, -2))
        changes = {self.v: self.u if conjugating or not COMPLEX else ufl.conj(self.u)}
        for function in self.L.coefficients():
            noise = self.field(flaw * rng.normal(size=self.grid.count)).x.array
            changes[function] = copy = fem.Function(function.function_space)
            copy.x.array[:] = multiple * function.x.array * (1 + noise)
        self.outputs["work"] = ufl.replace(self.L, changes)
        if conjugating:
            self.conjugating.add("work")

    @property
    def norm_form(self):
        if self.inner_product is not None:
            return self.inner_product
        return (inner(grad(self.u), grad(self.v)) + inner(self.u, self.v)) * dx

    @contextmanager
    def at(self, mu):
        """Set the constants and the mesh to a point, without dolfinx_rb."""
        constants = [parameter.constant for parameter in self.parameters]
        before = [constant.value.copy() for constant in constants]
        ends = np.cumsum([value.size for value in before])[:-1]
        for constant, value in zip(constants, np.split(mu, ends), strict=True):
            constant.value = value.reshape(constant.value.shape)
        x, at_rest = self.mesh.geometry.x, self.mesh.geometry.x.copy()
        try:
            if self.moves:
                x[:, : self.grid.dim] += self.moves()
            yield
        finally:
            x[:] = at_rest
            for constant, value in zip(constants, before, strict=True):
                constant.value = value

    def problem(self, **settings):
        settings = {"inner_product": self.inner_product} | settings
        return (self.constructor or rb.Problem)(
            self.a,
            self.L,
            parameters=self.parameters,
            bcs=[self.stated.get(bc, bc) for bc in self.bcs],
            outputs=self.outputs,
            jit_options=JIT,
            **self.options,
            **settings,
        )

    def random_points(self, count):
        """Points of the box; half of the positive components are uniform in their logarithm."""
        unit = self.rng.random((count, len(self.lower)))
        positive = self.lower > 0
        lower, upper = np.where(positive, self.lower, 1), np.where(positive, self.upper, 1)
        points = np.where(
            positive & (self.rng.random(unit.shape) < 0.5),
            lower * (upper / lower) ** unit,
            self.lower + unit * (self.upper - self.lower),
        )
        return np.clip(points, self.lower, self.upper)

    def test_points(self):
        """Random points, corners, and random points with one component at a delicate value."""
        upper = self.rng.random((2, len(self.lower))) < 0.5
        corners = [self.lower, self.upper, *np.where(upper, self.upper, self.lower)]
        points = [*self.random_points(5), *np.unique(corners, axis=0)]
        for component, values in self.delicate.items():
            for value in values:
                points.append(self.random_points(1)[0])
                points[-1][component] = value
        return np.array(points)
