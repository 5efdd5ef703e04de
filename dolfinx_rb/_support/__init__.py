"""Small tools that several layers share. They import nothing but NumPy."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
type Comm = Any  # An mpi4py communicator; the online layer must not import MPI to name it.
