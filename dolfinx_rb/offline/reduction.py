"""Models from given points, without a greedy search."""

from typing import Any

import numpy as np

from dolfinx_rb._model import Model
from dolfinx_rb._support import Array
from dolfinx_rb._support.checks import require_integer, require_positive
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.kinds.steady import Builder
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.training import require_problem
from dolfinx_rb.truth.algebra.orthonormal import Orthonormal, padded
from dolfinx_rb.truth.environment import single_threaded
from dolfinx_rb.truth.problem import Problem

_NUMERICAL_RANK = 1e-12


def _begin(problem: Problem, mus: Any) -> tuple[Builder, Array]:
    require_problem(problem)
    comm = problem._forms.comm
    points = Points(mus, problem.parameter_space, comm)
    problem._refresh()
    builder = Builder(problem, points, None, Checkpoint(None, problem, comm))
    return builder, points.rows(np.arange(points.size))


def _span_of_snapshots(
    problem: Problem, builder: Builder, points: Array
) -> tuple[Orthonormal, list[Array]]:
    """Return an orthonormal basis and coordinates, which keep digits that a Gram matrix loses."""
    dtype = builder.dtype
    span, rows = problem._X.orthonormal(dtype), []
    for mu in points:
        snapshot, scale = builder.homogeneous(mu, builder.truth(mu))
        if builder.dtype is not dtype:  # A refined interpolation has found imaginary parts.
            return _span_of_snapshots(problem, builder, points)
        rows.append(span.extend(snapshot[None], np.array([_NUMERICAL_RANK * scale]))[0])
    return span, rows


def reduce(problem: Problem, mus: Any) -> Model:
    """Return the model of the snapshots at ``mus``, in order, less any dependent ones."""
    with single_threaded():
        builder, points = _begin(problem, mus)
        for mu in points:
            builder.add_snapshot(mu)
        builder.focus()
        builder.refresh()
    return builder.model(strategy="reduce")


def pod(problem: Problem, mus: Any, *, tol: float | None = None, size: int | None = None) -> Model:
    """Return the model of the leading POD modes, in the X product, of the snapshots at ``mus``.

    It never has more modes than the snapshots' numerical rank. The singular values are in
    ``model.info["singular_values"]``.

    Args:
        problem: The problem.
        mus: The points.
        tol: Keep the fewest modes for which the snapshots' root-mean-square projection error,
            relative to their root-mean-square norm, is at most this.
        size: Keep at most this many modes.
    """
    tol = 0.0 if tol is None else require_positive("tol", tol)
    size = None if size is None else require_integer("size", size)
    with single_threaded():
        builder, points = _begin(problem, mus)
        span, rows = _span_of_snapshots(problem, builder, points)
        coordinates = np.vstack([padded(row, span.size) for row in rows])
        _, values, directions = problem._forms.comm.bcast(
            np.linalg.svd(coordinates, full_matrices=False)
        )
        tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
        kept = (values > _NUMERICAL_RANK * values[:1]) & (tails > tol * tails[:1])
        for direction in directions[kept][:size]:
            builder.add_vector(direction @ span.vectors, 1.0)
        builder.focus()
        builder.refresh()
    return builder.model(strategy="pod", singular_values=tuple(values.tolist()))
