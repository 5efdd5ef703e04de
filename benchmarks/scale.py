"""Large training sets, long tables, and what the ranks send.

python benchmarks/scale.py [points] [table] [messages]
"""

import argparse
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
from common import WORLD, begin, on_ranks, peak_megabytes, say, table
from demo_thermal import thermal_block

import dolfinx_rb as rb

LATENCY, BANDWIDTH = 30e-6, 1e9  # Assumed for a collective on 1,000 ranks: seconds, bytes a second.


def many_points(count: int) -> list[object]:
    """Train the thermal block with the default strategy."""
    problem = thermal_block(WORLD)
    result = rb.train(problem, problem.parameter_space.sample(count), tol=1e-4)
    per_point, seconds = result.evaluations / count, result.timings["total"]
    return [f"{count:,}", result.model.size, f"{per_point:.3f}", f"{seconds:.1f}", peak_megabytes()]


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
    parser.add_argument("parts", nargs="*", default=["points", "table", "messages"])
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        say(json.dumps(globals()[options.worker[0]](int(options.worker[1]))))
    else:
        main(options.parts)
