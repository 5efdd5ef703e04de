"""Compile a C file of the package for this CPU, once, and load it."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

_FLAGS = ("-O3", "-std=gnu11", "-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=fast")


def _processor() -> str:
    """Describe the instruction set, so that unlike nodes can share one cache folder."""
    try:
        with open("/proc/cpuinfo") as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.node()


def _compile(source: Path, target: Path, choices: list[str]) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        built = Path(scratch, target.name)
        for flags in choices:
            command = [*compiler, *_FLAGS, *shlex.split(flags), str(source), "-o", str(built)]
            run = subprocess.run([*command, "-lm"], capture_output=True, text=True, check=False)
            if run.returncode == 0:
                built.replace(target)
                return
    raise OSError(f"{compiler[0]} could not compile {source.name}: {run.stderr.strip()}")


def load(source: Path) -> ctypes.CDLL:
    """Return the shared library of ``source``, from the cache if it is there.

    Raises:
        OSError: There is no working C compiler.
    """
    wanted = os.environ.get("DOLFINX_RB_CFLAGS")
    choices = ["-march=native", "-mcpu=native", ""] if wanted is None else [wanted]
    texts = [path.read_bytes() for path in [source, *sorted(source.parent.glob("*.h"))]]
    recipe = repr((texts, _FLAGS, choices, platform.machine(), _processor()))
    name = f"{source.stem}-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.so"
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    target = Path(cache, "dolfinx_rb", name)
    try:
        return ctypes.CDLL(str(target))
    except OSError:
        pass
    try:
        _compile(source, target, choices)
        return ctypes.CDLL(str(target))
    except OSError:  # The cache may be read-only: build for this process alone.
        with tempfile.TemporaryDirectory() as scratch:
            _compile(source, Path(scratch, name), choices)
            return ctypes.CDLL(str(Path(scratch, name)))
