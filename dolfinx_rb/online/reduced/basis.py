"""The reduced basis as a model carries it. Queries never touch it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb._support.errors import ModelFileError


class Basis(Protocol):
    """The liftings, then the basis functions, as vectors of the truth space."""

    def truncate(self, n: int) -> "Basis":
        """Keep ``n`` basis functions."""

    def export(self, write: Callable[["StoredBasis | None"], None], gather: bool) -> None:
        """Hand ``write`` the whole basis, or None if that takes communication not allowed."""

    def combine(self, weights: Array, dofs: Any) -> Array:
        """Return this rank's part of a combination of the vectors."""


@dataclass(frozen=True, eq=False)
class StoredBasis:
    """A whole basis, labelled in a way that does not depend on the partition.

    Attributes:
        keys: The sorted keys of the dofs.
        vectors: One row per vector, one column per key.
        liftings: The number of leading rows that are liftings.
        portable: Whether edge and face dofs are oriented in a way that no partition changes.
            Format version 1 has the orientation of the mesh that trained the model.
    """

    keys: Array
    vectors: Array
    liftings: int
    portable: bool = True

    def truncate(self, n: int) -> "StoredBasis":
        """Keep ``n`` basis functions."""
        return replace(self, vectors=self.vectors[: self.liftings + n])

    def export(self, write: Callable[["StoredBasis | None"], None], gather: bool) -> None:
        """Hand ``write`` this basis."""
        write(self)

    def combine(self, weights: Array, dofs: Any) -> Array:
        """Return this rank's part of a combination of the vectors."""
        places = np.searchsorted(self.keys, dofs.keys)
        if anywhere(dofs.comm, (self.keys.take(places, mode="clip") != dofs.keys).any()):
            raise ModelFileError("The model's basis is corrupt: its keys are not the problem's")
        return dofs.pick(self.keys, weights @ self.vectors, portable=self.portable)
