"""Allowances for round-off in the residual. They set the smallest bound that a model can give."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.truth.algebra.operator import Operator

ARITHMETIC = 16 * float(np.finfo(float).eps)  # For the sums over reduced arrays.
_MANY_MODES = 32


class RoundOff:
    """The allowances of one operator.

    Args:
        assemble: Gives the user's own matrix of the free dofs at a point.
        symmetric: Whether some output's bound takes Aᵀ for A.
        proven: False if the interpolation error is an estimate, which has seen the round-off too.
    """

    def __init__(
        self,
        operator: AffineOperator,
        assemble: Callable[[Array], Operator],
        *,
        symmetric: bool,
        proven: bool,
    ) -> None:
        self._symmetric, self._proven = symmetric, proven
        self.operator, self._assemble, self._X = operator, assemble, operator.X
        # Errors in the entries are magnified most on a smooth vector.
        self._smooth = self._X.lowest_mode / self._X.norms(self._X.lowest_mode)

    @cached_property
    def _images(self) -> Array:
        return np.array([A(self._smooth) for A in self.operator.matrices])

    @cached_property
    def term_norms(self) -> Array:
        """‖A_q w‖' for each term, and a smooth unit vector w."""
        return self._X.dual_norms(self._images)

    @cached_property
    def relative(self) -> float:
        """Three times the relative error that is seen in a Riesz solve and in the affine sum."""
        operator, X, w = self.operator, self._X, self._smooth
        seen = [float(X.norms(X.riesz(X.matrix(w)[None])[0] - w))] if X.solver.direct else []
        if not operator.interpolated:
            # ‖A(μ) w - Σ θ_q A_q w‖' / Σ |θ_q| ‖A_q w‖'
            space = operator.space
            mus = Probes(space).arcsine_points(np.arange(3), stream=14)
            theta = operator.theta(mus)
            differences = np.array([self._assemble(mu)(w) for mu in mus]) - theta @ self._images
            sizes = np.maximum(np.abs(theta) @ self.term_norms, np.finfo(float).tiny)
            seen += list(X.dual_norms(differences) / sizes)
        return ARITHMETIC + 3 * max(seen, default=0.0)

    @cached_property
    def entry_weights(self) -> Array:
        """Rows e with ‖E_q v‖'² ≤ Σ e_i |v_i|², for the round-off E_q of each term.

        If the diagonal d dominates E, and diag(d) ⪯ c X, then ‖E v‖'² ≤ c Σ d_i |v_i|². A term
        that passes for Hermitian is projected as if it were, so its skew part counts too; and so
        does the antisymmetric part of one that passes for symmetric.
        """
        operator, rows, scale = self.operator, [], self._X.scale
        # Among so many modes, the interpolation error dwarfs what a solve for each would gain.
        many = operator.interpolated and len(operator.matrices) > _MANY_MODES
        proofs = operator.proofs
        multiple_of_X = proofs.multiple_of_X if many else proofs.least_multiple_of_X
        for A in operator.matrices if self._proven else []:
            diagonal = operator.accuracy * A.dominating_diagonal(scale)
            diagonal += A.skew_part().dominating_diagonal(scale) if A.hermitian else 0
            if self._symmetric and not (A.real and A.hermitian):
                diagonal += A.antisymmetric_part().dominating_diagonal(scale)
            rows.append(multiple_of_X(diagonal) * diagonal)
        return np.reshape(rows, (len(rows), len(scale)))

    def of_terms(self, term_norms: Array, weighted_squares: Array) -> Array:
        """Bound the error of each A_q on the unit vectors of a reduced space.

        Args:
            term_norms: The largest ‖A_q v_n‖' over its basis.
            weighted_squares: The sum of ``entry_weights @ |v_n|²`` over its basis.
        """
        measured = self.relative * self.term_norms
        worst_case = np.sqrt(weighted_squares) if len(weighted_squares) else 0.0
        of_entries = np.maximum(measured, worst_case) + self.operator.distortion_norms
        return of_entries + (ARITHMETIC + self.operator.distortion) * term_norms
