"""What the rigorous stability bounds cost, and how sharp they are.

python benchmarks/stability.py [scm] [horn1] [horn2] [horn5] [--mesh FILE] [--max-anchors N]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import WORLD, begin, race, table
from demo_convection import channel
from demo_elasticity import cantilever
from demo_horn import acoustic_horn, horn
from demo_thermal import thermal_block

import dolfinx_rb as rb
from dolfinx_rb.truth.problem import discretisation_of


def sharpness(problem: rb.Problem, model: rb.Model, mus: np.ndarray, kind: str) -> str:
    """Return the least, median and largest lower/true at 30 training points."""
    true = [problem.stability_constant(mu, kind=kind) for mu in mus[:30]]
    return ", ".join(
        f"{x:.2f}" for x in np.percentile(model.stability_bound(mus[:30]) / true, [0, 50, 100])
    )


def scm(name: str, problem: rb.Problem) -> list[object]:
    """Compare the SCM's scan with min-theta's, or with a constant where that does not apply."""
    mus, results = problem.parameter_space.sample(20_000)[:], {}
    cheap = rb.stability.ResidualOnly() if name == "convection" else rb.stability.MinTheta()
    for label, method in (("cheap", cheap), ("scm", rb.stability.SCM())):
        truth = discretisation_of(problem)
        truth.settings = replace(truth.settings, stability=method)
        results[label] = rb.train(problem, mus, tol=1e-4)
    model = results["scm"].model
    us = race({k: (lambda r=r: r.model.solve(mus), len(mus)) for k, r in results.items()}, 5)
    scan = f"{us['scm']:.2f} / {us['cheap']:.2f} = {us['scm'] / us['cheap']:.2f}"
    seconds = f"{results['scm'].timings['stability']:.1f}"
    return [
        name,
        model.info["stability"],
        seconds,
        sharpness(problem, model, mus, "coercivity"),
        scan,
    ]


def natural_norm(parameters: int, mesh: Path | None, max_anchors: int) -> list[object]:
    """Cover 10,000 Latin hypercube points of the horn."""
    data = horn.read(WORLD, mesh) if mesh else horn.create(WORLD)
    problem = acoustic_horn(
        data, parameters, stability=rb.stability.NaturalNormSCM(max_anchors=max_anchors)
    )
    mus = problem.parameter_space.sample(10_000, method="lhs")[:]
    result = rb.train(
        problem, mus, tol=1e-3, relative=True, max_size=1 if parameters == 5 else None
    )
    model, seconds = result.model, f"{result.timings['stability']:.0f}"
    positive = model.stability_bound(mus) > 0
    ratios = sharpness(problem, model, mus[positive], "inf-sup")
    return [
        parameters,
        model.info["stability"],
        seconds,
        f"{positive.mean():.1%}",
        ratios,
        model.rigorous,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scm", "horn1", "horn2"])
    parser.add_argument("--mesh", type=Path, help="a .msh file of the horn; default: our own")
    parser.add_argument("--max-anchors", type=int, default=300)
    options = parser.parse_args()
    begin()
    if "scm" in options.parts:
        builders = {"thermal block": thermal_block, "elasticity": cantilever, "convection": channel}
        heads = ["problem", "bound", "set-up (s)", "lower/true", "µs per point, against min-theta"]
        table("SCM", heads, [scm(name, build(WORLD)) for name, build in builders.items()])
    heads = [
        "parameters",
        "bound",
        "set-up (s)",
        "training points covered",
        "lower/true",
        "rigorous",
    ]
    for part in options.parts:
        if part.startswith("horn"):
            table("Horn", heads, [natural_norm(int(part[4:]), options.mesh, options.max_anchors)])
