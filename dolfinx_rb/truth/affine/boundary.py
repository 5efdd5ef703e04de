"""The Dirichlet values as an affine sum."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.online.coefficients.expression import ONE, Expr
from dolfinx_rb.truth.algebra.operator import real_if_possible
from dolfinx_rb.truth.assembly.forms import ParametrisedForms


def boundary_terms(forms: ParametrisedForms) -> list[tuple[Expr, Array]]:
    """Return the Dirichlet values as Σ θ g, with full vectors g."""
    offset = forms.boundary_values(np.zeros(forms.space.dim))
    slopes = [forms.boundary_values(unit) - offset for unit in np.eye(forms.space.dim)]
    parts = [(ONE, offset), *((("mu", k), slope) for k, slope in enumerate(slopes))]
    return [
        (theta, real_if_possible(forms.comm, g))
        for theta, g in parts
        if anywhere(forms.comm, g.any())
    ]
