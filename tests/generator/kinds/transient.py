"""The other kinds of problem, with a mass form, an initial state, and data that change in time."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import inner

import dolfinx_rb as rb
from generator import motions
from generator.assembly import Assembly
from generator.case import COMPLEX
from generator.clock import Clock
from generator.dense import Solver
from generator.grid import RIGHT, magnitude, pick
from generator.kinds import blocks, kind, mixed, scalar, vector
from generator.kinds.data import interpolated, prescribe
from generator.time_trial import TimeTrial

FIRST_SEED = 700_000
PROBLEMS = vars(scalar) | vars(vector) | vars(mixed) | vars(blocks)


def fields_of(case):
    """Return the trial function, the test function and the measure of each field."""
    if isinstance(case, blocks.BlockCase):
        return list(zip(case.trial, case.test, (case.dx, case.grid.ds(RIGHT)), strict=True))
    is_mixed = case.V.ufl_element().is_mixed
    pairs = (
        zip(ufl.split(case.u), ufl.split(case.v), strict=True) if is_mixed else [(case.u, case.v)]
    )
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
        case, clock, grid = self.case, self.clock, self.case.grid
        self.densities = [case.field(grid.material(decades=6)) for _ in self.fields]
        inside, outside = map(case.field, grid.parts(2))
        heavy = case.factor("density", decades=2)
        factor = ufl.exp(-heavy * self.x / (1 + heavy)) if "graded" in self.features else None
        factor = outside + heavy * inside if factor is None else factor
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
        early = ufl.lt(
            ufl.real(clock.time), ufl.real(clock.constant(rng.uniform(*clock.times[[0, -1]])))
        )
        factor = clock.wave() if "varying" in self.features else ufl.conditional(early, 1, 0)
        case.L = _times(factor, case.L) + _times(clock.input("power", unit), driven)
        if "varying" in self.features:
            first = next(p.constant for p in case.parameters if p.constant in case.a.constants())
            case.a = ufl.replace(case.a, {first: first * clock.wave()})

    def add_wall(self):
        """Prescribe the right side, or leave it. Returns the UFL value, if there is one."""
        case, clock, rng = self.case, self.clock, self.rng
        shape = (
            None
            if case.V.ufl_element().discontinuous
            else pick(rng, None, "input", "wave", "plain")
        )
        if shape is None or (shape == "plain" and case.V.value_shape):
            return None
        clock.notes.append(f"wall: {shape}")
        unit = magnitude(rng, -9, 9, chance=0.4)
        if shape == "plain":
            case.fix(case.grid.right, clock.input("wall", unit))
            return None
        value = self.sized(pick(rng, 0, 293.15)) + self.sized(1 / unit) * clock.input(
            "wall", unit
        ) * (1 + self.y)
        c = case.parameter("profile", 0.3, 0.3 + magnitude(rng, -2, 0))
        swing = ufl.sin(clock.phase)
        profile = c * swing if shape == "input" else ufl.exp(-((self.y - c * swing) ** 2))
        prescribe(case, value := value + self.sized() * profile)
        return value

    def add_initial_state(self, wall):
        case, rng = self.case, self.rng
        spaces = getattr(case, "spaces", [case.V])
        functions = [fem.Function(V) for V in spaces]
        whole = functions if len(spaces) > 1 else functions[0]
        shape = pick(
            rng, "zero", "noise", "slope", "bell", "slope" if wall is None else "the wall's"
        )
        self.clock.notes.append(f"initial state: {shape}")
        self.clock.start = lambda: whole
        if shape == "noise":
            self._sized.append(first := functions[0])
            index_map, block = case.V.dofmap.index_map, case.V.dofmap.index_map_bs
            local = np.arange(len(first.x.array) // block, dtype=np.int32)
            noise = rng.normal(size=(2, index_map.size_global, block))[
                :, index_map.local_to_global(local)
            ]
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
        dofs = (
            np.ravel(case.V.sub(0).collapse()[1]) if case.V.ufl_element().is_mixed else slice(None)
        )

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
        offset = target * (
            1 + clock.inputs["power"] * case.field(1 / (abs(clock.inputs["power"].value) or 1))
        )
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


def narrow(case):
    """Keep a thin slice of the ranges. In the energy norm, the bounds then have little to spare."""
    case.delicate, case.parameters = (
        {},
        [
            rb.Parameter(
                p.name, p.constant, *(p.lower + x * (p.upper - p.lower) for x in (0.6, 0.601))
            )
            for p in case.parameters
        ],
    )
    case.lower = np.concatenate([p.lower.ravel() for p in case.parameters])
    case.upper = np.concatenate([p.upper.ravel() for p in case.parameters])


def _times(factor, form):
    return ufl.Form([x.reconstruct(factor * x.integrand()) for x in form.integrals()])


@kind(
    ("plain", "diffusion", "interval", 2),
    ("varying quadratic", "diffusion", "interval", 2),
    ("growing", "diffusion", "interval", 2),
    ("torch", "diffusion", "interval", 2),
    ("front", "diffusion", "interval", 1),
    ("graded", "diffusion", "interval", 2),
    ("layers quadratic", "diffusion", "interval", 2),
    ("quadratic", "diffusion", "triangle", 1),
    ("layers varying", "diffusion", "triangle", 1),
    ("bend", "convection", "interval", 1),
    ("plain", "diffusion", "tetrahedron", 1),
    ("plain", "point_source", "interval", 1),
    ("varying", "convection", "interval", 1),
    ("growing quadratic", "convection", "triangle", 1),
    ("plain", "interior_penalty", "interval", 1, "symmetric"),
    ("quadratic", "driven_damper", "interval", 2),
    ("quadratic", "elasticity", "triangle", 1),
    ("varying", "edges_and_faces", "triangle", "N1curl"),
    ("quadratic", "two_fields", "interval"),
    ("plain", "coating", "triangle"),
    first_seed=FIRST_SEED,
    trial=TimeTrial,
)
def evolution(rng, comm, features, problem, *variant):
    """Some features, and a problem with its variant.

    The features are an operator that is `varying` in time, solutions that are `growing`, a
    `quadratic` output, and `motions`; and terms that do not separate: a `torch` that travels in the
    load, a `front` that travels in the operator and an output, and a `graded` mass.
    """
    case, features = PROBLEMS[problem](rng, comm, *variant), features.split()
    made = Evolution(case, features)
    made.add_load()
    made.add_mass()
    initial = made.add_initial_state(made.add_wall())
    made.add_outputs()
    made.set_scales()
    for motion in {"layers", "bend"}.intersection(features):
        motions.move(case, getattr(motions, motion), wall=False)
        case.operator = "coercive"
    if {"bend", "torch", "front", "graded"}.intersection(features):  # Else these are estimates.
        case.insist = 0.8
    if rng.random() < 0.3:
        narrow(case)
    clock, case.iterative = case.clock, 0.15
    case.constructor = partial(rb.TransientProblem, clock.m, initial=initial, inputs=clock.inputs)
    case.options |= {"times": clock.times, "time": clock.time, "scheme": clock.scheme}
    return case
