"""The process around the finite element stack: imports, the launcher, threads, crashes."""

import functools
import os
import sys
import time
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

_SUPPORTED = "0.11"
_ADVICE = (
    f"Run inside an environment with DOLFINx {_SUPPORTED}, petsc4py and slepc4py (conda, Spack, "
    "Docker), or install dolfinx_rb with its extra 'complex' or 'real', as in "
    "pip install '.[complex]' in its source folder. rb.load and queries need none of this."
)
# Set by mpirun and mpiexec. Slurm's own counts are also set in a job's serial steps.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_PAUSE_BEFORE_ABORT = 1.0


def _imported(module: str, need: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"Building a model needs {need} ({error}). {_ADVICE}") from error


def require_dolfinx() -> None:
    """Import the stack in a working order, or say what to do."""
    _require_own_launcher(_imported("mpi4py.MPI", "DOLFINx"))  # It must load the MPI library first.
    version = _imported("dolfinx", "DOLFINx").__version__
    if not version.startswith(_SUPPORTED + "."):
        raise ImportError(f"DOLFINx {version} is not supported. {_ADVICE}")
    if _imported("petsc4py.PETSc", "PETSc and SLEPc").RealType.__name__ != "float64":
        raise ImportError(f"PETSc must be built in double precision. {_ADVICE}")
    _imported("slepc4py.SLEPc", "PETSc and SLEPc")


def _require_own_launcher(MPI: Any) -> None:
    for name in _LAUNCHER_SIZES:
        size = os.environ.get(name, "")
        if size.isdigit() and int(size) > 1 and MPI.COMM_WORLD.size == 1:
            raise RuntimeError(
                f"The launcher started {size} processes ({name}), but each is rank 0 of 1: this "
                f"mpirun belongs to another MPI than mpi4py's ({MPI.get_vendor()[0]}). Use the "
                f"mpirun installed with it; in a wheel install, {sys.prefix}/bin/mpirun. "
                f"To run independent serial processes, unset {name}."
            )


@functools.cache
def end_all_ranks_on_crash() -> None:
    """Make an uncaught exception on one rank end the job, as the others would wait for ever."""
    from mpi4py import MPI

    previous = sys.excepthook

    def hook(*exception: Any) -> None:
        previous(*exception)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(_PAUSE_BEFORE_ABORT)  # Let the other ranks print their own messages.
        MPI.COMM_WORLD.Abort(130 if exception[0] is KeyboardInterrupt else 1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (Its BLAS must be loaded to be found.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread: more cores are used through more ranks."""
    return _thread_pools().limit(limits=1, user_api="blas")
