"""Solutions, outputs and inf-sup constants by dense algebra, each with its own uncertainty.

Rows and columns are equilibrated, and solves are refined in extended precision. That leaves the
assembled entries themselves, which double precision fixes only to their last place: a sum taken
in another order is as right as ours. So each *uncertainty* is the most that the value can move,
to first order, if every entry moves by the relative amount ULP, plus what refinement left.
On a mesh that moves, it also holds the change that is seen when the nodes move in their last
places. No other tolerance is applied to a bound.
"""

import warnings

import numpy as np
import scipy.linalg

ULP = np.finfo(float).eps
RESOLVED = 1e-3  # Beyond this relative uncertainty, a first-order analysis is not to be trusted.


def extended(values):
    return np.asarray(values, np.clongdouble if np.iscomplexobj(values) else np.longdouble)


def rounded(values):
    return np.asarray(values, complex if np.iscomplexobj(values) else float)


def equilibrate(A):
    """Return powers of two r and c for which diag(r) A diag(c) has row and column maxima near 1."""
    rows, columns = np.ones(len(A)), np.ones(len(A))
    for _ in range(12):
        scaled = np.abs(A) * rows[:, None] * columns
        for scales, largest in ((rows, scaled.max(axis=1)), (columns, scaled.max(axis=0))):
            scales /= np.sqrt(np.where(largest > 0, largest, 1))
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


class Solver:
    """Solves with a matrix. If it is singular, the results are not finite."""

    def __init__(self, A):
        self.matrix = extended(A)
        self._rows, self._columns = equilibrate(A)
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            scaled = A * self._rows[:, None] * self._columns
            self._factors = scipy.linalg.lu_factor(scaled, check_finite=False)

    def roughly(self, B):
        """Return A⁻¹ B for a matrix B, in double precision."""
        scaled = self._rows[:, None] * rounded(B)
        solved = scipy.linalg.lu_solve(self._factors, scaled, check_finite=False)
        return self._columns[:, None] * solved

    def __call__(self, b):
        """Return A⁻¹ b in extended precision, and the last correction made to it."""
        x = extended(np.zeros(len(b)))
        for _ in range(6):
            correction = self.roughly((b - self.matrix @ x)[:, None])[:, 0]
            x = x + correction
        return x, correction


class Norm:
    """The X norm of full vectors, and the factor R of X = Rᴴ R on the free dofs."""

    lost = 0  # The dimension of a null space.
    solver_of = staticmethod(Solver)

    def __init__(self, X, free):
        self.free, self.matrix, self._absolute = free, extended(X), np.abs(X)
        block = X[np.ix_(free, free)]
        self.solver = Solver(block)
        R = extended(block)
        for k in range(len(R)):  # Cholesky's method, which needs no scaling.
            R[k, k:] /= np.sqrt(R[k, k].real)
            R[k + 1 :, k + 1 :] -= np.outer(R[k, k + 1 :].conj(), R[k, k + 1 :])
        self.factor = rounded(np.triu(R))
        self.definite = bool(np.isfinite(self.factor).all())

    def full(self, values):
        vector = np.zeros(len(self.free), values.dtype)
        vector[self.free] = values
        return vector

    def __call__(self, x):
        return float(np.sqrt(np.maximum(np.vdot(x, self.matrix @ x).real, 0)))

    def majorant(self, x):
        """Return (|x|ᵀ |X| |x|)^½, the largest norm of a vector with entries no larger than x's."""
        x = rounded(np.abs(x))
        return float(np.sqrt(x @ self._absolute @ x))

    def uncertainty(self, x):
        """‖x‖² moves by d ≤ ULP |x|ᵀ |X| |x|, so ‖x‖ moves by at most d / max(‖x‖, √d)."""
        change = ULP * self.majorant(x) ** 2
        return change / max(self(x), np.sqrt(change)) if change else 0.0


class Truth:
    """The solution of A u = b on the free dofs, with u = `boundary` on the others.

    Attributes:
        solution, size, uncertainty: u, its X norm, and its uncertainty in that norm.
        resolved: Whether u is known well enough to judge an error.
        outputs: `(value, uncertainty)` by name.
        inf_sup, inf_sup_uncertainty: β, approached from above; infinite if it is unknown.
        condition: The continuity constant over β.
    """

    def __init__(self, A, b, boundary, norm, functionals, conjugating=()):
        self.norm, free = norm, norm.free
        solver = norm.solver_of(A[np.ix_(free, free)])
        inverse = solver.roughly(np.eye(free.sum()))
        interior, correction = solver((b - extended(A) @ boundary)[free])
        self.solution = u = boundary + norm.full(interior)
        self.size = norm(u)

        # δu = A⁻¹ (δb − δA u), and |δb − δA u| ≤ ULP (|b| + |A| |u|), entry by entry.
        defect = ULP * (np.abs(b) + np.abs(A) @ rounded(np.abs(u)))[free]
        self.uncertainty = (
            np.linalg.norm(np.abs(norm.factor @ inverse) @ defect)
            + norm(norm.full(correction))
            + ULP * norm.majorant(u)  # No vector of doubles can be expected to lie closer.
        )
        amplification = ULP * np.abs(inverse) @ rounded(np.abs(solver.matrix))
        self.resolved = bool(
            self.uncertainty <= RESOLVED * self.size
            and np.isfinite(amplification).all()
            and _spectral_radius(amplification) <= RESOLVED
        )

        self.outputs = {}
        for name, functional in functionals.items():
            row = functional.conj() if name in conjugating else functional
            value = row @ u
            # δs = δl·u + l·δu
            uncertainty = (
                ULP * float(np.abs(row) @ np.abs(u))
                + np.abs(row[free] @ inverse) @ defect
                + abs(row[free] @ correction)
            )
            self.outputs[name] = (value.conjugate() if name in conjugating else value, uncertainty)

        self.inf_sup, self.inf_sup_uncertainty, self.condition = np.inf, 0.0, np.inf
        normalised = norm.factor @ inverse @ norm.factor.conj().T
        if np.isfinite(normalised).all():
            self._find_inf_sup(solver, normalised)

    def _find_inf_sup(self, solver, normalised):
        """1 / β is the largest singular value of R A⁻¹ Rᴴ, whose vector gives the weakest mode v.

        β ≤ ‖A v‖' / ‖v‖ for any v, so an inaccurate v cannot make a true bound look false.
        """
        norm = self.norm
        _, values, directions = scipy.linalg.svd(normalised, lapack_driver="gesvd")
        self.condition = values[0] / values[-1 - norm.lost]
        v, _ = solver(norm.factor.conj().T @ directions[0].conj())
        v = v / norm(norm.full(v))
        image = solver.matrix @ v
        w, correction = norm.solver(image)  # The supremizer: ‖w‖ = ‖A v‖'.
        beta = norm(norm.full(w))
        # δβ = Re wᴴ δA v / β, and the changes of the two norms.
        uncertainty = (
            ULP * (np.abs(w) @ np.abs(solver.matrix) @ np.abs(v)) / beta
            + beta * norm.uncertainty(norm.full(v))
            + norm.uncertainty(norm.full(w))
            + norm(norm.full(correction))
        )
        if np.isfinite(beta + uncertainty):
            self.inf_sup, self.inf_sup_uncertainty = beta, float(uncertainty)

    def allow_for(self, other):
        """Widen the uncertainties by the distance to a truth that is as right as this one."""
        self.uncertainty += self.norm(self.solution - other.solution)
        self.resolved &= other.resolved and bool(self.uncertainty <= RESOLVED * self.size)
        if self.inf_sup < np.inf:
            self.inf_sup_uncertainty += abs(self.inf_sup - other.inf_sup)
        for name, (value, uncertainty) in self.outputs.items():
            self.outputs[name] = (value, uncertainty + abs(value - other.outputs[name][0]))

    def error(self, approximation):
        """Return the X norm of an approximation's error, and that figure's uncertainty."""
        difference = self.solution - approximation
        return self.norm(difference), self.uncertainty + self.norm.uncertainty(difference)

    @property
    def well_posed(self):
        """Whether double precision fixes both u and β to six digits."""
        return bool(
            self.resolved
            and self.uncertainty <= 1e-6 * self.size
            and self.inf_sup_uncertainty <= 1e-6 * self.inf_sup < np.inf
        )


def _spectral_radius(M):
    """Bound it for M ≥ 0: ρ(M) ≤ max (M x) / x for any x > 0. Power steps sharpen x."""
    x = np.ones(len(M))
    for _ in range(8):
        x = M @ x
        x /= x.max()
    return (M @ x / x).max()
