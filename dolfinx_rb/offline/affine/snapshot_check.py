"""Compare interpolated forms with the true ones, at the point of a snapshot."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.online.reduced.outputs import Output
from dolfinx_rb.online.reduced.system import ReducedSystem, columns
from dolfinx_rb.truth.assembly.forms import FIRST_OUTPUT, OPERATOR, ParametrisedForms


def excesses(
    forms: ParametrisedForms,
    expansion: Expansion,
    system: ReducedSystem,
    outputs: dict[str, Output],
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
    if set(interpolated) - {"a", "L"}:
        for source, (name, true) in enumerate(forms.functionals(mu).items(), FIRST_OUTPUT):
            if forms.labels[source] in interpolated:
                terms = expansion.outputs[name]
                errors[source] = (true - columns(theta, terms.span)[0] @ terms.values)[free]
                allowances[source] = np.abs(theta[0]) @ outputs[name].perturbations
    sizes, tiny = X.dual_norms(np.array(list(errors.values()))), np.finfo(float).tiny ** 0.5
    return {k: float(x / max(allowances[k], tiny)) for k, x in zip(errors, sizes, strict=True)}
