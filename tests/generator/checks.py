"""The inequalities that a rigorous model promises, tested against the dense truth."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Claim:
    """What a model says about one point."""

    stability_bound: float
    error_bound: float
    outputs: dict
    output_bounds: dict


def batched_claims(model, points, *, gradients=False):
    answer, stability = model.solve(points, gradients=gradients), model.stability_bound(points)
    return [
        Claim(
            stability[k],
            answer.error_bound[k],
            {name: values[k] for name, values in answer.outputs.items()},
            {name: bounds[k] for name, bounds in answer.output_bounds.items()},
        )
        for k in range(len(points))
    ]


def single_claim(model, mu):
    answer = model.solve(mu)
    stability = model.stability_bound(mu)
    return Claim(stability, answer.error_bound, answer.outputs, answer.output_bounds)


def exceeds(value, bound, uncertainty):
    """An infinite bound claims nothing. A NaN, or a finite bound on a NaN, is false."""
    return bound != np.inf and not value <= bound + uncertainty


def false_bounds(claim, solution, truth):
    """Yield `(what, figures)` for each bound that is false beyond the truth's uncertainty.

    `solution` is the reduced solution; it is not read if the error bound is infinite.
    """
    # β_LB ≤ β
    if exceeds(claim.stability_bound, truth.inf_sup, truth.inf_sup_uncertainty):
        figures = describe_figures(claim.stability_bound, truth.inf_sup, truth.inf_sup_uncertainty)
        yield "stability bound", figures
    if not truth.resolved:
        return
    # ‖u − u_N‖_X ≤ Δ
    if claim.error_bound != np.inf:
        error, uncertainty = truth.error(solution)
        if exceeds(error, claim.error_bound, uncertainty):
            figures = describe_figures(claim.error_bound, error, uncertainty)
            yield "error bound", f"{figures}, ‖u‖ = {truth.size:.3g}"
    # |s − s_N| ≤ Δ_s
    for name, (value, uncertainty) in truth.outputs.items():
        error, bound = float(abs(value - claim.outputs[name])), claim.output_bounds[name]
        if exceeds(error, bound, uncertainty):
            figures = describe_figures(bound, error, uncertainty)
            yield "output bound", f"{name}: {figures}, |s| = {float(abs(value)):.3g}"


def missed_snapshot(solution, truth):
    """Describe the error at a snapshot's own point, if round-off cannot explain it.

    The snapshot is in the basis, so only its round-off should remain, amplified by about the
    condition number. Where that leaves eight digits, five are demanded.
    """
    explained = truth.condition * truth.uncertainty
    if truth.resolved and explained <= 1e-8 * truth.size:
        error, _ = truth.error(solution)
        if not error <= 1e-5 * truth.size:
            return f"error {error:.3g}, ‖u‖ = {truth.size:.3g}, condition {truth.condition:.3g}"
    return None


def describe_figures(bound, true, uncertainty):
    return f"bound {bound:.10g}, true {true:.10g} ± {uncertainty:.1e}"
