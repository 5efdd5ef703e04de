"""The natural norm on a box: the test operator is X^-1 Ā, for the operator Ā at its centre.

β(μ) ≥ β(centre) min_w Σ θ_q y_q(w), with y_q(w) = Re (A_q w, Ā w)' / ‖Ā w‖'². This serves any
problem, but the boxes are only as wide as β(centre) allows. Where θ leaves its multilinear
interpolant, the price is the range of y_q.
"""

from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.stability.anchor import ACCURACY, RETREATS, NaturalNorm, term_norms
from dolfinx_rb.offline.stability.boxes import work as costs
from dolfinx_rb.offline.stability.boxes.box import Box
from dolfinx_rb.offline.stability.boxes.extent import THINNEST_GAP, Cut, Proven, ascending
from dolfinx_rb.offline.stability.boxes.singular import Singularities
from dolfinx_rb.offline.stability.boxes.work import Work
from dolfinx_rb.truth.algebra.operator import Operator, combine

# Of the quotient, which is 1 at the centre: what a vertex needs, and what needs no eigenproblem.
_NEEDED, _AMPLE = 0.12, 0.6
_NEGLIGIBLE = 0.1
_BESIDE_SINGULAR = 1 / 8  # The share of a box that is cut off at a singular vertex.


class SingularSurfaceError(Exception):
    """The operator is singular at a point of several parameters, which boxes cannot enclose."""


def natural_work(box: Box) -> float:
    """Return about what the proof on one box costs."""
    return 2 * costs.EIGENPROBLEM + len(box.vertices) * (costs.LANCZOS + costs.QUOTIENT_PROOF)


class NaturalBoxes:
    """Proves boxes by the natural norm."""

    def __init__(self, operator: AffineOperator, work: Work, singularities: Singularities) -> None:
        self._operator, self._work, self._singularities = operator, work, singularities

    @cached_property
    def _norms(self) -> Array:
        self._work.done += len(self._operator.matrices) * costs.EIGENPROBLEM
        return term_norms(self._operator)

    def prove(self, box: Box) -> Proven | Cut:
        """Return the bound, or a cut."""
        singularities = self._singularities
        singular, found = singularities.known(box.vertices), box.centre
        if singular.any():
            self._require_one_axis(box)
        if (norm := singularities.natural_norm(box.centre)) is not None:
            try:
                attempt = _Attempt(box, norm, self._norms, singular, self._work)
                if proven := attempt.prove(singularities.round_off):
                    return proven
            finally:
                norm.release()
            if (root := singularities.search(box, norm)) is None:
                return attempt.cut()
            found = root
        self._require_one_axis(box)
        if (singularities.known(box.vertices) != singular).any():
            return self.prove(box)
        return Cut(box.axes[0], float(found[box.axes[0]]), natural_work(box))

    @staticmethod
    def _require_one_axis(box: Box) -> None:
        if len(box.axes) != 1:
            raise SingularSurfaceError


class _Attempt:
    """The proof on one box. All estimates come first, since proofs cost several times as much."""

    def __init__(
        self, box: Box, norm: NaturalNorm, norms: Array, singular: Array, work: Work
    ) -> None:
        self._box, self._norm, self._singular, self._work = box, norm, singular, work
        self._term_norms, self._steps = norms, box.theta - box.theta_at_centre
        envelopes = box.envelopes
        # How far θ may fall below, and rise above, its interpolant: (vertices, 2, Q).
        spreads = np.stack([box.theta - envelopes.lower, envelopes.upper - box.theta], axis=1)
        self._spreads = np.maximum(spreads, 0)
        self._values, self._prices = self._from_norms(norm.beta)
        self._solved_values: dict[int, tuple[Operator, Array]] = {}
        self._solved_prices: dict[tuple[int, int], tuple[Operator, Array]] = {}
        self._failed_beside_singular: int | None = None

    def _from_norms(self, beta: float) -> tuple[Array, Array]:
        """Return the vertices' quotients and the prices that |y_q| ≤ ‖A_q‖ / β gives."""
        ranges = self._term_norms / beta
        return 1 - np.abs(self._steps) @ ranges, np.array([ranges, ranges])

    def _losses(self) -> Array:
        return (self._spreads * self._prices).max(axis=1).sum(axis=1)

    def _suffices(self, values: Array) -> bool:
        """Tell whether these quotients make the bound positive, but for a gap at singular ends."""
        regular, losses = ~self._singular, self._losses()
        if not regular.any() or not (values - losses >= _NEEDED)[regular].all():
            return False
        # At the fraction t of the way from a singular end, the envelopes cost 4 t (1 - t) losses.
        slope = values[regular].min() - 4 * losses.max()
        return bool(regular.all() or -values.min() * self._box.volume <= THINNEST_GAP * slope > 0)

    def _estimate(self, weights: Array, accuracy: float) -> tuple[Operator, Array]:
        """Return Σ w_q A_q, and candidates for a bound on its lowest quotient."""
        self._work.done += costs.LANCZOS
        A = combine(weights, self._box.operator.matrices)
        return A, self._norm.estimate(A, accuracy) - accuracy * RETREATS

    def _estimate_values(self) -> bool:
        """Estimate the vertices' quotients; or return False once one is seen to be too low."""
        box, norm, regular = self._box, self._norm, ~self._singular
        for v in ascending(norm.upper(box.theta) + self._singular):
            if not regular.any() or (norm.upper(box.theta)[regular] < _NEEDED).any():
                return False
            if self._values[v] < _AMPLE:
                accuracy = ACCURACY if regular[v] else min(THINNEST_GAP / box.volume / 8, ACCURACY)
                self._solved_values[v] = _, candidates = self._estimate(self._steps[v], accuracy)
                self._values[v] = 1 + candidates[0]
        return True

    def _estimate_prices(self) -> bool:
        """Estimate the prices that matter; or return False if one is seen to be too high.

        The price of a term that falls is its highest y_q, and of one that rises minus its lowest.
        """
        norm = self._norm
        spreads = self._spreads.max(axis=0)
        least = np.maximum([norm.quotients.max(axis=0), -norm.quotients.min(axis=0)], 0)
        for place in ascending(-(spreads * self._prices).ravel()):
            side, q = divmod(int(place), spreads.shape[1])
            enough = self._losses().max() <= _NEGLIGIBLE and self._suffices(self._values)
            if enough or not spreads[side, q]:
                break
            if spreads[side, q] * least[side, q] > 1:
                return False
            weights = (2.0 * side - 1) * (np.arange(spreads.shape[1]) == q)
            accuracy = ACCURACY / spreads[side, q] / np.count_nonzero(spreads)
            self._solved_prices[side, q] = _, candidates = self._estimate(weights, accuracy)
            self._prices[side, q] = np.clip(-candidates[0], 0, self._prices[side, q])
        return True

    def _estimates_suffice(self) -> bool:
        if not (self._estimate_values() and self._estimate_prices()):
            return False
        regular = ~self._singular
        if not regular.all() and (self._values - self._losses() >= _NEEDED)[regular].all():
            self._failed_beside_singular = int(self._singular.argmax())
        return self._suffices(self._values)

    def prove(self, round_off: Array) -> Proven | None:
        """Return the bound, or None. ``round_off`` is as in ``Singularities``."""
        if not self._estimates_suffice():
            return None
        box, norm = self._box, self._norm
        self._work.done += costs.SINGULAR_VALUE_PROOF
        beta = norm.proven_beta
        self._values, self._prices = values, prices = self._from_norms(beta)
        for v, (A, candidates) in self._solved_values.items():
            if (found := self._proven(A, candidates)) is not None:
                values[v] = max(values[v], 1 + found)
        for place, (A, candidates) in self._solved_prices.items():
            if (found := self._proven(A, candidates)) is not None:
                prices[place] = np.clip(-found, 0, prices[place])
        values -= (np.abs(box.theta) + np.abs(box.theta_at_centre)) @ round_off / beta
        if not (values - self._losses() > 0)[~self._singular].all():
            return None
        envelopes = np.stack([box.theta, box.theta], axis=1)
        return Proven(beta * values, envelopes, beta * prices + round_off, "the natural norm")

    def _proven(self, A: Operator, candidates: Array) -> float | None:
        self._work.done += costs.QUOTIENT_PROOF
        return self._norm.prove(A, candidates)

    def cut(self) -> Cut:
        """Cut the axis along which some known vector's quotient falls most."""
        box, quotients, work = self._box, self._norm.quotients, natural_work(self._box)
        if (end := self._failed_beside_singular) is not None:
            near, far = box.vertices[[end, 1 - end], box.axes[0]]
            return Cut(box.axes[0], float(near + _BESIDE_SINGULAR * (far - near)), work)
        falls = -(box.steps_to_faces @ quotients.T).min(axis=(0, 2), initial=0)
        return box.cut(falls + box.envelopes.by_axis @ np.abs(quotients).max(axis=0), work)
