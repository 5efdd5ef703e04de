"""What makes a case transient: instants, inputs, a mass form and an initial state."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from generator.case import JIT
from generator.grid import magnitude, pick
from generator.history import Instant, Loop

# There are few, since a shift depends on the duration and is compiled into the operator's terms.
DURATIONS = (2.0**-30, 1.0, 2.0**25)


def draw_times(rng):
    steps, duration = pick(rng, 1, 2, 5, 8, 8, 12, 12, 20), pick(rng, *DURATIONS)
    shares = pick(
        rng,
        *[np.ones(steps)] * 3,
        np.geomspace(magnitude(rng, -7, -1), 1, steps),
        magnitude(rng, 0, 3) ** rng.random(steps),
        np.where(np.arange(steps) < steps // 2, 1, 8),
    )
    ends = np.cumsum(np.append(0, shares))
    return duration * (pick(rng, 0, 0, -1, 3, 1000) + ends / ends[-1])


class Clock:
    """The kind of problem fills it in, and the trial gets its dense data from it.

    Attributes:
        phase: The UFL time, from 0 at the first instant to 1 at the last. Inside a nonlinear
            function, its numbers stay out of the compiled forms.
        m: The mass form.
        start: Gives the initial state's functions at the present constants and mesh.
        polynomials: For outputs that are not linear, the forms of their (Q, l, c).
        notes: Words on what was drawn.
    """

    def __init__(self, case):
        self.case, self.rng, self.times = case, case.rng, draw_times(case.rng)
        self.scheme = pick(self.rng, "backward-euler", "crank-nicolson")
        self.time, self.duration = self.constant(self.times[0]), np.ptp(self.times)
        self.phase = (self.time - self.constant(self.times[0])) * self.constant(1 / self.duration)
        self.inputs, self.polynomials, self.notes = {}, {}, []
        self.m = self.start = self._compiled = None

    def __str__(self):
        steps, nominal = (
            np.diff(self.times),
            {k: x.value.real.item() for k, x in self.inputs.items()},
        )
        return (
            f"{len(steps)} steps of {self.scheme} from {self.times[0]:g}, {steps.min():.3g} to "
            f"{steps.max():.3g} long; inputs {nominal}; {'; '.join(self.notes)}"
        )

    def constant(self, value):
        return fem.Constant(self.case.mesh, default_scalar_type(value))

    def input(self, name, unit):
        self.inputs[name] = self.constant(unit * pick(self.rng, 1, 1, -1, 0))
        return self.inputs[name]

    def draw_histories(self):
        """Noise, a step or a spike, of the trained size or far from it; some inputs get none."""
        rng, count, histories = self.rng, len(self.times), {}
        for name, constant in self.inputs.items():
            k, size = np.arange(count) - rng.integers(count), abs(constant.value) or 1.0
            shape = pick(rng, rng.normal(size=count), 1.0 * (k >= 0), 1.0 * (k == 0), None)
            if shape is not None:
                histories[name] = size * magnitude(rng, -9, 9, chance=0.4) * shape
        return histories

    def filled(self, histories):
        return {
            k: np.full(len(self.times), x.value.real) for k, x in self.inputs.items()
        } | histories

    def assemble(self, assembly, histories):
        """Return the mass matrix, the initial state and the instants, at the present parameters."""
        if self._compiled is None:
            self._compiled = (
                assembly.compile(self.m),
                {
                    name: (
                        Q and assembly.compile(Q),
                        assembly.compile(row),
                        fem.form(c, jit_options=JIT),
                    )
                    for name, (Q, row, c) in self.polynomials.items()
                },
            )
        changing = {self.time: self.times}
        changing |= {self.inputs[name]: values for name, values in histories.items()}
        before, instants = {constant: constant.value.copy() for constant in changing}, []
        for k in range(len(self.times)):
            for constant, values in changing.items():
                constant.value = values[k]
            if k == 0:
                start = assembly.of_function(self.start())
            varies = k == 0 or self.time in self.case.a.constants()
            A = assembly.matrix(assembly.a) if varies else instants[0].A
            b, g = assembly.vector(assembly.L), assembly.boundary_values()
            instants.append(Instant(A, b, g, self._outputs(assembly)))
        for constant, value in before.items():
            constant.value = value
        return assembly.matrix(self._compiled[0]), start, instants

    def _outputs(self, assembly):
        parts = {name: (None, assembly.vector(form), 0) for name, form in assembly.outputs.items()}
        for name, (Q, row, c) in self._compiled[1].items():
            constant = assembly.comm.allreduce(fem.assemble_scalar(c))
            parts[name] = Q and assembly.matrix(Q), assembly.vector(row), constant
        return parts

    def loop(self, *data, shaken=False):
        sigma = 1.0 if self.scheme == "backward-euler" else 0.5
        return Loop(self.times, sigma, *data, shaken=shaken)

    def wave(self):
        """A factor between 0.1 and 1.9, with up to a period and a half."""
        return 1 + 0.9 * ufl.sin(self.constant(magnitude(self.rng, 0, 1)) * self.phase)
