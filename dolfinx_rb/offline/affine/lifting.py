"""Continue the Dirichlet values into the domain, and move them to the right-hand side.

A lifting g may be known only up to an error δ on the Dirichlet dofs, with |δ| ≤ r. Then the error
of the solution is δ + e, where the free vector e has the further load -A δ. So the residual's bound
gains ‖A δ‖' for e. For δ itself it gains β ‖δ‖, since the error bound divides that by β or less.
"""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, total
from dolfinx_rb.offline.affine.summand import Summand
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import multiply
from dolfinx_rb.truth.affine.boundary import BoundaryTerm
from dolfinx_rb.truth.spectra.proofs import Proofs


class Lifting:
    """The Dirichlet values as Σ θ_k g_k. Collective.

    Args:
        terms: Those that separate.
        initial: Those of an initial state, which follow them, and are not continued.

    Attributes:
        vectors: The full vectors g_k, X-orthogonal to every free one.
        radii: For each of them, the full vector r.
    """

    def __init__(
        self, terms: list[BoundaryTerm], initial: list[BoundaryTerm], proofs: Proofs
    ) -> None:
        self._proofs, self._X, owned = proofs, proofs.X, proofs.X.dofs.owned
        self.vectors = [self._X.lifting(np.asarray(term.values)) for term in terms]
        self.vectors += [np.asarray(term.values) for term in initial]
        terms = [*terms, *initial]
        self._thetas = [term.theta for term in terms]
        self.radii = np.reshape([np.zeros(owned) + x.radii for x in terms], (len(terms), owned))

    @property
    def summands(self) -> list[Summand]:
        """The terms of the lifting itself."""
        return [Summand((x, None), [g]) for x, g in zip(self._thetas, self.vectors, strict=True)]

    def direction(self, mu: Array) -> Array:
        """Return Σ θ_k g_k at a point, scaled to unit norm; or zero, if it has no norm."""
        weights = [expression.evaluate(theta, mu[None])[0] for theta in self._thetas]
        g = np.array(weights) @ np.array(self.vectors)
        return g / (self._X.norms(g, full=True) or np.inf)

    def _effects(self, radii: Array, term: Summand) -> tuple[float, float]:
        """Bound a term's share of ‖A δ‖' + β ‖δ‖: that of any mode, and that of its own error.

        Any free w has β ≤ ‖A w‖' / ‖w‖. One that lies next to δ sees the same materials.
        """
        X, dofs, dual_bounds = self._X, self._X.dofs, self._proofs.dual_bounds
        if not anywhere(X.comm, radii.any()):
            return 0.0, 0.0
        spread = X.full.absolute()(radii)
        norm = float(total(X.comm, radii @ spread)) ** 0.5
        w = X.project(spread[dofs.free] * X.scale**2)
        w = w if X.norms(w) > 0 else X.lowest_mode
        w = dofs.extend(w * norm / X.norms(w))
        of_modes = [
            float(dual_bounds(A.absolute()(radii)[dofs.free]) + dual_bounds(A(w)[dofs.free]))
            for A in term.values
        ]
        return max(of_modes, default=0.0), term.interpolation_error * norm

    def load(self, a: list[Summand], f: list[Summand], accuracy: float) -> list[Summand]:
        """Return the terms of L - Σ θ_q θ_k A_q g_k, with equal coefficients merged.

        Args:
            accuracy: The relative error of an entry of the A_q.
        """
        merged = {summand.group: summand for summand in f}
        for term in a:
            (theta, interpolant), matrices = term.group, term.values
            for weight, g, radii in zip(self._thetas, self.vectors, self.radii, strict=True):
                group, values = (multiply(theta, weight), interpolant), [-A(g) for A in matrices]
                # A g may be far smaller than the products in it, as for g = 293 K.
                products = [A.absolute()(np.abs(g))[self._X.dofs.free] for A in matrices[:1]]
                size = sum(float(self._proofs.dual_bounds(each)) for each in products)
                round_off, error = self._effects(radii, term)
                round_off += accuracy * size
                error += term.on_lifting(g, radii) if term.on_lifting else 0.0
                if group in merged:
                    error += merged[group].interpolation_error
                    values = [x + y for x, y in zip(values, merged[group].values, strict=True)]
                    round_off += merged[group].round_off
                merged[group] = Summand(group, values, error, round_off, error)
        return list(merged.values())
