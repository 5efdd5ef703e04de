"""Run seeds in worker processes, so that a crash or a hang costs only its own problem."""

import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

from generator.outcome import INTERNAL_ERROR, Outcome

MARK = "outcome: "  # Sets a worker's answers apart from whatever the libraries print.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
PROBLEMS_PER_WORKER = 200


def worker_command(ranks=1):
    mpirun = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
    return [*(mpirun if ranks > 1 else []), sys.executable, "-m", "generator.worker"]


class Worker:
    """A process that is started when it is needed, and replaced when it dies or hangs."""

    def __init__(self, command, timeout):
        self.command, self.timeout, self.process = command, timeout, None

    def run(self, seed):
        if self.process is None:
            self._start()
        start, printed = time.monotonic(), []
        try:
            self.process.stdin.write(f"{seed}\n".encode())
            while line := self.lines.get(timeout=max(0, start + self.timeout - time.monotonic())):
                if line.startswith(MARK):
                    self.done += 1
                    if self.done == PROBLEMS_PER_WORKER:
                        self.stop()
                    return Outcome(**json.loads(line.removeprefix(MARK)))
                printed += [line.strip()] if any(map(str.isalpha, line)) else []
            fault = f"crashed: {' '.join(printed[:3])}"
        except BrokenPipeError:
            fault = "crashed before it began"
        except queue.Empty:
            fault = f"no answer in {self.timeout:g} s"
        message = f"{fault} (exit status {self.stop()})"
        return Outcome(seed, INTERNAL_ERROR, message, seconds=time.monotonic() - start)

    def stop(self):
        """End the process, and return its exit status."""
        process, self.process = self.process, None
        if process is None:
            return None
        for end in (process.stdin.close, process.terminate, process.kill):
            end()  # mpirun passes the first two on to its ranks.
            try:
                return process.wait(timeout=2)
            except subprocess.TimeoutExpired:
                continue
        return process.wait()

    def _start(self):
        path = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        self.process = subprocess.Popen(
            self.command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(path)},
        )
        self.lines, self.done = queue.Queue(), 0
        threading.Thread(target=_relay, args=(self.process.stdout, self.lines), daemon=True).start()


def _relay(stream, lines):
    with stream:
        for line in stream:
            lines.put(line.decode(errors="replace"))
    lines.put("")


def run_seeds(seeds, command, *, jobs=1, timeout=60):
    """Yield each seed's outcome as it arrives."""
    waiting, results = queue.SimpleQueue(), queue.SimpleQueue()
    for seed in [*seeds, *[None] * jobs]:
        waiting.put(seed)

    def work():
        worker = Worker(command, timeout)
        try:
            for seed in iter(waiting.get, None):
                results.put(worker.run(seed))
        except Exception as error:
            results.put(error)
        finally:
            worker.stop()

    threads = [threading.Thread(target=work, daemon=True) for _ in range(jobs)]
    for thread in threads:
        thread.start()
    for _ in seeds:
        result = results.get()
        if isinstance(result, Exception):
            raise result
        yield result
    for thread in threads:
        thread.join()
