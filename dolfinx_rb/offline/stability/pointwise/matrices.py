"""The whole operator on every rank, so that each can assemble it alone at any parameter point."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb.offline.stability.method import NoProofError
from dolfinx_rb.offline.stability.pointwise.confined import ConfinedFactors, confined_solver
from dolfinx_rb.offline.stability.pointwise.factors import (
    Factors,
    Map,
    Matrix,
    elimination_order,
    regular_solver,
)
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import ROUND_OFF
from dolfinx_rb.truth.derived import Derived
from dolfinx_rb.truth.pointwise.enclosure import PointCoefficients
from dolfinx_rb.truth.pointwise.forms import PointwiseForm
from dolfinx_rb.truth.pointwise.integral import Integral


def plain(values: Array) -> Array:
    """Return an array as real if it has no imaginary part."""
    return values if values.imag.any() else np.ascontiguousarray(values.real)


def _pairs(dofs: Array, size: int) -> Array:
    """Number each entry of each element matrix by its row and column; last if one is fixed."""
    rows, columns = dofs[:, :, None], dofs[:, None, :]
    return np.where((rows < size) & (columns < size), rows * size + columns, size**2).ravel()


class Matrices:
    """Assembles sums over the quadrature points. Only making it is collective.

    The free dofs are numbered in an order that no partition changes, and that keeps factors
    sparse. All fixed dofs have the number ``size``.

    Attributes:
        integrals: Those of the form a, on the whole mesh.
        coefficients: Their coefficients.
        accuracy: The relative error of each term of an entry, against DOLFINx's assembly.
        X: The inner product.
        scale: Scales its rows and columns to a unit diagonal.
        fields: The field of each dof.
        coercive: Whether only a bound of the coercivity constant will do.
        complement: That of a null space, on which all inequalities are then stated; or None.
    """

    def __init__(self, truth: Derived, form: PointwiseForm) -> None:
        self.accuracy, self.coercive = ROUND_OFF + 4 * form.accuracy, truth.coercive
        comm, dofs, self.space = truth.comm, truth.dofs, truth.space

        def joined(local: Array) -> Array:
            return np.concatenate(comm.allgather(local))

        free, self.size = joined(dofs.start + dofs.free), dofs.free_size
        numbers = np.full(dofs.size, self.size)
        numbers[free] = np.argsort(np.argsort(dofs.ranking[free]))
        whole = []
        for each in form.integrals:
            weights, data, basis = map(joined, (each.weights, each.data, each.basis))
            indices = joined(dofs.global_index[each.dofs])
            if weights.size and each.formulas:
                patterns = plain(each.patterns)
                whole.append(Integral(each.formulas, patterns, weights, data, basis, indices))
        X = sparse.vstack(comm.allgather(truth.X.matrix.local_rows())).tocoo()

        # The order comes from the elements alone, since round-off decides which entries X stores.
        pairs = np.unique(np.concatenate([_pairs(numbers[x.dofs], self.size) for x in whole]))
        places = np.divmod(pairs[pairs < self.size**2], self.size)
        graph = sparse.csr_array((np.ones(len(places[0])), places), X.shape)
        numbers[free] = elimination_order(graph)[numbers[free]]

        self.integrals = [replace(x, dofs=numbers[x.dofs]) for x in whole]
        self.coefficients = [PointCoefficients(x, self.space.dim) for x in self.integrals]
        self.X = sparse.csr_array((X.data, (numbers[free][X.row], numbers[free][X.col])), X.shape)
        self.scale = self.X.diagonal().real ** -0.5
        self.fields = np.zeros(self.size, int)
        self.fields[numbers[free]] = joined(np.argmax(dofs.fields, axis=0)[dofs.free])
        self.complement = None
        if own := truth.X.complement:
            order = np.argsort(numbers[free])
            basis, duals = (joined(each.T)[order].T for each in (own.basis, own.duals))
            self.complement = Complement(MPI.COMM_SELF, basis, duals, duals)
        if (factors := self.factors(self.X)) is None or factors.negatives:
            raise NoProofError("the inner product is not definite to working precision")
        self.riesz = factors.solve

        entries = [_pairs(x.dofs, self.size) for x in self.integrals]
        pairs = np.unique(np.concatenate(entries))
        self._slots = [np.searchsorted(pairs, each) for each in entries]
        rows, columns = np.divmod(pairs[pairs < self.size**2], self.size)
        starts = np.searchsorted(rows, np.arange(self.size + 1))
        self._pattern = columns.astype(np.int32), starts.astype(np.int32)

    def factors(self, H: Matrix) -> Factors | ConfinedFactors | None:
        """Factorise a Hermitian matrix; return None if it is singular."""
        if self.complement:
            return ConfinedFactors.of(H, self.scale, self.complement)
        return Factors.of(H)

    def solver(self, A: Matrix) -> tuple[Map, Map] | None:
        """Return A⁻¹ and its adjoint; or None if the matrix is singular."""
        if self.complement:
            return confined_solver(A, self.scale, self.complement)
        return regular_solver(A, self.scale)

    def assemble(self, values: Sequence[Array], patterns: Sequence[Array] | None = None) -> Matrix:
        """Return the matrix for each integral's ``(J, points)`` values of the c_j."""
        patterns = [x.patterns for x in self.integrals] if patterns is None else patterns
        count = len(self._pattern[0])
        entries = np.zeros(count)
        for integral, slots, c, B in zip(
            self.integrals, self._slots, values, patterns, strict=True
        ):
            for unit, part in ((1, B.real), (1j, B.imag)):
                if (used := part.any(axis=(1, 2)) & c.any(axis=1)).any():
                    tensors = integral.tensors(c[used], part[used]).ravel()
                    entries = entries + unit * np.bincount(slots, tensors, count)[:count]
        return sparse.csr_array((entries, *self._pattern), self.X.shape)

    def values(self, mu: Array) -> list[Array]:
        """Return the coefficients at a point."""
        return [each.at(mu) for each in self.coefficients]

    def at(self, mu: Array) -> Matrix:
        """Return A(μ)."""
        return self.assemble(self.values(mu))

    def on_entities(self, x: Array) -> list[Array]:
        """Return for each integral the ``(entities, width)`` entries of a vector."""
        padded = np.append(x, 0)
        return [padded[integral.dofs] for integral in self.integrals]

    def summed(self, parts: Sequence[Array]) -> Array:
        """Add up real element vectors of each integral."""
        sums = [
            np.bincount(integral.dofs.ravel(), part.ravel(), self.size + 1)
            for integral, part in zip(self.integrals, parts, strict=True)
        ]
        return np.sum(sums, axis=0)[:-1]

    def dominating_diagonal(self, A: Matrix) -> Array:
        """Return d with |yᴴ A w| ≤ (‖y‖²_d + ‖w‖²_d) / 2, by Schur's test."""
        sizes = abs(A)
        return np.maximum(sizes @ self.scale, self.scale @ sizes) / self.scale
