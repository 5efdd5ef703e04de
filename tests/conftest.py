import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from demo_thermal import thermal_block
from helpers import COMPLEX
from hypothesis import settings

import dolfinx_rb as rb
from dolfinx_rb.truth.assembly import dofs
from dolfinx_rb.truth.spectra import proofs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow-once", action="store_true", help="see the marker slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and item.config.getoption("slow_once"):
        needs_complex = item.get_closest_marker("complex_only") is not None
        if MPI.COMM_WORLD.size > 1 or needs_complex != COMPLEX:
            pytest.skip("is slow, and another run has it")
    if item.get_closest_marker("complex_only") and not COMPLEX:
        pytest.skip("needs the complex PETSc build")
    if item.get_closest_marker("serial") and MPI.COMM_WORLD.size > 1:
        pytest.skip("runs on one rank")


@pytest.fixture
def large(monkeypatch):
    """Have small meshes treated as large ones are."""
    monkeypatch.setattr(proofs, "_SMALL", 0)
    monkeypatch.setattr(dofs, "_COARSE", 0)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(None if comm.rank else tempfile.mkdtemp()))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def thermal():
    return thermal_block(MPI.COMM_WORLD)


@pytest.fixture(scope="session")
def coarse():
    return thermal_block(MPI.COMM_WORLD, 6)


@pytest.fixture(scope="session")
def thermal_model(thermal):
    return rb.train(thermal, thermal.parameter_space.sample(2000), tol=1e-3).model
