"""The operator's terms, taken apart into the blocks of [[A_0, Bᴴ], [B, -A_1]]."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, largest, total
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.stability.anchor import term_norms
from dolfinx_rb.offline.stability.saddle.sides import Sides, part
from dolfinx_rb.truth.algebra.operator import UNIT_ROUND_OFF, Operator, combine
from dolfinx_rb.truth.algebra.sums import Sums
from dolfinx_rb.truth.spectra import elementwise
from dolfinx_rb.truth.spectra.elementwise import Majorant

type Terms = list[tuple[float, Operator]]  # Σ weight × matrix

_ARITHMETIC = 64 * UNIT_ROUND_OFF  # The proof's own sums and eliminations, beside a row's size.
_OUT_OF_SIGHT = 1e80  # A weight that hides the other side's dofs from a majorant.


def _norm(operator: AffineOperator, A: Operator) -> float:
    return float(term_norms(replace(operator, matrices=[A]))[0])


def _share(operator: AffineOperator, q: int) -> float:
    """Return the relative error of a term's entries."""
    return float(operator.round_off_norms[q] / operator.crude_norms[q]) + _ARITHMETIC


class Piece:
    """A term's part in A_0 or in A_1.

    Attributes:
        term: The term's number.
        side: 0 or 1.
        matrix: The Hermitian part H.
        sizes: A diagonal that dominates the part.
        sign: 1 or -1 if ±H is semi-definite up to round-off, and else 0.
        skew: Bounds the norm of the skew part, unless that is round-off.
        round_off: A diagonal that dominates all round-off, and makes ±H semi-definite.
    """

    def __init__(
        self, operator: AffineOperator, sides: Sides, term: int, side: int, block: Operator
    ) -> None:
        self._operator, self._sides, self.term, self.side = operator, sides, term, side
        self.matrix, self.sizes = block.hermitian_part(), block.row_sizes
        self.round_off, self.skew = _share(operator, term) * self.sizes, 0.0
        if block.hermitian:
            self.round_off += block.skew_part().dominating_diagonal(block.balance())
        else:
            self.skew = _norm(operator, block.skew_part())
        self.sign = -1 if total(block.comm, self.matrix.diagonal() @ operator.X.scale**2) < 0 else 1
        signed = combine([self.sign], [self.matrix])
        if (slack := operator.proofs.semidefinite(signed, self.sizes, None)) is None:
            self.sign = 0
        else:
            self.round_off += 2 * slack

    @cached_property
    def majorant(self) -> Operator:
        """P with -P ⪯ H ⪯ P: from the element matrices' absolute values, or a multiple of X."""
        operator, X, mask = self._operator, self._operator.X, self._sides.masks[self.side]
        if self.sign:
            return combine([self.sign], [self.matrix]).shifted(self.round_off)
        z = self._sides.factors[self.sizes > 0]
        low, high = 2 - largest(X.comm, 2 - z), largest(X.comm, 2 + z) - 2
        if self._sides.exchanged or not np.isclose(low, high, rtol=1e-14, atol=0):
            return part(X.matrix, _norm(operator, self.matrix) * mask, mask)
        weights = X.full.diagonal() * np.where(X.dofs.extend(mask), 1, _OUT_OF_SIGHT)
        majorant = Majorant.of(X.dofs, high, operator.terms[self.term].form, weights)
        return part(elementwise.assembled(X.dofs, majorant), mask, mask).shifted(self.round_off)


class Coupling:
    """A term's part in B.

    Attributes:
        term: The term's number.
        matrix: [[0, Bᴴ], [B, 0]].
        sizes: A diagonal that dominates it.
        round_off: Bounds the norm of all by which the term's two couplings differ from it.
    """

    def __init__(self, operator: AffineOperator, term: int, both: Operator) -> None:
        self._operator, self.term, self.matrix = operator, term, both.hermitian_part()
        self.sizes = both.dominating_diagonal(operator.X.scale)
        mismatch = both.skew_part().dominating_diagonal(operator.X.scale)
        self.round_off = operator.proofs.multiple_of_X(
            mismatch + _share(operator, term) * self.sizes
        )

    @cached_property
    def norm(self) -> float:
        """Bounds the norm of B."""
        return _norm(self._operator, self.matrix)


class Blocks:
    """The parts of all terms that are not zero.

    Attributes:
        X: The inner product of each side, as a matrix of all free dofs. It is enlarged by its own
            round-off.
    """

    def __init__(self, operator: AffineOperator, sides: Sides) -> None:
        self.operator, self.sides, X = operator, sides, operator.X.matrix
        (first, second), z = sides.masks, sides.factors
        self.X = [part(X.shifted(8 * UNIT_ROUND_OFF * X.row_sizes), m, m) for m in sides.masks]
        self._sums: dict[tuple[Operator, ...], Sums] = {}
        self.pieces: list[Piece] = []
        self.couplings: list[Coupling] = []
        for q, A in enumerate(operator.matrices):
            for side, mask in enumerate(sides.masks):
                block = part(A, (1 - 2 * side) * z * mask, mask)
                if anywhere(A.comm, len(block.entries)):
                    self.pieces.append(Piece(operator, sides, q, side, block))
            both = combine([1, 1], [part(A, z * first, second), part(A, z * second, first)])
            if anywhere(A.comm, len(both.entries)):
                self.couplings.append(Coupling(operator, q, both))

    def sum(self, terms: Terms) -> Operator:
        """Return Σ w A. The places of the entries are kept, for later sums of the same matrices."""
        weights, matrices = zip(*terms, strict=True)
        if matrices not in self._sums:
            self._sums[matrices] = Sums(matrices)
        return self._sums[matrices](np.array(weights))

    def norm(self, A: Operator) -> float:
        """Bound the norm of a matrix, from X to its dual."""
        return _norm(self.operator, A)

    def skew_norms(self) -> Array:
        """Return for each side and term a bound on the norm of the skew part."""
        norms = np.zeros((2, len(self.operator.matrices)))
        for piece in self.pieces:
            norms[piece.side, piece.term] = piece.skew
        return norms
