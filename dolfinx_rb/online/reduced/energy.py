"""Bounds on the errors of a trajectory, by the energy method (after Grepl and Patera, 2005).

The true state is the reduced one plus δ + e. Here δ is the error of the fixed functions, which is
counted in the residual r, and e is a free vector that starts at 0. Let Re a(w, w) ≥ α ‖w‖², and
E_k = m(e_k, e_k). Testing the error's equation of step k with its mean ē gives

    E_k - E_(k-1) + 2 Δt α ‖ē‖² ≤ 2 Δt ‖r‖' ‖ē‖ + 2 λ Δt Ē,                                 (1)

for both schemes. Young's inequality then bounds 2 ‖r‖' ‖ē‖ by ‖r‖'² / (s α) + s α ‖ē‖², for any s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters.timeline import Timeline


def recurrence(factors: Array, sources: Array) -> Array:
    """Return the K + 1 values of x_k = factors_k x_(k-1) + sources_k from x_0 = 0, along axis 1.

    Each round doubles the number of steps that an entry covers.
    """
    x, factors = np.zeros((sources.shape[1] + 1, len(sources))), np.atleast_2d(factors).T.copy()
    x[1:] = sources.T
    for reach in (2**j for j in range((len(x) - 2).bit_length())):
        x[1 + reach :] += factors[reach:] * x[1:-reach]
        factors[reach:] = factors[reach:] * factors[:-reach]
    return x.T.copy()


def _weights(timeline: Timeline, shift: float) -> tuple[Array, Array]:
    """Return for each step the factors on E_k and on E_(k-1) in (1)."""
    steps, sigma = timeline.steps, timeline.implicitness
    return 1 - 2 * sigma * shift * steps, 1 + 2 * (1 - sigma) * shift * steps


def largest_growth(timeline: Timeline, shift: float) -> float:
    """Bound ``of_trajectory`` over what it would be with no shift. The first step counts most."""
    new, old = _weights(timeline, shift)
    energies = np.cumprod([1, 1, *(old / new)[1:]]) / (2 * new.min())
    return float(np.sqrt(1 + 2 * shift * timeline.means(energies[None])[0] @ timeline.steps))


@dataclass(frozen=True, eq=False)
class EnergyBounds:
    """The bounds of e at n points. The caller silences floating-point warnings.

    Attributes:
        shift: λ, with 2 σ λ Δt < 1 on every step.
        residuals: ``(n, K)``, bounds on ‖r_k‖'.
        coercivity: ``(n, 1 or K)``, α on each step; 0 where none is known.
        continuity: ``(n, 1)``, a γ with m(w, w) ≤ γ ‖w‖².
    """

    timeline: Timeline
    shift: float
    residuals: Array
    coercivity: Array
    continuity: Array

    @cached_property
    def _sources(self) -> Array:
        """Δt ‖r‖'² / α."""
        return self.timeline.steps * self.residuals**2 / self.coercivity

    @cached_property
    def energies(self) -> Array:
        """``(n, K + 1)`` bounds on E_k."""
        steps, sigma = self.timeline.steps, self.timeline.implicitness
        new, old = _weights(self.timeline, self.shift)
        # With s = 2, (1) is new E_k ≤ old E_(k-1) + Δt ‖r‖'² / (2 α).
        bounds = recurrence(old / new, self._sources / (2 * new))
        if sigma < 1:
            return bounds
        # With s = 1 it keeps Δt α ‖e_k‖² ≥ Δt α E_k / γ on the left, so old errors fade.
        damped = new + steps * self.coercivity / self.continuity
        return np.fmin(bounds, recurrence(1 / damped, self._sources / damped))

    def of_trajectory(self) -> Array:
        """Bound (Σ Δt ‖ē‖²)^½, by the sum of (1) over the steps, with s = 1."""
        squares = self._sources.sum(axis=1)
        if self.shift:
            squares += 2 * self.shift * self.timeline.means(self.energies) @ self.timeline.steps
        return np.sqrt(squares / self.coercivity.min(axis=1))

    def of_states(self, inverse_inequality: Array) -> Array:
        """Bound each ‖e_k‖, given for each point a C with ‖w‖² ≤ C m(w, w)."""
        squares = inverse_inequality * self.energies
        if self.timeline.implicitness == 1:  # (1) with s = 1, less the term in E_k.
            direct = (self.energies[:, :-1] + self._sources) / (
                self.timeline.steps * self.coercivity
            )
            squares[:, 1:] = np.fmin(squares[:, 1:], direct)
        return np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Norms:
    """What the bounds need to know of the norms of X and of m. M̄ is the m of the box's centre.

    Attributes:
        lifting_factor: ``(J, J)``, orthonormal coordinates of the fixed functions.
        overlaps: ``(J, N)``, their inner products with the basis functions.
        radii: ``(J,)``, bounds on the X norms of their errors.
        mass_radii: ``(columns, J)``. Weighted by abs(θ), the squares of those norms in m.
        continuity: ``(columns,)``. Weighted by abs(θ), γ.
        inverse_inequality: A C with X ⪯ C M̄.
    """

    lifting_factor: Array
    overlaps: Array
    radii: Array
    mass_radii: Array
    continuity: Array
    inverse_inequality: float

    def of(self, fixed: Array, coefficients: Array, norms: Array) -> Array:
        """Return ‖Σ ω_j g_j + Σ c_n v_n‖, given ‖c‖. With no fixed functions, c is not read."""
        if not len(self.radii):
            return norms
        own = fixed @ self.lifting_factor
        mixed = np.vecdot(fixed, coefficients @ self.overlaps.conj().T)
        return np.sqrt(np.maximum(norms**2 + np.vecdot(own, own).real + 2 * mixed.real, 0))
