"""Compare the rigorous bounds of seeded problems with dense algebra."""

import argparse
import sys

from mpi4py import MPI

from generator.catalogue import first_seeds, structures
from generator.outcome import FAULTS
from generator.report import describe, report
from generator.runner import run_seeds, worker_command
from generator.trial import run_trial


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main():
    parser = argparse.ArgumentParser(prog="python -m generator", description=__doc__)
    add = parser.add_argument
    add("--count", type=positive, default=100, help="the number of problems (default: 100)")
    add("--first", type=int, default=0, help="the first seed (default: 0)")
    add("--kind", choices=sorted({s.kind for s in structures()}), help="skip the other kinds")
    add("--jobs", type=positive, default=1, help="problems to run at once")
    add("--ranks", type=positive, default=1, help="MPI ranks that share each mesh")
    add("--timeout", type=positive, default=60, help="seconds after which a problem has hung")
    add("--seed", type=int, help="replay one problem verbosely, in this process or under mpirun")
    options = parser.parse_args()

    if options.seed is not None:
        if options.ranks > 1:
            parser.error("to replay a seed on several ranks, start this command with mpirun")
        sys.stdout.reconfigure(line_buffering=True)  # The problem may crash.
        result = run_trial(options.seed, MPI.COMM_WORLD, verbose=True)
        if MPI.COMM_WORLD.rank == 0:
            print(describe(result))
        return int(result.verdict in FAULTS)

    seeds = first_seeds(
        options.count, lambda s: options.kind in (None, s.kind), start=options.first
    )
    command, results = worker_command(options.ranks), []
    for result in run_seeds(seeds, command, jobs=options.jobs, timeout=options.timeout):
        results.append(result)
        if result.verdict in FAULTS:
            print(describe(result), file=sys.stderr)
        if len(results) % 100 == 0:
            print(f"{len(results)} of {len(seeds)} problems done", file=sys.stderr)
    print(report(results))
    return int(any(result.verdict in FAULTS for result in results))


if __name__ == "__main__":
    sys.exit(main())
