"""Compile and assemble one form, which may have blocks and span several meshes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from petsc4py import PETSc
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.algebra import petsc_matrices
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.assembly.blocks import block_of, pieces_of, rank_of
from dolfinx_rb.truth.assembly.dofs import Dofs


class Piece(NamedTuple):
    """What DOLFINx compiles: the integrals of one block over one mesh.

    Attributes:
        blocks: The block of each argument.
    """

    form: fem.Form
    source: ufl.Form
    blocks: tuple[int, ...]
    mesh: mesh.Mesh


@dataclass(frozen=True, eq=False)
class CompiledForm:
    """A sum of pieces, which assembles into full vectors or their matrices."""

    source: ufl.Form
    rank: int
    pieces: list[Piece]
    dofs: Dofs

    @property
    def is_plain(self) -> bool:
        """Whether it is just one form of DOLFINx, with the same numbering."""
        return len(self.pieces) == 1 and not self.dofs.spaces.blocked


@dataclass(frozen=True)
class Compiler:
    """The user's options for FFCx, and the dofs of the problem once they are known."""

    form_compiler_options: Mapping[str, Any] | None
    jit_options: Mapping[str, Any] | None
    dofs: Dofs | None = None

    def __call__(self, form: ufl.Form) -> CompiledForm:
        assert self.dofs is not None
        pieces = []
        for each in pieces_of(form):
            over = self.dofs.meshes.checked_mesh_of(each)
            pieces.append(
                Piece(self.single(each), each, tuple(map(block_of, each.arguments())), over)
            )
        return CompiledForm(form, rank_of(form), pieces, self.dofs)

    def single(self, form: ufl.Form) -> Any:
        """Return DOLFINx's own form, for one piece in any space."""
        return fem.form(
            form,
            dtype=PETSc.ScalarType,
            form_compiler_options=dict(self.form_compiler_options or {}),
            jit_options=dict(self.jit_options or {}),
            entity_maps=self.dofs.meshes.entity_maps if self.dofs else None,
        )

    def unoptimised(self) -> "Compiler":
        """Return one for forms that take longer to optimise than to assemble."""
        options = {"cffi_extra_compile_args": ["-O0"], **(self.jit_options or {})}
        return replace(self, jit_options=options)


def _rows(form: CompiledForm) -> sparse.csr_array:
    """Return this rank's rows of the sum of the pieces, with their zeros and the whole diagonal."""
    dofs, own = form.dofs, np.arange(form.dofs.owned)
    parts = [(np.zeros(dofs.owned, PETSc.ScalarType), own, dofs.start + own)]
    for piece in form.pieces:
        assembled = dolfinx.fem.petsc.assemble_matrix(piece.form)
        assembled.assemble()
        block, (test, trial) = petsc_matrices.rows_of(assembled).tocoo(), piece.blocks
        assembled.destroy()
        parts.append(
            (block.data, dofs.slices[test].start + block.row, dofs.to_global(trial, block.col))
        )
    values, *places = zip(*parts, strict=True)
    rows, columns = (np.concatenate(each, dtype=PETSc.IntType) for each in places)
    return sparse.csr_array((np.concatenate(values), (rows, columns)), (dofs.owned, dofs.size))


def new_matrix(form: CompiledForm) -> PETSc.Mat:
    """Return a matrix for ``matrix`` to fill. The caller destroys it."""
    if form.is_plain:
        return dolfinx.fem.petsc.create_matrix(form.pieces[0].form)
    dofs = form.dofs
    block = 1 if dofs.spaces.blocked else dofs.spaces[0].dofmap.index_map_bs
    rows = petsc_matrices.solvable(_rows(form), dofs.start, block)
    return petsc_matrices.from_rows(dofs.comm, rows, block)


def matrix(form: CompiledForm, into: PETSc.Mat | None = None, *, fixed: bool = False) -> PETSc.Mat:
    """Assemble a bilinear form; if ``fixed``, with the identity on the Dirichlet dofs."""
    dofs, into = form.dofs, new_matrix(form) if into is None else into
    if form.is_plain:
        into.zeroEntries()
        bcs = dofs.conditions[0] if fixed else []
        dolfinx.fem.petsc.assemble_matrix(into, form.pieces[0].form, bcs=bcs)
        into.assemble()
        return into
    petsc_matrices.overwrite(into, _rows(form))
    if fixed:
        rows = dofs.start + np.delete(np.arange(dofs.owned), dofs.free)
        into.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
    return into


def operator(form: CompiledForm) -> Operator:
    """Assemble a bilinear form into a matrix of its own."""
    if not form.is_plain:
        rows = _rows(form)
        rows.eliminate_zeros()
        return Operator(form.dofs.comm, rows)
    assembled = matrix(form)
    result = Operator.from_petsc(form.dofs.comm, assembled)
    assembled.destroy()
    return result


def _block_vectors(dofs: Dofs, form: CompiledForm | None) -> list[la.Vector]:
    maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in dofs.spaces]
    vectors = [la.vector(*each, dtype=PETSc.ScalarType) for each in maps]
    for piece in form.pieces if form else ():
        fem.assemble_vector(vectors[piece.blocks[0]].array, piece.form)
    return vectors


def vector(form: CompiledForm) -> Array:
    """Assemble a linear form into a full vector."""
    return owned(_block_vectors(form.dofs, form))


def scalar(form: CompiledForm) -> Any:
    """Assemble a form without arguments."""
    return total(form.dofs.comm, sum(fem.assemble_scalar(x.form) for x in form.pieces)).item()


def right_hand_side(a: CompiledForm, L: CompiledForm | None) -> Array:
    """Return L - a(g, ·) on the free dofs, and the Dirichlet values g on the others."""
    dofs, vectors = a.dofs, _block_vectors(a.dofs, L)
    for form, _, (test, trial), _ in a.pieces:
        if dofs.conditions[trial]:
            fem.apply_lifting(vectors[test].array, [form], [dofs.conditions[trial]])
    b = owned(vectors)
    dofs.set_boundary_values(b)
    return b


def owned(vectors: Sequence[la.Vector]) -> Array:
    """Send vectors' ghost entries to their owners, and return all owned entries in a row."""
    for b in vectors:
        b.scatter_reverse(la.InsertMode.add)
    return np.concatenate([b.array[: b.index_map.size_local * b.block_size] for b in vectors])
