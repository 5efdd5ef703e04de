"""The batched least-squares solves, against LAPACK's."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_rb.online.kernel.least_squares import BatchLeastSquares

pytestmark = pytest.mark.serial


def normal(rng, dtype, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def by_lapack(of_operator, of_load, theta, loads):
    pairs = zip(theta, loads @ of_load, strict=True)
    return np.array([np.linalg.lstsq((t @ of_operator).T, F, rcond=0)[0] for t, F in pairs])


@pytest.fixture(params=["compiled", "numpy"])
def route(request, monkeypatch):
    monkeypatch.setenv("DOLFINX_RB_KERNEL", request.param)


@pytest.mark.parametrize("dtype", [float, complex])
@given(n=st.integers(1, 40), terms=st.integers(1, 6), points=st.integers(1, 19))
def test_solutions_match_lapack(dtype, n, terms, points):
    rng = np.random.default_rng(n)
    B, F = normal(rng, dtype, n, terms, 2 * n + 3), normal(rng, dtype, 2, 2 * n + 3)
    theta, loads = rng.normal(size=(points, terms)), rng.normal(size=(points, 2))
    solver = pickle.loads(pickle.dumps(BatchLeastSquares(B, F, theta[0])))
    assert np.allclose(solver.solve(theta, loads), by_lapack(B, F, theta, loads), 1e-10, 1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decades", [2, 5, 7, 11])
@pytest.mark.parametrize("cause", ["units", "theta"])
def test_condition_number_is_not_squared(route, dtype, decades, cause):
    """Half of the directions are weak: at every point, or only away from the typical one."""
    rng, n = np.random.default_rng(decades), 12
    left, right = (np.linalg.qr(normal(rng, dtype, rows, n))[0] for rows in (30, n))
    halves = np.array([np.arange(n) < 6, np.arange(n) >= 6])
    B = np.einsum("rk,qk,nk->nqr", left, halves, right)
    theta = (1 + rng.random((5, 2))) * [1, 10.0**-decades]
    exact = normal(rng, dtype, 5, n)
    F = np.einsum("pq,nqr,pn->pr", theta, B, exact)
    solver = BatchLeastSquares(B, F, theta[0] if cause == "units" else np.ones(2))
    assert abs(solver.solve(theta, np.eye(5)) - exact).max() < max(1e-10, 10.0 ** (decades - 14))


def test_a_singular_system_spoils_only_its_own_row(route):
    solver = BatchLeastSquares(np.eye(3, 5)[:, None], np.ones((1, 5)), np.zeros(1))
    c = solver.solve(np.array([[2.0], [0], [4]]), np.ones((3, 1)))
    assert np.isnan(c[1]).all()
    assert np.allclose(c[[0, 2]], [[0.5], [0.25]])


@pytest.mark.parametrize(("dtype", "of_source"), [(float,) * 2, (float, complex), (complex,) * 2])
def test_sensitivities_match_differences(route, dtype, of_source):
    rng = np.random.default_rng(0)
    B, F, source = (
        normal(rng, dtype, 7, 3, 20),
        normal(rng, dtype, 2, 20),
        normal(rng, of_source, 4, 7),
    )
    given = rng.normal(size=(4, 5))

    def value(x):
        return (source * by_lapack(B, F, x[:, :3], x[:, 3:])).sum(axis=1)

    solver, parts = BatchLeastSquares(B, F, given[0, :3]), (given[:, :3], given[:, 3:])
    found = np.hstack(solver.sensitivity(*parts, solver.solve(*parts), source))
    differences = [(value(given + step) - value(given - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert np.allclose(found, np.transpose(differences), 1e-6, 1e-8)
