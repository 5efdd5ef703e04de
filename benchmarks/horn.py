"""The horn: offline and online cost in truth solves, and the true errors.

mpirun -n 2 python benchmarks/horn.py [--mesh FILE] [--stability Interpolated] [--output inlet]
mpirun -n 2 python benchmarks/horn.py --rigorous --parameters 2
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from common import WORLD, begin, on_first_rank, peak_megabytes, race, say, table
from demo_horn import acoustic_horn, horn

import dolfinx_rb as rb
from dolfinx_rb.truth.mdeim.entries import Entries
from dolfinx_rb.truth.mdeim.sampler import EntrySampler
from dolfinx_rb.truth.problem import discretisation_of


def build(comm: MPI.Comm, path: Path | None, parameters: int, **options: object) -> rb.Problem:
    """Return the problem on a given mesh, or on our own."""
    data = horn.read(comm, path) if path else horn.create(comm)
    return acoustic_horn(data, parameters, **options)


def online(model: rb.Model, path: Path | None) -> dict[str, float]:
    """Time serial truth solves and batched queries."""
    space = model.parameter_space
    problem, mus = build(MPI.COMM_SELF, path, space.dim), space.sample(384, seed=2)[:]
    jobs = {
        "truth": (lambda: [problem.solve(mu) for mu in mus[:15]], 15),
        "outputs": (lambda: model.outputs(mus), len(mus)),
        "bounds": (lambda: model.solve(mus), len(mus)),
    }
    return race(jobs, rounds=5)


def coefficient_cost(size: float) -> list[object]:
    """Time 200 entries of the stiffness term from their cells, and by a full assembly."""
    problem = acoustic_horn(horn.create(MPI.COMM_SELF, size), 5)
    truth, mus = discretisation_of(problem), problem.parameter_space.sample(200)[:]
    forms, term = truth.forms, truth.split.terms[0][0]
    entries = Entries(forms, term, is_complex=False)
    labels = np.random.default_rng(0).choice(entries.labels, 200, replace=False)
    sampler = EntrySampler(forms, term, entries.describe(labels))
    us = race({"cells": (lambda: sampler(mus), len(mus)), "all": (lambda: entries(mus[:3]), 3)}, 5)
    return [f"{forms.dofs.size:,}", sampler.entities, f"{us['cells']:.0f}", f"{us['all']:,.0f}"]


def accuracy(name: str, errors: np.ndarray, estimates: np.ndarray, sizes: Any) -> list[list[str]]:
    """Compare one quantity's errors and estimates at the unseen points."""
    low, median, high = np.quantile(estimates / errors, [0, 0.5, 1])
    return [
        [f"{name}: worst error; relative", f"{errors.max():.1e}; {(errors / sizes).max():.1e}"],
        [f"{name}: estimate over error", f"{low:.2f} to {high:.3g}, median {median:.2f}"],
        [f"{name}: estimate holds at", f"{np.sum(errors <= estimates)} of {len(errors)} points"],
    ]


def main(mesh: Path | None, parameters: int, stability: str, unseen: int, **options: Any) -> None:
    """Train on all ranks, then time queries on one."""
    begin()
    method = None if options["rigorous"] else getattr(rb.stability, stability)()
    problem = build(WORLD, mesh, parameters, stability=method)
    training_set = problem.parameter_space.sample(10_000, method="lhs")
    result = rb.train(problem, training_set, relative=options["output"] is None, **options)
    model, memory = result.model, peak_megabytes()
    say(result, model, {stage: round(seconds, 1) for stage, seconds in result.timings.items()})
    us = on_first_rank(lambda: online(model, mesh))
    space = problem.parameter_space
    corners = [*itertools.product(*zip(space.lower, space.upper, strict=True))]
    mus = np.vstack([space.sample(unseen, seed=1), *corners * options["rigorous"]])
    check = rb.error_analysis(problem, model, mus, sizes=[model.size])
    inlet = check.output_errors["inlet"][0], check.output_bounds["inlet"][0]
    seconds = result.timings["total"]
    rows = [
        ["serial truth solve", f"{us['truth'] / 1e3:.1f} ms"],
        ["offline", f"{seconds:.0f} s = {1e6 * seconds / us['truth']:,.0f} truth solves"],
        ["memory per rank", f"{memory} MB"],
        *(
            [f"query, {k}", f"{us[k]:.0f} µs = 1/{us['truth'] / us[k]:.1f}"]
            for k in ("outputs", "bounds")
        ),
        *accuracy("field", check.errors[0], check.bounds[0], check.norms),
        *accuracy("inlet", *inlet, abs(model.outputs(mus)["inlet"])),
    ]
    table(f"{options['strategy']}, N = {model.size}", ["", "measured"], rows)
    if options["rigorous"]:
        return
    rows = on_first_rank(lambda: [coefficient_cost(size) for size in (0.01, 0.003)])
    table(
        "200 MDEIM entries, µs per point",
        ["dofs", "cells", "from the cells", "full assembly"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, help="a .msh file; default: our own mesh")
    parser.add_argument(
        "--stability", default="Calibrated", choices=["Calibrated", "ResidualOnly", "Interpolated"]
    )
    parser.add_argument("--parameters", type=int, default=5, choices=[2, 5])
    parser.add_argument("--rigorous", action="store_true", help="and test the corners too")
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--strategy", default="auto")
    parser.add_argument("--tol", type=float, default=1e-4, help="relative, for the field")
    parser.add_argument("--output", choices=["inlet"], help="apply --tol to it, as an absolute one")
    parser.add_argument("--dual", action="store_true")
    parser.add_argument("--unseen", type=int, default=1000, help="the number of test points")
    main(**vars(parser.parse_args()))
