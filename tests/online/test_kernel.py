import numpy as np
import pytest
from helpers import COMPLEX, ROOT, run
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_rb._support import native
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.kernel import compiled, packing
from dolfinx_rb.online.kernel.batch import BatchSolver
from dolfinx_rb.online.reduced.coordinates import Coordinates
from dolfinx_rb.online.reduced.stability import ProgramBound

pytestmark = pytest.mark.serial

SIZES = [5, 24, 65, 192, 201]  # The last two are factorised in single precision first.


def normal(rng, dtype, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def solve_one(A, b):
    return BatchSolver(A[None], False).solve(np.ones((1, 1)), np.ones((1, 1)), b[None])[0]


def backward_error(A, x, b):
    """The least relative change of the entries of A and b that makes x exact."""
    return (abs(b - A @ x) / (abs(A) @ abs(x) + abs(b))).max()


@pytest.mark.parametrize("kind", ["definite", "indefinite", "real", "complex", "hermitian"])
@given(
    n=st.integers(1, 70) | st.integers(80, 130) | st.integers(190, 210), points=st.integers(1, 19)
)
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
    U, V = np.linalg.qr(rng.normal(size=(2, 200, 200)) + (1j if dtype is complex else 0))[0]
    A, b = scale * U * np.geomspace(1, condition, 200) @ V, rng.normal(size=(1, 200)).astype(dtype)
    solver = BatchSolver(A[None], False)
    x = solver.solve(np.array([[1.0], [0], [1], [1]]), np.array([[1.0], [1], [1], [0]]), b)
    assert np.linalg.norm(A @ x[0] - b) < 1e-14 * scale * condition * np.linalg.norm(x[0])
    assert np.isnan(x[1]).all()
    assert np.array_equal(x[2], x[0])
    assert not x[3].any()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("scaled", ["rows", "columns", "both", "tiny", "huge"])
def test_badly_scaled_saddle_points_are_as_stable_as_with_lapack(dtype, n, scaled):
    rng = np.random.default_rng(n)
    A, x = normal(rng, dtype, n, n), normal(rng, dtype, n)
    A[: n // 3, : n // 3] = 0
    scales = rng.permutation(np.geomspace(1e-18, 1e11, n))
    rows = {"columns": 1, "tiny": 1e-200, "huge": 1e200}.get(scaled, scales[:, None])
    columns = scales if scaled in ("columns", "both") else 1
    A = rows * A * columns
    b = A @ (x / columns)
    reference = backward_error(A, np.linalg.solve(A, b), b)
    assert backward_error(A, solve_one(A, b), b) < 20 * max(reference, 1e-15)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", range(190, 206, 3))
def test_refinement_gets_beyond_lapack(dtype, n):
    """If refinement broke, the fall-back would hide it from every other test."""
    rng = np.random.default_rng(n)
    A, b = normal(rng, dtype, n, n), normal(rng, dtype, n)
    rows = np.geomspace(1, 1e4, n)  # Pivoting by size then loses digits in the small rows.
    A, b = A * rows[:, None], b * rows
    assert backward_error(A, solve_one(A, b), b) < 7e-16


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", SIZES)
def test_singular_and_infinite_systems_leave_their_neighbours_alone(dtype, n):
    rng = np.random.default_rng(n)
    A, F = normal(rng, dtype, 3, n, n), normal(rng, dtype, 1, n)
    A[0, n // 2] = A[1, :, n // 2] = 0
    theta, solver = 0.1 + rng.random((21, 3)), BatchSolver(A, False)
    bad = [0, 1, 7, 20]
    theta[bad] = [[1, 0, 0], [0, 1, 0], [1, np.inf, 1], [np.nan, 1, 1]]
    x = solver.solve(theta, np.ones((21, 1)), F)
    assert np.isnan(x[bad]).all()
    for p in sorted(set(range(21)) - set(bad)):
        assert backward_error(np.tensordot(theta[p], A, 1), x[p], F[0]) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [2, 7, 8, 21, 110])
@pytest.mark.parametrize("counts", [(0, 17, 0, 0), (0, 0, 17, 0), (2, 11, 9, 0), (1, 3, 4, 13)])
def test_many_terms_with_symmetries_match_lapack(dtype, n, counts):
    rng = np.random.default_rng(n)
    kinds = rng.permutation(np.repeat(range(4), counts))
    signs = np.array([0, 1, -1, 1])[kinds]
    A, F = normal(rng, dtype, len(signs), n, n), normal(rng, dtype, 1, n)
    A += signs[:, None, None] * A.mT.conj()
    A[kinds == 3] = A[kinds == 3].real
    expected = counts if dtype is complex else (counts[0], counts[1] + counts[3], counts[2], 0)
    assert tuple(packing.general_terms(A, 4)[1]) == expected
    if dtype is float and n % 2 and counts[2] == len(A):  # These are singular.
        A = np.concatenate([A, np.eye(n)[None]])
    theta = rng.normal(size=(11, len(A)))
    for hermitian in (None, (A.mT.conj() == A).all(axis=(1, 2))):
        x = BatchSolver(A, False, hermitian).solve(theta, np.ones((11, 1)), F)
        for matrix, solution in zip(np.tensordot(theta, A, 1), x, strict=True):
            assert backward_error(matrix, solution, F[0]) < 1e-14


def test_a_block_of_a_tiny_scale_counts_against_symmetry():
    rng = np.random.default_rng(0)
    A, scales = rng.normal(size=(20, 10, 10)), np.repeat([1, 1e-12], 5)
    A += A.mT
    A[:2, 5:, 5:] = rng.normal(size=(2, 5, 5))
    assert tuple(packing.general_terms(scales[:, None] * A * scales, 4)[1]) == (2, 18, 0, 0)


@given(
    sizes=st.tuples(st.integers(0, 20), st.integers(1, 5), st.integers(0, 3), st.integers(0, 30)),
    points=st.integers(90, 160),
)
def test_residual_norms_match_numpy(sizes, points):
    (n, terms, loads, rank), rng = sizes, np.random.default_rng(points)
    R, F = rng.normal(size=(n, terms, rank + 2))[..., 2:], rng.normal(size=(loads, rank))
    c, a, f = np.split(rng.normal(size=(points, n + terms + loads)), [n, n + terms], axis=1)
    expected = np.linalg.norm(f @ F - np.einsum("pn,pq,nqj->pj", c, a, R), axis=1)
    assert np.allclose(Coordinates(R, F).norm(a, f, c), expected, rtol=1e-13, atol=1e-13)


@pytest.mark.skipif(COMPLEX, reason="the kernel is the same in both builds")
@pytest.mark.parametrize("flags", ["", "-O1", "-mavx2 -mfma"])
def test_kernel_without_wide_vectors(flags):
    if "avx2" in flags and not {"avx2", "fma"} <= set(native._processor().split()):
        pytest.skip("This CPU has no AVX2")
    chosen = "lapack or singular or numpy or beyond or one_point"
    others = ("test_model.py", "test_krylov_kernel.py")
    files = (__file__, *(ROOT / "tests" / "online" / name for name in others))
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
