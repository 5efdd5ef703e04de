"""The other kinds of problem, on meshes that move."""

from generator import motions
from generator.kinds import kind, mixed, scalar, vector

FIRST_SEED = 1_000_000
PROBLEMS = vars(scalar) | vars(vector) | vars(mixed)


@kind(
    ("layers", "diffusion", "interval", 2),
    ("layers", "diffusion", "triangle", 1),
    ("layers", "diffusion", "tetrahedron", 1),
    ("layers", "helmholtz", "quadrilateral", 1),
    ("layers", "interior_penalty", "triangle", 1, "skew"),
    ("layers", "elasticity", "triangle", 1),
    ("layers", "edges_and_faces", "triangle", "N1curl"),
    ("layers", "darcy", "triangle"),
    ("bend", "diffusion", "triangle", 1),
    ("bend", "diffusion", "quadrilateral", 1),
    ("bend", "convection", "interval", 1),
    ("bend", "driven_damper", "triangle", 1),
    ("bend", "interior_penalty", "triangle", 1, "skew"),
    ("bend", "edges_and_faces", "triangle", "RT"),
    ("bend", "two_fields", "triangle"),
    ("bulge wall", "diffusion", "triangle", 1),
    ("bulge wall", "diffusion", "tetrahedron", 1),
    ("bulge wall", "helmholtz", "triangle", 1),
    ("bulge wall", "elasticity", "triangle", 1),
    ("bulge wall", "stokes", "triangle"),
    ("travelling", "diffusion", "triangle", 1),
    ("travelling wall", "diffusion", "triangle", 1),
    first_seed=FIRST_SEED,
)
def moving_mesh(rng, comm, motion, problem, *variant):
    """A motion of `motions`, for the whole mesh or for a wall, and a problem with its variant."""
    case = PROBLEMS[problem](rng, comm, *variant)
    motions.move(case, getattr(motions, motion.split()[0]), wall=motion.endswith("wall"))
    if case.operator == "definite":  # The terms of a moved form need not be semi-definite.
        case.operator = "coercive"
    if motion in ("bend", "bulge wall"):  # These are estimates unless a proof is asked for.
        case.insist = 0.8
    return case
