"""What a call of ``train``, ``reduce`` or ``pod`` asks for."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.progress import Progress

GALERKIN, LEAST_SQUARES = "galerkin", "least-squares"


def require_projection(given: object) -> str | None:
    """Return the name of a projection, or None for the default."""
    if given is None or (isinstance(given, str) and given in (GALERKIN, LEAST_SQUARES)):
        return given
    raise ValueError(f"projection must be {GALERKIN!r}, {LEAST_SQUARES!r} or None, not {given!r}")


def refusal(estimates: list[str]) -> ValueError:
    """Return the error for ingredients that ``rigorous=True`` cannot have proven."""
    return ValueError(
        f"The model cannot be rigorous: {'; '.join(estimates)}. "
        "Without rigorous=True it is built, and its bounds are labelled as estimates."
    )


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments that the steps of the offline stage share, and the time that each takes.

    Attributes:
        points: Where the model must be good.
        goal: How good, if there is a tolerance.
        dual: Whether the outputs' dual problems are reduced too.
        rigorous: Whether only proofs will do.
        max_size: A limit on the basis size.
        seed: Fixes the points of a calibration.
        projection: ``GALERKIN``, ``LEAST_SQUARES``, or None if the kind of problem is to choose.
        timings: Seconds by stage.
    """

    points: Points
    checkpoint: Checkpoint
    progress: Progress
    goal: Goal | None = None
    dual: bool = False
    rigorous: bool = False
    max_size: int | None = None
    seed: int = 0
    projection: str | None = None
    timings: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the time of a block to a stage's."""
        began = time.perf_counter()
        yield
        self.timings[stage] += time.perf_counter() - began
