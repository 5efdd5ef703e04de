"""Least-squares models of saddle points: their speed against pyMOR's, and their accuracy.

python benchmarks/least_squares.py [speed | accuracy] [--quick]
"""

import argparse
import sys
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import peer
from common import ROOT, begin, race, table

import dolfinx_rb as rb
from dolfinx_rb._model import contents_of
from dolfinx_rb.truth.problem import discretisation_of

sys.path.append(str(ROOT / "tests"))
from saddle_problems import control, darcy, rubber, stokes

PROBLEMS = {
    "Stokes, 4 viscosities and a length": stokes,
    "Darcy, 4 permeabilities": darcy,
    "Rubber, 4 moduli and Poisson's ratio": rubber,
    "Control, 4 conductivities and a price": control,
}
NORMS: dict[str, dict[str, Any]] = {"own": {}, "energy": {"inner_product": "energy"}}


def trained(problem: rb.Problem, size: int, projection: str | None) -> rb.Result:
    """Train to a given size."""
    points = problem.parameter_space.sample(1000)
    return rb.train(problem, points, tol=1e-9, relative=True, max_size=size, projection=projection)


def speed(name: str, cells: int, size: int) -> list[Any]:
    """Time solutions with bounds against pyMOR's without, by its two methods."""
    problem = PROBLEMS[name](cells, MPI.COMM_SELF)[1]
    result = trained(problem, size, "least-squares")
    mus = problem.parameter_space.sample(10_000, seed=1)[:]
    model = result.model
    jobs = {
        "batched": (lambda: model.solve(mus), len(mus)),
        "one point": (lambda: [model.solve(mu) for mu in mus[:200]], 200),
    }
    for normal in (False, True):
        rom, points = peer.least_squares(
            problem, result.selected, mus[:50], normal_equations=normal
        )
        jobs[f"pyMOR {normal}"] = (partial(lambda m, p: [m.solve(mu) for mu in p], rom, points), 50)
        norms = [u.norm()[0] for u in jobs[f"pyMOR {normal}"][0]()]
        np.testing.assert_allclose(model.solve(mus[:50]).norm, norms, rtol=1e-4)
    us = race(jobs)
    ratio = min(us["pyMOR False"], us["pyMOR True"]) / us["batched"]
    return [name, model.size, *(f"{each:.1f}" for each in us.values()), f"{ratio:.0f}x"]


def accuracy(name: str, cells: int, size: int, norm: str, projection: str | None) -> str:
    """Return the worst error at 30 points over the worst of the best approximations."""
    problem = PROBLEMS[name](cells, MPI.COMM_SELF, **NORMS[norm])[1]
    result, mus = trained(problem, size, projection), problem.parameter_space.sample(30, seed=1)[:]
    truth, contents = discretisation_of(problem), contents_of(result.model)
    solutions, ratios = np.array([truth.solve(mu) for mu in mus]), []
    basis = np.array([contents.basis.combine(e, truth.dofs) for e in np.eye(result.model.size)])
    coordinates, norms = truth.X.full(solutions) @ basis.conj().T, truth.norms(solutions)
    for n in range(5, result.model.size + 1, 5):
        reduced = result.model.truncate(n).solve(mus).coefficients
        error, best = (
            max(truth.norms(solutions - c @ basis[:n]) / norms)
            for c in (reduced, coordinates[:, :n])
        )
        ratios.append(error / best)
    return f"{max(ratios):.1f}"


def main(part: str | None, quick: bool) -> None:
    """Print the tables."""
    begin()
    cells, size, names = (4, 10, list(PROBLEMS)[1:2]) if quick else (12, 40, list(PROBLEMS))
    if part != "accuracy":
        heads = ["batched", "one point", "pyMOR, lstsq", "pyMOR, normal equations", "ratio"]
        rows = [speed(name, cells, size) for name in names]
        table("µs per point", ["problem", "N", *heads], rows)
    if part != "speed":
        cases = [("own", None), ("energy", None), ("own", "least-squares")]
        rows = [[name, *(accuracy(name, cells, size, *each) for each in cases)] for name in names]
        heads = [f"{norm} norm, {projection or 'default'}" for norm, projection in cases]
        table(f"Error over the best in the basis, for N up to {size}", ["problem", *heads], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "accuracy"])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    options = parser.parse_args()
    main(options.part, options.quick)
