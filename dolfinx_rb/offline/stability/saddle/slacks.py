"""Prove that each material's part is semi-definite on all shapes, up to a small slack.

A strain energy vanishes on rotations, which change with the shape. So on a box its lower envelope
is slightly indefinite, as is the Hermitian part of a convective term.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import largest, total
from dolfinx_rb.offline.stability.boxes.box import Box
from dolfinx_rb.offline.stability.boxes.extent import Cut
from dolfinx_rb.offline.stability.boxes.work import Work
from dolfinx_rb.offline.stability.method import NotApplicableError
from dolfinx_rb.offline.stability.saddle.blocks import Blocks
from dolfinx_rb.offline.stability.saddle.cover import Cover, at_middle, cut
from dolfinx_rb.offline.stability.saddle.materials import Material, Materials, enclosures
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.algebra.operator import Operator, Origin, combine


def _is_plain(material: Material, ends: Array) -> bool:
    """Tell whether each piece is semi-definite, with the sign that its ψ has at all these ends."""
    return all(x.sign and (x.sign * ends[..., x.term] >= 0).all() for x in material.pieces)


class _Doubtful(NamedTuple):
    """A material whose slack is a multiple of S / φ_max, for a semi-definite S of about norm 1."""

    material: Material
    S: Operator
    most: float


class Slacks:
    """The slacks E_r = ε S_r / φ_max,r, with one ε for each side.

    S_r lives where the material does. So Σ φ_r E_r ⪯ ε max (φ_r / φ_max,r) Σ S_r, and the norm of
    that sum hardly grows with the number of regions.

    Args:
        most: About the largest value of each material.
    """

    def __init__(self, blocks: Blocks, materials: Materials, most: Array, work: Work) -> None:
        self._blocks, self._materials, self._work = blocks, materials, work
        self.doubtful = [
            _Doubtful(each, self._direction(each), phi or 1)
            for each, phi in zip(materials.members, most, strict=True)
            if not _is_plain(each, materials.ranges)
        ]
        self._sums, self._epsilons = [self._norm_of_sum(side) for side in (0, 1)], [0.0, 0.0]

    def _direction(self, material: Material) -> Operator:
        if any(x.skew for x in material.pieces):  # Convection's majorant is far too large.
            return self._blocks.X[material.side]
        X, sizes = self._blocks.operator.X, self._materials.largest
        S = self._blocks.sum([(sizes[x.term], x.majorant) for x in material.pieces])
        return combine([1 / largest(X.comm, S.diagonal() * X.scale**2)], [S])

    def _norm_of_sum(self, side: int) -> float:
        own = [(1.0, each.S) for each in self.doubtful if each.material.side == side]
        return self._blocks.norm(self._blocks.sum(own)) if own else 1.0

    def allow(self, side: int, loss: float) -> None:
        """Give a side's materials the slacks that cost this much at their largest values."""
        self._epsilons[side] = epsilon = loss / self._sums[side]
        for material, S, most in self.doubtful:
            if material.side == side:
                material.slack = [(epsilon / most, S)]

    def norms(self) -> Array:
        """Return e_r with ‖Σ φ_r E_r‖ ≤ max φ_r e_r on each side."""
        members, norms = self._materials.members, np.zeros(len(self._materials.members))
        for material, _, most in self.doubtful:
            if material.slack:
                side = material.side
                norms[members.index(material)] = self._epsilons[side] * self._sums[side] / most
        return norms

    def prove(self, cover: Cover) -> None:
        """Prove all materials, and take its slack from any that needs none on the whole box."""
        for material, *_ in self.doubtful:
            self._prove(material, cover)

    def _prove(self, material: Material, cover: Cover) -> None:
        X, terms = self._blocks.operator.X, [x.term for x in material.pieces]
        outside = material.round_off == 0  # There the material's rows are empty.
        support = np.flatnonzero(~outside | (material.slack[0][1].diagonal() > 0))
        cost = 0.1 + float(total(X.comm, len(support))) / X.dofs.free_size
        allowed, material.slack, passed = material.slack, [], set()

        def holds(ends: Array) -> bool:
            if (key := ends[:, terms].tobytes()) not in passed:
                self._work.done += cost
                H = self._blocks.sum(material.terms(ends, -1) + material.slack)
                H = H.shifted(material.round_off / 2 + (outside & (not material.slack)))
                if not inertia.definite(H.restricted(support, Origin(1, H.origin.dim))):
                    return False
                passed.add(key)
            return True

        def prove(box: Box) -> Array | Cut:
            vertices = enclosures(box)
            if _is_plain(material, vertices) or all(map(holds, vertices)):
                return np.ones(len(vertices))
            if not material.slack:
                material.slack = allowed
                return prove(box)
            if box.space.contains(box.middle) and not holds(at_middle(box)):
                raise NotApplicableError("a block on the diagonal is not semi-definite")
            return cut(box, [(0, material.pieces)])

        cover.partition(prove)
