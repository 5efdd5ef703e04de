"""The operator as an affine sum: all that a stability method sees of a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.truth.affine.terms import Term
from dolfinx_rb.truth.algebra.operator import UNIT_ROUND_OFF, Operator
from dolfinx_rb.truth.spectra.inner_product import InnerProduct
from dolfinx_rb.truth.spectra.proofs import Proofs


@dataclass(frozen=True, eq=False)
class AffineOperator:
    """A(μ) = Σ θ_q(μ) A_q on the free dofs.

    Attributes:
        matrices: The A_q.
        theta: Maps ``(n, p)`` points to the ``(n, Q)`` coefficients.
        terms: The terms of the form. Unless some are interpolated, there is one for each matrix.
        accuracy: The relative error of an assembled entry.
        inf_sup_constant: Gives that of the true operator at a point, to a relative tolerance.
        iterative: Whether the truth solver is iterative, a sign that eigenvalues are dear.
    """

    space: ParameterSpace
    matrices: list[Operator]
    theta: Callable[[Array], Array]
    terms: list[Term]
    accuracy: float
    proofs: Proofs
    inf_sup_constant: Callable[[Array, float], float]
    iterative: bool

    @property
    def X(self) -> InnerProduct:
        """The inner product."""
        return self.proofs.X

    @property
    def interpolated(self) -> bool:
        """Whether the sum only approximates the user's operator."""
        return any(term.value is None for term in self.terms)

    @property
    def hermitian(self) -> bool:
        """Whether every A_q is Hermitian."""
        return all(A.hermitian for A in self.matrices)

    @property
    def components(self) -> set[int]:
        """The parameter components that the operator depends on."""
        return {k for t in self.terms for k in (*t.components, *expression.components(t.theta))}

    def round_off_diagonals(self, scale: Array) -> Array:
        """Return for each term a diagonal d_q with |y^H E_q x|² ≤ (Σ d |x|²) (Σ d |y|²).

        E_q is the round-off of the term's assembly, and of its product with θ_q in a sum. Any
        positive ``scale`` of the dofs will do; one that balances the matrices is sharpest.
        """
        diagonals = [A.dominating_diagonal(scale) for A in self.matrices]
        return (2 * self.accuracy + 2 * UNIT_ROUND_OFF) * np.array(diagonals)

    @cached_property
    def crude_norms(self) -> Array:
        """For each term, a bound on its norm from X to its dual that takes no solve."""
        diagonals = [A.dominating_diagonal(self.X.scale) for A in self.matrices]
        return np.array([self.proofs.multiple_of_X(each) for each in diagonals])

    @property
    def round_off_norms(self) -> Array:
        """For each term, a bound on the norm of E_q from X to its dual."""
        return (2 * self.accuracy + 2 * UNIT_ROUND_OFF) * self.crude_norms
