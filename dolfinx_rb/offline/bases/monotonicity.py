"""Bound a later model's error bound by an earlier one's, without a solve.

For a Hermitian coercive problem, the error's energy norm cannot grow with the basis. With α and γ
the coercivity and continuity constants, that gives Δ_N ≤ √(γ/α) Δ_n for n ≤ N.

A bound also has an omission ω = Σ |θ_q| |c_m| ρ_mq / α, and can exceed the exact one by twice that.
The coefficients c of the two models differ by at most Δ_n, so ω_N ≤ ω_n + κ Δ_n ≤ (1 + κ) Δ_n, with
κ = Σ |θ_q| ‖ρ_q‖ / α.
"""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kinds.steady import SteadyEvaluator
from dolfinx_rb.online.reduced.coordinates import row_norms
from dolfinx_rb.online.reduced.system import columns


def ceiling(evaluator: SteadyEvaluator, mus: Array, earlier: Array, *, relative: bool) -> Array:
    """Bound the evaluator's error bounds, absolute or relative, given those of an earlier one."""
    system, theta = evaluator.system, evaluator.coefficients(mus)
    alpha = evaluator.stability_bound(mus, theta)
    gamma = evaluator.stability.upper(columns(theta, system.a))
    assert gamma is not None
    # The reduced load f_N bounds the solution: ‖f_N‖ / γ ≤ ‖c‖ ≤ ‖f_N‖ / α.
    load = row_norms(columns(theta, system.f) @ np.linalg.qr(system.vectors.T, mode="r").T)
    lifted = row_norms(columns(theta, evaluator.lifting) @ evaluator.lifting_factor)
    with np.errstate(all="ignore"):
        # A computed bound exceeds the exact one by at most three floors, and what was negligible.
        growth = np.sqrt(gamma / alpha)
        if system.omits:
            kappa = np.abs(columns(theta, system.a)) @ row_norms(system.omitted.T) / alpha
            growth += 2 * (1 + kappa)
        exact = growth * earlier
        if not relative:
            largest = np.hypot(load / alpha, lifted)
            return exact + 3 * system.floor(theta, largest) / alpha + evaluator.negligible[0]
        least = np.hypot(load / gamma, lifted)
        floor = 3 * system.floor(theta, least) / (alpha * least)
        return exact / np.maximum(1 - earlier, 0) + floor + evaluator.negligible[1]
