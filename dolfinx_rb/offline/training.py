"""Greedy training."""

import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_rb._model import Model
from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.checks import require_integer, require_positive
from dolfinx_rb._support.collective import anywhere, together
from dolfinx_rb.greedy import _strategies as strategies
from dolfinx_rb.greedy._search import Search, Step, Stop
from dolfinx_rb.greedy._training_set import TrainingSet
from dolfinx_rb.offline.builder import Builder
from dolfinx_rb.offline.calibrator import Calibrator
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.offline.job import Job, require_projection
from dolfinx_rb.offline.kinds import surrogate_of
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.progress import Progress
from dolfinx_rb.online.calibration import Calibration
from dolfinx_rb.online.parameters.space import describe
from dolfinx_rb.truth.environment import single_threaded
from dolfinx_rb.truth.problem import ProblemBase, discretisation_of


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What ``train`` returns, the same on every rank.

    Attributes:
        model: The reduced model.
        converged: With ``verify``, whether the model's bound is within the tolerance at every
            training point; without, whether the strategy's own test was met.
        reason: ``"tolerance"``, ``"max_size"``, or ``"stagnation: "`` and the cause.
        selected: ``(N, p)``, for each basis function the point of its snapshot.
        max_error_bound: The largest bound on the training set, in the tolerance's terms. Without
            ``verify``, the largest that the strategy last saw.
        evaluations: Estimator evaluations on all ranks, verification included.
        history: A ``Step`` for each enrichment of this run.
        timings: Seconds on rank 0, by stage, and the ``"total"``.
    """

    model: Model
    converged: bool
    reason: str
    selected: Array
    max_error_bound: float
    evaluations: int
    history: list[Step]
    timings: dict[str, float]

    def __repr__(self) -> str:
        return (
            f"Result(converged={self.converged}, reason={self.reason!r}, N={self.model.size}, "
            f"max_error_bound={self.max_error_bound:.2e}, evaluations={self.evaluations:,}, "
            f"{self.timings['total']:.1f} s)"
        )


def _scan_communicator(mesh_comm: Comm, comm: Comm | None) -> Comm:
    """Ranks that share a mesh must pick the same snapshots, so they scan together."""
    if comm is None or comm.size == 1:
        return mesh_comm
    ranks = mesh_comm.group.Translate_ranks(None, comm.group)
    if anywhere(comm, MPI.UNDEFINED in ranks):
        raise ValueError("comm must contain all ranks of the mesh's communicator")
    return comm


def _strategy(given: Any) -> strategies.Strategy:
    if isinstance(given, strategies.Strategy):
        return given
    if not isinstance(given, str) or given.lower() not in strategies.BY_NAME:
        raise ValueError(
            f"Unknown strategy {given!r}; choose from {list(strategies.BY_NAME)}, "
            "or pass an object such as rb.greedy.HybridAE()"
        )
    return strategies.BY_NAME[given.lower()]()


def _search(
    search: Search, strategy: strategies.Strategy, verify: bool, settle: Callable[[], bool]
) -> tuple[str, float]:
    """Run a strategy to its end; return the reason, and the largest bound."""

    def finalise() -> None:
        if settle():
            search.outdate()

    try:
        search.start()
        strategies.run(strategy, search)
        finalise()
        if verify:
            strategies.verify(search)
    except Stop as stop:
        finalise()
        return stop.reason, strategies.largest_bound(search) if verify else stop.bound
    if verify:
        return "tolerance", strategies.largest_bound(search)
    return "tolerance", search.points.worst(search.points.everything()).bound


def _calibrated_search(
    search: Search, run: Callable[[], tuple[str, float]], calibrator: Calibrator | None
) -> tuple[str, float, Calibration | None]:
    """Run a search, and then calibrate if need be. The largest bound is the calibrated one."""
    while True:
        reason, largest = run()
        if calibrator is None:
            return reason, largest, None
        calibration = calibrator.calibrate()
        largest *= calibrator.excess(calibration)
        if largest <= search.tol:
            return "tolerance", largest, calibration
        if reason != "tolerance":
            return reason, largest, calibration
        if not calibrator.reject(calibration):
            return "stagnation: each calibration raises the estimate again", largest, calibration
        search.outdate()


def train(
    problem: ProblemBase,
    training_set: Any,
    *,
    tol: float,
    strategy: str | strategies.Strategy = "auto",
    relative: bool = False,
    max_size: int | None = None,
    verify: bool = True,
    seed: int = 0,
    comm: Comm | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Step], object] | None = None,
    output: str | None = None,
    dual: bool = False,
    rigorous: bool = False,
    projection: str | None = None,
) -> Result:
    """Build a reduced model whose bound is at most ``tol`` on a training set. Collective.

    Args:
        problem: The problem.
        training_set: ``parameter_space.sample(n)``, or an ``(n, p)`` array, the same on all ranks.
        tol: The tolerance on the error bound in the X norm, or on that of ``output``.
        strategy: ``"auto"``, ``"cg"``, ``"tsd"``, ``"ae"``, ``"sts"``, ``"h-tsd"``, ``"h-ae"``, or
            an object of ``rb.greedy``.
        relative: Divide the bound by the size of the reduced solution, or of the output.
        max_size: A limit on the basis size.
        verify: Check the final model at every training point, and go on if need be.
        seed: Fixes the first point and the random subsets, for any rank count.
        comm: The ranks that share the training set. Default: the mesh's.
        checkpoint: A file that keeps finished work. The same call resumes from it.
        progress: Whether rank 0 shows progress (default: on a terminal), or a function that
            every rank calls with each ``Step``.
        output: The name of an output to which the tolerance applies.
        dual: Also train the outputs' dual problems. Outputs are then corrected, and their bounds
            are products of two residuals. A multiple of a complex symmetric problem's load needs no
            dual problem for that: here and as ``output``, it makes the basis real instead.
        rigorous: Use proofs only, whatever they cost; they also take the place of your own
            stability bound. If an ingredient cannot be proven, raise ``ValueError`` before any
            snapshot, and name it.
        projection: ``"galerkin"``, or ``"least-squares"``, which minimises the residual's dual norm
            and is stable wherever the problem is. Default: least squares for saddle points.
    """
    began = time.perf_counter()
    truth = discretisation_of(problem)
    comm = _scan_communicator(truth.comm, comm)
    with together(comm):
        goal = Goal(require_positive("tol", tol), bool(relative), output)
        chosen, seed = _strategy(strategy), require_integer("seed", seed, 0)
        projection = require_projection(projection)
        max_size = None if max_size is None else require_integer("max_size", max_size)
        if output is not None and output not in truth.forms.outputs:
            raise ValueError(
                f"Unknown output {output!r}; the problem has {list(truth.forms.outputs)}"
            )
    settings = comm.allgather(
        repr((goal, chosen, seed, max_size, verify, dual, rigorous, projection, checkpoint is None))
    )
    if len(set(settings)) > 1:
        raise ValueError(f"The ranks were given different arguments: {sorted(set(settings))[:2]}")
    points = Points(training_set, truth.query_space, comm)
    truth.refresh()
    with (
        single_threaded(),
        closing(Checkpoint(checkpoint, truth, comm)) as store,
        closing(Progress(progress, comm.rank, goal.tol)) as report,
    ):
        job = Job(
            points, store, report, goal, bool(dual), bool(rigorous), max_size, seed, projection
        )
        surrogate = surrogate_of(truth, job)
        builder = Builder(surrogate, goal)
        builder.replay(store.enriched_points())
        scanned = TrainingSet(points.rows, points.size, comm, seed)
        search = Search(scanned, builder, goal.tol, max_size, report)
        run = partial(_search, search, chosen, verify, builder.settle)
        reason, largest, calibration = _calibrated_search(search, run, builder.calibrator)
    if anywhere(comm, builder.uncovered) or builder.singular:
        largest, cause = np.inf, "no positive stability bound is known at some training points"
        if builder.singular:
            where = describe(truth.query_space, builder.singular[0])
            cause = (
                f"the problem is singular at {len(builder.singular)} training points, as at {where}"
            )
        if reason == "tolerance":
            reason = f"stagnation: {cause}"
        elif builder.singular and reason.startswith("stagnation"):
            reason += f"; and {cause}"
    converged = bool(largest <= goal.tol)
    name = next(key for key, kind in strategies.BY_NAME.items() if isinstance(chosen, kind))
    model = surrogate.model(
        calibration,
        strategy=name,
        tuning={key: value for key, value in vars(chosen).items() if value is not None},
        tolerance=goal.tol,
        relative=goal.relative,
        output=output,
        seed=seed,
        training_points=points.size,
        verified=bool(verify),
        converged=converged,
    )
    selected = np.reshape(surrogate.selected, (-1, truth.query_space.dim))
    timings = {**job.timings, "scan": search.scan_seconds, "total": time.perf_counter() - began}
    history, timings = comm.bcast((search.history, timings))
    PETSc.garbage_cleanup(truth.comm)
    return Result(model, converged, reason, selected, largest, search.evaluations, history, timings)
