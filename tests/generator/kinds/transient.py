"""The other kinds of problem, with a mass form, an initial state, and data that change in time."""

from functools import partial

import numpy as np

import dolfinx_rb as rb
from generator import motions
from generator.evolution import Evolution
from generator.kinds import blocks, kind, mixed, scalar, vector
from generator.time_trial import TimeTrial

FIRST_SEED = 700_000
PROBLEMS = vars(scalar) | vars(vector) | vars(mixed) | vars(blocks)


def narrow(case):
    """Keep a thin slice of the ranges. In the energy norm, the bounds then have little to spare."""
    case.delicate = {}
    for k, p in enumerate(case.parameters):
        ends = (p.lower + share * (p.upper - p.lower) for share in (0.6, 0.601))
        case.parameters[k] = rb.Parameter(p.name, p.constant, *ends)
    case.lower = np.concatenate([p.lower.ravel() for p in case.parameters])
    case.upper = np.concatenate([p.upper.ravel() for p in case.parameters])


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
