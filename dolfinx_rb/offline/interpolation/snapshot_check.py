"""Compare interpolated forms with the true ones, at the point of a snapshot."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.online.kinds.steady import Evaluator
from dolfinx_rb.online.reduced.system import columns


def excesses(
    expansion: Expansion, evaluator: Evaluator, mu: Array, solution: Array
) -> dict[int, float]:
    """Return how many times the interpolation error exceeds what the bounds allow for it.

    The keys are positions among the forms. ``a`` and ``L`` are judged together, under 0, by the
    difference between the true residual of the solution and the interpolated one.
    """
    forms, X, interpolated = expansion.problem._forms, expansion.X, expansion.interpolated
    theta, free = expansion.coefficients(mu[None]), forms.dofs.free
    defects, allowances = {}, {}
    if {"a", "L"} & set(interpolated):
        lifting = columns(theta, expansion.lifting.span)[0] @ expansion.lifting.values
        images = np.array([A((solution - lifting)[free]) for A in expansion.a.values])
        residual = columns(theta, expansion.f.span)[0] @ expansion.f.values
        residual = residual - columns(theta, expansion.a.span)[0] @ images
        defects[0] = forms.residual(mu, solution)[free] - residual
        allowances[0] = evaluator.system.floor(theta, X.norms(solution[None], full=True))[0]
    if set(interpolated) - {"a", "L"}:
        for source, (name, true) in enumerate(forms.functionals(mu).items(), 2):
            if forms.labels[source] in interpolated:
                terms = expansion.outputs[name]
                defects[source] = (true - columns(theta, terms.span)[0] @ terms.values)[free]
                allowances[source] = np.abs(theta[0]) @ evaluator.outputs[name].noise
    sizes = X.dual_norms(np.array(list(defects.values())))
    tiny = float(np.finfo(float).tiny) ** 0.5
    return {
        k: float(size / max(allowances[k], tiny)) for k, size in zip(defects, sizes, strict=True)
    }
