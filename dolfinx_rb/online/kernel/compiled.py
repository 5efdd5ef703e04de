"""The C routines, compiled for this CPU at their first use."""

import ctypes
import functools
import logging
import os
from pathlib import Path

from dolfinx_rb._support import native

# The arguments of each routine: integers, doubles and pointers.
_SIGNATURES = {
    "cholesky_solve": "iiipppp",
    "cholesky_point": "iiippp",
    "lu_solve": "iiipppp",
    "residual_norms": "iiiiipppppp",
    "program_bound": "iiiipppppp",
    "partition_bound": "iiiipppppppppp",
    "certify_point": "ppppdp",
    "krylov_workspace_bytes": "p",
    "krylov_trajectories": "pp",
}


@functools.cache
def _compiled() -> ctypes.CDLL | None:
    try:
        code = native.load(Path(__file__).parent / "c" / "kernel.c")
    except OSError as error:
        logging.getLogger("dolfinx_rb").info("Using NumPy, not the compiled kernel: %s", error)
        return None
    types = {"i": ctypes.c_int64, "d": ctypes.c_double, "p": ctypes.c_void_p}
    for name, kinds in _SIGNATURES.items():
        function = getattr(code, name)
        function.argtypes = [types[kind] for kind in kinds]
        function.restype = ctypes.c_int64
    return code


def library() -> ctypes.CDLL | None:
    """Return the compiled kernel, or None where NumPy is to do the work."""
    return None if os.environ.get("DOLFINX_RB_KERNEL") == "numpy" else _compiled()


def checked(status: int) -> int:
    """Pass on a kernel's return value, unless it reports a failed allocation."""
    if status < 0:
        raise MemoryError("The kernel could not allocate its workspace")
    return status
