"""Logarithmic scales, and operators that are stable only thanks to a constraint."""

import numpy as np
import ufl
from ufl import dx, grad, inner

import dolfinx_rb as rb
from generator.case import Case
from generator.grid import Grid, magnitude, pick
from generator.kinds import kind
from generator.kinds.scalar import BOXES

FIRST_SEED = 500_000


class ConstrainedCase(Case):
    """A scalar case whose points are feasible by `holds`, a test that does not use dolfinx_rb."""

    def __init__(self, rng, comm, cell):
        super().__init__(Grid(rng, comm, cell, BOXES[cell]), ("Lagrange", 1))
        self.holds = None

    def random_points(self, count):
        points = np.zeros((0, len(self.lower)))
        while len(points) < count:
            drawn = super().random_points(256)
            points = np.vstack([points, drawn[self.holds(drawn.T)]])
        return points[:count]

    def test_points(self):
        """Those that are infeasible move towards a feasible one, up to the boundary."""
        outside = super().test_points()
        inside = np.where(self.holds(outside.T)[:, None], outside, self.random_points(len(outside)))
        for _ in range(40):
            middle = (inside + outside) / 2
            holds = self.holds(middle.T)[:, None]
            inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
        return inside

    def finish(self, unit, k):
        """Add the data and a norm, and give some positive parameters a logarithmic scale."""
        grid, u, v = self.grid, self.u, self.v
        self.L = inner(self.field(unit / grid.length**2 * grid.source()), v) * dx
        self.fix_ends(1.0)
        self.add_work()
        self.draw_norm((k, inner(grad(u), grad(v))), (0.0, inner(u, v)))
        for place, old in enumerate(self.parameters):
            if (old.lower > 0).all() and self.rng.random() < 0.5:
                arguments = old.name, old.constant, old.lower, old.upper
                self.parameters[place] = rb.Parameter(*arguments, scale="log")
        return self


@kind(("interval", "linear"), ("triangle", "root"), ("interval", "flow"), first_seed=FIRST_SEED)
def fractions(rng, comm, cell, law):
    """Three materials. The last has what the first two leave of the whole, or the root of that."""
    case = ConstrainedCase(rng, comm, cell)
    grid, field, u, v = case.grid, case.field, case.u, case.v
    most = pick(rng, 0.05, 0.9, 1 - magnitude(rng, -6, -1))
    f = case.parameter("f", [most * magnitude(rng, -4, -1)] * 2, [1.0, pick(rng, 0.7, 1.0)])
    case.options["constraints"] = [f[0] + f[1] <= most]
    case.holds = lambda mu: mu[0] + mu[1] <= most
    unit = magnitude(rng, -18, 11, chance=0.6)
    k, rest = unit * grid.material(decades=2), 1 - f[0] - f[1]
    shares = f[0], f[1], ufl.sqrt(rest) if law == "root" else rest
    conductivity = sum(x * field(k * part) for x, part in zip(shares, grid.parts(3), strict=True))
    case.a, case.operator = conductivity * inner(grad(u), grad(v)) * dx, "definite"
    if law == "flow":
        speed = case.parameter("b", -1, 1) * field(k.min() / grid.length * magnitude(rng, -3, 0))
        case.a, case.operator = case.a + rest * speed * inner(u.dx(0), v) * dx, "general"
    return case.finish(unit, k)


@kind(("triangle",), first_seed=FIRST_SEED)
def anisotropy(rng, comm, cell):
    """The tensor [[1, c], [c, k]] is definite where c² < k."""
    case = ConstrainedCase(rng, comm, cell)
    stretch, most = case.factor("k", decades=1), rng.uniform(0.1, 0.9)
    c = case.parameter("c", pick(rng, -2, 0), 2)
    case.options["constraints"] = [ufl.Not(c**2 > most * stretch)]
    case.holds = lambda mu: mu[1] ** 2 <= most * mu[0]
    unit = magnitude(rng, -18, 11, chance=0.6)
    k, tensor = unit * case.grid.material(decades=2), ufl.as_matrix([[1, c], [c, stretch]])
    case.a = case.field(k) * inner(tensor * grad(case.u), grad(case.v)) * dx
    case.operator = "coercive"
    return case.finish(unit, k)


@kind(("interval",), first_seed=FIRST_SEED)
def saturation(rng, comm, cell):
    """A coefficient that does not separate, in a parameter of up to six decades."""
    case = ConstrainedCase(rng, comm, cell)
    grid, field = case.grid, case.field
    s, q = case.factor("s", decades=3), case.factor("q", decades=1)
    case.options["constraints"] = [ufl.Or(s * q <= 1, q >= 1)]
    case.holds = lambda mu: (mu[0] * mu[1] <= 1) | (mu[1] >= 1)
    unit = magnitude(rng, -18, 11, chance=0.6)
    k, depth = unit * grid.material(decades=2), field(rng.uniform(0.1, 1, grid.count))
    case.a = field(k) * (q + 1 / (1 + s * depth)) * inner(grad(case.u), grad(case.v)) * dx
    case.operator, case.insist = "coercive", 0.8
    return case.finish(unit, k)
