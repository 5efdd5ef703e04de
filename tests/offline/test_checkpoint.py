import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
import pytest
from helpers import DATA, ROOT, WORLD, launch, mixed_bag, run
from stored_problems import cavity, damped, earthing, edges

import dolfinx_rb as rb
from dolfinx_rb.offline.interpolation.term import TermInterpolation
from dolfinx_rb.truth.kinds.steady import SteadyDiscretisation
from dolfinx_rb.truth.spectra.spectrum import Spectrum

JOB = ROOT / "tests" / "training_job.py"


@pytest.fixture
def calls(monkeypatch):
    """Records the costly steps, which still run."""
    names = []
    for owner, name in [
        (SteadyDiscretisation, "solve"),
        (TermInterpolation, "run"),
        (Spectrum, "extreme"),
    ]:

        def recorded(*arguments, original=getattr(owner, name), name=name, **options):  # noqa: B008
            names.append(name)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, recorded)
    return names


def train(problem, path, tol=1e-4, **options):
    training_set = problem.parameter_space.sample(300)
    return rb.train(problem, training_set, tol=tol, strategy="cg", checkpoint=path, **options)


@pytest.mark.three_ranks
def test_resume_on_another_partition_repeats_nothing(folder, calls):
    shared, alone = mixed_bag()[1], mixed_bag(MPI.COMM_SELF)[1]
    whole = train(shared, None, dual=True)
    train(shared, folder / "run", max_size=4, dual=True)
    calls.clear()
    resumed = train(alone, folder / "run", comm=WORLD, dual=True)
    assert calls == ["solve"] * (whole.model.size - 4)
    assert np.array_equal(resumed.selected, whole.selected)
    tighter = train(shared, folder / "run", tol=1e-8, dual=True)
    assert tighter.converged
    assert np.array_equal(tighter.selected[: whole.model.size], whole.selected)


def test_version_1_checkpoint_resumes(folder, calls):
    result = train(mixed_bag()[1], copied("checkpoint_v1", folder), dual=True)
    assert result.converged
    assert result.model.size > 5
    assert set(calls) == {"extreme"}  # Only the stability bound is made again, to be proven.
    calls.clear()
    assert train(mixed_bag()[1], folder / "run", dual=True).model.size == result.model.size
    assert calls == []


def copied(name, folder):
    if WORLD.rank == 0:
        shutil.copy(DATA / name, folder / "run")
    WORLD.Barrier()
    return folder / "run"


@pytest.mark.three_ranks
@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_stored_checkpoint_resumes(folder, calls, version):
    s, problem = mixed_bag()
    result = train(problem, copied(f"checkpoint_v{version}", folder), dual=True)
    assert result.converged
    assert result.model.size == rb.load(DATA / f"model_v{version}.rb").size
    assert calls == []
    assert s.check_bounds(problem, result.model) < 1e-4


def test_stored_checkpoint_of_a_saddle_point_resumes(folder, calls):
    problem, path = cavity()[1], copied("cavity_checkpoint_v5", folder)
    mus = problem.parameter_space.sample(50)
    model = rb.train(problem, mus, tol=1e-6, max_size=4, strategy="cg", checkpoint=path).model
    assert set(calls) <= {"extreme"}  # The continuity constant of the output is found anew.
    stored = rb.load(DATA / "cavity_v5.rb").solve(mus)
    assert np.allclose(model.solve(mus).outputs["misfit"], stored.outputs["misfit"], rtol=0.02)


@pytest.mark.complex_only
def test_stored_checkpoint_keeps_its_calibration(folder, calls):
    problem = damped(stability=rb.stability.Calibrated(0.9))[1]
    mus, path = problem.parameter_space.sample(100), copied("calibrated_checkpoint_v4", folder)
    model = rb.train(problem, mus, tol=1e-3, output="s", checkpoint=path).model
    assert calls == []
    stored = rb.load(DATA / "calibrated_v4.rb").solve(mus)
    assert np.allclose(model.solve(mus).output_bounds["s"], stored.output_bounds["s"], rtol=0.02)


@pytest.mark.serial
def test_version_1_checkpoint_with_edge_elements_resumes(tmp_path):
    s, problem = edges()
    path, points = copied("edges_checkpoint_v1", tmp_path), problem.parameter_space.sample(50)
    stored = rb.train(problem, points, tol=1e-4, max_size=2, checkpoint=path)
    assert stored.history == []
    assert stored.model.solve([0.4]).error_bound == pytest.approx(2.78e-3, rel=0.01)
    result = rb.train(problem, points, tol=1e-3, checkpoint=path)
    assert result.converged
    assert s.check_bounds(problem, result.model) < 1e-3


def test_version_1_checkpoint_never_lends_its_proof(folder):
    """The file is of the soil 0.05, which its fingerprint cannot tell from 0.001."""
    s, problem = earthing(0.001)
    path = copied("earthing_checkpoint_v1", folder)
    model = train(problem, path, tol=1e-3, relative=True).model
    assert model.rigorous
    assert 0 < model.stability_bound([6e8]) < 0.001
    s.check_bounds(problem, model)
    s.check_bounds(problem, model.truncate(0))
    with pytest.raises(rb.ModelFileError, match="another problem"):
        train(earthing(0.002)[1], path)


def test_other_files_are_left_untouched(folder, coarse):
    for content, message in [
        ((DATA / "checkpoint_v1").read_bytes(), "another problem"),
        (b"notes", "not a"),
    ]:
        if WORLD.rank == 0:
            (folder / "run").write_bytes(content)
        with pytest.raises(rb.ModelFileError, match=message):
            train(coarse, folder / "run")
        assert (folder / "run").read_bytes() == content
        WORLD.Barrier()


@pytest.mark.serial
def test_a_write_cut_at_any_byte_loses_only_its_record(tmp_path, calls):
    problem, path = mixed_bag()[1], tmp_path / "run"
    size, content = train(problem, path).model.size, path.read_bytes()
    start = content.rindex(b"snapshot ") - 20
    for end in (start + 1, start + 20, start + 30, start + 500, len(content) - 1):
        path.write_bytes(content[:end])
        calls.clear()
        assert train(problem, path).model.size == size
        assert calls == ["solve"]


@contextmanager
def running(path, ranks, until):
    """Start the job, and yield it and its ranks' process ids once it has printed ``until``."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(launch(JOB, path, 1e-6, "slow", ranks=ranks), **pipes) as job:
        pids, seen = [], False
        try:
            for line in job.stdout:
                pids += [int(line.split()[1])] if line.startswith("pid") else []
                seen |= line.startswith(until)
                if seen and len(pids) == ranks:
                    break
            yield job, pids
        finally:
            job.kill()


def finish(path, ranks):
    done = run(JOB, path, 1e-6, ranks=ranks)
    assert done.returncode == 0, done.stderr
    _, converged, size, solves = done.stdout.splitlines()[-1].split()
    assert converged == "True"
    return int(size), int(solves)


@pytest.mark.serial
def test_kill_and_resume(tmp_path):
    expected, _ = finish(tmp_path / "whole", 1)
    for ranks, until in [(1, "pid"), (2, "step 2"), (1, "step 5")]:
        with running(tmp_path / "run", ranks, until) as (job, pids):
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            assert job.wait(30) != 0
    size, solves = finish(tmp_path / "run", 3)
    assert size == expected
    assert solves <= size - 6


@pytest.mark.serial
def test_full_disk(tmp_path):
    failed = run(JOB, tmp_path / "run", 1e-6, "full", ranks=2)
    assert failed.returncode != 0
    assert failed.stderr.count("still whole") == 2
    size, solves = finish(tmp_path / "run", 1)
    assert solves == size - 4


@pytest.mark.serial
@pytest.mark.parametrize("whom", ["launcher", "one rank"])
def test_ctrl_c_ends_all_ranks(tmp_path, whom):
    with running(tmp_path / "run", 2, "step 1") as (job, pids):
        os.kill(job.pid if whom == "launcher" else pids[1], signal.SIGINT)
        assert job.wait(20) != 0
        assert "done" not in job.stdout.read()


@pytest.mark.serial
def test_exception_on_one_rank_ends_all(tmp_path):
    failed = run(JOB, tmp_path / "run", 1e-6, "raise", ranks=2, timeout=90)
    assert failed.returncode != 0
    assert "a fault on one rank" in failed.stderr
