"""The transient thermal block: a query against pyMOR's, and training on a million points.

python benchmarks/transient.py [query] [training] [--quick]
"""

import argparse
import json
import os
import time
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
from common import WORLD, begin, on_ranks, peak_megabytes, race, say, table
from dolfinx import default_scalar_type, fem, mesh
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import dolfinx_rb as rb


def thermal_block(comm: MPI.Comm, cells: int = 18) -> rb.TransientProblem:
    """Heat the block of demo_thermal.py from zero, in 100 backward Euler steps to t = 1."""
    msh = mesh.create_unit_square(comm, cells, cells)
    owned = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    column, row, _ = (3 * mesh.compute_midpoints(msh, 2, owned)).astype(np.int32).T
    base = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0)))
    dx = Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, owned, column + 3 * row))
    ds = Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, base, 1))
    V = fem.functionspace(msh, ("Lagrange", 1))
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    u, v = TrialFunction(V), TestFunction(V)
    k = fem.Constant(msh, np.ones(9, dtype=default_scalar_type))
    return rb.TransientProblem(
        inner(u, v) * dx,
        sum(k[i] * inner(grad(u), grad(v)) * dx(i) for i in range(9)),
        inner(1.0, v) * ds(1),
        times=np.linspace(0, 1, 101),
        bcs=[fem.dirichletbc(default_scalar_type(0), top, V)],
        parameters=[rb.Parameter("k", k, 0.1, 10.0)],
        outputs={"base": u * ds(1)},
        inner_product=inner(grad(u), grad(v)) * dx,
    )


def query(cells: int, size: int, rounds: int) -> None:
    """Time trajectories with their bounds. pyMOR has the same matrices and the same basis."""
    import peer  # The ranks that train are spared pyMOR's memory.

    problem = thermal_block(MPI.COMM_SELF, cells)
    space = problem.parameter_space
    model = rb.train(problem, space.sample(1000), tol=1e-9, max_size=size, verify=False).model
    mus, (rom, shift) = space.sample(1000, seed=1)[:], peer.parabolic(problem, model)
    few = [rom.parameters.parse(mu) for mu in mus[:10]]

    def with_pymor() -> list[dict[str, Any]]:
        return [rom.compute(solution=True, solution_error_estimate=True, mu=mu) for mu in few]

    answer, theirs = model.solve(mus[: len(few)]), with_pymor()
    states = [each["solution"].to_numpy().T for each in theirs]
    np.testing.assert_allclose(answer.coefficients, states, atol=1e-10)
    # Both bounds sum the same residuals. Ours allows for growth if it rests on a shifted operator.
    ratios = answer.error_bound / [each["solution_error_estimate"][-1] for each in theirs]
    np.testing.assert_array_less(1 - 1e-6, ratios)
    np.testing.assert_array_less(ratios, np.exp(shift) + 1e-4)

    with mock.patch.dict(os.environ, DOLFINX_RB_KERNEL="numpy"):
        with_numpy = model.truncate(model.size)
        np.testing.assert_allclose(with_numpy.solve(mus[:10]).error_bound, answer.error_bound, 1e-4)
    us = race(
        {
            "pyMOR's solution and estimate": (with_pymor, len(few)),
            "Batched, without the kernel": (lambda: with_numpy.solve(mus[:100]), 100),
            "`model.solve`, one point": (lambda: [model.solve(mu) for mu in mus[:50]], 50),
            "`model.solve`, batched": (lambda: model.solve(mus).coefficients, len(mus)),
        },
        rounds,
    )
    slowest = us["pyMOR's solution and estimate"]
    rows = [[name, f"{each:.0f}", f"{slowest / each:.1f}x"] for name, each in us.items()]
    table(f"One trajectory, N = {model.size}", ["", "µs per point", "Against pyMOR"], rows)


def training(cells: int, count: int, tol: float) -> list[object]:
    """Train with the default strategy, and verify. The time includes stating the problem."""
    began = time.perf_counter()
    problem = thermal_block(WORLD, cells)
    result = rb.train(problem, problem.parameter_space.sample(count), tol=tol)
    seconds, scan = time.perf_counter() - began, result.timings["scan"]
    assert result.converged
    assert result.model.rigorous
    found = [f"{result.evaluations:,}", f"{result.max_error_bound:.2e}", f"{scan:.0f}"]
    return [f"{count:,}", result.model.size, *found, f"{seconds:.0f}", peak_megabytes()]


def main(parts: list[str], quick: bool) -> None:
    """Print the tables."""
    begin()
    if "query" in parts:
        query(*((6, 20, 1) if quick else (18, 60, 9)))
    if "training" in parts:
        cells, count, tol = (6, 20_000, 0.5) if quick else (18, 1_000_000, 1e-3)
        row = on_ranks(2, __file__, "--worker", cells, count, tol)
        heads = ["points", "N", "evaluations", "largest bound", "scan (s)", "whole run (s)"]
        table(f"Training to {tol:g}, verified, on 2 ranks", [*heads, "MB per rank"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["query", "training"])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--worker", nargs=3, type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        cells, count, tol = options.worker
        say(json.dumps(training(int(cells), int(count), tol)))
    else:
        main(options.parts, options.quick)
