"""What the benchmarks share: timing, reporting and launching."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "demos"))
WORLD = MPI.COMM_WORLD
SIX = ["cg", "sts", "tsd", "ae", "h-tsd", "h-ae"]


def say(*lines: object) -> None:
    """Print on rank 0."""
    if WORLD.rank == 0:
        print(*lines, sep="\n", flush=True)


def begin() -> None:
    """Hold BLAS to one thread, and name the machine."""
    import scipy.linalg  # noqa: F401 (Its BLAS must be loaded to be limited.)

    threadpool_limits(1)
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    names = [line.split(":")[1].strip() for line in info.splitlines() if "model name" in line]
    vectors = next((name for name in ("avx512f", "avx2") if name in info), "other")
    processor = names[0] if names else platform.machine()
    say(f"{processor}, {vectors}, {os.cpu_count()} cores, {WORLD.size} rank(s)")


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [heads, *rows]]
    say("", title, "", lines[0], "|" + "---|" * len(heads), *lines[1:])


def race(jobs: dict[str, tuple[Callable[[], object], int]], rounds: int = 9) -> dict[str, float]:
    """Return each job's median microseconds per point. They take turns, so drift hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, (job, points) in jobs.items():
            began = time.perf_counter()
            job()
            seconds[name].append((time.perf_counter() - began) / points)
    return {name: 1e6 * float(np.median(times[1:])) for name, times in seconds.items()}


def peak_megabytes() -> int:
    """Return the largest resident size that any rank has reached."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, op=MPI.MAX)


def on_ranks(ranks: int, script: str, *arguments: object) -> Any:
    """Run a script under mpirun, and return the JSON of its last line."""
    mpirun = Path(sys.executable).with_name("mpirun")
    command = [
        str(mpirun) if mpirun.exists() else "mpirun",
        "-n",
        str(ranks),
        sys.executable,
        script,
    ]
    output = subprocess.check_output([*command, *map(str, arguments)], text=True, timeout=7200)
    return json.loads(output.splitlines()[-1])


def on_first_rank(job: Callable[[], Any]) -> Any:
    """Run a job on rank 0 while the others sleep, and return its result on all."""
    result = job() if WORLD.rank == 0 else None
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.01)
    return WORLD.bcast(result)
