"""The inf-sup constant, and proofs about operators that are not definite.

Each statement to prove holds X^-1, which is dense. So it is put as the inertia of a sparse block
matrix whose Schur complement it is.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.spectra.proofs import Proofs


def _entry(size: int, row: int, column: int, value: float) -> Array:
    """Return C for which the Hermitian part of A ⊗ C has the block value × A at one place."""
    small = np.zeros((size, size))
    small[row, column] = value * (1 if row == column else 2)
    return small


def _first(candidates: Array, holds: Callable[[float], bool]) -> float | None:
    return next((float(value) for value in candidates if holds(value)), None)


def norm(proofs: Proofs, A: Operator, estimate: float) -> float | None:
    """Bound the norm of A from X to its dual: it is below γ if [[γX, A^H], [A, γX]] ≻ 0."""

    def holds(gamma: float) -> bool:
        blocks = [(gamma * np.eye(2), proofs.X.matrix), (_entry(2, 1, 0, 1.0), A)]
        complement = proofs.X.complement
        return inertia.definite(inertia.block_matrix(blocks), complement and complement.repeated(2))

    found = _first(estimate * np.array([1.01, 1.5, 4, 30, 1e3, 1e6]), holds)
    return found and 1.001 * found


def smallest_singular_value(proofs: Proofs, A: Operator, estimate: float) -> float | None:
    """Bound the inf-sup constant from below.

    The eigenvalues of [[-X, A^H / β], [A / β, -X]] against X are -1 ± σ_k / β, so exactly half of
    them are negative if all singular values σ_k exceed β.
    """

    def holds(beta: float) -> bool:
        blocks = [(-np.eye(2), proofs.X.matrix), (_entry(2, 1, 0, 1 / beta), A)]
        return inertia.negative_blocks(blocks, proofs.X.scale, proofs.X.complement) == 1

    return _first(estimate * np.array([0.995, 0.9, 0.6, 0.25, 0.05, 1e-3]), holds)


def natural_quotient(
    proofs: Proofs, A: Operator, anchor: Operator, beta: float, candidates: Array
) -> float | None:
    """Return the first t for which Re (A w, Ā w)' ≥ t ‖Ā w‖'² is shown for all w, or None.

    With B = A - t Ā, the Schur complement of the lower right blocks in

        [[0, Ā^H, B^H], [Ā, 0, -X], [B, -X, 0]]

    is Ā^H X^-1 B + B^H X^-1 Ā. Those blocks have one block's worth of negative eigenvalues, so
    the complement is definite if the whole matrix has no more.

    Args:
        anchor: Ā.
        beta: About its inf-sup constant, which balances the blocks.
    """

    def holds(t: float) -> bool:
        weight = 1 / (beta * max(abs(t), candidates[0] - candidates[1]))
        blocks = [
            (_entry(3, 1, 0, 1 / beta) + _entry(3, 2, 0, -t * weight), anchor),
            (_entry(3, 2, 0, weight), A),
            (_entry(3, 2, 1, -1.0), proofs.X.matrix),
        ]
        return inertia.negative_blocks(blocks, proofs.X.scale, proofs.X.complement) == 1

    return _first(candidates, holds)


def constant(proofs: Proofs, A: Operator, rtol: float) -> float:
    """Return the inf-sup constant of a matrix; a value, not a bound."""
    # A coercive operator's lowest eigenvalues often cluster, which only shifts resolve.
    by_shifts = A.hermitian and proofs.may_factorise
    if by_shifts and (lowest := proofs.coercivity(A.hermitian_part(), rtol / 100)):
        return lowest.value
    solver = proofs.spectrum.solver(A)
    try:
        return proofs.spectrum.inf_sup(A, solver, rtol).value
    finally:
        solver.destroy()
