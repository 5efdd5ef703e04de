"""The problem as affine sums on the free dofs, with its Dirichlet data lifted into the load."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.interpolation.interpolator import Interpolation
from dolfinx_rb.online.coefficients.expression import multiply
from dolfinx_rb.online.coefficients.table import Coefficients, Group, Interpolant
from dolfinx_rb.online.parameters.sampling import arcsine_points
from dolfinx_rb.online.reduced.system import Span, columns
from dolfinx_rb.truth.algebra.operator import UNIT_ROUND_OFF, Operator
from dolfinx_rb.truth.problem import Problem
from dolfinx_rb.truth.spectra.proofs import Proofs

_ARITHMETIC = 16 * float(np.finfo(float).eps)


class _Piece(NamedTuple):
    group: Group
    values: list[Any]
    error: float = 0.0
    round_off: float = 0.0


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ θ_q values[q], with θ the columns ``span`` of the coefficient table.

    Attributes:
        groups: The coefficients of those columns.
        error: Applied to abs(table), it estimates the interpolation error, and bounds the
            round-off of loads that come from liftings.
    """

    span: Span
    groups: list[Group]
    values: Any
    error: Array


class Expansion:
    """The terms of a problem.

    Attributes:
        a: Matrices of the free dofs.
        f: Free vectors.
        lifting: Full vectors, X-orthogonal to every free one.
        outputs: Full vectors.
        interpolated: The labels of the forms that needed MDEIM.
        inflation: For each form, a factor on its errors, raised where a snapshot showed larger
            ones. That of ``a`` serves ``L`` too.
        accuracy: The relative error of an assembled entry of the operator.
    """

    def __init__(
        self, problem: Problem, proofs: Proofs, interpolate: Callable[[int, int], Interpolation]
    ) -> None:
        self.problem, self.proofs, self.X, forms = problem, proofs, problem._X, problem._forms
        # What was seen includes the two roundings of the comparison itself.
        self.accuracy = max(UNIT_ROUND_OFF, problem._split.accuracy[0] - 2 * UNIT_ROUND_OFF)
        self.inflation = np.ones(len(forms.sources))
        self._interpolants: list[Interpolant] = []
        self.interpolated: list[str] = []
        a, f, *outputs = (self._pieces(k, interpolate) for k in range(len(forms.sources)))
        lifting = [_Piece((theta, None), [self._extend(g)]) for theta, g in problem._split.boundary]
        f = self._with_lifting(a, f, lifting)
        sums = [a, f, lifting, *outputs]
        # After the terms come the bare θ of each interpolated one, which weigh its error.
        pieces = [piece for each in sums for piece in each]
        groups = [piece.group for piece in pieces]
        groups += [(piece.group[0], None) for piece in pieces if piece.error]
        self.coefficients = Coefficients(forms.space.dim, tuple(groups), tuple(self._interpolants))
        width = self.coefficients.starts[-1]
        error_columns = iter(range(self.coefficients.starts[len(pieces)], width))
        affine, start = [], 0
        for each in sums:
            values: Any = [value for piece in each for value in piece.values]
            error = np.zeros(width)
            for piece in filter(lambda piece: piece.error, each):
                error[next(error_columns)] = piece.error
            round_offs = [piece.round_off for piece in each for _ in piece.values]
            error[start : start + len(values)] = round_offs
            if each is a:
                values = [Operator(forms.dofs.restrict(value.mat)) for value in values]
            else:
                values = np.array(values).reshape(len(values), forms.dofs.owned)
                values = values[:, forms.dofs.free] if each is f else values
            span = (start, start := start + len(values))
            affine.append(Affine(span, [piece.group for piece in each], values, error))
        self.a, self.f, self.lifting = affine[:3]
        self.outputs = dict(zip(forms.outputs, affine[3:], strict=True))
        if not self.a.values:
            raise ValueError("The form a is zero, so the problem is singular")
        self.hermitian = all(A.hermitian for A in self.a.values)
        vectors = (self.f.values, self.lifting.values)
        real = all(A.real for A in [*self.a.values, self.X.matrix])
        self.dtype = float if real and not any(map(np.iscomplexobj, vectors)) else complex
        if forms.conjugating and self.dtype is complex:
            raise ValueError(
                f"Output {forms.conjugating[0]!r} conjugates the complex solution, so it is not "
                "linear in it. Put the trial function first: inner(u, g), not inner(g, u)."
            )

    def _pieces(
        self, source: int, interpolate: Callable[[int, int], Interpolation]
    ) -> list[_Piece]:
        pieces, forms = [], self.problem._forms
        for position, term in enumerate(self.problem._split.terms[source]):
            if term.value is not None:
                pieces.append(_Piece((term.theta, None), [term.value]))
                continue
            result = interpolate(source, position)
            group = (term.theta, len(self._interpolants))
            pieces.append(_Piece(group, result.values, result.error))
            self._interpolants.append(result.coefficients)
            if forms.labels[source] not in self.interpolated:
                self.interpolated.append(forms.labels[source])
        return pieces

    def _extend(self, boundary: Array) -> Array:
        """Continue Dirichlet values into the domain with the least norm."""
        dofs = self.X.dofs
        return boundary - dofs.extend(self.X.riesz(self.X.full(boundary)[None, dofs.free])[0])

    def _with_lifting(
        self, a: list[_Piece], f: list[_Piece], lifting: list[_Piece]
    ) -> list[_Piece]:
        merged = {piece.group: piece for piece in f}
        for (theta, interpolant), matrices, *_ in a:
            for (weight, _), (g,), *_ in lifting:
                group, values = (multiply(theta, weight), interpolant), [-A(g) for A in matrices]
                # A g may be far smaller than the products in it, as for g = 293 K.
                products = [A.absolute()(np.abs(g))[self.X.dofs.free] for A in matrices[:1]]
                round_off = self.accuracy * float(self.proofs.dual_bounds(np.array(products)).sum())
                if group in merged:
                    values = [x + y for x, y in zip(values, merged[group].values, strict=True)]
                    round_off += merged[group].round_off
                merged[group] = _Piece(group, values, 0.0, round_off)
        return list(merged.values())

    def theta(self, mus: Array) -> Array:
        """Return the coefficients of the operator."""
        return columns(self.coefficients(mus), self.a.span)

    @cached_property
    def gains(self) -> Array:
        """The dual norm of each term of the operator, applied to a smooth unit vector."""
        w = self.X.lowest_mode / self.X.norms(self.X.lowest_mode)
        return self.X.dual_norms(np.array([A(w) for A in self.a.values]))

    @cached_property
    def round_off(self) -> float:
        """The relative allowance for round-off in the terms and in the Riesz solves.

        It is measured on a smooth vector, which magnifies errors in the entries most.
        """
        X, space = self.X, self.problem.parameter_space
        w = X.lowest_mode / X.norms(X.lowest_mode)
        seen = [float(X.norms(X.riesz(X.matrix(w)[None])[0] - w))] if X.solver.direct else []
        if "a" not in self.interpolated:
            images = np.array([A(w) for A in self.a.values])
            mus = arcsine_points(space.lower, space.upper, np.arange(3), stream=14)
            theta = self.theta(mus)
            defects = np.array([self.problem._forms.operator(mu)(w) for mu in mus]) - theta @ images
            sizes = np.maximum(np.abs(theta) @ self.gains, np.finfo(float).tiny)
            seen += list(X.dual_norms(defects) / sizes)
        return _ARITHMETIC + 3 * max(seen, default=0.0)

    def uncertainties(self, scale: Array) -> Array:
        """Return for each term a diagonal that dominates its round-off, at any scaling of the dofs.

        That covers its assembly, and its product with θ in a sum of terms.
        """
        diagonals = [A.dominating_diagonal(scale) for A in self.a.values]
        return (2 * self.accuracy + 2 * UNIT_ROUND_OFF) * np.array(diagonals)

    @cached_property
    def defects(self) -> Array:
        """For each term, a bound on the norm of its round-off, from X to its dual."""
        return np.array(
            [self.proofs.multiple_of_X(each) for each in self.uncertainties(self.X.scale)]
        )

    @cached_property
    def entry_errors(self) -> Array:
        """Rows e with ‖E_q v‖'² ≤ Σ e_i |v_i|², for the round-off E_q of each exact term.

        If the diagonal d dominates E, and diag(d) ⪯ c X, then ‖E v‖'² ≤ c Σ d_i |v_i|². A term
        that passes for Hermitian is projected as if it were, so its skew part counts too.
        """
        rows, scale = [], self.X.scale
        for A in [] if "a" in self.interpolated else self.a.values:
            diagonal = self.accuracy * A.dominating_diagonal(scale)
            diagonal += A.skew_part().dominating_diagonal(scale) if A.hermitian else 0
            rows.append(self.proofs.least_multiple_of_X(diagonal) * diagonal)
        return np.reshape(rows, (len(rows), len(scale)))

    def operator_noise(self, gains: Array, entry_errors: Array) -> Array:
        """Return the round-off allowance of each term.

        Args:
            gains: Its largest gain on the basis.
            entry_errors: The sum of ``entry_errors @ |v|²`` over the basis.
        """
        measured = self.round_off * self.gains
        worst = np.sqrt(entry_errors) if len(entry_errors) else 0.0
        return np.maximum(measured, worst) + _ARITHMETIC * gains
