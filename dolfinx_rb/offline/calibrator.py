"""Compare a surrogate of any kind with truth solves: a few to steer by, and many to calibrate.

``online/calibration.py`` says why the largest shortfall at fresh points is a tolerance limit. That
needs a model that was fixed before they were drawn. A *pilot* set therefore steers the training.
If the fresh points then lift the estimate above the tolerance, they are *rejected*: training goes
on, and others are drawn. Draw j misleads with probability at most δ_j whatever came before it, and
the δ_j add up to ``RISK``, so that bounds the risk of the draw that is kept.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_rb._support import Array, hashing
from dolfinx_rb._support.collective import anywhere, together
from dolfinx_rb.offline.surrogate import Solved, Surrogate
from dolfinx_rb.online.calibration import RISK, WIDEST_TREND, Calibration, Sample, Scaling
from dolfinx_rb.online.evaluator import Evaluator
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.online.parameters.space import scales_of
from dolfinx_rb.truth.algebra.solver import SolveError

_PILOT = 64
_FIRST_RISK = 0.8 * RISK
_MOST_DRAWS = 5
_LEAST_MARGIN, _LARGEST_MARGIN = 1.15, 20.0
_CORRELATIONS = (0.4, 0.7)  # From the least that counts, to one that is trusted in full.
_FLAT = 0.1
_BLOCK = 16  # Solutions that are held at one time.
_MOST_FAILURES = 20  # Beyond as many as there are successes.
_FRESH = "Calibration"
_PILOT_STREAM, _FIRST_STREAM = 30, 32


def sample_size(probability: float, draw: int) -> int:
    """Return the least n with pⁿ ≤ δ_j. The first draw, j = 0, takes most of the risk."""
    risk = (RISK - _FIRST_RISK) / 2**draw if draw else _FIRST_RISK
    return math.ceil(math.log(risk) / math.log(probability))


def _margin(ratios: Array) -> float:
    """Foresee how far the largest of five times as many ratios lies above the largest of these.

    With s the largest over the fifth largest, that is about s in the heavy tail that resonances
    give, and less than √s where the ratios have an upper limit nearby.
    """
    ratios = np.sort(ratios[ratios > 0])
    spread = ratios[-1] / ratios[-min(5, len(ratios))] if len(ratios) else 1.0
    return float(min(max(_LEAST_MARGIN * spread**0.5, spread), _LARGEST_MARGIN))


def _slopes(mus: Array, ratios: Array, width: Array) -> Array:
    """Fit log(ratio) by a plane, along the axes with which it is clearly correlated.

    Without that, a shortfall at one end of a range would make the estimate pessimistic at the
    other, and the basis larger than it needs to be. Chance gives correlations of about 1 / √n.
    """
    slopes, varying = np.zeros(len(width)), np.flatnonzero(np.ptp(mus, axis=0) > 0)
    # The lowest ratios, such as those at snapshots, say nothing about the highest.
    logarithms = np.log(np.maximum(ratios, max(np.quantile(ratios, 0.1), np.finfo(float).tiny)))
    if np.ptp(logarithms) < _FLAT:
        return slopes
    x, y = (mus - mus.mean(axis=0))[:, varying] / width[varying], logarithms - logarithms.mean()
    correlations = np.abs(y @ x) / (np.linalg.norm(y) * np.linalg.norm(x, axis=0))
    trust = np.interp(correlations, _CORRELATIONS, (0, 1))
    axes, rises = varying[trust > 0], trust[trust > 0] * np.linalg.lstsq(x[:, trust > 0], y)[0]
    slopes[axes] = rises / width[axes] / max(np.abs(rises).sum() / WIDEST_TREND, 1)
    return slopes


class Calibrator:
    """Its methods are collective over the training's ranks, which get the same results.

    Args:
        probability: That each estimate is to hold at a random point.
    """

    def __init__(self, surrogate: Surrogate, probability: float) -> None:
        self._surrogate, self._probability, self._job = surrogate, probability, surrogate.job
        self._comm, checkpoint = self._job.points.comm, self._job.checkpoint
        names = [name for name in checkpoint.names if name.startswith("rejection ")]
        self._rejections: list[dict[str, Any]] = [checkpoint.read(name) for name in names]
        self._pilot: list[Solved] = []
        self._spent = 0
        space, rows = surrogate.truth.query_space, 1 + len(surrogate.truth.forms.outputs)
        self._scaling = Scaling(np.ones(rows), np.zeros((rows, space.dim)), space)
        goal = self._job.goal.output if self._job.goal else None
        self._row, self._foreseen = [None, *surrogate.truth.forms.outputs].index(goal), 1.0

    def _random_points(self, stream: int) -> Iterator[Array]:
        space = self._surrogate.truth.query_space
        for start in itertools.count(0, 256):
            yield from Probes(space).random_points(
                np.arange(start, start + 256), self._job.seed, stream
            )

    def _pilot_points(self) -> Iterator[Array]:
        """Take turns between the box and the training set, which may dwell on a part of it."""
        points, seed = self._job.points, self._job.seed
        order = np.arange(min(points.size, _PILOT // 2))
        training = points.rows(hashing.permute(order, points.size, seed, _PILOT_STREAM + 1))
        anywhere_else = self._random_points(_PILOT_STREAM)
        for pair in zip(training, anywhere_else, strict=False):
            yield from pair
        yield from anywhere_else

    def _solve(self, mus: Iterator[Array], count: int, stage: str) -> Iterator[Solved]:
        """Solve the user's own forms at the first ``count`` points that have a solution."""
        done = tried = 0
        while done < count:
            self._job.progress.stage(stage, f"{done} of {count} truth solves")
            block = list(itertools.islice(mus, min(_BLOCK, count - done)))
            solved, failure = self._solve_block(block)
            yield from solved
            done, tried = done + len(solved), tried + len(block)
            if tried - done > done + _MOST_FAILURES:
                raise SolveError(f"Cannot calibrate, since most truth solves fail. {failure}")
        if tried > done and stage == _FRESH:
            self._job.progress.warn(
                f"The truth solve failed at {tried - done} of {tried} random points. "
                "The calibration speaks only of points at which it succeeds."
            )

    def _solve_block(self, mus: list[Array]) -> tuple[list[Solved], str]:
        """Return the solutions that there are, and the message of a failure if there was one."""
        solve, solved, message = self._surrogate.truth_solver(mus), [], ""
        for mu in mus:
            try:
                found = solve(mu)
            except SolveError as error:
                found, message = None, str(error)
            if not anywhere(self._comm, found is None) and found is not None:
                solved.append(found)
        return solved, message

    def _sample(self, solved: Iterable[Solved]) -> Sample:
        mus, outputs, projections = [], [], []
        for block in itertools.batched(solved, _BLOCK):
            points, solutions, values = zip(*block, strict=True)
            mus += points
            outputs += values
            projections.append(self._surrogate.project(np.array(points), list(solutions)))
        coordinates, remainders = map(np.concatenate, zip(*projections, strict=True))
        by_name = {name: np.concatenate([each[name] for each in outputs]) for name in outputs[0]}
        return Sample(np.array(mus), coordinates, remainders, by_name)

    @property
    def is_due(self) -> bool:
        """Whether it is time for a forecast: after each early snapshot, then 16 times an octave.

        That depends on the number of snapshots alone, so a resumed run makes the same forecasts.
        """
        taken = self._surrogate.snapshots_taken
        return taken % 2 ** max(taken.bit_length() - 5, 0) == 0

    @property
    def _factor(self) -> float:
        return self._foreseen * math.prod(each["margin"] for each in self._rejections)

    def scales(self, mus: Array) -> Array:
        """Return the foreseen scaling of the goal's estimate. This is not collective."""
        return self._factor * self._scaling.trend(mus)[self._row]

    def excess(self, calibration: Calibration) -> float:
        """Return a calibration's scaling of the goal's estimate over the foreseen one."""
        return float(calibration.scaling.factors[self._row]) / self._factor

    def forecast(self) -> None:
        """Fit the slopes to the pilot, and foresee the goal's factor with a margin."""
        surrogate = self._surrogate
        with self._job.timed("calibration"):
            if not self._pilot:
                self._pilot = list(self._solve(self._pilot_points(), _PILOT, "Pilot"))
            sample = self._sample(self._pilot)
            shortfalls = self._shortfalls(sample, surrogate.current())
        if surrogate.expect_factor(float(shortfalls[0].max())):
            shortfalls = self._shortfalls(sample, surrogate.current())
        scales = scales_of(surrogate.truth.query_space)
        places = scales.straightened(sample.mus)
        slopes = np.array([_slopes(places, ratios, scales.widths) for ratios in shortfalls])
        self._scaling = replace(self._scaling, slopes=self._comm.bcast(slopes))
        scaling, row = self._scaling.covering(sample.mus, shortfalls), self._row
        margin = _margin(shortfalls[row] / scaling.trend(sample.mus)[row])
        self._foreseen = self._comm.bcast(margin * float(scaling.factors[row]))

    def _shortfalls(self, sample: Sample, evaluator: Evaluator) -> Array:
        """Let each rank evaluate the model at its share of the points."""
        comm, count = self._comm, len(sample.mus)
        first, last = (count * k // comm.size for k in (comm.rank, comm.rank + 1))
        with together(comm):
            mine = [sample.rows(slice(first, last)).shortfalls(evaluator)] if first < last else []
        return np.hstack([each for parts in comm.allgather(mine) for each in parts])

    @property
    def _draw(self) -> int:
        """The number of rejected draws that have had a part in building the model."""
        taken = self._surrogate.snapshots_taken
        return max(self._spent, sum(each["snapshots"] < taken for each in self._rejections))

    def note_change(self) -> None:
        """Learn that the model has changed without a snapshot, so no rejected draw is fresh."""
        self._spent = len(self._rejections)

    def calibrate(self) -> Calibration:
        """Calibrate the model with the last forecast's slopes. The pilot may raise a factor."""
        draw = self._draw
        count = sample_size(self._probability, draw)
        with self._job.timed("calibration"):
            fresh = self._solve(self._random_points(_FIRST_STREAM + draw), count, _FRESH)
            sample = self._sample(itertools.chain(fresh, self._pilot))
            shortfalls = self._shortfalls(sample, self._surrogate.evaluator())
        scaling = self._comm.bcast(self._scaling.covering(sample.mus, shortfalls))
        return Calibration(self._probability, count, self._comm.bcast(sample), scaling)

    def reject(self, calibration: Calibration) -> bool:
        """Give up the present draw, and raise the forecast above its factor; tell if so.

        A draw that was rejected before, with no snapshot since, stands. So does the last one.
        """
        draw = self._draw
        if draw < len(self._rejections) or draw + 1 >= _MOST_DRAWS:
            return False
        # The next draw is larger, and a second miss shows a heavy tail.
        margin = min(max(self.excess(calibration), 1.0) * 1.5 * 2**draw, 1e30)
        self._rejections.append({"snapshots": self._surrogate.snapshots_taken, "margin": margin})
        self._job.checkpoint.write(f"rejection {draw}", self._rejections[-1])
        return True


def calibrator_of(surrogate: Surrogate) -> Calibrator | None:
    """Return a calibrator if the surrogate's stability method asks for one."""
    probability = surrogate.ingredients.stability.probability
    return None if probability is None else Calibrator(surrogate, probability)
