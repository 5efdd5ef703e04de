"""Large training sets, a large mesh, long tables, and what the ranks send.

python benchmarks/scale.py [points] [mesh] [table] [messages]
"""

import argparse
import functools
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import WORLD, begin, on_ranks, peak_megabytes, say, table
from demo_thermal import thermal_block
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_rb as rb
from dolfinx_rb.truth.problem import discretisation_of

LATENCY, BANDWIDTH = 30e-6, 1e9  # Assumed for a collective on 1,000 ranks: seconds, bytes a second.


def many_points(count: int) -> list[object]:
    """Train the thermal block with the default strategy."""
    problem = thermal_block(WORLD)
    result = rb.train(problem, problem.parameter_space.sample(count), tol=1e-4)
    per_point, seconds = result.evaluations / count, result.timings["total"]
    return [f"{count:,}", result.model.size, f"{per_point:.3f}", f"{seconds:.1f}", peak_megabytes()]


def large_mesh(cells: int) -> list[object]:
    """Train a cube of four columns, three of varying conductivity, with multigrid."""
    msh = mesh.create_unit_cube(WORLD, cells, cells, cells, mesh.CellType.hexahedron)
    owned = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    x, y, _ = (2 * mesh.compute_midpoints(msh, 3, owned)).astype(np.int32).T
    dx = ufl.Measure(
        "dx",
        msh,
        subdomain_data=mesh.meshtags(msh, 3, owned, x + 2 * y),
        metadata={"quadrature_degree": 2},
    )
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Constant(msh, np.ones(3, dtype=default_scalar_type))
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 1))
    energy = ufl.inner(ufl.grad(u), ufl.grad(v))
    solved_with = functools.partial(
        rb.Problem,
        energy * dx(3) + sum(k[i] * energy * dx(i) for i in range(3)),
        ufl.inner(1.0, v) * dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), top, V)],
        parameters=[rb.Parameter("k", k, 0.5, 2)],
        inner_product=energy * dx,
    )
    multigrid = {"ksp_type": "cg", "pc_type": "gamg"}
    problem = solved_with(petsc_options=multigrid | {"ksp_rtol": 1e-6})
    result = rb.train(problem, problem.parameter_space.sample(100_000), tol=1e-2, relative=True)
    seconds, model = result.timings["total"], result.model
    megabytes = peak_megabytes()
    problem = solved_with(petsc_options=multigrid | {"ksp_rtol": 1e-11})  # A sharper truth.
    mus = np.vstack([result.selected[:1], problem.parameter_space.sample(2, seed=1)])
    effectivities = rb.error_analysis(problem, model, mus, sizes=[model.size]).effectivities[0]
    row = [
        f"{discretisation_of(problem).dofs.size:,}",
        model.size,
        result.reason,
        model.rigorous,
        f"{seconds:.0f}",
    ]
    return [*row, megabytes, ", ".join(f"{x:.2f}" for x in effectivities)]


class Counting(MPI.Intracomm):
    """A communicator that counts its collectives, and the bytes that one rank puts in."""

    tally: Counter = Counter()  # noqa: RUF012

    def Allreduce(self, sent: Any, received: np.ndarray, **options: Any) -> None:
        self.tally.update(calls=1, bytes=received.nbytes)
        super().Allreduce(sent, received, **options)

    def allreduce(self, sent: Any, **options: Any) -> Any:
        self.tally.update(calls=1, bytes=len(pickle.dumps(sent)))
        return super().allreduce(sent, **options)

    def bcast(self, sent: Any, root: int = 0) -> Any:
        self.tally.update(calls=1, bytes=len(pickle.dumps(sent)))
        return super().bcast(sent, root)


def messages(count: int) -> list[list[object]]:
    """Count the training set's traffic, with a copy of the mesh on every rank."""
    problem, rows = thermal_block(MPI.COMM_SELF), []
    for strategy in ("h-ae", "auto"):
        Counting.tally.clear()
        mus = problem.parameter_space.sample(count)
        result = rb.train(problem, mus, tol=1e-4, strategy=strategy, comm=Counting(WORLD))
        calls, sent, steps = Counting.tally["calls"], Counting.tally["bytes"], len(result.history)
        scan, rest = result.timings["scan"], result.timings["total"] - result.timings["scan"]
        traffic = calls * LATENCY + sent / BANDWIDTH
        projected = rest + traffic + scan * WORLD.size / 1000 * (1e9 / count)
        rows.append(
            [
                strategy,
                f"{calls / steps:.0f}",
                f"{sent / steps:,.0f}",
                f"{traffic:.2f}",
                f"{projected:.0f}",
            ]
        )
    return rows


def long_table(rows: int) -> list[object]:
    """Run the command on a CSV file, and measure its own memory."""
    with tempfile.TemporaryDirectory() as scratch:
        problem, folder = thermal_block(MPI.COMM_SELF, 3), Path(scratch)
        rb.reduce(problem, problem.parameter_space.sample(5)).save(folder / "model.rb")
        block = "".join(
            ",".join(f"{x:.2f}" for x in mu) + "\n" for mu in problem.parameter_space.sample(10_000)
        )
        with open(folder / "table.csv", "w") as file:
            file.writelines(
                [",".join(problem.parameter_space.labels) + "\n", *[block] * (rows // 10_000)]
            )
        code = (
            "import sys; from dolfinx_rb.cli import main; status = main(sys.argv[1:]);"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]);"
            "sys.exit(status)"
        )
        began = time.perf_counter()
        command = [sys.executable, "-c", code, "solve", "model.rb", "table.csv", "-o", os.devnull]
        kilobytes = int(subprocess.check_output(command, cwd=folder))
    return [f"{rows:,}", f"{time.perf_counter() - began:.1f}", kilobytes // 1024]


def main(parts: list[str]) -> None:
    """Run the parts, each in processes of its own."""
    begin()

    def worker(name: str, size: int) -> Any:
        return on_ranks(2, __file__, "--worker", name, size)

    if "points" in parts:
        heads = ["points", "N", "evaluations per point", "seconds", "MB per rank"]
        table("auto, 2 ranks", heads, [worker("many_points", n) for n in (4_000_000, 40_000_000)])
    if "mesh" in parts:
        heads = ["dofs", "N", "reason", "rigorous", "seconds", "MB per rank", "effectivities"]
        table("3D, CG with GAMG to 1e-6, 2 ranks", heads, [worker("large_mesh", 100)])
    if "table" in parts:
        table(
            "dolfinx-rb solve", ["rows", "seconds", "MB"], [long_table(n) for n in (10**5, 10**7)]
        )
    if "messages" in parts:
        heads = [
            "strategy",
            "collectives per step",
            "bytes per step",
            "projected traffic (s)",
            "projected run (s)",
        ]
        table(
            "Counted on 2 ranks; projected to 1e9 points on 1,000", heads, worker("messages", 10**6)
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["points", "mesh", "table", "messages"])
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        say(json.dumps(globals()[options.worker[0]](int(options.worker[1]))))
    else:
        main(options.parts)
