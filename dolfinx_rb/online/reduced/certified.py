"""The bounds of a block of reduced trajectories, and of their outputs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.reduced.energy import EnergyBounds, Norms
from dolfinx_rb.online.reduced.histories import OutputHistory, by_instant
from dolfinx_rb.online.reduced.solutions import unbounded_if_nan
from dolfinx_rb.online.reduced.stepping import Trajectories
from dolfinx_rb.online.reduced.time_table import Thetas

_ROUND_OFF = 8 * float(np.finfo(float).eps)


class Certified(NamedTuple):
    """Trajectories, and what their bounds are made of. The caller silences NumPy's warnings.

    Attributes:
        mass_coercivity: ``(n, 1)``, a c with m ⪰ c M̄, for the mass form M̄ of the box's centre.
    """

    theta: Thetas
    trajectories: Trajectories
    energy: EnergyBounds
    mass_coercivity: Array
    norms: Norms

    def error_bound(self) -> Array:
        """Bound the error of each trajectory, by ‖δ + e‖ ≤ ‖δ‖ + ‖e‖."""
        timeline = self.energy.timeline
        of_fixed = timeline.means(np.abs(self.trajectories.fixed) @ self.norms.radii)
        return unbounded_if_nan(self.energy.of_trajectory() + timeline.integral_norm(of_fixed))

    def norm(self) -> Array:
        """Return the norm of each reduced trajectory."""
        timeline, found = self.energy.timeline, self.trajectories
        fixed, c = timeline.means(found.fixed), timeline.means(found.coefficients)
        return timeline.integral_norm(self.norms.of(fixed, c, found.mean_norms))

    def state_bound(self) -> Array:
        """Bound the error of each state in the norm of m."""
        fixed, energy = self.trajectories.fixed, self.energy
        of_fixed = np.vecdot(np.sqrt(self.theta.weigh(self.norms.mass_radii)), np.abs(fixed))
        of_sums = _ROUND_OFF * np.sqrt(energy.continuity) * self.trajectories.norms
        return unbounded_if_nan(np.sqrt(energy.energies) + of_fixed + of_sums)

    def histories(self, outputs: Mapping[str, OutputHistory]) -> dict[str, tuple[Array, Array]]:
        """Return the values and the bounds of some outputs."""
        if not outputs:
            return {}
        (fixed, c, *_), norms, energy = self.trajectories, self.norms, self.energy
        states, shape = by_instant(self.theta, fixed, c), c.shape[:2]
        errors = energy.of_states(norms.inverse_inequality / self.mass_coercivity)
        in_mass = np.sqrt(energy.energies / self.mass_coercivity)
        given = [x.ravel() for x in (norms.of(fixed, c, self.trajectories.norms), errors, in_mass)]
        return {
            name: (
                output.value(states).reshape(shape),
                unbounded_if_nan(output.bound(states, *given)).reshape(shape),
            )
            for name, output in outputs.items()
        }
