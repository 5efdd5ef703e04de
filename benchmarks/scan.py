"""The cost of one solve and bound, against pyMOR and plain NumPy; and two ranks against one.

python benchmarks/scan.py [--quick | --fine]
"""

import argparse
import json
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from common import WORLD, begin, on_ranks, peak_megabytes, race, say, table
from demo_thermal import thermal_block

import dolfinx_rb as rb
from dolfinx_rb._model import contents_of
from dolfinx_rb.online.kernel.batch import BatchSolver
from dolfinx_rb.truth.problem import discretisation_of


def plain_solve(theta: np.ndarray, matrices: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Assemble by gemm and solve by LAPACK, in blocks that fit the cache."""
    blocks = np.array_split(theta, max(1, len(theta) * matrices[0].nbytes >> 21))
    return np.vstack([np.linalg.solve(np.tensordot(b, matrices, 1), load) for b in blocks])


def plain_bound(model: rb.Model) -> Callable[[np.ndarray], np.ndarray]:
    """Return the thermal block's bound in plain NumPy, on the same shortened residual."""
    system = contents_of(model).evaluator.system
    applied = system.residual_a[..., : system.leading].reshape(9 * model.size, -1)

    def bound(mus: np.ndarray) -> np.ndarray:
        c = plain_solve(mus, system.matrices, system.vectors[0])
        residual = (c[:, :, None] * mus[:, None]).reshape(len(mus), -1) @ applied
        residual -= system.residual_f[0, : system.leading]
        return np.linalg.norm(residual, axis=1) / mus.min(axis=1)

    return bound


def pymor_queries(problem: rb.Problem, result: rb.Result, mus: np.ndarray) -> Callable[[], object]:
    """Return a job that asks pyMOR's model of the same snapshots for the same bounds."""
    import peer  # Under mpirun, importing pyMOR would capture all ranks but the first.

    rom = peer.reduced(problem, result.selected)
    parsed = [rom.parameters.parse(mu) for mu in mus]

    def job() -> np.ndarray:
        return np.ravel([rom.estimate_error(mu) for mu in parsed])

    np.testing.assert_allclose(result.model.solve(mus).error_bound, job(), rtol=1e-3, atol=1e-6)
    return job


def thermal(cells: int, points: int, with_pymor: bool) -> None:
    """Time one model on one core."""
    problem = thermal_block(MPI.COMM_SELF, cells)
    result = rb.train(problem, problem.parameter_space.sample(points), tol=1e-4)
    model, plain = result.model, plain_bound(result.model)
    mus = problem.parameter_space.sample(20_000, seed=1)[:]
    square = np.random.default_rng(0).random((1000, 1000))
    jobs = {
        "batched": (lambda: model.solve(mus), len(mus)),
        "one point": (lambda: [model.solve(mu) for mu in mus[:1000]], 1000),
        "NumPy": (lambda: plain(mus[:2000]), 2000),
        "dgemm": (lambda: square @ square, 1000**3),
    }
    if with_pymor:
        jobs["pyMOR"] = (pymor_queries(problem, result, mus[:100]), 100)
    us = race(jobs)
    dgemm, peer = us.pop("dgemm"), "pyMOR" if with_pymor else "NumPy"
    n, leading = model.size, contents_of(model).evaluator.system.leading
    dofs = discretisation_of(problem).dofs.size
    table(
        f"Thermal block of {dofs:,} dofs, N = {n}, residual of rank {leading}",
        ["query", "µs per point", f"against {peer}"],
        [[name, f"{each:.1f}", f"{us[peer] / each:.1f}x"] for name, each in us.items()],
    )
    multiply_adds = 9 * n * (n + 1) / 2 + n**3 / 6 + n**2 + 9 * n * leading
    say("", f"{multiply_adds * dgemm / us['batched']:.0%} of dgemm's {2e-3 / dgemm:.0f} GFLOP/s")


def kernel(n: int, kind: str) -> str:
    """Time the assembly and solve of nine random terms."""
    rng = np.random.default_rng(0)
    matrices, load = rng.normal(size=(9, n, n)), rng.normal(size=n)
    if kind == "symmetric":
        matrices = matrices @ matrices.mT
    if kind == "complex":
        matrices, load = matrices + 1j * rng.normal(size=matrices.shape), load + 0j
    theta = rng.random((4_000_000 // n**2, 9))
    solver, ones = BatchSolver(matrices, kind == "symmetric"), np.ones((len(theta), 1))
    ours = (lambda: solver.solve(theta, ones, load[None]), len(theta))
    us = race({"ours": ours, "numpy": (lambda: plain_solve(theta, matrices, load), len(theta))})
    return f"{us['ours']:.1f} ({us['numpy'] / us['ours']:.1f}x)"


def scan_on_ranks(points: int) -> None:
    """Report the time that training spends scanning, and its memory."""
    problem = thermal_block(WORLD)
    began = time.perf_counter()
    result = rb.train(problem, problem.parameter_space.sample(points), tol=1e-4, strategy="h-ae")
    seconds = time.perf_counter() - began
    say(json.dumps([result.evaluations, result.timings["scan"], seconds, peak_megabytes()]))


def main(quick: bool, fine: bool) -> None:
    """Run everything."""
    begin()
    if fine:  # pyMOR is slow to reduce it; training.py waits for that.
        return thermal(318, 10_000, with_pymor=False)
    thermal(18, 2000 if quick else 1_000_000, with_pymor=True)
    sizes, kinds = [20] if quick else [20, 65, 150], ["symmetric", "non-symmetric", "complex"]
    rows = [[kind, *(kernel(n, kind) for n in sizes)] for kind in kinds]
    table("Assembly and solve, µs per point (against NumPy)", ["kernel", *sizes], rows)
    points = 20_000 if quick else 4_000_000
    runs = {ranks: on_ranks(ranks, __file__, "--worker", points) for ranks in (1, 2)}
    rows = [
        [k, f"{count:,}", f"{scan:.1f} ({runs[1][1] / scan:.2f}x)", f"{total:.1f}", memory]
        for k, (count, scan, total, memory) in runs.items()
    ]
    table(
        f"H-AE on {points:,} points",
        ["ranks", "evaluations", "scan (s)", "all (s)", "MB per rank"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--fine", action="store_true", help="time a model of 100,000 dofs")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        scan_on_ranks(options.worker)
    elif WORLD.size > 1:
        parser.error("run it without mpirun; it starts its own ranks")
    else:
        main(options.quick, options.fine)
