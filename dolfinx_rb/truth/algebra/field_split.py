"""Tell PETSc's field-split preconditioner where the blocks are."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from petsc4py import PETSc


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


def set_splits(ksp: PETSc.KSP, splits: Sequence[Split], options: Iterable[str]) -> None:
    """Give a field-split preconditioner one split for each block; leave any other alone."""
    pc, matrix, options = ksp.getPC(), ksp.getOperators()[0], list(options)
    if pc.getType() != PETSc.PC.Type.FIELDSPLIT:
        return
    if len(splits) != 2 and "pc_fieldsplit_detect_saddle_point" in options:
        return  # PETSc is to group the blocks into two.
    start = matrix.getOwnershipRange()[0]
    for number, split in enumerate(splits):
        rows = PETSc.IS().createStride(split.rows, start, 1, comm=matrix.getComm())
        rows.setBlockSize(split.block)
        pc.setFieldSplitIS((_name(number, options), rows))
        rows.destroy()
        start += split.rows
