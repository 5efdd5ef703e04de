"""MDEIM on distributed data: snapshots of one term, their POD, and the choice of entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.checks import require_integer, require_positive
from dolfinx_rb._support.collective import anywhere, largest
from dolfinx_rb.online.parameters.space import describe
from dolfinx_rb.truth.affine.terms import Term
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.algebra.orthonormal import Orthonormal, padded
from dolfinx_rb.truth.assembly import forms
from dolfinx_rb.truth.assembly.parametrised import Discretisation

NUMERICAL_RANK = 1e-13
_FIELD_STEP = 256.0  # Fields of about one size are not scaled against each other.


@dataclass(frozen=True, eq=False)
class MDEIM:
    """Settings for the terms that do not separate into θ(μ) times a fixed form.

    Args:
        tol: The relative Frobenius error of each such term at unseen points, with the fields of
            a mixed space scaled to one size in the inner product. By default it is chosen so
            that the interpolation takes about a tenth of ``train``'s tolerance.
        max_terms: A limit on the modes of each term.
        samples: The number of snapshots of each term, or their ``(n, p)`` points. By default, they
            are added until new ones hold nothing new.
        sketch: Whether the residual's norm is estimated by a random sketch. By default it is
            when the operator is interpolated and has more than 24 terms.
    """

    tol: float | None = None
    max_terms: int | None = None
    samples: Any = None
    sketch: bool | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_positive("The MDEIM tol", self.tol, below=1)
        if self.max_terms is not None:
            object.__setattr__(self, "max_terms", require_integer("max_terms", self.max_terms))
        if self.samples is not None and not np.ndim(self.samples):
            object.__setattr__(self, "samples", require_integer("samples", self.samples))


def field_weights(fe: Discretisation, scale: Array) -> Array:
    """Return for each owned dof a power of two ≥ 1, the same in a field, that evens out fields.

    Args:
        scale: Scales the inner product of the free dofs to a unit diagonal.
    """
    fields = np.array(fe.dofs.fields, bool)
    sizes = np.array([largest(fe.comm, 1 / scale[field[fe.dofs.free]]) for field in fields])
    ratios = sizes.max() / np.where(sizes > 0, sizes, sizes.max())
    return _FIELD_STEP ** np.round(np.log(ratios) / np.log(_FIELD_STEP)) @ fields


class Entries:
    """This rank's entries of a term, as one real vector: real parts, then any imaginary ones.

    The dofs have the portable orientation.

    Args:
        is_complex: Whether imaginary parts are kept.
        weights: For each owned dof, a factor on its row and on its column.

    Attributes:
        lost_imaginary_parts: Whether some were met although they are not kept.
        weights: The factor on each entry.
        mixture: A combination of all the entries that were returned, each scaled to about unit
            norm. Barring coincidence, it is Hermitian only if all of them are.
    """

    def __init__(
        self, fe: Discretisation, term: Term, *, is_complex: bool, weights: Array | None = None
    ) -> None:
        self._fe, self._form, self._orientation = fe, term.form, fe.dofs.orientation
        self.complex, self.lost_imaginary_parts = is_complex, False
        self._matrix = forms.matrix(term.form) if term.form.rank == 2 else None
        if self._matrix is None:
            self._rows = self._columns = np.arange(fe.dofs.owned)
        else:
            self._pattern = self._portable(self._matrix)
            self._pointers, self._columns, _ = self._pattern.getValuesCSR()
            self._rows = np.repeat(np.arange(fe.dofs.owned), np.diff(self._pointers))
        self.length = len(self._rows) * (1 + self.complex)
        weights = np.ones(fe.dofs.owned) if weights is None else weights
        factors = weights[self._rows]
        if self._matrix is not None:
            factors = factors * np.concatenate(fe.comm.allgather(weights))[self._columns]
        self.weights = np.tile(factors, 1 + self.complex)
        self.mixture, self._random = np.zeros(self.length), np.random.default_rng(0)

    def _portable(self, matrix: Any) -> Any:
        return self._orientation.portable(Operator(matrix)).mat if self._orientation else matrix

    def _assemble(self, mu: Array) -> Array:
        with self._fe.at(mu):
            if self._matrix is None:
                values = forms.vector(self._form)
                values = self._orientation.portable(values) if self._orientation else values
            else:
                values = self._portable(forms.matrix(self._form, self._matrix)).getValuesCSR()[2]
        if anywhere(self._fe.comm, not np.isfinite(values).all()):
            raise ValueError(
                f"A form has NaN or infinite entries at {describe(self._fe.space, mu)}"
            )
        return values

    def __call__(self, mus: Array) -> Array:
        """Assemble the term at each point."""
        values = np.array([self._assemble(mu) for mu in mus])
        self.lost_imaginary_parts |= not self.complex and anywhere(self._fe.comm, values.imag.any())
        rows = np.hstack([values.real, values.imag]) if self.complex else values.real.copy()
        rows *= self.weights
        norms = self._fe.dofs.norms(rows)
        shares = self._random.uniform(1, 2, len(rows)) / np.where(norms > 0, norms, 1)
        self.mixture += shares @ rows
        return rows

    def value(self, entries: Array) -> Any:
        """Return the full matrix or vector with these entries."""
        count, entries = len(self._rows), entries / self.weights
        values = entries[:count] + 1j * entries[count:] if self.complex else entries
        value: Any = values
        if self._matrix is not None:
            matrix = self._pattern.duplicate()
            matrix.setValuesCSR(self._pointers, self._columns, values.astype(self._form.dtype))
            matrix.assemble()
            value = Operator(matrix)
        return self._orientation.native(value) if self._orientation else value

    @cached_property
    def labels(self) -> Array:
        """An integer for each entry, the same on any partition."""
        dofs = self._fe.dofs
        labels = dofs.ranking[self._rows + dofs.start] * dofs.size
        if self._matrix is not None:
            labels += dofs.ranking[self._columns]
        return np.concatenate([2 * labels + part for part in range(1 + self.complex)])

    def describe(self, labels: Array) -> Array:
        """Return the row, the column and the part of each label."""
        return np.column_stack([*np.divmod(labels // 2, self._fe.dofs.size), labels % 2])


class Snapshots:
    """An orthonormal basis of the snapshots seen so far, which are not kept themselves."""

    def __init__(self, fe: Discretisation, length: int) -> None:
        self._span = Orthonormal(fe.comm, length, float)
        self._coordinates = np.zeros((0, 0))

    def add(self, snapshots: Array, floor: float) -> Array:
        """Add snapshots, and return the size of each new direction above ``floor``."""
        before = self._span.size
        new, _ = self._span.extend(snapshots, np.full(len(snapshots), floor))
        self._coordinates = np.vstack([padded(self._coordinates, self._span.size), new])
        return np.abs(new[:, before:]).max(axis=0)

    def modes(self) -> Array:
        """Return the POD modes, up to the numerical rank."""
        if not self._span.size:
            return self._span.vectors
        _, values, directions = np.linalg.svd(self._coordinates, full_matrices=False)
        return directions[values > NUMERICAL_RANK * values[0]] @ self._span.vectors


def choose_entries(
    fe: Discretisation, modes: Array, labels: Array, extra: Array
) -> tuple[Array, Array]:
    """Choose an entry for each mode, where the earlier modes interpolate it worst.

    This is the rule of DEIM (Chaturantabut and Sorensen).

    Returns:
        The labels, and at those entries the values of the modes followed by those of ``extra``.
    """
    count = len(modes)
    residuals = np.empty_like(modes)
    chosen, table = np.zeros(count, np.int64), np.zeros((count + len(extra), count))
    multipliers = np.zeros((count, count))  # The modes in terms of the scaled residuals.
    for k, mode in enumerate(modes):
        residuals[k] = mode - multipliers[k, :k] @ residuals[:k]
        sizes = np.abs(residuals[k]).astype(np.float32)  # Rounded, so that near ties are ties.
        offer: tuple[float, int, Any] = (-1.0, 0, None)
        if len(sizes):
            tied = np.flatnonzero(sizes == sizes.max())
            at = tied[labels[tied].argmin()]
            column = modes[:, at] - multipliers[:, :k] @ residuals[:k, at]
            values = np.concatenate([modes[:, at], extra[:, at]])
            offer = (float(sizes[at]), -int(labels[at]), (column, values))
        _, label, (column, table[:, k]) = fe.comm.allreduce(
            offer, op=lambda x, y: x if x[:2] >= y[:2] else y
        )
        chosen[k], multipliers[:, k] = -label, column
        residuals[k] /= column[k]
    return chosen, table
