"""What became of one problem."""

from dataclasses import dataclass, field

RIGOROUS, ESTIMATE = "rigorous", "estimate"
REFUSED, REFUSED_WELL_POSED = "refused", "refused, well posed"
MISSED_SNAPSHOT, INTERNAL_ERROR, FALSE_BOUND = "missed snapshot", "internal error", "false bound"
FAULTS = (MISSED_SNAPSHOT, INTERNAL_ERROR, FALSE_BOUND)
VERDICTS = (RIGOROUS, ESTIMATE, REFUSED, REFUSED_WELL_POSED, *FAULTS)  # From best to worst.


@dataclass
class Outcome:
    """A verdict, and how much was tested to reach it.

    Attributes:
        points: The number of test points.
        judged: Those at which the dense solution was accurate enough to judge errors.
        finite: Those of the judged points at which the whole model's error bound was finite.
        uncertainties: The dense solution's relative uncertainty at each judged point.
        effectivities: By kind of bound, the median of bound / error over a transient model's
            queries.
        sharpest: Likewise the least, at any instant. Near 1, a slightly false bound would show.
        stagnation: Why the training stopped short of a tolerance that round-off does not explain.
    """

    seed: int
    verdict: str
    message: str = ""
    points: int = 0
    judged: int = 0
    finite: int = 0
    uncertainties: list = field(default_factory=list)
    effectivities: dict = field(default_factory=dict)
    sharpest: dict = field(default_factory=dict)
    stagnation: str = ""
    seconds: float = 0.0
