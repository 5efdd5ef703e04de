"""An integral as a sum over its quadrature points, with the parameters left as symbols."""

from dataclasses import dataclass

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients.expression import Expr


class NotPointwiseError(Exception):
    """A form cannot be written as formulas at its quadrature points. The message says why."""


@dataclass(frozen=True, eq=False)
class Integral:
    """Σ_k w_k Σ_j c_j(μ, y_k) (D v)(x_k)ᵀ B_j (D u)(x_k), on the undeformed mesh.

    D lists the values and derivatives of a function that occur, and y_k the numbers that the real
    coefficients c_j read at the point x_k: its position, the user's functions, the slopes of the
    mesh's motion. A linear form has no u. Arrays hold this rank's cells or facets, maybe none;
    the formulas and patterns are the same on all ranks.

    Attributes:
        formulas: The c_j. With p parameters, ``("mu", p + i)`` stands for component i of y.
        patterns: The constant B_j, real or complex: ``(J, d, d)``, or ``(J, d)`` for a linear form.
        weights: ``(entities, points)``, the w_k.
        data: ``(entities, points, m)``, the y_k.
        basis: ``(entities, points, d, width)``, D of the entity's real basis functions.
        dofs: ``(entities, width)``, their local dofs, ghosts included.
    """

    formulas: list[Expr]
    patterns: Array
    weights: Array
    data: Array
    basis: Array
    dofs: Array

    def variables(self, mu: Array) -> Array:
        """Return the rows (μ, y_k) that the formulas are evaluated at, one for each point."""
        data = self.data.reshape(self.weights.size, self.data.shape[-1])
        return np.hstack([np.broadcast_to(mu, (len(data), len(mu))), data])

    def tensors(self, coefficients: Array, patterns: Array | None = None) -> Array:
        """Return the element matrices or vectors for ``(J, entities × points)`` values of the c_j.

        Args:
            patterns: Take the place of the B_j.
        """
        patterns = self.patterns if patterns is None else patterns
        weighted = coefficients.reshape(len(patterns), *self.weights.shape) * self.weights
        at_points = np.tensordot(weighted, patterns, (0, 0))
        if patterns.ndim == 2:
            return np.einsum("ekd,ekdi->ei", at_points, self.basis)
        entities, points, d, width = self.basis.shape
        stacked = (entities, points * d, width)
        return self.basis.reshape(stacked).mT @ (at_points @ self.basis).reshape(stacked)
