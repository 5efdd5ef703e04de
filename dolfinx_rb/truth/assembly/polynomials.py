"""Take an integrand apart by its powers of the solution u and of its conjugate.

The basis functions φ_j are real, so u = Σ c_j φ_j has the conjugate Σ conj(c_j) φ_j. A part that is
linear in u or in conj(u) is therefore a linear form, and a part with two such factors is a bilinear
one. Real and imaginary parts are (e + conj(e)) / 2 and (e - conj(e)) / 2i.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from ufl import classes as node

from dolfinx_rb.truth import backend
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD

# These are linear in their first operand, and the others are indices or labels.
_LINEAR = node.Indexed | node.IndexSum | node.ComponentTensor | node.Restricted | node.Variable
_AVERAGES = node.CellAvg | node.FacetAvg


class NotPolynomialError(Exception):
    """An expression is no polynomial of the solution. The message names the operation."""


class Factor(NamedTuple):
    """One factor u of a part.

    Attributes:
        conjugated: Whether it is conj(u).
        number: That of the argument that takes its place: 0 for the test function, 1 for the trial.
    """

    conjugated: bool
    number: int


def _zero_like(e: Any) -> Any:
    return node.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)


def _as_product(e: Any) -> Any:
    """Write x² as x x, and |x|² as x conj(x)."""
    base, exponent = e.ufl_operands
    if isinstance(e, node.Power) and isinstance(exponent, node.ScalarValue):
        power = exponent.value()
        if isinstance(base, node.Abs) and power == 2:
            return _as_product(node.Product(base, base))
        if power in (2, 3, 4):
            return node.Product(base, base ** (power - 1))
    if isinstance(e, node.Product) and isinstance(base, node.Abs) and base == exponent:
        (x,) = base.ufl_operands
        return node.Product(x, ufl.conj(x) if COMPLEX_BUILD else x)
    return e


class Powers:
    """Walks expressions in index notation.

    Args:
        arguments: For each function that stands for a field of u, its test and its trial function.
    """

    def __init__(self, arguments: Mapping[Any, tuple[Any, Any]]) -> None:
        self._arguments = arguments
        self._degrees: dict[Any, int] = {}
        self._parts: dict[Any, Any] = {}

    def degree(self, e: Any) -> int:
        """Return the degree in u and conj(u) together.

        Raises:
            NotPolynomialError: There is none.
        """
        if e not in self._degrees:
            self._degrees[e] = self._degree(e)
        return self._degrees[e]

    def _degree(self, e: Any) -> int:
        if isinstance(e, node.Terminal):
            return int(e in self._arguments)
        if isinstance(e, node.Power | node.Product):
            e = _as_product(e)
        degrees = [self.degree(operand) for operand in e.ufl_operands]
        if isinstance(e, node.Product):
            return sum(degrees)
        if isinstance(e, node.Division) and degrees[1]:
            raise NotPolynomialError("a denominator")
        sums = node.Sum | node.ListTensor | node.Conditional | node.Division | node.Grad
        parts = node.Conj | node.Real | node.Imag
        if any(degrees) and not isinstance(e, _LINEAR | _AVERAGES | sums | parts):
            name = "a condition" if isinstance(e, node.Condition) else backend.handler_name(e)
            raise NotPolynomialError("a power other than a square" if name == "power" else name)
        return max(degrees)

    def part(self, e: Any, factors: tuple[Factor, ...], conjugate: bool = False) -> Any:
        """Return the terms of e, or of conj(e), that have just these factors in this order."""
        key = (e, factors, conjugate)
        if key not in self._parts:
            if len(factors) > self.degree(e):
                self._parts[key] = _zero_like(e)
            elif not self.degree(e):
                self._parts[key] = ufl.conj(e) if conjugate else e
            else:
                self._parts[key] = self._part(e, factors, conjugate)
        return self._parts[key]

    def _part(self, e: Any, factors: tuple[Factor, ...], conjugate: bool) -> Any:
        if isinstance(e, node.Terminal | node.Grad):
            return self._leaf(e, factors, conjugate)
        if isinstance(e, node.Conj):
            return self.part(e.ufl_operands[0], factors, not conjugate)
        if isinstance(e, node.Real | node.Imag):  # These are their own conjugates.
            plain, conjugated = (self.part(e.ufl_operands[0], factors, x) for x in (False, True))
            if isinstance(e, node.Real):
                return 0.5 * (plain + conjugated)
            return -0.5j * plain + 0.5j * conjugated
        if isinstance(e, node.Power | node.Product):
            left, right = _as_product(e).ufl_operands
            products = (
                node.Product(
                    self.part(left, factors[:k], conjugate),
                    self.part(right, factors[k:], conjugate),
                )
                for k in range(len(factors) + 1)
            )
            return sum(products, _zero_like(e))
        return self._of_linear_operator(e, factors, conjugate)

    def _of_linear_operator(self, e: Any, factors: tuple[Factor, ...], conjugate: bool) -> Any:
        operands = list(e.ufl_operands)
        places = range(1 if isinstance(e, _LINEAR | node.Division) else len(operands))
        if isinstance(e, node.Conditional):
            places = range(1, 3)
        if isinstance(e, node.Division):
            operands[1] = self.part(operands[1], (), conjugate)
        for k in places:
            operands[k] = self.part(operands[k], factors, conjugate)
        if all(isinstance(operands[k], node.Zero) for k in places):
            return _zero_like(e)
        return operands[0] if isinstance(e, node.Variable) else backend.rebuilt(e, operands)

    def _leaf(self, e: Any, factors: tuple[Factor, ...], conjugate: bool) -> Any:
        """Return the part of a field of u, or of one of its gradients."""
        if len(factors) != 1 or factors[0].conjugated != conjugate:
            return _zero_like(e)
        number = factors[0].number
        leaf = ufl.replace(e, {field: pair[number] for field, pair in self._arguments.items()})
        # UFL wants the test function conjugated, which changes nothing for a real basis.
        return ufl.conj(leaf) if COMPLEX_BUILD and number == 0 else leaf
