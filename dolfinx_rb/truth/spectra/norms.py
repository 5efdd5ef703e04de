"""The form of the norm that errors are measured in."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_rb.truth.assembly.blocks import TEST, TRIAL, BlockForm
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.assembly.validation import require_form


def _has_gradient(element: Any) -> list[bool]:
    """Tell for each component whether it has a gradient that FFCx can tabulate."""
    if element.is_mixed:
        return [each for part in element.sub_elements for each in _has_gradient(part)]
    scalar = element.sub_elements[0] if element.sub_elements else element
    return [not (scalar.is_quadrature or scalar.is_real)] * element.reference_value_size


def _h1_integrand(u: ufl.Argument, v: ufl.Argument) -> Any:
    """Fields of real or quadrature elements, and those on points, enter by their values alone."""
    if not u.ufl_function_space().mesh.topology.dim:
        return ufl.inner(u, v)
    if all(smooth := _has_gradient(u.ufl_element())):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)
    slopes = (ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) for k, has in enumerate(smooth) if has)
    return sum(slopes, ufl.inner(u, v))


def _block_by_block(forms: ParametrisedForms, integrand: Callable[[Any, Any], Any]) -> ufl.Form:
    """Return the sum of the blocks' integrals, each over its own mesh."""
    spaces = forms.dofs.spaces
    triples = zip(spaces, spaces.arguments(TRIAL), spaces.arguments(TEST), strict=True)
    return sum(integrand(u, v) * ufl.dx(V.mesh) for V, u, v in triples)


def l2_product(forms: ParametrisedForms) -> ufl.Form:
    """Return the L² product."""
    return _block_by_block(forms, ufl.inner)


def inner_product_form(forms: ParametrisedForms, given: BlockForm | None) -> ufl.Form:
    """Return the user's inner product, or the default, H¹.

    One norm must serve all points, so parameters in it keep the values that they have now.
    """
    if given is None:
        return _block_by_block(forms, _h1_integrand)
    form = forms.dofs.spaces.whole("The inner product", given)
    require_form("The inner product", form, 2)
    if forms.meshes.submeshes:
        forms.checked("The inner product", form)
    return frozen(forms, form)


def frozen(forms: ParametrisedForms, form: ufl.Form) -> ufl.Form:
    """Return a form in which the parameters keep their present values."""
    copies = {
        c: fem.Constant(c.ufl_domain(), c.value.copy())
        for c in form.constants()
        if c in forms.binding.slots
    }
    return ufl.replace(form, copies) if copies else form
