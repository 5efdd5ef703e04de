"""Write a UFL form as Σ θ(μ) × forms, which hold no parameter wherever that is possible."""

import functools
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as node
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

from dolfinx_rb.online import expression
from dolfinx_rb.online.expression import ONE, ZERO, Expr
from dolfinx_rb.online.sampling import survey
from dolfinx_rb.truth import symbolic
from dolfinx_rb.truth.algebra import COMPLEX_BUILD
from dolfinx_rb.truth.parameters import Binding
from dolfinx_rb.truth.symbolic import Key, Sum, each, is_uniform

_LARGEST_EXPANDED_POWER = 6
_PARAMETER, _FIELD = 1, 2  # What a subtree depends on, as bits.
_NAMES = {
    "power": "pow",
    "min_value": "min",
    "max_value": "max",
    "and_condition": "and",
    "or_condition": "or",
    "not_condition": "not",
    "conditional": "where",
}
_LINEAR = {
    node.Conj: (lambda c: c.conjugate(), ufl.conj),
    node.Real: (lambda c: c.real, ufl.real),
    node.Imag: (lambda c: c.imag, ufl.imag),
    node.PositiveRestricted: (lambda c: c, lambda e: e("+")),
    node.NegativeRestricted: (lambda c: c, lambda e: e("-")),
}

type _Component = tuple[int, ...]
type _Indices = dict[int, int]  # The value of each free index, by its count.


def _entry(e: Any, component: _Component, indices: _Indices) -> Any:
    """Return one scalar entry of a UFL expression."""
    scalar = e[component] if component else e
    free = scalar.ufl_free_indices
    if not free:
        return scalar
    tensor = ufl.as_tensor(scalar, tuple(node.Index(count) for count in free))
    return tensor[tuple(indices[count] for count in free)]


class Splitter:
    """Walks expressions entry by entry, and stops at subtrees that hold no parameter."""

    def __init__(self, binding: Binding) -> None:
        self._slots = binding.slots
        self._samples = survey(binding.space.lower, binding.space.upper, 256)
        self._dependence: dict[Any, int] = {}
        self._known: dict[Any, Sum] = {}

    def split(self, form: ufl.Form) -> dict[Key, ufl.Form]:
        """Return the terms of a form. Each keeps the quadrature rule of its whole integral."""
        domain = form.ufl_domain()
        tags = {
            kind: next((each for each in data if each is not None), None)
            for kind, data in form.subdomain_data()[domain].items()
        }
        lowered = preprocess_form(form, COMPLEX_BUILD)
        grouped = group_form_integrals(lowered, [domain], do_append_everywhere_integrals=False)
        integrals: dict[Key, list[ufl.Integral]] = {}
        for integral in attach_estimated_degrees(grouped).integrals():
            kind, metadata = integral.integral_type(), dict(integral.metadata())
            del metadata["estimated_polynomial_degree"]
            if metadata.get("quadrature_degree", -1) < 0:
                degree = apply_integral_scaling(integral).metadata()["estimated_polynomial_degree"]
                metadata["quadrature_degree"] = int(np.max(degree))
            for key, integrand in self._visit(integral.integrand(), (), {}).items():
                for where in integral.subdomain_id():
                    where = "everywhere" if where == "otherwise" else where
                    term = ufl.Integral(integrand, kind, domain, where, dict(metadata), tags[kind])
                    integrals.setdefault(key, []).append(term)
        return {key: ufl.Form(integrals[key]) for key in sorted(integrals, key=repr)}

    def formulas(self, value: Any, what: str) -> list[Expr]:
        """Return the entries of a real UFL expression of the parameters alone, row by row."""
        lowered = apply_derivatives(apply_algebra_lowering(ufl.as_ufl(value)))
        entries = [self._visit(lowered, index, {}) for index in np.ndindex(lowered.ufl_shape)]
        if not all(map(is_uniform, entries)):
            raise ValueError(f"{what} may depend on constants only, not on position or functions")
        if any(complex(c).imag for entry in entries for c in entry.values()):
            raise ValueError(f"{what} must be real")
        return [symbolic.as_expression(entry) for entry in entries]

    def _depends(self, e: Any) -> int:
        if e not in self._dependence:
            if isinstance(e, fem.Constant):
                bits = _PARAMETER if e in self._slots else 0
            elif isinstance(e, node.ConstantValue | node.MultiIndex | node.Label):
                bits = 0
            elif isinstance(e, node.Terminal):
                bits = _FIELD
            else:
                bits = functools.reduce(int.__or__, map(self._depends, e.ufl_operands))
            self._dependence[e] = bits
        return self._dependence[e]

    def _visit(self, e: Any, component: _Component, indices: _Indices) -> Sum:
        free = () if isinstance(e, node.Condition) else e.ufl_free_indices
        key = (e, component, tuple(indices[count] for count in free))
        if key not in self._known:
            if self._depends(e) == _FIELD:
                self._known[key] = symbolic.collect([(Key(ONE), _entry(e, component, indices))])
            elif isinstance(e, node.Terminal):
                self._known[key] = self._terminal(e, component)
            else:
                self._known[key] = self._operator(e, component, indices)
        return self._known[key]

    def _terminal(self, e: Any, component: _Component) -> Sum:
        if e in self._slots:
            return {Key(("mu", int(self._slots[e][component]))): 1.0}
        if isinstance(e, fem.Constant):
            return symbolic.number(e.value[component])
        if isinstance(e, node.Zero):
            return {}
        return symbolic.number(complex(e[component] if component else e))

    def _operator(self, e: Any, component: _Component, indices: _Indices) -> Sum:
        first, *others = e.ufl_operands
        if isinstance(e, node.Indexed):
            entry = (
                int(i) if isinstance(i, node.FixedIndex) else indices[i.count()] for i in others[0]
            )
            return self._visit(first, tuple(entry), indices)
        if isinstance(e, node.ComponentTensor):
            bound = {i.count(): k for i, k in zip(others[0], component, strict=True)}
            return self._visit(first, (), indices | bound)
        if isinstance(e, node.ListTensor):
            return self._visit(e.ufl_operands[component[0]], component[1:], indices)
        if isinstance(e, node.IndexSum):
            values = ({e.index().count(): k} for k in range(e.dimension()))
            return symbolic.add(self._visit(first, component, indices | k) for k in values)
        if isinstance(e, node.Variable):
            return self._visit(first, component, indices)
        if isinstance(e, node.Sum):
            return symbolic.add(self._visit(x, component, indices) for x in e.ufl_operands)
        if type(e) in _LINEAR:
            on_number, on_ufl = _LINEAR[type(e)]
            terms = self._visit(first, component, indices)
            return each(terms, lambda x: on_number(x) if isinstance(x, Number) else on_ufl(x))
        if isinstance(e, node.Conditional) and self._depends(e) & _FIELD:
            result = self._conditional(first, [self._visit(x, component, indices) for x in others])
        else:
            result = self._function(e, component, indices)
        return {Key(ONE, True): _entry(e, component, indices)} if result is None else result

    def _function(self, e: Any, component: _Component, indices: _Indices) -> Sum | None:
        """Split a nonlinear operator, or return None."""
        name = _NAMES.get(e._ufl_handler_name_, e._ufl_handler_name_)
        if name not in (*expression.OPERATORS, "product", "division"):
            return None
        operands = [
            self._visit(x, component if x.ufl_shape else (), indices) for x in e.ufl_operands
        ]
        if name == "product":
            return symbolic.product(*operands)
        if name == "division":
            inverse = self._power(operands[1], -1.0)
            if inverse is None:
                inverse = {Key(ONE, True): 1 / _entry(e.ufl_operands[1], (), indices)}
            return symbolic.product(operands[0], inverse)
        if name == "sqrt" and not is_uniform(operands[0]):
            return self._power(operands[0], 0.5)
        if name == "pow" and set(operands[1]) == {Key(ONE)}:
            exponent = operands[1][Key(ONE)]
            if isinstance(exponent, float):
                return self._power(operands[0], exponent)
        if all(map(is_uniform, operands)):
            return self._apply(name, *operands)
        if name == "abs" and len(operands[0]) == 1:
            return {Key(("abs", k.theta), k.varying): abs(x) for k, x in operands[0].items()}
        return None

    def _apply(self, name: str, *operands: Sum) -> Sum:
        return symbolic.apply(name, list(operands), self._samples, COMPLEX_BUILD)

    def _power(self, base: Sum, exponent: float) -> Sum | None:
        whole = exponent % 1 == 0
        if len(base) == 1:
            ((key, cofactor),) = base.items()
            if whole:
                theta = symbolic.whole_power(key.theta, exponent)
                power = 1 / cofactor if exponent == -1 else cofactor ** int(exponent)
                return {Key(theta, key.varying): power}
            if not is_uniform(base) and (expression.evaluate(key.theta, self._samples) >= 0).all():
                theta = ("pow", key.theta, expression.constant(exponent))
                return {Key(theta, key.varying): cofactor**exponent}
        if is_uniform(base):
            return self._apply("pow", base, symbolic.number(exponent))
        if whole and 0 < exponent <= _LARGEST_EXPANDED_POWER:
            return functools.reduce(symbolic.product, [base] * int(exponent))
        return None

    def _conditional(self, condition: Any, branches: list[Sum]) -> Sum | None:
        """Split when the condition reads the parameters alone, or none of them."""
        true, false = branches
        if self._depends(condition) == _FIELD:
            return {
                key: ufl.conditional(condition, true.get(key, 0.0), false.get(key, 0.0))
                for key in true | false
            }
        if self._depends(condition) & _FIELD:
            return None
        test = symbolic.as_expression(self._visit(condition, (), {}))
        return symbolic.collect(
            [(Key(("where", test, k.theta, ZERO), k.varying), x) for k, x in true.items()]
            + [(Key(("where", test, ZERO, k.theta), k.varying), x) for k, x in false.items()]
        )
