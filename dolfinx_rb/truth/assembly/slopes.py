"""The derivative of an output by the solution, from its assembled parts."""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.truth.algebra.operator import real_if_possible
from dolfinx_rb.truth.assembly.forms import ParametrisedForms


def slope(forms: ParametrisedForms, name: str, mu: Array, u: Array) -> Array:
    """Return D + conj(E) as a full vector, where the output's derivative at u is D e + E conj(e).

    Its dual norm is that of the derivative for a linear or a real output, and else an estimate.
    """
    if name not in forms.polynomials:
        return forms.functionals(mu)[name]
    result = np.zeros(len(u), complex)
    for source, conjugates in forms.polynomials[name].positions.items():
        with forms.at(mu):
            value = forms.assemble(forms.compiled[source])
        derivatives = [value] * len(conjugates)
        if len(conjugates) == 2:  # Those of xᵀ M y are M y and Mᵀ x.
            x, y = (u.conj() if each else u for each in conjugates)
            derivatives = [value(y), value(x.conj(), True).conj()]
        for conjugated, derivative in zip(conjugates, derivatives, strict=True):
            result += derivative.conj() if conjugated else derivative
    return real_if_possible(forms.comm, result)
