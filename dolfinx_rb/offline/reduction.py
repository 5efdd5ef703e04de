"""Models from given points, without a greedy search."""

from contextlib import closing
from typing import Any

import numpy as np

from dolfinx_rb._model import Model
from dolfinx_rb._support import Array
from dolfinx_rb._support.checks import require_integer, require_positive
from dolfinx_rb._support.collective import together
from dolfinx_rb.offline.calibrator import calibrator_of
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.job import Job, require_projection
from dolfinx_rb.offline.kinds import surrogate_of
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.progress import Progress
from dolfinx_rb.offline.surrogate import Surrogate
from dolfinx_rb.truth.algebra.orthonormal import Orthonormal, padded
from dolfinx_rb.truth.environment import single_threaded
from dolfinx_rb.truth.problem import ProblemBase, discretisation_of

_NUMERICAL_RANK = 1e-12


def _begin(problem: ProblemBase, mus: Any, projection: str | None) -> tuple[Surrogate, Array]:
    truth = discretisation_of(problem)
    with together(truth.comm):
        projection = require_projection(projection)
    if len(set(truth.comm.allgather(projection))) > 1:
        raise ValueError("The ranks were given different projections")
    points = Points(mus, truth.query_space, truth.comm)
    truth.refresh()
    checkpoint, progress = Checkpoint(None, truth, truth.comm), Progress(None, truth.comm.rank)
    job = Job(points, checkpoint, progress, projection=projection)
    with closing(job.progress):
        return surrogate_of(truth, job), points.rows(np.arange(points.size))


def _span_of_snapshots(surrogate: Surrogate, points: Array) -> tuple[Orthonormal, Array]:
    """Return an orthonormal basis and coordinates, which keep digits that a Gram matrix loses."""
    dtype = surrogate.ingredients.expansion.dtype
    span, parts = surrogate.truth.X.orthonormal(dtype), []
    for mu in points:
        snapshots, norm = surrogate.snapshots(mu)
        if surrogate.ingredients.expansion.dtype is not dtype:
            # A refined interpolation has found imaginary parts.
            return _span_of_snapshots(surrogate, points)
        parts.append(span.extend(snapshots, np.full(len(snapshots), _NUMERICAL_RANK * norm))[0])
    return span, np.vstack([padded(part, span.size) for part in parts])


def _finish(surrogate: Surrogate, **info: Any) -> Model:
    surrogate.finish()
    calibrator = calibrator_of(surrogate)
    with closing(surrogate.job.progress):
        return surrogate.model(calibrator.calibrate() if calibrator else None, **info)


def reduce(problem: ProblemBase, mus: Any, *, projection: str | None = None) -> Model:
    """Return the model of the snapshots at ``mus``, in order, less any dependent ones.

    ``projection`` is as for ``train``.
    """
    with single_threaded():
        surrogate, points = _begin(problem, mus, projection)
        for mu in points:
            surrogate.add_snapshot(mu)
        return _finish(surrogate, strategy="reduce")


def pod(
    problem: ProblemBase,
    mus: Any,
    *,
    tol: float | None = None,
    size: int | None = None,
    projection: str | None = None,
) -> Model:
    """Return the model of the leading POD modes, in the X product, of the snapshots at ``mus``.

    It never has more modes than the snapshots' numerical rank. The singular values are in
    ``model.info["singular_values"]``.

    Args:
        problem: The problem.
        mus: The points.
        tol: Keep the fewest modes for which the snapshots' root-mean-square projection error,
            relative to their root-mean-square norm, is at most this.
        size: Keep at most this many modes.
        projection: As for ``train``.
    """
    tol = 0.0 if tol is None else require_positive("tol", tol)
    size = None if size is None else require_integer("size", size)
    with single_threaded():
        surrogate, points = _begin(problem, mus, projection)
        span, coordinates = _span_of_snapshots(surrogate, points)
        decomposition = np.linalg.svd(coordinates, full_matrices=False)
        _, values, directions = surrogate.truth.comm.bcast(decomposition)
        # With k modes, the squares of the projection errors add up to Σ_{j ≥ k} σ_j².
        errors = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
        kept = (values > _NUMERICAL_RANK * values[:1]) & (errors > tol * errors[:1])
        for direction in directions[kept][:size]:
            surrogate.add_mode(direction @ span.vectors)
        return _finish(surrogate, strategy="pod", singular_values=tuple(values.tolist()))
