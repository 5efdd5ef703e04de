"""Prove A_i + Bᴴ G⁻¹ B ≻ t X at a vertex of a box, for G = A_j + s X, in a way that interpolates.

For any map Y, with y = Y w, the left side is at least

    F(w) = wᴴ A_i w + 2 Re yᴴ B w - yᴴ G y,

which is linear in the blocks. A box takes Y = Ḡ⁻¹ B̄ from its middle. That is dense, so the
inequality is put as the inertia of a sparse matrix.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.stability.boxes import work as costs
from dolfinx_rb.offline.stability.boxes.work import Work
from dolfinx_rb.offline.stability.saddle.blocks import Blocks
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import Operator, Origin, combine

type Test = Callable[[float], bool]

_LONGEST_STEP_DOWN = 100


class Vertex(NamedTuple):
    """A_i, [[0, Bᴴ], [B, 0]] and G, as matrices of all free dofs."""

    own: Operator
    coupling: Operator
    other: Operator


class Schur:
    """The tests of one side i. Each takes t, and factorises once."""

    def __init__(self, blocks: Blocks, side: int, work: Work) -> None:
        self._X, self._work, self._comm = blocks.X[side], work, blocks.X[side].comm
        self._other = other = blocks.sides.masks[1 - side]
        self._negatives = int(total(self._comm, other.sum()))
        self._complement = self._enlarged_complement = complement = blocks.operator.X.complement
        if complement:  # Each null vector lies in one side. The copy has those of the other.
            theirs = total(self._comm, np.count_nonzero(complement.basis[:, other], axis=1)) > 0
            self._negatives -= int(theirs.sum())
            basis, duals = (
                block_diag(x, x[theirs][:, other]) for x in (complement.basis, complement.duals)
            )
            self._enlarged_complement = replace(
                complement, basis=basis, duals=duals, reactions=duals
            )
        # On each rank, a second copy of the other side's unknowns follows all the first ones.
        masks = self._comm.allgather(other)
        is_copy = np.concatenate([np.arange(len(m) + m.sum()) >= len(m) for m in masks])
        size, self._origin = sum(map(len, masks)), Origin(1, self._X.origin.dim)
        identity = sparse.eye_array(len(is_copy), format="csr")
        self._to_first = identity[~is_copy]
        self._to_copy = sparse.eye_array(size, format="csr")[:, np.concatenate(masks)]
        self._to_copy = self._to_copy @ identity[is_copy]

    def definite(self, own: Operator) -> Test:
        """Test A_i ≻ t X, which is the inequality for Y = 0."""

        def holds(t: float) -> bool:
            self._work.done += costs.DEFINITENESS
            shifted = combine([1, -t], [own, self._X]).shifted(1.0 * self._other)
            return inertia.definite(shifted, self._complement)

        return holds

    def exact(self, vertex: Vertex) -> Test:
        """Test the Schur complement itself: [[A_i - t X, Bᴴ], [B, -G]] has G's negative count."""
        return self._counting(combine([1, 1, -1], vertex), self._X, self._complement, 1)

    def linearised(self, vertex: Vertex, middle: Vertex) -> Test:
        """Test F ≻ t X.

        A multiplier b for Ḡ y = B̄ w adds 2 Re bᴴ (Ḡ y - B̄ w), and as many negative eigenvalues as
        it has entries. In the unknowns w, a = y - b and b, no block on the diagonal is zero:

            [[A_i - t X, Bᴴ, (B - B̄)ᴴ], [B, -G, Ḡ - G], [B - B̄, Ḡ - G, 2 Ḡ - G]].
        """
        change = combine([1, -1, -1, 1], [*vertex[1:], *middle[1:]])
        last = combine([2, -1], [middle.other, vertex.other])
        nothing = combine([0], [last])
        K = self._enlarged(combine([1, 1, -1], vertex), change, last)
        return self._counting(
            K, self._enlarged(self._X, nothing, nothing), self._enlarged_complement, 2
        )

    def _enlarged(self, first: Operator, across: Operator, last: Operator) -> Operator:
        top = first.local_rows() @ self._to_first + across.local_rows() @ self._to_copy
        bottom = across.local_rows() @ self._to_first + last.local_rows() @ self._to_copy
        rows = sparse.vstack([top, bottom[self._other]], "csr")
        return Operator(self._comm, rows, self._origin)

    def _counting(self, K: Operator, X: Operator, complement: Complement | None, size: int) -> Test:
        def holds(t: float) -> bool:
            self._work.done += size * costs.DEFINITENESS
            shifted = combine([1, -t], [K, X])
            return inertia.negatives(shifted, shifted.balance(), complement) == self._negatives

        return holds


def highest_passing(holds: Test, guess: float, limits: tuple[float, float], ratio: float) -> float:
    """Search some limits for the highest value that passes a test, to within a ratio; or give 0."""
    (floor, ceiling), passed, failed, step = limits, 0.0, np.inf, ratio
    value = min(guess, ceiling)
    while True:
        passed, failed = (value, failed) if holds(value) else (passed, value)
        if passed >= ceiling or failed <= max(floor, 1.01 * ratio * passed):
            return passed
        if not passed:
            value = max(value / min(step, _LONGEST_STEP_DOWN), floor)
        else:
            value = min(value * step, ceiling) if failed == np.inf else (passed * failed) ** 0.5
        step = min(step**2, 1e20)
