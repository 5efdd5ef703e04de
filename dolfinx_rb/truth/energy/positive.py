"""The positive parts of one field's own block.

A *square* is the part of an integrand that has derivatives of one order on both sides, such as
the stiffness, the mass, a Robin term or a penalty. It falls into *groups* of derivatives that no
coefficient connects. Each group C is turned, point by point, by the phase of its trace t:

    |C| = Re(conj(t) / |t| · (C + Cᵀ) / 2).

If C is a complex multiple c S of a real semi-definite S, that is |c| S.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_rb.truth import backend
from dolfinx_rb.truth.assembly.meshes import Meshes
from dolfinx_rb.truth.energy.integrands import EVERYWHERE, Derivative, Integrand

_TINY = 1e-300  # Makes the phase of 0 be 0.


def is_square(a: Derivative, b: Derivative) -> bool:
    """Tell whether the coefficient C_ab belongs to a square."""
    return (a.order, a.trace) == (b.order, b.trace)


def _groups(integrands: Sequence[Integrand]) -> dict[Derivative, frozenset[Derivative]]:
    """Return for each derivative those that the squares connect it with."""
    groups: dict[Derivative, frozenset[Derivative]] = {}
    for a, b in (pair for each in integrands for pair in each.coefficients if is_square(*pair)):
        joined = frozenset({a, b}).union(groups.get(a, ()), groups.get(b, ()))
        groups |= dict.fromkeys(joined, joined)
    return groups


def _symmetric(integrand: Integrand, a: Derivative, b: Derivative) -> Any:
    """Return (C_ab + C_ba) / 2."""
    c, mirrored = (integrand.coefficients.get(key, ufl.zero()) for key in ((a, b), (b, a)))
    return c if c == mirrored else (c + mirrored) / 2


def _square_entries(integrand: Integrand) -> list[tuple[Derivative, Derivative]]:
    pairs = [pair for pair in integrand.coefficients if is_square(*pair)]
    return sorted({*pairs, *((b, a) for a, b in pairs)})


class Squares:
    """The squares of one field's integrands."""

    def __init__(self, meshes: Meshes, integrands: Sequence[Integrand]) -> None:
        self._meshes, self._integrands = meshes, integrands
        self._groups = {
            kind: _groups([each for each in integrands if each.kind == kind])
            for kind in {each.kind for each in integrands}
        }
        self._indicators: dict[Any, fem.Function] = {}

    def parts(self) -> list[tuple[str, int]]:
        """Return the kinds of integral and the orders that have a square."""
        return sorted({(kind, d.order) for kind, groups in self._groups.items() for d in groups})

    def is_diagonal(self, part: tuple[str, int]) -> bool:
        """Tell whether a square has no C_ab with a ≠ b. Then |C| cannot be indefinite."""
        kind, order = part
        return all(len(group) == 1 for d, group in self._groups[kind].items() if d.order == order)

    def positive(self, part: tuple[str, int], *, diagonal: bool = False) -> list[Integrand]:
        """Return |C| for one square; or with ``diagonal``, the moduli of its diagonal alone."""
        kind, order = part
        result = []
        for each in (each for each in self._integrands if each.kind == kind):
            phases: dict[frozenset[Derivative], Any] = {}
            turned = {}
            for a, b in _square_entries(each):
                if a.order != order or (diagonal and a != b):
                    continue
                group = frozenset({a}) if diagonal else self._groups[kind][a]
                if group not in phases:
                    t = self._trace(each, sorted(group))
                    phases[group] = ufl.conj(t) * (1 / (backend.modulus(t) + _TINY))
                turned[a, b] = ufl.real(phases[group] * _symmetric(each, a, b))
            result.append(each.having(turned))
        return result

    def remainder(self, sign: float) -> list[Integrand]:
        """Return ± what the integrands hold beside the real symmetric parts of the squares."""
        result = []
        for each in self._integrands:
            rest = dict(each.coefficients)
            for a, b in _square_entries(each):
                rest[a, b] = rest.get((a, b), 0) - ufl.real(_symmetric(each, a, b))
            result.append(each.having({pair: sign * c for pair, c in rest.items()}))
        return result

    def _trace(self, own: Integrand, group: list[Derivative]) -> Any:
        """Return Σ C_aa over all integrals that cover a point of this one.

        So in k dx + (k₁ - k) dx(1), the second integral keeps its sign against the first.
        """
        total = ufl.zero()
        for other in self._integrands:
            t = sum((other.coefficients.get((a, a), 0) for a in group), ufl.zero())
            apart = (other.kind, other.domain) != (own.kind, own.domain)
            apart = apart or own.has_own_points or other.has_own_points
            if isinstance(t, ufl.classes.Zero) or (apart and other is not own):
                continue
            if other.where == own.where or (own.kind, other.where) == ("cell", EVERYWHERE):
                total += t
            elif (own.kind, own.where) == ("cell", EVERYWHERE):
                total += ufl.conditional(ufl.gt(ufl.real(self._indicator(other)), 0.5), t, 0.0)
        return total

    def _indicator(self, integrand: Integrand) -> fem.Function:
        """Return the function that is 1 on the cells of an integral, and 0 elsewhere."""
        tag, domain = integrand.where, integrand.domain
        if (tag, domain) not in self._indicators:
            tags = integrand.measure.subdomain_data()
            cells = tags.find(tag) if hasattr(tags, "find") else dict(tags or ()).get(tag, ())
            inside = fem.Function(fem.functionspace(self._meshes.of(domain), ("DG", 0)))
            inside.x.array[inside.function_space.dofmap.list[np.asarray(cells, int)]] = 1
            inside.x.scatter_forward()
            self._indicators[tag, domain] = inside
        return self._indicators[tag, domain]
