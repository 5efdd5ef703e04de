"""Transient problems, and a plain DOLFINx time loop that does not go through dolfinx_rb."""

from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD
from ufl import dx, grad, inner

import dolfinx_rb as rb

QUICK = {"cffi_extra_compile_args": ["-O0"]}
SCHEMES = ["backward-euler", "crank-nicolson"]
EVEN = np.linspace(0, 1, 17)
UNEVEN = np.concatenate([[0], np.geomspace(1e-3, 0.2, 6), np.linspace(0.3, 1, 8)])


class Body:
    """A space on a square or a cube, with parameters, inputs and conditions added as needed."""

    def __init__(self, cells=5, element=("Lagrange", 1), size=1.0, dim=2, comm=WORLD):
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        self.msh = create(comm, [np.zeros(dim), np.full(dim, size)], [cells] * dim)
        self.comm, self.size = comm, size
        self.V = fem.functionspace(self.msh, element(self.msh) if callable(element) else element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x, self.t = ufl.SpatialCoordinate(self.msh), self.constant(-7.0)
        self.stiffness, self.mass = inner(grad(self.u), grad(self.v)), inner(self.u, self.v)
        self.parameters, self.inputs, self.conditions = [], {}, []

    def constant(self, value):
        return fem.Constant(self.msh, np.array(value, dtype=default_scalar_type))

    def parameter(self, name, lower, upper, **options):
        self.parameters.append(rb.Parameter(name, self.constant(0.123), lower, upper, **options))
        return self.parameters[-1].constant

    def input(self, name, value):
        self.inputs[name] = self.constant(value)
        return self.inputs[name]

    def fix(self, axis, side, value, V=None):
        """Prescribe a UFL value on one side."""
        dim = self.msh.topology.dim - 1
        facets = mesh.locate_entities_boundary(
            self.msh, dim, lambda x: np.isclose(x[axis] / self.size, side)
        )
        self.conditions.append((value, facets, V or self.V))

    def problem(self, m, a, L, times=EVEN, *, initial=None, outputs=None, moves=None, **options):
        """State the problem. ``moves`` gives the nodes' displacement at a point, for the loop."""
        self.m, self.a, self.L, self.times, self.moves = m, a, L, times, moves
        self.initial, self.outputs = initial, outputs or {}
        self.sigma = 0.5 if options.get("scheme") == "crank-nicolson" else 1.0
        self.X = options.get("inner_product", (self.stiffness + self.mass) * dx)
        return rb.TransientProblem(
            *(m, a, L),
            times=times,
            time=self.t,
            initial=initial,
            inputs=self.inputs,
            parameters=self.parameters,
            bcs=[rb.dirichletbc(*each) for each in self.conditions],
            outputs=outputs,
            jit_options=QUICK,
            **options,
        )

    def _interpolator(self, value, function):
        value = ufl.as_ufl(value) + self.constant(np.zeros(function.ufl_shape))
        points = function.function_space.element.interpolation_points
        compiled = fem.Expression(value, points, comm=self.comm, jit_options=QUICK)
        return lambda: function.interpolate(compiled)

    def _initial_state(self):
        u = fem.Function(self.V)
        if isinstance(self.initial, fem.Function):
            u.x.array[:] = self.initial.x.array
        elif isinstance(self.initial, list):
            for k, value in enumerate(self.initial):
                self._interpolator(value, part := fem.Function(self.V.sub(k).collapse()[0]))()
                u.sub(k).interpolate(part)
        elif self.initial is not None:
            self._interpolator(self.initial, u)()
        return u

    def _dirichlet(self):
        bcs, updates, dim = [], [], self.msh.topology.dim - 1
        for value, facets, V in self.conditions:
            own = V if V is self.V else V.collapse()[0]
            g = fem.Function(own)
            dofs = fem.locate_dofs_topological(V if V is own else (V, own), dim, facets)
            bcs.append(fem.dirichletbc(g, dofs, None if V is own else V))
            updates.append(self._interpolator(value, g))
        return bcs, updates

    @contextmanager
    def at(self, mu):
        constants = [self.t, *self.inputs.values(), *(p.constant for p in self.parameters)]
        kept, nodes = [c.value.copy() for c in constants], self.msh.geometry.x.copy()
        for parameter, value in zip(self.parameters, mu, strict=True):
            parameter.constant.value = value
        if self.moves:
            self.msh.geometry.x[:, : self.msh.geometry.dim] += self.moves(nodes.T, mu).T
        yield
        self.msh.geometry.x[:] = nodes
        for constant, value in zip(constants, kept, strict=True):
            constant.value = value

    def _scalar(self, form, w):
        """Return a function that assembles a form, with w for its arguments."""
        known = ufl.replace(form, {self.u: w, self.v: w})
        compiled = fem.form(known, jit_options=QUICK)
        return lambda: self.comm.allreduce(fem.assemble_scalar(compiled))

    def plain_loop(self, mu, inputs=None):
        """Return the array of each state, and the outputs. Every form keeps its own quadrature."""
        now = {self.t: self.times} | {self.inputs[k]: x for k, x in (inputs or {}).items()}
        before = {constant: self.constant(0) for constant in now}
        with self.at(mu):
            self.t.value = self.times[0]
            for constant, history in now.items():
                constant.value = history[0]
            old, (bcs, updates) = self._initial_state(), self._dirichlet()
            rate, sigma = self.constant(1), self.sigma
            a, L = self.a, self.L
            if sigma < 1:
                a, L = (0.5 * (form + ufl.replace(form, before)) for form in (a, L))
            step = LinearProblem(
                rate * self.m + sigma * a,
                L + ufl.action(rate * self.m - (1 - sigma) * a, old),
                bcs=bcs,
                petsc_options=MUMPS,
                petsc_options_prefix="plain_",
                jit_options=QUICK,
            )
            outputs = {name: self._scalar(form, old) for name, form in self.outputs.items()}
            states, values = [old.x.array.copy()], [[s() for s in outputs.values()]]
            for k in range(1, len(self.times)):
                for constant, history in now.items():
                    before[constant].value, constant.value = history[k - 1 : k + 1]
                rate.value = 1 / (self.times[k] - self.times[k - 1])
                for update in updates:
                    update()
                old.x.array[:] = step.solve().x.array
                states.append(old.x.array.copy())
                values.append([s() for s in outputs.values()])
        return np.array(states), dict(zip(outputs, np.array(values).T, strict=True))

    def norms(self, form, arrays):
        w, squares = fem.Function(self.V), []
        square = self._scalar(form, w)
        for w.x.array[:] in arrays:
            squares.append(square())
        return np.sqrt(np.abs(squares))

    def trajectory_norm(self, arrays):
        means = self.sigma * arrays[1:] + (1 - self.sigma) * arrays[:-1]
        return np.sqrt(np.diff(self.times) @ self.norms(self.X, means) ** 2)

    def check(self, problem, model, mus, inputs=None, sizes=()):
        """Test every bound against the plain loop, and return the model's errors and bounds."""
        found = []
        for mu in mus:
            states, outputs = self.plain_loop(mu, inputs)
            for each in [*(model.truncate(n) for n in sizes), model]:
                answer = each.solve(mu, inputs=inputs)
                reduced = problem.reconstruct(each, mu, inputs=inputs)
                errors = states - np.array([u.x.array for u in reduced])
                error = self.trajectory_norm(errors)
                assert error <= answer.error_bound < np.inf
                with self.at(mu):
                    assert (self.norms(self.m, errors) <= answer.state_bound).all()
                assert np.isfinite(answer.state_bound).all()
                for name, true in outputs.items():
                    assert (abs(true - answer.outputs[name]) <= answer.output_bounds[name]).all()
                    assert np.isfinite(answer.output_bounds[name]).all()
            found.append((error, answer.error_bound))
        return np.array(found).T


def heated_plate(scheme=SCHEMES[0], times=EVEN, comm=WORLD, cells=5, **options):
    """A load and a wall temperature as inputs, and an initial state that misses the wall's."""
    b = Body(cells, comm=comm)
    k, c, start = b.parameter("k", 0.2, 5), b.parameter("c", 0.5, 2), b.parameter("start", -1, 1)
    power, wall, right = b.input("power", 3.0), b.input("wall", 0.5), b.x[0] > 0.6
    b.fix(0, 0, wall * (1 + b.x[1]))
    problem = b.problem(
        ufl.conditional(right, c, 1) * b.mass * dx,
        ufl.conditional(right, k, 1) * b.stiffness * dx,
        inner(power * b.x[1] + 1, b.v) * dx,
        times,
        initial=start * b.x[0] + 1,
        outputs={"mean": b.u * dx, "excess": k * (b.u - wall) * ufl.ds},
        scheme=scheme,
        **options,
    )
    return b, problem
