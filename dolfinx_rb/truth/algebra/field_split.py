"""Tell PETSc's field-split preconditioner where the blocks are."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.algebra.petsc_matrices import null_space


class Split(NamedTuple):
    """One block of a matrix: how many of this rank's rows it has, and how many at each node."""

    rows: int
    block: int


def _name(number: int, options: Iterable[str]) -> str:
    """Return a split's name: its number, unless the options spell it as in ``fieldsplit_u_0_``.

    DOLFINx puts the name of the solution's function, if it has one, in front of the number.
    """
    pattern = rf"fieldsplit_([^\d_]\w*?_{number})_(ksp|pc|mat|mg|sub|fieldsplit)_"
    names = (found[1] for key in sorted(options) if (found := re.match(pattern, key)))
    return next((x for x in names if not re.search("(^|_)(mg|fieldsplit)_", x)), str(number))


def _attach(rows: PETSc.IS, name: str, vectors: Array, part: slice) -> None:
    """Attach the vectors that lie in one block to its rows, where the split looks for them."""
    comm = rows.getComm().tompi4py()
    inside, whole = (total(comm, np.count_nonzero(x, axis=1)) for x in (vectors[:, part], vectors))
    # A block's own matrix need not vanish on its part of a null vector that reaches further.
    if (chosen := inside == whole if name == "nullspace" else inside > 0).any():
        space = null_space(comm, vectors[chosen, part], rows.getBlockSize())
        rows.compose(name, space)
        space.destroy()


def set_splits(
    ksp: PETSc.KSP, splits: Sequence[Split], options: Iterable[str], spaces: Mapping[str, Array]
) -> None:
    """Give a field-split preconditioner one split for each block; leave any other alone.

    Args:
        spaces: Rows that span the matrix's ``"nullspace"`` and its ``"nearnullspace"``, if known.
    """
    pc, matrix, options = ksp.getPC(), ksp.getOperators()[0], list(options)
    if pc.getType() != PETSc.PC.Type.FIELDSPLIT:
        return
    if len(splits) != 2 and "pc_fieldsplit_detect_saddle_point" in options:
        return  # PETSc is to group the blocks into two.
    first = start = matrix.getOwnershipRange()[0]
    for number, split in enumerate(splits):
        rows = PETSc.IS().createStride(split.rows, start, 1, comm=matrix.getComm())
        rows.setBlockSize(split.block)
        for name, vectors in spaces.items():
            _attach(rows, name, vectors, slice(start - first, start - first + split.rows))
        pc.setFieldSplitIS((_name(number, options), rows))
        rows.destroy()
        start += split.rows
