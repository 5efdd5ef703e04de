"""Finished work of a training run, remembered for any rank count."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import together
from dolfinx_rb.offline.journal import Journal
from dolfinx_rb.online.archive import ModelFileError
from dolfinx_rb.truth import fingerprint
from dolfinx_rb.truth.dofs import gather_sorted
from dolfinx_rb.truth.problem import Problem


def digest(array: Array) -> str:
    """Return a short name for an array's values."""
    return hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()[:32]


class Checkpoint:
    """Named results, written by rank 0. Without a path it remembers nothing.

    Attributes:
        names: The records, in the order of writing.
    """

    def __init__(self, path: str | os.PathLike[str] | None, problem: Problem, comm: Comm) -> None:
        self._comm, self._fe, self.active = comm, problem._fe, path is not None
        self._journal: Any = None
        self.names: list[str] = []
        if path is None:
            return
        with together(comm):
            if comm.rank == 0:
                self._journal = Journal(path, ("problem", problem._fingerprint))
        self.names = comm.bcast(self._journal and list(self._journal.places))
        try:
            theirs = self.read("problem")
            if fault := fingerprint.difference(
                problem._fingerprint, theirs, fingerprint.EVERYTHING
            ):
                raise ModelFileError(
                    f"The checkpoint {path} belongs to another problem: it has {fault}. "
                    "It was left as it is; choose another path."
                )
        except BaseException:
            self.close()
            raise

    def read(self, name: str) -> Any:
        """Return a record on every rank."""
        with together(self._comm):
            content = self._journal and self._journal.read(name)
        return self._comm.bcast(content)

    def write(self, name: str, content: Any) -> None:
        """Store rank 0's content."""
        if self.active:
            with together(self._comm):
                if self._journal:
                    self._journal.append(name, content)
            self.names.append(name)

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return a record that all ranks hold whole, computing and storing it if need be."""
        if name in self.names:
            return self.read(name)
        content = compute()
        self.write(name, content)
        return content

    def read_vector(self, name: str) -> tuple[Array, Array]:
        """Return the point of a stored solution, and this rank's part of it."""
        record = self.read(name)
        return record["mu"], self._fe.dofs.pick(record["keys"], record["values"])

    def vector(self, kind: str, mu: Array, compute: Callable[[Array], Array]) -> Array:
        """As ``remember``, for a full vector that belongs to a point."""
        name, dofs = f"{kind} {digest(mu)}", self._fe.dofs
        if name in self.names:
            return self.read_vector(name)[1]
        vector = compute(mu)
        if self.active:
            keys, values = gather_sorted(dofs.comm, dofs.keys, vector)
            self.write(name, {"mu": mu, "keys": keys, "values": values})
        return vector

    def close(self) -> None:
        """Release the file."""
        if self._journal:
            self._journal.close()
