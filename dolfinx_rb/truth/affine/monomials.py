"""Multiply an integrand out, so that equal parts of different terms can be found."""

import functools
import operator
from typing import Any

import ufl
from ufl import classes as node

from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine import verbatim
from dolfinx_rb.truth.affine.splitting import scalar_entry
from dolfinx_rb.truth.affine.verbatim import Component, Indices

type Monomial = tuple[int, ...]  # The numbers of its factors, in order.
type Expansion = dict[Monomial, complex]


def _collected(pairs: Any) -> Expansion:
    result: Expansion = {}
    for monomial, number in pairs:
        result[monomial] = result.get(monomial, 0) + number
    return {monomial: number for monomial, number in result.items() if number}


def _is_data(e: Any) -> bool:
    """Tell whether a sum is one of data, which may lose its digits if it is taken apart."""
    data = backend.extract_type(e, (node.SpatialCoordinate, node.Coefficient))
    return bool(data) and not backend.extract_arguments(e)


class Monomials:
    """Expands scalar expressions, and numbers their factors as it meets them."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}
        self._factors: list[Any] = []
        self._known: dict[Any, Expansion] = {}

    def expand(self, value: Any) -> Expansion:
        """Return an expression in index notation as Σ number × monomial."""
        return self._visit(ufl.as_ufl(value), (), {})

    def expression(self, monomial: Monomial) -> Any:
        """Return a monomial in UFL."""
        return functools.reduce(operator.mul, (self._factors[k] for k in monomial), 1)

    def _number(self, factor: Any) -> int:
        if factor not in self._numbers:
            self._numbers[factor] = len(self._factors)
            self._factors.append(factor)
        return self._numbers[factor]

    def _conjugate(self, monomial: Monomial) -> Monomial:
        return tuple(sorted(self._number(ufl.conj(self._factors[k])) for k in monomial))

    def _visit(self, *entry: Any) -> Expansion:
        e, component, indices = verbatim.resolve(*entry)
        key = (e, component, tuple(indices[count] for count in e.ufl_free_indices))
        if key not in self._known:
            self._known[key] = self._expand(e, component, indices)
        return self._known[key]

    def _expand(self, e: Any, component: Component, indices: Indices) -> Expansion:
        if isinstance(e, node.Zero):
            return {}
        if isinstance(e, node.ConstantValue):
            return _collected([((), complex(e[component] if component else e))])
        is_sum = isinstance(e, node.Sum | node.IndexSum) and not _is_data(e)
        if not (is_sum or isinstance(e, node.Product | node.Conj | node.Division)):
            return {(self._number(scalar_entry(e, component, indices)),): 1}
        entries = list(verbatim.operands(e, component, indices))
        if isinstance(e, node.Division):
            entries[1] = (1 / scalar_entry(*entries[1]), (), {})
            if isinstance(e.ufl_operands[0], node.ScalarValue):
                inverse = self._number(entries[1][0])
                return {(inverse,): complex(e.ufl_operands[0])}
        parts = [self._visit(*entry) for entry in entries]
        if is_sum:
            return _collected(pair for part in parts for pair in part.items())
        if isinstance(e, node.Conj):
            return {self._conjugate(m): c.conjugate() for m, c in parts[0].items()}
        left, right = parts
        return _collected(
            (tuple(sorted(m + n)), x * y) for m, x in left.items() for n, y in right.items()
        )
