"""Chosen entries of a form, from the few cells that touch them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb._support.errors import ModelFileError
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.coefficients.table import SampledEntries
from dolfinx_rb.truth.affine.terms import SplitForms, Term
from dolfinx_rb.truth.assembly import elements
from dolfinx_rb.truth.assembly.assemble import Piece
from dolfinx_rb.truth.assembly.dofs import Dofs
from dolfinx_rb.truth.assembly.forms import ParametrisedForms

_CHUNK_ENTRIES = 1 << 18


def _basis_functions(dofs: Dofs, indices: Array, portable: bool) -> sparse.csr_array:
    """Return on every rank a column for each index: its basis function, in the mesh's dofs."""
    if portable and dofs.orientation:
        columns = dofs.orientation.from_portable.local_rows()[:, indices]
        return sparse.vstack(dofs.comm.allgather(columns), format="csr")
    entries = (np.ones(len(indices)), (indices, np.arange(len(indices))))
    return sparse.csr_array(entries, (dofs.size, len(indices)))


def _constants_of(forms: ParametrisedForms, piece: Piece) -> tuple[Array, Array]:
    """Return a piece's packed constants, and for each the parameter component it holds, or -1."""
    slots = forms.binding.slots
    held = [
        slots[c].ravel() if c in slots else np.full(c.value.size, -1)
        for c in piece.source.constants()
    ]
    return fem.pack_constants(piece.form).copy(), np.concatenate([np.zeros(0, int), *held])


class EntrySampler:
    """Maps parameter points to entries, on any rank, at a cost free of the mesh size.

    Every rank gets a copy of the cells involved, so construction is collective and calls are not.

    Args:
        entries: Rows of (row, column, 1 for the imaginary part), as in ``SampledEntries``.
        portable: Whether they are entries in the portable orientation, or in the mesh's.
    """

    def __init__(
        self, forms: ParametrisedForms, term: Term, entries: Array, *, portable: bool = True
    ) -> None:
        form = term.form
        self._form, self._imaginary = form, entries[:, 2] == 1
        self._constants = [_constants_of(forms, piece) for piece in form.pieces]
        indices = np.argsort(forms.dofs.ranking)[entries[:, : form.rank]]
        functions = _basis_functions(forms.dofs, indices.ravel(), portable)
        mine = [self._select(forms, patch, functions) for patch in elements.patches(form)]
        self._parts = [
            part for parts in forms.comm.allgather(mine) for part in parts if part[1].size
        ]

    @property
    def entities(self) -> int:
        """The number of cells and facets that are evaluated for each point."""
        return sum(len(part[0].cells) for part in self._parts)

    def _select(
        self, forms: ParametrisedForms, patch: elements.Patch, functions: sparse.csr_array
    ) -> tuple[elements.Patch, Array, Callable[[Array], Array] | None, sparse.csr_array]:
        """Return the entities that matter, their geometry, and the map from tensors to entries."""
        dofs = forms.dofs.global_index[forms.dofs.of_cells(patch.cells)]
        dofs = dofs.reshape(len(patch.cells), patch.width)
        near = np.flatnonzero((np.diff(functions.indptr) > 0)[dofs].any(axis=1))
        count, rank = len(self._imaginary), self._form.rank
        # For each entity, entry and axis: the weight of each of the entity's dofs.
        hits = functions[dofs[near].ravel()].toarray().reshape(len(near), patch.width, count, rank)
        hits = hits.transpose(0, 2, 3, 1)
        touching = hits.any(axis=3).all(axis=2)
        used = touching.any(axis=1)
        patch, hits = patch.take(near[used]), hits[used]
        entity, entry = np.nonzero(touching[used])
        identity = np.broadcast_to(np.eye(patch.width), (len(hits), patch.width, patch.width))
        picks = hits[entity, entry] @ forms.dofs.orient(patch.cells, identity)[entity]
        axes = list(picks.transpose(1, 0, 2))
        for k, places in enumerate(patch.places):  # From the whole row to the kernel's dofs.
            axes[k] = np.take_along_axis(axes[k], places[entity], 1) * (places[entity] >= 0)
        size, weights = math.prod(patch.shape(self._form)), axes[0]
        if rank == 2:
            weights = (axes[0][:, :, None] * axes[1][:, None, :]).reshape(len(picks), size)
        pair, place = np.nonzero(weights)
        matrix = sparse.csr_array(
            (weights[pair, place], (entry[pair], entity[pair] * size + place)),
            shape=(count, len(hits) * size),
        )
        nodes, over, moves = patch.nodes(self._form), self._form.pieces[patch.piece].mesh, None
        if forms.motion:
            in_parent = nodes if over is forms.mesh else forms.meshes.parent_nodes(over)[nodes]
            moves = forms.motion.displacement.of_nodes(in_parent.ravel())
        return patch, over.geometry.x[nodes], moves, matrix

    def __call__(self, mus: Array) -> Array:
        values = np.zeros((len(mus), len(self._imaginary)), PETSc.ScalarType)
        step = max(1, _CHUNK_ENTRIES // max([1, *(part[3].shape[1] for part in self._parts)]))
        for start in range(0, len(mus), step):
            block = mus[start : start + step]
            constants = [np.where(at >= 0, block[:, at], fixed) for fixed, at in self._constants]
            for patch, coordinates, moves, matrix in self._parts:
                if moves is not None:
                    shifts = moves(block).reshape(len(block), *coordinates.shape[:2], -1)
                    coordinates = np.repeat(coordinates[None], len(block), axis=0)
                    coordinates[..., : shifts.shape[-1]] += shifts
                tensors = patch.tabulate(self._form, constants[patch.piece], coordinates)
                values[start : start + step] += tensors.reshape(len(block), -1) @ matrix.T
        return np.where(self._imaginary, values.imag, values.real)


def reconnected(
    forms: ParametrisedForms, split: SplitForms, stored: SampledEntries, theta: Expr | None
) -> SampledEntries:
    """Give stored entries a sampler for the term that they belong to, whose coefficient is θ."""
    label, position = stored.term
    mus = forms.space.sample(16)[:]

    def fits(term: Term) -> bool:
        x, y = (expression.evaluate(each, mus) for each in (term.theta, theta or term.theta))
        return term.value is None and np.allclose(x, y, rtol=1e-9, atol=0)

    if stored.version == 1:
        split = SplitForms(forms, centred=False, by_regions=False)
    elif stored.version == 2 and split.by_regions:
        split = SplitForms(forms, by_regions=False)
    terms = split.terms[forms.labels.index(label)] if label in forms.labels else []
    term = next(filter(fits, terms[position : position + 1] + terms), None)
    if term is None or (stored.entries[:, :2] >= forms.dofs.size).any():
        raise ModelFileError(f"The model belongs to another problem: its {label} splits otherwise")
    sampler = EntrySampler(forms, term, stored.entries, portable=stored.version > 1)
    return replace(stored, sampler=sampler)
