"""Reduce the problems of DOLFINx's linear steady demos, and compare with plain DOLFINx.

python benchmarks/dolfinx_demos.py [NAME ...] [--refine 2]
"""

import argparse
from collections.abc import Callable

import numpy as np
from catalogue import maxwell, one_field, several_fields
from catalogue.case import Case
from common import WORLD, begin, say, table
from dolfinx import default_scalar_type

import dolfinx_rb as rb

TOLERANCE = 1e-4
REAL = {
    "poisson": one_field.poisson,
    "tnt-elements": one_field.custom,
    "biharmonic": one_field.biharmonic,
    "elasticity": one_field.elasticity,
    "static-condensation": several_fields.stress_and_displacement,
    "mixed-poisson": several_fields.mixed_poisson,
    "stokes": several_fields.stokes,
    "hdg": several_fields.hybrid,
}
COMPLEX = {
    "helmholtz": one_field.helmholtz,
    "scattering_boundary_conditions": maxwell.wire_with_absorbing_boundary,
    "pml": maxwell.wire_in_matched_layer,
    "axis": maxwell.sphere,
}


def row(name: str, build: Callable[..., Case], refine: int) -> list[object]:
    """Train one model, and compare it at two corners and at eight random points."""
    case = build(WORLD, refine)
    problem = case.problem()
    space = problem.parameter_space
    result = rb.train(problem, space.sample(2000), tol=TOLERANCE, relative=True, max_size=150)
    model, mus = result.model, np.vstack([space.lower, space.upper, space.sample(8, seed=1)[:]])
    error, ratio = case.compare(problem, model, mus)
    say(name, problem, result, model, "")
    if model.rigorous and ratio > 1:
        raise SystemExit(f"A rigorous bound of {name} is false")
    return [
        name,
        ", ".join(space.names),
        model.size if result.converged else f"{model.size} ({result.reason})",
        "proven" if model.rigorous else "estimates",
        f"{error:.0e}",
        f"{ratio:.2g}",
        f"{result.timings['total']:.1f}",
    ]


if __name__ == "__main__":
    known = REAL | (COMPLEX if np.issubdtype(default_scalar_type, np.complexfloating) else {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(known)}")
    parser.add_argument("--refine", type=int, default=2, help="a factor on the cells along a side")
    options = parser.parse_args()
    begin()
    rows = [row(name, known[name], options.refine) for name in options.names or known]
    heads = ["demo", "parameters", "N", "bounds", "worst error", "error / bound", "training (s)"]
    table(f"Models for a relative tolerance of {TOLERANCE:g}", heads, rows)
