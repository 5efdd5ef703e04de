"""Sums and errors that all ranks of a communicator agree on."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_rb._support import Array, Comm


def total(comm: Comm, local: ArrayLike) -> Array:
    """Sum an array over the ranks."""
    local = np.asarray(local, order="C")
    result = np.empty_like(local)
    comm.Allreduce(local, result)
    return result


def norms(comm: Comm, rows: Array) -> Array:
    """Return the Euclidean norm of a distributed vector, or of each row of several."""
    return np.sqrt(total(comm, np.vecdot(rows, rows).real))


def largest(comm: Comm, local: Array) -> float:
    """Return the largest entry of a distributed array that has none below zero."""
    return float(np.max(comm.allgather(np.max(local, initial=0.0))))


def anywhere(comm: Comm, flag: object) -> bool:
    """Tell whether ``flag`` is true on some rank."""
    return bool(total(comm, np.array(int(bool(flag)))))


def _sendable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def together(comm: Comm, kind: type[BaseException] = Exception) -> Iterator[None]:
    """Raise on every rank what the block raised on any.

    The block must not communicate on ``comm`` after a point where only some ranks can fail.
    By default Ctrl-C is let through, to end the job without waiting for the others.
    """
    error = None
    try:
        yield
    except kind as caught:
        error = caught
    if anywhere(comm, error is not None):
        errors = comm.allgather(None if error is None else _sendable(error))
        if error is None:
            rank, error = next((r, e) for r, e in enumerate(errors) if e is not None)
            error.add_note(f"Raised on rank {rank}.")
        raise error
