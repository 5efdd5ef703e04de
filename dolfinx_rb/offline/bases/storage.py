"""A finished basis as a model keeps it: whole on every rank, or spread over the mesh's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import together
from dolfinx_rb.online.reduced.basis import Basis, StoredBasis
from dolfinx_rb.truth.assembly.dofs import Dofs

_REPLICATED_BYTES = 128 << 20


def keep_basis(dofs: Dofs, liftings: Array, free: Array) -> Basis:
    """Give every rank a small basis whole, so that any can save it; leave a large one spread."""
    count = len(liftings)
    vectors = np.zeros((count + len(free), dofs.owned), np.result_type(liftings, free))
    vectors[:count], vectors[count:, dofs.free] = liftings, free
    if dofs.size * len(vectors) * vectors.itemsize > _REPLICATED_BYTES:
        return DistributedBasis(dofs, vectors, count)
    keys, whole = dofs.gather(vectors)
    if dofs.comm.rank:
        whole = np.empty((len(vectors), dofs.size), vectors.dtype)
    dofs.comm.Bcast(whole)
    return StoredBasis(dofs.comm.bcast(keys), whole, count)


@dataclass(frozen=True, eq=False)
class DistributedBasis:
    """This rank's entries of the liftings and the basis functions, as full vectors."""

    dofs: Dofs
    vectors: Array
    liftings: int

    def truncate(self, n: int) -> "DistributedBasis":
        """Keep ``n`` basis functions."""
        return DistributedBasis(self.dofs, self.vectors[: self.liftings + n], self.liftings)

    def export(self, write: Callable[[StoredBasis | None], None], gather: bool) -> None:
        """Write from rank 0 after gathering; or, from any rank, without the basis."""
        if not gather:
            write(None)
            return
        whole = self.dofs.gather(self.vectors)
        with together(self.dofs.comm):
            if self.dofs.comm.rank == 0:
                write(StoredBasis(*whole, self.liftings))

    def combine(self, weights: Array, dofs: Dofs) -> Array:
        """Return this rank's part of a combination of the vectors."""
        mine = weights @ self.vectors
        if dofs is self.dofs:
            return mine
        return dofs.pick(*self.dofs.comm.bcast(self.dofs.gather(mine)))
