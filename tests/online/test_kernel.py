import numpy as np
import pytest
from helpers import ROOT, run
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.kernel import compiled
from dolfinx_rb.online.kernel.batch import BatchSolver
from dolfinx_rb.online.reduced.stability import ProgramBound

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("kind", ["definite", "indefinite", "real", "complex", "hermitian"])
@given(n=st.integers(1, 70) | st.integers(80, 130), points=st.integers(1, 19))
def test_solves_match_lapack(kind, n, points):
    assert compiled.library() is not None
    rng = np.random.default_rng(n)
    A, F = rng.normal(size=(3, n, n)), rng.normal(size=(2, n))
    if kind in ("complex", "hermitian"):
        A, F = A + 1j * rng.normal(size=A.shape), F + 1j
    if kind not in ("real", "complex"):
        A = A @ A.mT.conj() if kind == "definite" else A + A.mT.conj()
    if kind == "real" and n > 1:
        A[:, 0, 0] = 0  # Needs pivoting.
    theta, loads = 0.1 + rng.random((points, 3)), rng.normal(size=(points, 2))
    x = BatchSolver(A, "definite" in kind).solve(theta, loads, F)
    matrices = np.einsum("pq,qij->pij", theta, A)
    expected = np.linalg.solve(matrices, (loads @ F)[..., None])[..., 0]
    error = np.linalg.norm(x - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert (error < 1e-14 * np.linalg.cond(matrices)).all()


@pytest.mark.parametrize(("positive", "dtype"), [(True, float), (False, float), (False, complex)])
def test_a_singular_system_spoils_only_its_own_row(positive, dtype):
    solver = BatchSolver(np.eye(11, dtype=dtype)[None], positive)
    x = solver.solve(np.array([[2.0], [0], [4]]), np.ones((3, 1)), np.ones((1, 11), dtype))
    assert np.isnan(x[1]).all()
    assert np.allclose(x[[0, 2]], [[0.5], [0.25]])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("condition", "scale"), [(1e2, 1e-60), (1e2, 1e60), (1e5, 1), (1e10, 1)])
def test_large_systems_beyond_single_precision(dtype, condition, scale):
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(2, 100, 100)) + (1j if dtype is complex else 0))[0]
    A, b = scale * U * np.geomspace(1, condition, 100) @ V, rng.normal(size=(1, 100)).astype(dtype)
    solver = BatchSolver(A[None], False)
    x = solver.solve(np.array([[1.0], [0], [1], [1]]), np.array([[1.0], [1], [1], [0]]), b)
    assert np.linalg.norm(A @ x[0] - b) < 1e-14 * scale * condition * np.linalg.norm(x[0])
    assert np.isnan(x[1]).all()
    assert np.array_equal(x[2], x[0])
    assert not x[3].any()


@pytest.mark.parametrize("flags", ["", "-O1"])
def test_kernel_without_wide_vectors(flags):
    chosen = "lapack or singular or program or beyond or one_point"
    files = (__file__, ROOT / "tests" / "online" / "test_model.py")
    done = run("-m", "pytest", "-q", *files, "-k", chosen, env={"DOLFINX_RB_CFLAGS": flags})
    assert done.returncode == 0, done.stdout


def test_program_bound_matches_numpy(monkeypatch):
    rng = np.random.default_rng(0)
    boxes = np.sort(rng.normal(size=(5, 2, 4)), axis=1)
    gains, rows = rng.normal(size=(2, 5, 3, 4))
    bound = ProgramBound(gains, rows, 5 * rng.random((5, 3)), boxes, False, np.zeros(4))
    theta = rng.normal(size=(37, 4))
    compiled = bound.lower(theta, theta)
    monkeypatch.setenv("DOLFINX_RB_KERNEL", "numpy")
    assert compiled.max() > 0
    assert np.allclose(compiled, bound.lower(theta, theta), atol=1e-13)


@pytest.mark.parametrize("name", sorted(expression.OPERATORS))
def test_derivative_of_each_operator(name):
    x, y = ("mu", 0), ("mu", 1)
    binary = "add mul pow c_add c_mul c_div c_pow atan2 min max lt le gt ge eq ne and or".split()  # noqa: SIM905
    operands = (x, y) if name in binary else (x,)
    if name.startswith("bessel"):
        operands = (expression.constant(1), x)
    elif name == "where":
        operands = (("lt", x, y), x, ("mul", y, y))
    elif name in ("abs", "real", "imag", "conj"):
        operands = (("add", x, ("mul", expression.constant(2j), y)),)
    expr, mus = (name, *operands), np.array([[0.3, 0.7], [0.6, 0.2]])
    steps = [[expression.evaluate(expr, mus + s * h) for s in (1, -1)] for h in 1e-6 * np.eye(2)]
    differences = np.column_stack([(up - down) / 2e-6 for up, down in steps])
    assert np.allclose(expression.gradient(expr, mus), differences, atol=1e-7)
