"""A whole training run against pyMOR's rb_greedy: same matrices, points and tolerance, one core.

python benchmarks/training.py [--cells 18] [--points 10000]
"""

import argparse
import time

from mpi4py import MPI

import peer
from common import begin, table
from demo_thermal import thermal_block
from pymor.algorithms.greedy import rb_greedy

import dolfinx_rb as rb
from dolfinx_rb.truth.problem import discretisation_of


def main(cells: int, points: int, tol: float) -> None:
    """Time both, from assembled matrices to the reduced model."""
    begin()
    problem = thermal_block(MPI.COMM_SELF, cells)
    mus = problem.parameter_space.sample(points)[:]
    rb.train(problem, mus[:2], tol=tol)  # Loads the kernel.
    ours = {name: rb.train(problem, mus, tol=tol, strategy=name) for name in ("cg", "auto")}
    model, reductor = peer.thermal_block(problem)
    parsed = [model.parameters.parse(mu) for mu in mus]
    began = time.perf_counter()
    theirs = rb_greedy(model, reductor, parsed, atol=tol)
    seconds = time.perf_counter() - began
    rows = [["pyMOR rb_greedy", theirs["extensions"], f"{seconds:.1f}", "1"]]
    for name, result in ours.items():
        total = result.timings["total"]
        rows.append([name, result.model.size, f"{total:.2f}", f"{seconds / total:.1f}"])
    title = f"{discretisation_of(problem).dofs.size:,} dofs, {points:,} points, tolerance {tol:g}"
    table(title, ["greedy", "N", "seconds", "speed-up"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=18, help="per side; 318 is the fine mesh")
    parser.add_argument("--points", type=int, default=10_000)
    parser.add_argument("--tol", type=float, default=1e-4)
    main(**vars(parser.parse_args()))
