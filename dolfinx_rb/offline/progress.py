"""Showing a training run as it goes."""

import sys
from collections.abc import Callable

from tqdm import tqdm

from dolfinx_rb.greedy._search import Step


class Progress:
    """On rank 0, a live line on a terminal and plain lines elsewhere; or the user's callback."""

    def __init__(
        self, wanted: bool | Callable[[Step], object] | None, rank: int, tol: float
    ) -> None:
        self._callback = wanted if callable(wanted) else None
        terminal = sys.stderr is not None and sys.stderr.isatty()
        shown = (
            rank == 0 and self._callback is None and bool(terminal if wanted is None else wanted)
        )
        self._tol, self._plain = tol, shown and not terminal
        self._bar = (
            tqdm(bar_format="{desc} [{elapsed}]", leave=False) if shown and terminal else None
        )

    def __call__(self, step: Step) -> None:
        text = (
            f"N = {step.size:3d}   bound {step.max_bound:8.2e} (goal {self._tol:.0e})   "
            f"{step.evaluations:>13,} evaluations"
        )
        if self._callback:
            self._callback(step)
        elif self._bar is not None:
            self._bar.set_description_str(text)
        elif self._plain:
            print(f"{text}   {step.seconds:7.1f} s", flush=True)

    def close(self) -> None:
        """Clear the live line."""
        if self._bar is not None:
            self._bar.close()
