"""Give a steady case a mass form, an initial state, and data that change in time."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import inner

from generator.assembly import Assembly
from generator.case import COMPLEX
from generator.clock import Clock
from generator.dense import Solver
from generator.grid import RIGHT, magnitude, pick
from generator.kinds import blocks
from generator.kinds.data import interpolated, prescribe


def _times(factor, form):
    return ufl.Form([x.reconstruct(factor * x.integrand()) for x in form.integrals()])


def fields_of(case):
    """Return the trial function, the test function and the measure of each field."""
    if isinstance(case, blocks.BlockCase):
        return list(zip(case.trial, case.test, (case.dx, case.grid.ds(RIGHT)), strict=True))
    pairs = [(case.u, case.v)]
    if case.V.ufl_element().is_mixed:
        pairs = zip(ufl.split(case.u), ufl.split(case.v), strict=True)
    return [(u, v, ufl.dx(case.mesh)) for u, v in pairs]


class Evolution:
    """Makes a steady case transient. Densities and sizes are set last, from its matrices."""

    def __init__(self, case, features):
        self.case, self.rng, self.features = case, case.rng, features
        self.clock = case.clock = Clock(case)
        self.fields, self._sized = fields_of(case), []
        x, grid = ufl.SpatialCoordinate(case.mesh), case.grid
        self.x, self.y = (
            (x[k] - case.field(grid.origin)) * case.field(1 / grid.sides[k])
            for k in (0, grid.dim - 1)
        )

    def sized(self, share=1.0):
        """A function that will be about this share of the solution."""
        self._sized.append(self.case.field(share * magnitude(self.rng, -4, 4, chance=0.2)))
        return self._sized[-1]

    def add_mass(self):
        """With it, the operator may let solutions grow, and the body may be insulated."""
        case, clock, grid = self.case, self.clock, self.case.grid
        self.densities = [case.field(grid.material(decades=6)) for _ in self.fields]
        inside, outside = map(case.field, grid.parts(2))
        heavy = case.factor("density", decades=2)
        graded = ufl.exp(-heavy * self.x / (1 + heavy))
        factor = graded if "graded" in self.features else outside + heavy * inside
        terms = [
            (rho * inner(u, v), dx)
            for rho, (u, v, dx) in zip(self.densities, self.fields, strict=True)
        ]
        clock.m, self.masses = sum(factor * x * dx for x, dx in terms), [x * dx for x, dx in terms]
        if "growing" in self.features:
            rate = case.field(magnitude(self.rng, -1, 0.5) / clock.duration)
            growth = case.parameter("growth", pick(self.rng, 0, -1), 1)
            growth.value = 0  # For `set_scales`, which needs the operator before the densities.
            case.a -= sum(growth * rate * factor * x * dx for x, dx in terms)
            case.operator = "coercive"
        insulated = not {"g", "shift"} & self._names() and self.rng.random() < 0.4
        if insulated:
            case.bcs.clear()
            clock.notes.append("no fixed side")
        if case.inner_product is not None:
            weight = case.field(pick(self.rng, insulated, 1) / clock.duration)
            case.inner_product += sum(weight * x * dx for x, dx in terms)

    def _names(self):
        return {parameter.name for parameter in self.case.parameters}

    def add_load(self):
        """The steady load swings or is switched off, and an input drives a distorted copy."""
        case, clock, rng, copies = self.case, self.clock, self.rng, {}
        unit = magnitude(rng, -9, 9, chance=0.4)
        for function in case.L.coefficients():
            copies[function] = case.field(case.grid.source() / unit)
            copies[function].x.array[:] *= function.x.array
        driven = ufl.replace(case.L, copies)
        spot = ufl.exp(-((2 * (self.x - ufl.sin(clock.phase))) ** 2))  # It does not separate.
        if "torch" in self.features:
            driven = _times(spot, driven)
        if "front" in self.features:
            case.a = _times(1 + spot, case.a)
            case.outputs, case.operator = {"probe": spot * case.u * ufl.dx}, "coercive"
        switch = clock.constant(rng.uniform(*clock.times[[0, -1]]))
        early = ufl.lt(ufl.real(clock.time), ufl.real(switch))
        factor = clock.wave() if "varying" in self.features else ufl.conditional(early, 1, 0)
        case.L = _times(factor, case.L) + _times(clock.input("power", unit), driven)
        if "varying" in self.features:
            first = next(p.constant for p in case.parameters if p.constant in case.a.constants())
            case.a = ufl.replace(case.a, {first: first * clock.wave()})

    def add_wall(self):
        """Prescribe the right side, or leave it. Returns the UFL value, if there is one."""
        case, clock, rng = self.case, self.clock, self.rng
        if case.V.ufl_element().discontinuous:
            return None
        shape = pick(rng, None, "input", "wave", "plain")
        if shape is None or (shape == "plain" and case.V.value_shape):
            return None
        clock.notes.append(f"wall: {shape}")
        unit = magnitude(rng, -9, 9, chance=0.4)
        if shape == "plain":
            case.fix(case.grid.right, clock.input("wall", unit))
            return None
        value = self.sized(pick(rng, 0, 293.15))
        value += self.sized(1 / unit) * clock.input("wall", unit) * (1 + self.y)
        c = case.parameter("profile", 0.3, 0.3 + magnitude(rng, -2, 0))
        swing = ufl.sin(clock.phase)
        profile = c * swing if shape == "input" else ufl.exp(-((self.y - c * swing) ** 2))
        prescribe(case, value := value + self.sized() * profile)
        return value

    def add_initial_state(self, wall):
        """Return it as the user gives it. The clock gets what plain DOLFINx makes of it."""
        case, rng = self.case, self.rng
        spaces = getattr(case, "spaces", [case.V])
        functions = [fem.Function(V) for V in spaces]
        whole = functions if len(spaces) > 1 else functions[0]
        compatible = "slope" if wall is None else "the wall's"
        shape = pick(rng, "zero", "noise", "slope", "bell", compatible)
        self.clock.notes.append(f"initial state: {shape}")
        self.clock.start = lambda: whole
        if shape == "noise":
            self._sized.append(first := functions[0])
            index_map, block = case.V.dofmap.index_map, case.V.dofmap.index_map_bs
            local = np.arange(len(first.x.array) // block, dtype=np.int32)
            noise = rng.normal(size=(2, index_map.size_global, block))
            noise = noise[:, index_map.local_to_global(local)]
            phase = pick(rng, 0, 1j if COMPLEX and not case.conjugating else 0)
            first.x.array[:] = (noise[0] + phase * noise[1]).ravel()
        if shape in ("zero", "noise"):
            return None if shape == "zero" else whole
        value = wall
        if shape != "the wall's":
            c = case.parameter("start", 0.2, 0.2 + magnitude(rng, -2, 0))
            profile = c * self.x if shape == "slope" else ufl.exp(-3 * (self.x - c) ** 2)
            value = self.sized(pick(rng, 0, 293.15)) + self.sized() * profile
        value, part, interpolate = interpolated(case, value)
        is_mixed = case.V.ufl_element().is_mixed
        dofs = np.ravel(case.V.sub(0).collapse()[1]) if is_mixed else slice(None)

        def start():
            interpolate()
            functions[0].x.array[dofs] = part.x.array
            return whole

        self.clock.start = start
        return value if len(self.fields) == 1 else [value, None]

    def add_outputs(self):
        """One that is affine, with the time and an input in it, and a quadratic one."""
        case, clock, (u, v, dx) = self.case, self.clock, self.fields[0]
        s, z = (u[0], v[0]) if u.ufl_shape else (u, v)
        z, target, side = ufl.conj(z), self.sized(pick(self.rng, 1, 293.15)), case.grid.ds(RIGHT)
        weight = ufl.cos(clock.phase) if "varying" in self.features else 1
        power = clock.inputs["power"]
        offset = target * (1 + power * case.field(1 / (abs(power.value) or 1)))
        case.outputs["excess"] = (weight * s - offset) * side
        clock.polynomials["excess"] = None, weight * z * side, -offset * side
        if "quadratic" in self.features:
            sign = case.field(case.grid.source())
            case.outputs["misfit"] = sign * (inner(u, u) - 2 * target * s + target * target) * dx
            parts = inner(u, v), -2 * target * z, target * target
            clock.polynomials["misfit"] = [sign * x * dx for x in parts]
        case.references |= dict.fromkeys(clock.polynomials)

    def set_scales(self):
        """Let the duration be from far below a cell's time constant to far above the body's."""
        case, rng, duration = self.case, self.rng, self.clock.duration
        with np.errstate(all="ignore"):
            assembly = (case.assembly or Assembly)(case)
        pace = magnitude(rng, *pick(rng, (1, 3), (1, 3), (-5, 1), (3, 9)))
        self.clock.notes.append(f"the duration is {pace:.1e} times a cell's time constant")
        A, M = assembly.matrix(assembly.a), 0
        for density, form in zip(self.densities, self.masses, strict=True):
            mass = assembly.matrix(assembly.compile(form))
            own = mass.diagonal() > 0
            scale = np.median(abs(A.diagonal()[own]) / mass.diagonal()[own]) * duration / pace
            density.x.array[:] *= (scale := float(f"{scale:.0e}"))
            M = M + scale * mass
        free = np.ix_(assembly.free, assembly.free)
        u = Solver((A + M / duration)[free])(assembly.vector(assembly.L)[assembly.free])[0]
        size = float(f"{np.median(abs(u)):.0e}") or 1.0
        for function in self._sized:
            function.x.array[:] *= size
