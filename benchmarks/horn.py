"""The five-parameter horn: offline and online cost in truth solves, and the true errors.

mpirun -n 2 python benchmarks/horn.py [--mesh FILE] [--stability Interpolated]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import WORLD, begin, on_first_rank, peak_megabytes, race, say, table
from demo_horn import acoustic_horn, horn

import dolfinx_rb as rb
from dolfinx_rb.truth.mdeim.entries import Entries
from dolfinx_rb.truth.mdeim.sampler import EntrySampler
from dolfinx_rb.truth.problem import discretisation_of


def build(comm: MPI.Comm, path: Path | None, **options: object) -> rb.Problem:
    """Return the problem on a given mesh, or on our own."""
    return acoustic_horn(horn.read(comm, path) if path else horn.create(comm), 5, **options)


def online(model: rb.Model, path: Path | None) -> dict[str, float]:
    """Time serial truth solves and batched queries."""
    problem, mus = build(MPI.COMM_SELF, path), model.parameter_space.sample(384, seed=2)[:]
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


def main(mesh: Path | None, stability: str, strategy: str, tol: float) -> None:
    """Train on all ranks, then time queries on one."""
    begin()
    problem = build(WORLD, mesh, stability=getattr(rb.stability, stability)())
    training_set = problem.parameter_space.sample(10_000, method="lhs")
    result = rb.train(problem, training_set, tol=tol, relative=True, strategy=strategy)
    model, memory = result.model, peak_megabytes()
    say(result, model, {stage: round(seconds, 1) for stage, seconds in result.timings.items()})
    us = on_first_rank(lambda: online(model, mesh))
    check = rb.error_analysis(
        problem, model, problem.parameter_space.sample(200, seed=1), sizes=[model.size]
    )
    seconds = result.timings["total"]
    rows = [
        ["serial truth solve", f"{us['truth'] / 1e3:.1f} ms"],
        ["offline", f"{seconds:.0f} s = {1e6 * seconds / us['truth']:,.0f} truth solves"],
        ["memory per rank", f"{memory} MB"],
        *(
            [f"query, {k}", f"{us[k]:.0f} µs = 1/{us['truth'] / us[k]:.1f}"]
            for k in ("outputs", "bounds")
        ),
        ["worst relative error, 200 unseen points", f"{(check.errors / check.norms).max():.1e}"],
        ["effectivity", f"{check.effectivities.min():.2f} to {check.effectivities.max():.2f}"],
    ]
    table(f"{stability}, {strategy}, N = {model.size}", ["", "measured"], rows)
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
        "--stability", default="ResidualOnly", choices=["ResidualOnly", "Interpolated"]
    )
    parser.add_argument("--strategy", default="auto")
    parser.add_argument("--tol", type=float, default=1e-4)
    main(**vars(parser.parse_args()))
