"""The problem as affine sums on the free dofs, with its Dirichlet data lifted into the load."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.affine.round_off import RoundOff
from dolfinx_rb.offline.interpolation.interpolator import Interpolation
from dolfinx_rb.online.coefficients.expression import multiply
from dolfinx_rb.online.coefficients.table import Coefficients, Group, Interpolant
from dolfinx_rb.online.reduced.system import Span, columns
from dolfinx_rb.truth.affine.terms import Term
from dolfinx_rb.truth.algebra.operator import UNIT_ROUND_OFF
from dolfinx_rb.truth.algebra.sums import Family
from dolfinx_rb.truth.assembly.forms import FIRST_OUTPUT, OPERATOR
from dolfinx_rb.truth.discretisation import Discretisation
from dolfinx_rb.truth.spectra.proofs import Proofs


class _Summand(NamedTuple):
    """An exact term, with one value; or an interpolated one, with a value for each mode."""

    group: Group
    values: list[Any]
    interpolation_error: float = 0.0
    round_off: float = 0.0
    tested_error: float = 0.0
    on_lifting: Callable[[Array], float] | None = None


@dataclass(frozen=True, eq=False)
class AffineSum:
    """Σ θ_q values[q], with θ the columns ``span`` of the coefficient table.

    Attributes:
        groups: The coefficients of those columns.
        error: Applied to abs(table), it estimates the interpolation error, and bounds the
            round-off of loads that come from liftings.
        tested_error: The same when tested with the goal's dual solutions, of unit norm.
    """

    span: Span
    groups: list[Group]
    values: Any
    error: Array
    tested_error: Array


def _tabulate(
    sums: list[list[_Summand]], dim: int, interpolants: list[Interpolant]
) -> tuple[Coefficients, list[AffineSum]]:
    """Give every coefficient of some sums its column in one table."""
    summands = [summand for each in sums for summand in each]
    groups = [summand.group for summand in summands]
    # After the terms come the bare θ of each interpolated one, which weigh its error.
    groups += [(summand.group[0], None) for summand in summands if summand.interpolation_error]
    table = Coefficients(dim, tuple(groups), tuple(interpolants))
    width = table.starts[-1]
    error_columns = iter(range(table.starts[len(summands)], width))
    tabulated, start = [], 0
    for each in sums:
        values, error = [value for summand in each for value in summand.values], np.zeros(width)
        stop = start + len(values)
        error[start:stop] = [summand.round_off for summand in each for _ in summand.values]
        tested = error.copy()
        for summand in each:
            if summand.interpolation_error:
                column = next(error_columns)
                error[column], tested[column] = summand.interpolation_error, summand.tested_error
        tabulated.append(AffineSum((start, stop), [s.group for s in each], values, error, tested))
        start = stop
    return table, tabulated


class Expansion:
    """With u = u_0 + Σ θ_k g_k, the free part solves a(u_0, v) = L(v) - Σ θ_k a(g_k, v).

    Args:
        interpolate: Maps the position of a form, and that of a term in it, to its interpolation.
        self_dual: The outputs that ``symmetry.self_dual_outputs`` has found.

    Attributes:
        coefficients: The table of all θ.
        a: Matrices of the free dofs.
        family: The same, to be applied together.
        f: Free vectors: the right-hand side above.
        lifting: The full vectors g_k, X-orthogonal to every free one.
        outputs: Full vectors.
        offset_errors: For each output, its terms' proven interpolation errors at the liftings.
        operator: ``a`` as a stability method needs it.
        accuracy: For each form, the relative error of its assembled entries.
        interpolated: The labels of the forms that needed MDEIM.
        inflation: For each form, a factor on its errors, raised where a snapshot showed larger
            ones. That of ``a`` serves ``L`` too.
        dtype: The type of the solutions.
    """

    def __init__(
        self,
        truth: Discretisation,
        proofs: Proofs,
        interpolate: Callable[[int, int], Interpolation],
        self_dual: list[str],
    ) -> None:
        forms, split, dofs = truth.forms, truth.split, truth.dofs
        self.proofs, self.X, self._interpolate = proofs, proofs.X, interpolate
        self.accuracy, self.inflation = split.accuracy, np.ones(len(forms.sources))
        self.interpolated = split.interpolated
        # What was seen includes the two roundings of the comparison itself.
        self._entry_accuracy = max(UNIT_ROUND_OFF, self.accuracy[OPERATOR] - 2 * UNIT_ROUND_OFF)
        self._interpolants: list[Interpolant] = []
        a, f, *outputs = (self._summands(k, terms) for k, terms in enumerate(split.terms))
        lifting = [_Summand((theta, None), [self._extend(g)]) for theta, g in split.boundary]
        sums = [a, self._with_lifting(a, f, lifting), lifting, *outputs]
        self.coefficients, (full, *others) = _tabulate(sums, truth.space.dim, self._interpolants)
        if not full.values:
            raise ValueError("The form a is zero, so the problem is singular")
        self.a = replace(full, values=[dofs.restrict(A) for A in full.values])
        self.family, self.self_dual = Family(self.a.values), self_dual
        load, self.lifting, *functionals = (
            replace(each, values=np.reshape(each.values, (len(each.values), dofs.owned)))
            for each in others
        )
        self.f = replace(load, values=load.values[:, dofs.free])
        self.outputs = dict(zip(forms.outputs, functionals, strict=True))
        self.offset_errors = dict(zip(forms.outputs, map(self._on_liftings, outputs), strict=True))
        table, span = self.coefficients, self.a.span
        self.operator = AffineOperator(
            space=truth.space,
            matrices=self.a.values,
            theta=lambda mus: columns(table(mus), span),
            terms=split.terms[OPERATOR],
            accuracy=self._entry_accuracy,
            distortion=split.distortion,
            proofs=proofs,
            inf_sup_constant=truth.inf_sup_constant,
            iterative=truth.iterative is not None,
        )
        proven = not self.operator.interpolated or any(summand.on_lifting for summand in a)
        self.round_off = RoundOff(
            self.operator, forms.operator, symmetric=bool(self_dual), proven=proven
        )
        real = all(A.real for A in [*self.a.values, self.X.matrix])
        real &= not any(map(np.iscomplexobj, (self.f.values, self.lifting.values)))
        self.dtype = float if real else complex
        if forms.conjugating and not real:
            raise ValueError(
                f"Output {forms.conjugating[0]!r} conjugates the complex solution, so it is not "
                "linear in it. Put the trial function first: inner(u, g), not inner(g, u)."
            )

    def position_of_output(self, name: str) -> int:
        """Return the position of an output among the forms."""
        return FIRST_OUTPUT + list(self.outputs).index(name)

    def floor_shares(self) -> Array | None:
        """Return ``Output.floor_shares`` for the goal's output."""
        errors = self.a.error + self.f.error
        tested = self.a.tested_error + self.f.tested_error
        smaller = tested < errors
        return (
            np.where(smaller, tested / np.where(smaller, errors, 1), 1) if smaller.any() else None
        )

    def _summands(self, source: int, terms: list[Term]) -> list[_Summand]:
        summands = []
        for position, term in enumerate(terms):
            if term.value is not None:
                summands.append(_Summand((term.theta, None), [term.value]))
                continue
            found = self._interpolate(source, position)
            group = (term.theta, len(self._interpolants))
            errors = found.error, 0.0, found.tested_error, found.on_lifting
            summands.append(_Summand(group, found.values, *errors))
            self._interpolants.append(found.coefficients)
        return summands

    def _on_liftings(self, summands: list[_Summand]) -> Array:
        """Return a row for each value. An error goes with its term's first, whose factor is 1."""
        liftings = self.lifting.values
        errors = np.zeros((sum(len(each.values) for each in summands), len(liftings)))
        starts = np.cumsum([0, *(len(each.values) for each in summands)])
        for start, summand in zip(starts, summands, strict=False):
            if summand.on_lifting:
                errors[start] = [summand.on_lifting(g) for g in liftings]
        return errors

    def _extend(self, boundary: Array) -> Array:
        """Continue Dirichlet values into the domain with the least norm: g - X_ff^-1 (X g)_f."""
        dofs = self.X.dofs
        return boundary - dofs.extend(self.X.riesz(self.X.full(boundary)[None, dofs.free])[0])

    def _with_lifting(
        self, a: list[_Summand], f: list[_Summand], lifting: list[_Summand]
    ) -> list[_Summand]:
        """Return the terms of L - Σ θ_q θ_k A_q g_k, with equal coefficients merged."""
        merged = {summand.group: summand for summand in f}
        for (theta, interpolant), matrices, *_, on_lifting in a:
            for (weight, _), (g,), *_ in lifting:
                group, values = (multiply(theta, weight), interpolant), [-A(g) for A in matrices]
                # A g may be far smaller than the products in it, as for g = 293 K.
                products = [A.absolute()(np.abs(g))[self.X.dofs.free] for A in matrices[:1]]
                size = sum(float(self.proofs.dual_bounds(each)) for each in products)
                round_off = self._entry_accuracy * size
                error = on_lifting(g) if on_lifting else 0.0
                if group in merged:
                    error += merged[group].interpolation_error
                    values = [x + y for x, y in zip(values, merged[group].values, strict=True)]
                    round_off += merged[group].round_off
                merged[group] = _Summand(group, values, error, round_off, error)
        return list(merged.values())
