"""Error estimates that are scaled to cover the true errors at a sample of points.

Fix a model, with an estimate E(μ) of an error e(μ), and then draw n independent points. Let κ be
the largest e / E among them. If e > κ E on more than a share 1 - p of the box, all n points have
missed that part, which happens with a probability below pⁿ. So κ E is a tolerance limit in the
sense of Wilks: with confidence 1 - pⁿ, it holds at a further point with probability p.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.checks.fields import REAL, REAL_OR_COMPLEX, Fields
from dolfinx_rb.online.evaluator import Answer, Evaluator

RISK = 0.05  # The most that the probability of a misleading sample may be.
_HEADROOM = 1.1  # Ratios crowd below their upper limit, so a little more covers most of the rest.
_ROUND_OFF = 64 * float(np.finfo(float).eps)  # Another way to sum an error may find this much more.


@dataclass(frozen=True, eq=False)
class Sample:
    """Truth solutions in the terms of an X-orthonormal reduced basis. A row for each point.

    Attributes:
        coordinates: Those of the solutions' projections, shaped as ``Answer.coefficients``.
        remainders: The norms of what the projections leave out.
        outputs: The true outputs by name.
    """

    mus: Array
    coordinates: Array
    remainders: Array
    outputs: dict[str, Array]

    def truncate(self, n: int, evaluator: Evaluator) -> Self:
        """Keep ``n`` basis functions; the other coordinates join the remainders."""
        remainders = np.hypot(self.remainders, evaluator.norms(self.coordinates[..., n:]))
        return replace(self, coordinates=self.coordinates[..., :n], remainders=remainders)

    def shortfalls(self, answer: Answer, evaluator: Evaluator) -> dict[str | None, Array]:
        """Return each error over its estimate, by the output's name, or None for the field."""
        with np.errstate(all="ignore"):
            # ‖u - u_N‖² = ‖P u - u_N‖² + ‖u - P u‖²
            within = evaluator.norms(self.coordinates - answer.coefficients)
            errors = np.hypot(within, self.remainders) + _ROUND_OFF * answer.norm
            ratios: dict[str | None, Array] = {None: errors / answer.error_bound}
            for name, true in self.outputs.items():
                errors = np.abs(true - answer.outputs[name]) + _ROUND_OFF * np.abs(true)
                ratios[name] = errors / answer.output_bounds[name]
        # 0 / 0 and a singular system's NaN / ∞ are no shortfall.
        return {
            key: np.nan_to_num(each).reshape(len(each), -1).max(axis=1)
            for key, each in ratios.items()
        }


class Factors(NamedTuple):
    """What multiplies the estimates of the field, and of each output."""

    field: float
    outputs: dict[str, float]

    @classmethod
    def covering(cls, shortfalls: dict[str | None, Array]) -> Self:
        """Return factors that raise or lower the estimates to just above all these errors."""
        limits = np.finfo(float)
        found = {
            key: float(np.clip(_HEADROOM * float(ratios.max()), limits.tiny, limits.max))
            for key, ratios in shortfalls.items()
        }
        return cls(found[None], {key: x for key, x in found.items() if key is not None})

    def of(self, output: str | None) -> float:
        """Return the factor of an output, or with None that of the field."""
        return self.field if output is None else self.outputs[output]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The factors of a model, with the sample from which those of a smaller one can be found.

    Attributes:
        probability: That each estimate holds at a random point, unless the sample misleads.
        fresh: How many of the sample's points played no part in building the model.
    """

    probability: float
    fresh: int
    sample: Sample
    factors: Factors

    @classmethod
    def of(cls, evaluator: Evaluator, sample: Sample, probability: float, fresh: int) -> Self:
        """Compare an evaluator with a sample on its basis."""
        answer = evaluator.answer(sample.mus, single=False, gradients=False, rigorous=False)
        return cls(
            probability, fresh, sample, Factors.covering(sample.shortfalls(answer, evaluator))
        )

    def truncate(self, evaluator: Evaluator) -> Self:
        """Calibrate a truncated evaluator. The fresh points played no part in it either."""
        sample = self.sample.truncate(evaluator.size, evaluator)
        return self.of(evaluator, sample, self.probability, self.fresh)

    def statement(self) -> str:
        """Say what the estimates promise."""
        return (
            f"each estimate is above its error with probability {100 * self.probability:.10g}% or "
            f"more at a uniformly random point of the box (at {1 - RISK:.0%} confidence for each, "
            f"from {self.fresh} truth solves at fresh points)"
        )

    def stored(self) -> dict[str, Any]:
        """Return the mapping that a model file holds."""
        return {
            "probability": self.probability,
            "fresh": self.fresh,
            **{each.name: getattr(self.sample, each.name) for each in fields(self.sample)},
            "field_factor": self.factors.field,
            "output_factors": self.factors.outputs,
        }

    @classmethod
    def from_stored(cls, values: Any, evaluator: Evaluator, box: tuple[Array, Array]) -> Self:
        """Undo ``stored``, once the mapping has been checked against the model's other parts."""
        stored, names = Fields("calibration", values), evaluator.output_names
        probability = stored.magnitude("probability")
        stored.require(0 < probability < 1, "probability", "lie between 0 and 1")
        mus = stored.array("mus", REAL, None, len(box[0]), longest=None)
        stored.require(((box[0] <= mus) & (mus <= box[1])).all(), "mus", "lie in the box")
        fresh, shape = stored.integer("fresh", 1, len(mus)), (len(mus), *evaluator.instants)
        stored.require(probability**fresh <= RISK, "fresh", "be enough for the probability")
        outputs = Fields("calibration.outputs", stored.take("outputs"))
        factors = Fields("calibration.output_factors", stored.take("output_factors"))
        sample = Sample(
            mus,
            stored.array("coordinates", REAL_OR_COMPLEX, *shape, evaluator.size),
            stored.magnitudes("remainders", len(mus)),
            {name: outputs.array(name, REAL_OR_COMPLEX, *shape) for name in names},
        )
        found = Factors(_factor(stored, "field_factor"), {k: _factor(factors, k) for k in names})
        for each in (stored, outputs, factors):
            each.require_no_others()
        return cls(probability, fresh, sample, found)


def _factor(stored: Fields, name: str) -> float:
    stored.require(stored.magnitude(name) > 0, name, "be positive")
    return float(stored.take(name))
