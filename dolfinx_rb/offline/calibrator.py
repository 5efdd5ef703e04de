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
from typing import Any, NamedTuple

import numpy as np

from dolfinx_rb._support import Array, hashing
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.offline.surrogate import Surrogate
from dolfinx_rb.online.calibration import RISK, Calibration, Factors, Sample
from dolfinx_rb.truth.algebra.solver import SolveError

_PILOT = 32
_FIRST_RISK = 0.8 * RISK
_MOST_DRAWS = 5
_MARGINS = (1.2, 10.0)
_BLOCK = 16  # Solutions that are held at one time.
_MOST_FAILURES = 20  # Beyond as many as there are successes.
_PILOT_STREAM, _FIRST_STREAM = 30, 32


class _Solved(NamedTuple):
    mu: Array
    solution: Array
    outputs: dict[str, Any]


def sample_size(probability: float, draw: int) -> int:
    """Return the least n with pⁿ ≤ δ_j. The first draw, j = 0, takes most of the risk."""
    risk = (RISK - _FIRST_RISK) / 2**draw if draw else _FIRST_RISK
    return math.ceil(math.log(risk) / math.log(probability))


def _margin(ratios: Array) -> float:
    """Foresee how far the largest of ten times as many ratios lies above the largest of these.

    In a tail that falls like a power, that is the factor between the largest and the tenth largest.
    """
    ratios = np.sort(ratios[ratios > 0])
    spread = ratios[-1] / ratios[-min(10, len(ratios))] if len(ratios) else 1.0
    return float(np.clip(spread, *_MARGINS))


class Calibrator:
    """All methods are collective over the training's ranks, which get the same results.

    Args:
        probability: That each estimate is to hold at a random point.
    """

    def __init__(self, surrogate: Surrogate, probability: float) -> None:
        self._surrogate, self._probability, self._job = surrogate, probability, surrogate.job
        self._comm, checkpoint = self._job.points.comm, self._job.checkpoint
        names = [name for name in checkpoint.names if name.startswith("rejection ")]
        self._rejections: list[dict[str, Any]] = [checkpoint.read(name) for name in names]
        self._pilot: list[_Solved] = []
        self._spent = 0

    def _random_points(self, stream: int) -> Iterator[Array]:
        space = self._surrogate.truth.space
        for start in itertools.count(0, 256):
            unit = hashing.uniform(np.arange(start, start + 256), space.dim, self._job.seed, stream)
            yield from np.minimum(space.lower + unit * (space.upper - space.lower), space.upper)

    def _pilot_points(self) -> Iterator[Array]:
        """Take turns between the box and the training set, which may dwell on a part of it."""
        points, seed = self._job.points, self._job.seed
        order = np.arange(min(points.size, _PILOT // 2))
        training = points.rows(hashing.permute(order, points.size, seed, _PILOT_STREAM + 1))
        anywhere_else = self._random_points(_PILOT_STREAM)
        for pair in zip(training, anywhere_else, strict=False):
            yield from pair
        yield from anywhere_else

    def _solve(self, mus: Iterable[Array], count: int, stage: str) -> Iterator[_Solved]:
        """Solve the user's own forms at the first ``count`` points that have a solution."""
        truth, checkpoint, done = self._surrogate.truth, self._job.checkpoint, 0
        for tried, mu in enumerate(mus):
            self._job.progress.stage(stage, f"{done} of {count} truth solves")
            try:
                solution, failure = checkpoint.vector("calibration", mu, truth.solve), None
            except SolveError as error:
                failure = error
            if not anywhere(self._comm, failure):
                yield _Solved(mu, solution, truth.outputs(mu, solution))
                if (done := done + 1) == count:
                    return
            elif tried - done >= done + _MOST_FAILURES:
                raise SolveError(f"Cannot calibrate, since most truth solves fail. {failure or ''}")

    def _sample(self, solved: Iterable[_Solved]) -> Sample:
        mus, outputs, projections = [], [], []
        for block in itertools.batched(solved, _BLOCK):
            points, solutions, values = zip(*block, strict=True)
            mus += points
            outputs += values
            projections.append(self._surrogate.project(np.array(points), np.array(solutions)))
        coordinates, remainders = map(np.concatenate, zip(*projections, strict=True))
        by_name = {name: np.array([each[name] for each in outputs]) for name in outputs[0]}
        return Sample(np.array(mus), coordinates, remainders, by_name)

    def forecast(self, output: str | None) -> float:
        """Foresee, with a margin, the factor that an output or the field would be given now."""
        surrogate = self._surrogate
        with self._job.timed("calibration"):
            if not self._pilot:
                self._pilot = list(self._solve(self._pilot_points(), _PILOT, "Pilot"))
            sample = self._sample(self._pilot)
            shortfalls = self._shortfalls(sample)
        if surrogate.expect_factor(Factors.covering(shortfalls).field):
            shortfalls = self._shortfalls(sample)
        margin = _margin(shortfalls[output])
        margin *= math.prod(each["margin"] for each in self._rejections)
        return min(margin * Factors.covering(shortfalls).of(output), float(np.finfo(float).max))

    def _shortfalls(self, sample: Sample) -> dict[str | None, Array]:
        evaluator = self._surrogate.current()
        answer = evaluator.answer(sample.mus, single=False, gradients=False, rigorous=False)
        return self._comm.bcast(sample.shortfalls(answer, evaluator))

    @property
    def _draw(self) -> int:
        """The number of rejected draws that have had a part in building the model."""
        taken = self._surrogate.snapshots_taken
        return max(self._spent, sum(each["snapshots"] < taken for each in self._rejections))

    def note_change(self) -> None:
        """Learn that the model has changed without a snapshot, so no rejected draw is fresh."""
        self._spent = len(self._rejections)

    def calibrate(self) -> Calibration:
        """Calibrate the present model. What the pilot shows can only raise the factors."""
        draw, evaluator = self._draw, self._surrogate.evaluator()
        count = sample_size(self._probability, draw)
        with self._job.timed("calibration"):
            fresh = self._solve(self._random_points(_FIRST_STREAM + draw), count, "Calibration")
            sample = self._sample(itertools.chain(fresh, self._pilot))
            return self._comm.bcast(Calibration.of(evaluator, sample, self._probability, count))

    def reject(self, excess: float) -> bool:
        """Give up the present draw, whose factor was so many times the forecast; tell if so.

        A draw that was rejected before, with no snapshot since, stands. So does the last one.
        """
        draw = self._draw
        if draw < len(self._rejections) or draw + 1 >= _MOST_DRAWS:
            return False
        # The next draw is larger, and a second miss shows a heavy tail.
        margin = min(max(excess, 1.0) * 1.5 * 2**draw, 1e30)
        self._rejections.append({"snapshots": self._surrogate.snapshots_taken, "margin": margin})
        self._job.checkpoint.write(f"rejection {draw}", self._rejections[-1])
        return True


def calibrator_of(surrogate: Surrogate) -> Calibrator | None:
    """Return a calibrator if the surrogate's stability method asks for one."""
    probability = surrogate.ingredients.stability.probability
    return None if probability is None else Calibrator(surrogate, probability)
