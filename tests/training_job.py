"""A training run for the tests to kill: training_job.py CHECKPOINT TOL [MISHAP]."""

import os
import resource
import signal
import sys
import time

from helpers import WORLD, mixed_bag

import dolfinx_rb as rb
from dolfinx_rb.truth.kinds.steady import SteadyDiscretisation

path, tol, mishap = [*sys.argv[1:], ""][:3]
solve, solves = SteadyDiscretisation.solve, []


def counted(self, mu):
    solves.append(mu)
    if mishap == "raise" and WORLD.rank == 1 and len(solves) == 15:
        raise RuntimeError("a fault on one rank")
    return solve(self, mu)


def progress(step):
    if WORLD.rank == 0:
        print("step", step.size, flush=True)
    if mishap == "full" and step.size == 3:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path) + 100,) * 2)
    time.sleep(0.2 if mishap == "slow" else 0)


SteadyDiscretisation.solve = counted
problem = mixed_bag()[1]
os.write(1, f"pid {os.getpid()}\n".encode())
training_set = problem.parameter_space.sample(300)
result = rb.train(
    problem, training_set, tol=float(tol), strategy="cg", checkpoint=path, progress=progress
)
if WORLD.rank == 0:
    print("done", result.converged, result.model.size, len(solves), flush=True)
