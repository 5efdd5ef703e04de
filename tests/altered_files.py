"""Alter stored files one value at a time, and open them under a memory cap.

``python tests/altered_files.py model_v2.rb scratch.rb 1`` tries every alteration; a larger last
argument n tries every n-th.
"""

import copy
import io
import itertools
import json
import random
import resource
import sys
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

import dolfinx_rb as rb
from dolfinx_rb.files import archive

DATA = Path(__file__).with_name("data")
SPARE_MEMORY = 512 << 20
REMOVED = object()
STRANGERS = [None, True, "text", -1, 0.5, 10**400, [], [[]], {"dict": {}}, {"array": 0}, REMOVED]


def places(node, path=()):
    """Yield the path to every value, except those inside the fingerprint's aspects."""
    items = node.items() if isinstance(node, dict) else enumerate(node)
    for key, value in items:
        if "fingerprint" in path[:-1] and key != "dofs":
            continue
        yield (*path, key), value
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def replaced(node, path, value):
    """Return a tree with one value replaced or removed."""
    node = copy.copy(node)
    if len(path) > 1:
        node[path[0]] = replaced(node[path[0]], path[1:], value)
    elif value is REMOVED:
        del node[path[0]]
    else:
        node[path[0]] = value
    return node


def other_values(value, rng):
    """Return near misses of a value's own type, and a few values of other types."""
    near = []
    if isinstance(value, bool):
        near = [not value]
    elif isinstance(value, int):
        near = [value - 1, value + 1, 10**9]
    elif isinstance(value, float):
        near = [-value - 1, float("nan"), float("inf")]
    elif isinstance(value, list):
        near = [value + value[-1:], value[:-1]]
    return near + rng.sample(STRANGERS, 2)


def other_arrays(array):
    """Yield the array with each axis changed, with other types, and with bad values."""
    for axis, length in enumerate(array.shape):
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        for new in {0, max(length - 1, 0), length + 1} - {length}:
            yield np.resize(array, (*before, new, *after))
        if array.ndim > 1:
            yield np.zeros([0 * k for k in before] + [2**30] + [0 * k for k in after], array.dtype)
    yield from (array[None], array.ravel(), np.zeros((), array.dtype))
    yield from (array.real.astype(kind) for kind in (int, float, complex) if kind != array.dtype)
    yield from (-array, 0 * array, array + (10**9 if array.dtype.kind == "i" else np.nan))


def alterations(header, arrays):
    """Yield a description, a header and arrays for each alteration."""
    rng = random.Random(0)
    for path, value in places(header):
        for other in other_values(value, rng):
            yield f"{path} = {other!r:.60}", replaced(header, path, other), arrays
    for number, array in enumerate(arrays):
        for other in other_arrays(array):
            what = f"array {number} = {other.dtype} {other.shape} {other.ravel()[:2]}"
            yield what, header, replaced(arrays, [number], other)


def opened(name):
    """Return the header and the arrays of a stored model."""
    tree, arrays, version = archive.read(DATA / name, "model")
    return json.loads(archive.header_of("model", tree, arrays)) | {"version": version}, arrays


def packed(header, arrays):
    """Return a valid container with any content."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as bundle:
        bundle.writestr("header.json", json.dumps(header))
        for number, array in enumerate(arrays):
            with bundle.open(f"{number}.npy", "w") as member:
                np.save(member, array)
    return out.getvalue()


def use(model):
    """Make every kind of query, and check what holds for any model."""
    assert model.summary()
    mus = model.parameter_space.sample(3)[:]
    for each in (model, model.truncate(model.size // 2), model.truncate(0)):
        for answer in (each.solve(mus[0]), each.solve(mus, gradients=True)):
            bounds = [answer.error_bound, *answer.output_bounds.values()]
            bounds += [answer.state_bound] if model.times is not None else []
            assert all((np.array(bound) >= 0).all() for bound in bounds)
    inputs = {name: np.cos(model.times) for name in model.input_names}
    assert set(model.outputs(mus, inputs=inputs)) == set(model.output_names)
    assert model.stability_bound(mus).shape == (3,)


def cap_memory():
    """Let the process grow by ``SPARE_MEMORY`` and no more."""
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_MEMORY,) * 2)


def sweep(name, path, step):
    """Return how many alterations were refused and loaded, the faults, and the slowest refusal."""
    use(rb.load(DATA / name))  # Imports and the kernel are paid for before the cap.
    cap_memory()
    report = {"refused": 0, "loaded": 0, "faults": [], "slowest": 0.0}
    for what, header, arrays in itertools.islice(alterations(*opened(name)), 0, None, step):
        path.write_bytes(packed(header, arrays))
        began = time.process_time()
        try:
            use(rb.load(path))
            report["loaded"] += 1
        except rb.ModelFileError:
            report["refused"] += 1
            report["slowest"] = max(report["slowest"], time.process_time() - began)
        except Exception as error:
            report["faults"].append(f"{what}: {error!r}")
    return report


if __name__ == "__main__":
    warnings.simplefilter("error", np.exceptions.ComplexWarning)
    print(json.dumps(sweep(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))))
