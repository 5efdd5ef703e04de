"""Read seeds from standard input, and write each one's outcome as a line of JSON."""

import gc
import json
import sys
from dataclasses import asdict

from mpi4py import MPI

from petsc4py import PETSc

from generator.runner import MARK
from generator.trial import run_trial


def serve(comm):
    while line := comm.bcast(None if comm.rank else sys.stdin.readline()):
        result = run_trial(int(line), comm)
        gc.collect()  # Each mesh holds communicators, and MPI has only so many.
        PETSc.garbage_cleanup(comm)
        if comm.rank == 0:
            print(f"\n{MARK}{json.dumps(asdict(result))}", flush=True)


if __name__ == "__main__":
    gc.freeze()  # Spares the collector the imported modules.
    serve(MPI.COMM_WORLD)
