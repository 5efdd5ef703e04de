"""Turn a Galerkin system into one that minimises the dual norm of its residual r.

That is stable whenever the truth is, and the residual cannot grow with the basis. With β and γ the
inf-sup and continuity constants, the error is at most γ / β times the best in the basis.

Where the norm fits the problem badly, γ / β is large, and a large error can hide behind a small
residual. With the operator Ā at a central point, ‖Ā⁻¹ r‖ is nearer to the error. If that shows such
errors, the sum ‖r‖'² + w² ‖Ā⁻¹ r‖² is minimised. The bounds hold for whatever is minimised.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.bases.dual_norm import PLAIN_SKETCH_SIZE
from dolfinx_rb.online.reduced.on_mesh import SystemOnMesh
from dolfinx_rb.online.reduced.system import LeastSquares, ReducedSystem, columns
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.algebra.solver import SolveError, Solver
from dolfinx_rb.truth.spectra.inner_product import InnerProduct

type _Terms = tuple[Array, Array]  # Of the operator, (N, Q_a, rows); and of the load, (Q_f, rows).

# With k Gaussian tests and N unknowns, the squared residual is on average 1 + N / (k - N - 1) times
# the least one.
_TESTS_PER_UNKNOWN = 3
_FEWEST_TESTS = 64
_PROBES = 7
# The second norm sets in where least squares makes it this many times its minimum.
_HIDDEN_ERROR = 2.0


def _dual_tests(X: InnerProduct, count: int) -> Array:
    """Return Gaussian rows t with E |t·r|² = ‖r‖'²."""
    # The estimate's sketch has the first vectors, and these must be independent of it.
    return X.white_noise(PLAIN_SKETCH_SIZE + count)[PLAIN_SKETCH_SIZE:]


def _error_tests(X: InnerProduct, central: Operator, count: int) -> Array:
    """Return Gaussian rows t with E |t·r|² = ‖Ā⁻¹ r‖²; or zeros, if Ā is singular."""
    noise, solver = X.matrix(X.white_noise(count)), Solver(central.adjoint())
    solver.confine(X.complement)
    try:
        return solver.solve_real_rows(noise) if central.real else solver.solve_rows(noise).conj()
    except SolveError:
        return np.zeros_like(noise)
    finally:
        solver.destroy()


class _RandomTests:
    """The terms of a residual, tested with random vectors whose number grows with the basis."""

    def __init__(
        self, expansion: Expansion, loads: Array, draw: Callable[[int], Array], adjoint: bool
    ) -> None:
        self._comm, self._matrices, self._adjoint = expansion.X.comm, expansion.a.values, adjoint
        self._loads, self._draw, self._tests = loads, draw, np.zeros((0, loads.shape[1]))
        self.terms: _Terms = np.zeros((0, len(self._matrices), 0)), np.zeros((len(loads), 0))

    def _tested(self, functionals: Array) -> Array:
        return total(self._comm, functionals @ self._tests.T)

    def follow(self, basis: Array, images: Array) -> None:
        """Take in the last function of a basis, given its images under the terms."""
        if _TESTS_PER_UNKNOWN * len(basis) <= len(self._tests):
            self.terms = np.concatenate([self.terms[0], self._tested(images)[None]]), self.terms[1]
            return
        tests = self._draw(max(_FEWEST_TESTS, 2 * len(self._tests)))
        # FFCx's complex powers leave imaginary round-off in a real problem.
        self._tests = tests if np.iscomplexobj(basis) else tests.real
        by_term = [self._tested(A(basis, self._adjoint)) for A in self._matrices]
        self.terms = np.stack(by_term, axis=1), self._tested(self._loads)


def _typical_row(theta: Array) -> Array:
    """Return the row that is nearest to the median in all columns together."""
    ranks = np.argsort(np.argsort(theta, axis=0, kind="stable"), axis=0)
    distances = ((ranks - (len(theta) - 1) / 2) ** 2).sum(axis=1)
    return np.nan_to_num(theta[np.argmin(distances)])


def _weight(residual: _Terms, error: _Terms, theta: Array, loads: Array) -> float:
    """Return w, from some points and from the first N, N/2, N/4, ... basis functions."""
    size, balances, excesses = len(residual[0]), [], defaultdict(list)
    sizes = [size >> k for k in range(size.bit_length() - 1)]
    for weights, load in zip(theta, loads, strict=True):
        joined = [np.vstack([weights @ a, load @ f]).T for a, f in (residual, error)]
        if not (sizes and all(np.isfinite(each).all() for each in joined)):
            continue
        # The triangular factor of [B, F] holds the least-squares problem of each leading part.
        R, S = (np.linalg.qr(each, mode="r") for each in joined)
        for n in sizes:
            c = np.linalg.lstsq(R[:n, :n], R[:n, -1])[0]
            least_residual, least_error = np.linalg.norm(R[n:, -1]), np.linalg.norm(S[n:, -1])
            if least_error > 1e-10 * np.linalg.norm(S[:, -1]):
                balances.append(least_residual / least_error)
                excesses[n].append(np.linalg.norm(S[:, -1] - S[:, :n] @ c) / least_error)
    if not balances:
        return 0.0
    excess = max(np.median(each) for each in excesses.values())
    return float(np.median(balances) * np.clip(excess - _HIDDEN_ERROR, 0, 1))


class Objective:
    """What a least-squares projection minimises. It follows the basis. Collective.

    Args:
        loads: The free vectors of the load's terms.
        adjoint: Whether the residual is that of the adjoint operator.
        exact: Whether the residual has exact coordinates. If not, random tests stand in.
        central: Ā, or None for the residual's norm alone.
    """

    def __init__(
        self,
        expansion: Expansion,
        loads: Array,
        *,
        adjoint: bool,
        exact: bool,
        central: Operator | None,
    ) -> None:
        X, tests = expansion.X, partial(_RandomTests, expansion, loads, adjoint=adjoint)
        self._comm = X.comm
        self._sketch = None if exact else tests(partial(_dual_tests, X))
        self._error = tests(partial(_error_tests, X, central)) if central else None

    def follow(self, basis: Array, images: Array) -> None:
        """Take in the last function of a basis, given its images under the terms."""
        for tests in filter(None, (self._sketch, self._error)):
            tests.follow(basis, images)

    def minimised(self, system: ReducedSystem, probes: Array) -> ReducedSystem:
        """Return the least-squares system, given some rows of the coefficient table."""
        if not isinstance(system, SystemOnMesh):
            # The residual is not orthogonal to the basis. Along v_m it has the coordinate r(v_m).
            along_basis = system.matrices.transpose(2, 0, 1)
            system = replace(
                system,
                residual_a=np.concatenate([along_basis, system.residual_a], axis=2),
                residual_f=np.hstack([system.vectors, system.residual_f]),
                leading=system.size + system.leading,
            )
        theta, loads = columns(probes, system.a), columns(probes, system.f)
        own = system.residual_a, system.residual_f
        rows = [self._sketch.terms if self._sketch else (own[0][..., :0], own[1][:, :0])]
        if self._error:
            residual, error = rows[0] if self._sketch else own, self._error.terms
            if w := self._comm.bcast(_weight(residual, error, theta[:_PROBES], loads[:_PROBES])):
                rows.append((w * error[0], w * error[1]))
        a, f = (np.concatenate(each, -1, dtype=own[0].dtype) for each in zip(*rows, strict=True))
        record = LeastSquares(_typical_row(theta), self._sketch is None, a, f)
        return replace(system, positive=False, least_squares=record)
