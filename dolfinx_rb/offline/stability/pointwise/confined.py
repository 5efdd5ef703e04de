"""Factors on the complement of a null space, on one rank. See ``truth/algebra/border``."""

import numpy as np
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb.offline.stability.pointwise.factors import (
    Factors,
    Map,
    Matrix,
    regular_solver,
    times,
)
from dolfinx_rb.truth.algebra.border import Border
from dolfinx_rb.truth.algebra.complement import Complement


def _with_springs(A: Matrix, scale: Array, complement: Complement) -> tuple[Matrix, Array]:
    springs = complement.springs(abs(A) @ scale / scale)
    return (A + sparse.diags_array((springs**2).sum(axis=0))).tocsr(), springs


class _Confined:
    """Solves on the complement, given a solver for the matrix with springs. Vectors are columns."""

    def __init__(self, solve: Map, springs: Array, complement: Complement) -> None:
        self._solve, self._complement = solve, complement
        self.border = Border(complement, springs, self.solve_rows)

    def solve_rows(self, rows: Array) -> Array:
        return self._solve(rows.T).T

    def __call__(self, b: Array) -> Array:
        x = self.solve_rows(self._complement.compatible(b.T))
        return self._complement.project(self.border.complete(x)[0]).T


class ConfinedFactors:
    """As ``Factors``, but with the inverse and the negative eigenvalues on the complement."""

    def __init__(self, solve: Map, negatives: int) -> None:
        self.solve, self.negatives = solve, negatives

    @classmethod
    def of(cls, H: Matrix, scale: Array, complement: Complement) -> "ConfinedFactors | None":
        """Factorise a Hermitian matrix; return None if it is singular to working precision."""
        K, springs = _with_springs(H, scale, complement)
        if (factors := Factors.of(K)) is None:
            return None
        try:
            solve = _Confined(factors.solve, springs, complement)
        except np.linalg.LinAlgError:
            return None
        if not solve.border.reproduces(lambda x: times(K, x), solve.solve_rows, scale):
            return None
        return cls(solve, factors.negatives + solve.border.surplus())


def confined_solver(A: Matrix, scale: Array, complement: Complement) -> tuple[Map, Map] | None:
    """As ``regular_solver``, on the complement."""
    K, springs = _with_springs(A, scale, complement)
    if (solves := regular_solver(K, scale)) is None:
        return None
    try:
        return _Confined(solves[0], springs, complement), _Confined(solves[1], springs, complement)
    except np.linalg.LinAlgError:
        return None
