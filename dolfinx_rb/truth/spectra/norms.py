"""The form of the norm that errors are measured in."""

from typing import Any

import ufl
from dolfinx import fem

from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.assembly.validation import require_form


def _has_gradient(element: Any) -> list[bool]:
    """Tell for each component whether it has a gradient that FFCx can tabulate."""
    if element.is_mixed:
        return [each for part in element.sub_elements for each in _has_gradient(part)]
    scalar = element.sub_elements[0] if element.sub_elements else element
    return [not (scalar.is_quadrature or scalar.is_real)] * element.reference_value_size


def _h1_product(V: fem.FunctionSpace) -> ufl.Form:
    """Return the H¹ product. Fields of real or quadrature elements enter by their values alone."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if all(smooth := _has_gradient(V.ufl_element())):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    slopes = (ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) for k, has in enumerate(smooth) if has)
    return sum(slopes, ufl.inner(u, v)) * ufl.dx


def inner_product_form(forms: ParametrisedForms, given: ufl.Form | None) -> ufl.Form:
    """Return the user's inner product, or the default.

    One norm must serve all points, so parameters in it keep the values that they have now.
    """
    form = _h1_product(forms.V) if given is None else given
    require_form("The inner product", form, 2, forms.V)
    return frozen(forms, form)


def frozen(forms: ParametrisedForms, form: ufl.Form) -> ufl.Form:
    """Return a form in which the parameters keep their present values."""
    copies = {
        c: fem.Constant(forms.V.mesh, c.value.copy())
        for c in form.constants()
        if c in forms.binding.slots
    }
    return ufl.replace(form, copies) if copies else form
