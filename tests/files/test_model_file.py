import io
import json
import os
import stat
import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import DATA, ROOT, WORLD, Square, run
from ufl import dx, inner

import dolfinx_rb as rb
from dolfinx_rb.offline.bases import storage


def build(comm, element=("Lagrange", 1), cells=5, power=1):
    s = Square(cells, element, comm)
    k = s.parameter("k", 0.1, 10)
    load = inner(ufl.as_vector([1, s.x[1]]) if len(element) == 3 else s.x[1], s.v) * dx
    return s, s.problem((s.stiffness + k**power * s.x[0] * s.mass) * dx, load)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "element", [("Lagrange", 1), ("Lagrange", 2), ("Lagrange", 3, (2,))], ids=str
)
def test_basis_moves_between_partitions(folder, element):
    sides = [build(WORLD, element), build(MPI.COMM_SELF, element)]
    for number, ((_, source), (s, target)) in enumerate([sides, sides[::-1]]):
        model = rb.reduce(source, source.parameter_space.sample(5))
        if WORLD.rank == 0:
            model.save(folder / f"{number}.rb")
        WORLD.Barrier()
        assert s.check_bounds(target, rb.load(folder / f"{number}.rb")) < 1e-5


def test_large_basis_is_stored_on_request(folder, monkeypatch):
    monkeypatch.setattr(storage, "_REPLICATED_BYTES", 0)
    s, problem = build(WORLD)
    model = rb.reduce(problem, problem.parameter_space.sample(5))
    model.save(folder / "bare.rb")
    model.truncate(4).save(folder / "whole.rb", basis=True)
    assert s.check_bounds(problem, model) < 1e-5
    assert s.check_bounds(problem, rb.load(folder / "whole.rb")) < 1e-3
    with pytest.raises(ValueError, match="without its basis"):
        problem.reconstruct(rb.load(folder / "bare.rb"), [1.0])


def test_other_problems_are_refused():
    _, problem = build(WORLD)
    model = rb.reduce(problem, [[1.0]])
    moved, stretched = build(WORLD)
    moved.msh.geometry.x[:, 0] *= 1.000001
    others = {
        "mesh or function space": build(WORLD, cells=6)[1],
        "function space": build(WORLD, ("Lagrange", 2))[1],
        "form a": build(WORLD, power=2)[1],
        "different mesh": stretched,
    }
    for message, other in others.items():
        with pytest.raises(rb.ModelFileError, match=message):
            other.reconstruct(model, [1.0])


def rewritten(change):
    out = io.BytesIO()
    with zipfile.ZipFile(DATA / "model_v1.rb") as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return out.getvalue()


def npy(array, shape=None):
    out = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array) | ({"shape": shape} if shape else {})
    np.lib.format.write_array_header_1_0(out, header)
    return out.getvalue() + bytes(8 * array.size)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "not a dolfinx_rb model"),
        (lambda: b"k,g\n1,2\n", "not a dolfinx_rb model"),
        (lambda: (DATA / "model_v1.rb").read_bytes()[:-30], "truncated"),
        (lambda: rewritten(lambda n, x: b"{}" if n == "header.json" else x), "not a dolfinx_rb"),
        (lambda: rewritten(lambda n, x: x.replace(b'"version": 1', b'"version": 99')), "upgrade"),
        (lambda: rewritten(lambda n, x: x.replace(b'"Dual"', b'"eval"')), "corrupt"),
        (
            lambda: rewritten(lambda n, x: npy(np.zeros(2), (10**15,)) if n == "3.npy" else x),
            "declares",
        ),
        (
            lambda: rewritten(lambda n, x: npy(np.zeros(2, object)) if n == "3.npy" else x),
            "type object",
        ),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "bad.rb").write_bytes(content())
    with pytest.raises(rb.ModelFileError, match=message):
        rb.load(tmp_path / "bad.rb")


@pytest.mark.serial
def test_damage_never_changes_an_answer(tmp_path):
    original, mu = (DATA / "model_v1.rb").read_bytes(), [1.0, 0.0, 0.5]
    expected, refused = rb.load(DATA / "model_v1.rb").solve(mu), 0
    for place in np.random.default_rng(0).integers(len(original), size=150):
        damaged = bytearray(original)
        damaged[place] ^= 0x5A
        (tmp_path / "bad.rb").write_bytes(damaged)
        try:
            answer = rb.load(tmp_path / "bad.rb").solve(mu)
        except rb.ModelFileError:
            refused += 1
        else:
            assert (answer.outputs, answer.error_bound) == (expected.outputs, expected.error_bound)
    assert refused > 100


@pytest.mark.serial
def test_header_records_the_training(tmp_path, thermal_model):
    thermal_model.save(tmp_path / "model.rb")
    with zipfile.ZipFile(tmp_path / "model.rb") as bundle:
        info = json.loads(bundle.read("header.json"))["content"]["dict"]["info"]["dict"]
    assert (info["tolerance"], info["strategy"], info["seed"], info["rigorous"]) == (
        1e-3,
        "auto",
        0,
        True,
    )
    assert rb.load(tmp_path / "model.rb").info == thermal_model.info
    assert [path.name for path in tmp_path.iterdir()] == ["model.rb"]


@pytest.mark.serial
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o444], ids=oct)
def test_saving_over_a_file_keeps_its_mode(tmp_path, mode):
    path, link = tmp_path / "model.rb", tmp_path / "link.rb"
    path.write_text("old")
    path.chmod(mode)
    link.symlink_to(path)
    model = rb.load(DATA / "model_v2.rb")
    for size, name in enumerate([path, link]):
        model.truncate(size).save(name)
        assert stat.S_IMODE(path.stat().st_mode) == mode
        assert rb.load(path).size == size
    assert link.is_symlink()


@pytest.mark.serial
def test_a_new_file_follows_the_umask(tmp_path):
    before = os.umask(0o027)
    try:
        rb.load(DATA / "model_v2.rb").save(tmp_path / "model.rb")
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "model.rb").stat().st_mode) == 0o640


OPEN_ALL = """
import sys, dolfinx_rb as rb, dolfinx_rb.cli
*paths, mark = sys.argv[1:]
for path in paths:
    assert not dolfinx_rb.cli.main(["info", path])
    if "edges" not in path:
        print(model := rb.load(path))
assert "dolfinx" not in sys.modules
open(mark, "x").close()
model.solve(model.parameter_space.lower)
"""


@pytest.mark.serial
def test_load_and_info_compile_nothing(tmp_path):
    """The compiler leaves a mark and fails. The mark must not be there before the first query."""
    compiler, mark = tmp_path / "cc", tmp_path / "called"
    compiler.write_text(f"#!/bin/sh\necho called >> '{mark}'\nexit 1\n")
    compiler.chmod(0o700)
    env = {"CC": str(compiler), "XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    paths = sorted(DATA.glob("*.rb"))
    done = run("-c", OPEN_ALL, *paths, mark, env=env | {"DOLFINX_RB_KERNEL": ""}, timeout=60)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("stability") >= len(paths)
    assert "called" in mark.read_text()
