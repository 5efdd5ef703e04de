"""A valid container with inconsistent content is refused quickly and within a memory cap."""

import json
from pathlib import Path

import altered_files
import numpy as np
import pytest
from altered_files import opened, packed, places, replaced
from helpers import ROOT, run

import dolfinx_rb as rb
from dolfinx_rb.online.checks import limits

pytestmark = [
    pytest.mark.serial,
    pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="the cap needs Linux"),
]
ENV = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
LOAD_EACH = """
import json, sys, time, altered_files, dolfinx_rb as rb
altered_files.cap_memory()
for path in sys.argv[1:]:
    began, message = time.process_time(), "loaded"
    try:
        rb.load(path)
    except rb.ModelFileError as error:
        message = str(error)
    print(json.dumps([message, time.process_time() - began]))
"""


def with_fields(name, **changes):
    """Return a stored model in which the first field of each name is changed."""
    header, arrays = opened(name)
    for key, change in changes.items():
        path, value = next((path, value) for path, value in places(header) if path[-1] == key)
        if isinstance(value, dict) and "array" in value:
            number = value["array"]
            arrays = replaced(arrays, [number], change(arrays[number]))
        else:
            header = replaced(header, path, change(value))
    return packed(header, arrays)


def nested(depth):
    tree = ["mu", 0]
    for _ in range(depth):
        tree = ["exp", tree]
    return tree


def first_group(tree):
    return lambda groups: [[tree, None], *groups[1:]]


EXTREMES = [
    ("degrees", lambda x: x * 10**9, "degree of a polynomial"),
    ("degrees", lambda x: x * 0 + limits.POLYNOMIAL_DEGREE + 1, "degree of a polynomial"),
    ("dim", lambda _: 10**9, "Coefficients.dim"),
    ("dim", lambda x: x + 1, "Coefficients.dim"),
    ("shapes", lambda x: [[10**9], *x[1:]], "ParameterSpace.shapes"),
    ("a", lambda _: [0, 10**12], "last column"),
    ("matrices", lambda x: x[:, :-1], "has the shape"),
    ("residual_a", lambda _: np.zeros((0, 2**30, 2**20)), "declares the shape"),
    ("keys", lambda x: x[:-1], "has the shape"),
    ("groups", first_group(nested(limits.HEADER_DEPTH)), "depth of nesting"),
    ("groups", first_group(["mul", *[["mu", 0]] * 5000]), "operations to derive"),
    ("groups", first_group(["add", *[["mu", 0]] * 150_000]), "number of nodes"),
    ("strategy", lambda _: "x" * limits.HEADER_BYTES, "size of the header"),
    ("arrays", lambda _: 10**9, "number of arrays"),
]


@pytest.mark.parametrize("name", ["model_v1.rb", "model_v2.rb"])
def test_extreme_content_is_refused_with_its_cause(tmp_path, name):
    paths = [tmp_path / f"{number}.rb" for number in range(len(EXTREMES))]
    for path, (key, change, _) in zip(paths, EXTREMES, strict=True):
        path.write_bytes(with_fields(name, **{key: change}))
    done = run("-c", LOAD_EACH, *paths, env=ENV, timeout=60)
    assert done.returncode == 0, done.stderr
    for line, (_, _, cause) in zip(done.stdout.splitlines(), EXTREMES, strict=True):
        message, seconds = json.loads(line)
        assert cause in message
        assert seconds < 1, message


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("min_theta_v1.rb", 3),
        ("model_v3.rb", 7),
        ("calibrated_v4.rb", 7),
        ("boxes_v4.rb", 5),
        ("proven_v4.rb", 5),
        ("cavity_v5.rb", 7),
        ("transient_v5.rb", 59),
    ],
)
def test_alterations_are_refused_or_usable(tmp_path, name, step):
    done = run(altered_files.__file__, name, tmp_path / "altered.rb", step, env=ENV, timeout=240)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["faults"] == []
    assert report["slowest"] < 1
    assert report["refused"] > report["loaded"] > 0


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * [1, 0],
        lambda x: np.add(x, [0, len(x)]),
        lambda x: np.where(x == [0, -9], 2, x),
    ],
    ids=["a cycle", "past the end", "no such component"],
)
def test_a_tree_of_boxes_that_the_kernel_could_not_follow_is_refused(tmp_path, change):
    (tmp_path / "altered.rb").write_bytes(with_fields("boxes_v4.rb", nodes=change))
    with pytest.raises(rb.ModelFileError, match=r"Partition\.nodes"):
        rb.load(tmp_path / "altered.rb")


INFINITE_BOUND = {"record": "ExpressionBound", "fields": {"formula": ["const", np.inf, 0.0]}}


def instants(count):
    return lambda _: np.linspace(0, 1, count)


def reading(component, column):
    """Have a column of the coefficient table read the time, which is component 2, or an input."""
    return lambda groups: replaced(groups, [column], [["mu", component], None])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"times": np.flip}, "times must increase"),
        ({"times": lambda x: np.array([-1e308, *x, 1e308])}, "times must span a finite duration"),
        ({"times": lambda x: x / 2}, "window must lie within the times"),
        ({"scheme": lambda _: "forward-euler"}, "scheme must be one of"),
        ({"inputs": lambda _: ["power", "power"]}, "inputs must have different names"),
        ({"inputs": lambda _: ["power", "x" * 10**5]}, "length of an input's name"),
        ({"shift": lambda _: 3.5}, "shift must be small enough"),
        ({"timed": lambda _: []}, "timed must list the interpolants"),
        ({"groups": reading(3, 0)}, "neither a nor m an input"),
        ({"mass_stability": lambda _: INFINITE_BOUND}, "formula is infinite"),
        ({"times": instants(10**6)}, "values in a trajectory"),
        (
            {"times": instants(10**4), "mass_riesz": lambda x: np.zeros((len(x), 4096))}
            | {"groups": first_group(["add", *[["mu", 2]] * 5000])},
            "values in a trajectory",
        ),
        ({"inputs": lambda _: [f"q{k}" for k in range(4000)]}, "inputs times the instants"),
    ],
)
def test_a_transient_model_that_is_inconsistent_or_too_long_is_refused(tmp_path, changes, cause):
    (tmp_path / "altered.rb").write_bytes(with_fields("transient_v5.rb", **changes))
    with pytest.raises(rb.ModelFileError, match=cause):
        rb.load(tmp_path / "altered.rb")


def test_a_transient_model_of_many_steps_is_within_the_limits(tmp_path):
    (tmp_path / "long.rb").write_bytes(with_fields("transient_v5.rb", times=instants(100_001)))
    assert len(rb.load(tmp_path / "long.rb").times) == 100_001
