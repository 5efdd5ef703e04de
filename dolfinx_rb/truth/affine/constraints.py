"""Turn the user's UFL conditions into the constraints of a parameter space."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes as node

from dolfinx_rb.online.checks.expressions import check_constraints
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine.splitting import Splitter
from dolfinx_rb.truth.assembly.parameters import Binding

# Each comparison as x ≤ y or x < y, and whether its sides swap for that.
_COMPARISONS = {
    node.LE: ("le", False),
    node.LT: ("lt", False),
    node.GE: ("le", True),
    node.GT: ("lt", True),
}
_NEGATED = {"le": "lt", "lt": "le", "and": "or", "or": "and"}


class _RealSplitter(Splitter):
    """Keeps roots and logarithms real in a complex build too. Off their domains they are NaN."""

    def _stays_within(self, expr: Expr, least: float, most: float) -> bool:
        return True


def constrained(binding: Binding, conditions: Any) -> Binding:
    """Cut the space of a binding by some UFL conditions, and return the binding."""
    if conditions is None:
        return binding
    if isinstance(conditions, node.Expr | str) or not isinstance(conditions, Iterable):
        conditions = [conditions]
    splitter, trees = _RealSplitter(binding), []
    for k, condition in enumerate(conditions):
        what = f"constraints[{k}]"
        _require_condition(condition, what)
        trees.append(_tree(condition, splitter, what, negated=False))
        if not expression.components(trees[-1]):
            raise ValueError(f"{what} depends on no parameter: {condition}")
    if trees:
        check_constraints("constraints", tuple(trees), binding.space.dim)
        binding.space = replace(binding.space, constraints=tuple(trees))
        binding.space.sample(1)  # This raises if they leave nothing of the box.
    return binding


def _require_condition(condition: Any, what: str) -> None:
    if not isinstance(condition, node.Condition):
        hint = " (== gives a bool, and leaves no volume)" * isinstance(condition, bool | np.bool_)
        raise TypeError(
            f"{what} must be a UFL condition of the parameters' constants, such as "
            f"f[0] + f[1] <= 0.9, not a {type(condition).__name__}{hint}"
        )
    for each in backend.traverse_unique_terminals(condition):
        if isinstance(each, node.GeometricQuantity | node.FormArgument):
            culprit = "position" if isinstance(each, node.GeometricQuantity) else "a function"
            raise ValueError(f"{what} may depend on parameters only, but it depends on {culprit}")
        if isinstance(each, node.Constant) and not isinstance(each, fem.Constant):
            raise TypeError(f"{what} has a ufl.Constant, with no value: use dolfinx.fem")


def _tree(condition: Any, splitter: Splitter, what: str, *, negated: bool) -> Expr:
    """Translate a condition or its opposite. By De Morgan's laws, no "not" is left."""
    operands = condition.ufl_operands
    if isinstance(condition, node.NotCondition):
        return _tree(operands[0], splitter, what, negated=not negated)
    if isinstance(condition, node.AndCondition | node.OrCondition):
        name = "and" if isinstance(condition, node.AndCondition) else "or"
        parts = (_tree(operand, splitter, what, negated=negated) for operand in operands)
        return (_NEGATED[name] if negated else name, *parts)
    if type(condition) not in _COMPARISONS:
        raise ValueError(
            f"{what} tests for equality, which holds on a set of no volume. Use <=, <, >= or >; or "
            "write one parameter in terms of the others"
        )
    if any(operand.ufl_shape or operand.ufl_free_indices for operand in operands):
        raise ValueError(f"{what} must compare scalars; give a constraint for each component")
    name, swapped = _COMPARISONS[type(condition)]
    sides = [splitter.formulas(operand, what)[0] for operand in operands]
    return (_NEGATED[name] if negated else name, *(sides[::-1] if swapped != negated else sides))
