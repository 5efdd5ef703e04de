"""Compare interpolated forms with the true ones, at the point of a snapshot."""

from collections.abc import Mapping

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.affine.output_errors import applied
from dolfinx_rb.online.reduced.outputs import Output
from dolfinx_rb.online.reduced.polynomial import PolynomialOutput, linear_part
from dolfinx_rb.online.reduced.system import ReducedSystem, columns
from dolfinx_rb.truth.assembly.forms import FIRST_OUTPUT, LOAD, OPERATOR, ParametrisedForms

_ROUND_OFF = 1e-12


def excesses(
    forms: ParametrisedForms,
    expansion: Expansion,
    system: ReducedSystem,
    outputs: Mapping[str, Output | PolynomialOutput],
    mu: Array,
    u: Array,
    *,
    exact: bool,
) -> dict[int, float]:
    """Return how many times the interpolation error exceeds what the bounds allow for it.

    The keys are positions among the forms. ``a`` and ``L`` are judged together, under that of
    ``a``, by the difference between the true residual of u and the interpolated one.

    Args:
        exact: Take the true residual to be zero, which saves an assembly.
    """
    X, interpolated, free = expansion.X, expansion.interpolated, forms.dofs.free
    theta, errors, allowances = expansion.coefficients(mu[None]), {}, {}
    if {"a", "L"} & set(interpolated):
        lifting = columns(theta, expansion.lifting.span)[0] @ expansion.lifting.values
        weights, homogeneous = columns(theta, expansion.a.span), (u - lifting)[None, free]
        residual = columns(theta, expansion.f.span)[0] @ expansion.f.values
        residual = residual - expansion.family.sums_times(weights, homogeneous)[0]
        errors[OPERATOR] = residual if exact else residual - forms.residual(mu, u)[free]
        allowances[OPERATOR] = system.floor(theta, X.norms(u[None], full=True))[0]
    return _excesses(forms, expansion, outputs, mu, u, (theta, errors, allowances))


def of_each_form(
    forms: ParametrisedForms,
    expansion: Expansion,
    outputs: Mapping[str, Output | PolynomialOutput],
    mu: Array,
    u: Array,
) -> dict[int, float]:
    """As ``excesses``, for a problem with a mass form. Each form is judged alone, at u."""
    theta, errors, allowances = expansion.coefficients(mu[None]), {}, {}
    free, norm = forms.dofs.free, expansion.X.norms(u, full=True)
    sums = {OPERATOR: expansion.whole_a, LOAD: expansion.f, forms.mass: expansion.m}
    for source, form in sums.items():
        if source is None or form is None or not form.interpolations:
            continue
        with forms.at(mu):
            true = forms.assemble(forms.compiled[source])
        images = form.values if source == LOAD else np.array([A(u)[free] for A in form.values])
        weights, true = columns(theta, form.span)[0], (true if source == LOAD else true(u))[free]
        errors[source] = true - weights @ images
        allowed = expansion.inflation[source] * (np.abs(theta[0]) @ form.error)
        round_off = _ROUND_OFF * np.abs(weights) @ expansion.proofs.dual_bounds(images)
        allowances[source] = allowed * (1 if source == LOAD else norm) + round_off
    return _excesses(forms, expansion, outputs, mu, u, (theta, errors, allowances))


def _excesses(
    forms: ParametrisedForms,
    expansion: Expansion,
    outputs: Mapping[str, Output | PolynomialOutput],
    mu: Array,
    u: Array,
    of_equation: tuple[Array, dict[int, Array], dict[int, float]],
) -> dict[int, float]:
    """Add the outputs to the equation's θ, errors and allowances, and return the ratios."""
    X, interpolated, free = expansion.X, expansion.interpolated, forms.dofs.free
    theta, errors, allowances = of_equation
    if set(interpolated) - {"a", "L", "m"}:
        for source, (name, true) in enumerate(forms.functionals(mu).items(), FIRST_OUTPUT):
            if forms.labels[source] in interpolated:
                terms = expansion.outputs[name]
                errors[source] = (true - columns(theta, terms.span)[0] @ terms.values)[free]
                allowances[source] = np.abs(theta[0]) @ linear_part(outputs[name]).perturbations
    sizes = {k: X.dual_norms(error[None])[0] for k, error in errors.items()}
    for source, part in expansion.parts.items():
        if part.label in interpolated:
            sizes[source], allowances[source] = _of_part(forms, expansion, source, mu, u)
    tiny = np.finfo(float).tiny ** 0.5
    return {k: float(x / max(allowances[k], tiny)) for k, x in sizes.items()}


def _of_part(
    forms: ParametrisedForms, expansion: Expansion, source: int, mu: Array, u: Array
) -> tuple[float, float]:
    """Return the error of a part of an output at u, and what the bounds allow for it."""
    part, theta = expansion.parts[source], expansion.coefficients(mu[None])
    vector = u if part.conjugates else part.unit
    with forms.at(mu):
        true = applied(forms, forms.assemble(forms.compiled[source]), part.conjugates, vector)
    values = [applied(forms, value, part.conjugates, vector) for value in part.sum.values]
    summands = columns(theta, part.sum.span)[0] * values
    allowed = expansion.inflation[source] * (np.abs(theta[0]) @ part.sum.error)
    allowed *= expansion.X.norms(u, full=True) ** len(part.conjugates)
    return abs(true - summands.sum()), allowed + _ROUND_OFF * np.abs(summands).sum()
