"""A dense time loop on plain DOLFINx's matrices, and the inequalities of a trajectory.

The steps are refined in extended precision. The *uncertainty* of a value is its distance to that of
a twin, whose entries, instants and moved nodes all differ in their last places, plus its rounding.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from generator.checks import describe_figures, exceeds
from generator.dense import RESOLVED, ULP, Solver, extended, rounded


class Instant(NamedTuple):
    """The operator, the load and the Dirichlet values; and each output's (Q, l, c).

    An output is uᴴ Q u + l·u + c, where Q may be None.
    """

    A: np.ndarray
    b: np.ndarray
    g: np.ndarray
    outputs: dict


def _norms(X, rows):
    return rounded(np.sqrt(np.maximum(np.vecdot(rows, rows @ extended(X).T).real, 0)))


def _majorants(X, rows):
    return _norms(np.abs(X), np.abs(rows))


def _norms_with_round_off(X, rows):
    """As `Norm.uncertainty`, for each row."""
    norms, changes = _norms(X, rows), ULP * _majorants(X, rows) ** 2
    return norms, changes / np.maximum(np.maximum(norms, np.sqrt(changes)), 1e-300)


class Loop:
    """Solves M (u_k - u_(k-1)) / Δt + Ā ū = b̄, where a bar is σ x_k + (1 - σ) x_(k-1).

    Args:
        shaken: Whether to vary the last places of the data.

    Attributes:
        outputs, output_sizes: By name, the values, and the sums of their terms' moduli.
    """

    def __init__(self, times, sigma, M, start, instants, free, *, shaken=False):
        rng = np.random.default_rng(0)

        def shake(x):
            return extended(x) * (1 + ULP * rng.choice([-1, 1], np.shape(x))) if shaken else x

        self.sigma, self.M, self.steps = sigma, M, np.diff(extended(shake(times)))
        self.operators, states, M = [], [extended(shake(start))], extended(shake(M))
        for dt, old, new in zip(self.steps, instants, instants[1:], strict=False):
            self.operators.append(sigma * extended(new.A) + (1 - sigma) * extended(old.A))
            A, b = shake(self.operators[-1]), shake(sigma * extended(new.b) + (1 - sigma) * old.b)
            u = np.where(free, states[-1], shake(new.g))
            b = b - A @ (sigma * u + (1 - sigma) * states[-1]) - M @ (u - states[-1]) / dt
            S = (M / dt + sigma * A)[np.ix_(free, free)]
            solver = Solver(rounded(S))
            solver.matrix = S
            change = solver(b[free])[0]
            states.append(u.astype(np.result_type(u, change)))
            states[-1][free] += change
        self.states, self.outputs, self.output_sizes = np.array(states), {}, {}
        for name in instants[0].outputs:
            pairs = list(zip((each.outputs[name] for each in instants), states, strict=True))
            self.outputs[name] = np.array([self._output(*parts, u) for parts, u in pairs])
            self.output_sizes[name] = rounded(
                [self._output(*(x if x is None else abs(x) for x in (*p, u))) for p, u in pairs]
            )

    @staticmethod
    def _output(Q, row, c, u):
        return row @ u + c + (0 if Q is None else np.vdot(u, Q @ u))

    def means(self, rows):
        return self.sigma * rows[1:] + (1 - self.sigma) * rows[:-1]

    def integral(self, norms):
        return float(np.sqrt(self.steps @ norms**2))


class History:
    """A true trajectory, with the attributes of `Truth` that the trial reads."""

    def __init__(self, loop, twin, norm, shift):
        self.loop, self._X = loop, rounded(norm.matrix)
        X, M, u = self._X, loop.M, loop.states
        self.size = loop.integral(_norms(X, loop.means(u)))
        self.uncertainty = loop.integral(
            _norms(X, loop.means(u - twin.states)) + ULP * loop.means(_majorants(X, u))
        )
        self._of_states = _norms(M, u - twin.states) + ULP * _majorants(M, u)
        self._of_outputs = {
            name: rounded(abs(s - twin.outputs[name])) + 4 * ULP * loop.output_sizes[name]
            for name, s in loop.outputs.items()
        }
        self.resolved = bool(self.uncertainty <= RESOLVED * self.size)
        operators = {rounded(A).tobytes(): A for A in loop.operators}.values()
        self.coercivity = min(_coercivity(A + shift * extended(M), norm) for A in operators)

    @property
    def well_posed(self):
        return bool(self.uncertainty <= 1e-6 * self.size)

    def error(self, states):
        """Return the error of a trajectory, and that figure's uncertainty."""
        loop = self.loop
        errors, round_off = _norms_with_round_off(self._X, loop.means(loop.states - states))
        return loop.integral(errors), self.uncertainty + loop.integral(round_off)

    def comparisons(self, answer, states):
        """Yield `(what, name, bounds, errors, uncertainties)`, with an entry for each instant."""
        yield "error bound", "", *np.atleast_1d(answer.error_bound, *self.error(states))
        errors, round_off = _norms_with_round_off(self.loop.M, self.loop.states - states)
        yield "state bound", "", answer.state_bound, errors, self._of_states + round_off
        for name, true in self.loop.outputs.items():
            errors = rounded(abs(true - answer.outputs[name]))
            yield "output bound", name, answer.output_bounds[name], errors, self._of_outputs[name]

    def false_bounds(self, stability_bound, comparisons):
        """Yield `(what, figures)` for each bound that is false beyond the uncertainty."""
        if stability_bound > 0 and exceeds(stability_bound, *self.coercivity):
            yield "stability bound", describe_figures(stability_bound, *self.coercivity)
        for what, name, *columns in comparisons if self.resolved else []:
            for k, (bound, error, uncertainty) in enumerate(zip(*columns, strict=True)):
                if exceeds(error, bound, uncertainty):
                    yield what, f"{name}[{k}]: {describe_figures(bound, error, uncertainty)}"
                    break


def _coercivity(A, norm):
    """Approach the least of Re a(v, v) / ‖v‖² from above, and give its uncertainty.

    Any v gives an upper bound. Inverse iteration recovers the digits that a high contrast costs.
    """
    H, R = ((A + A.conj().T) / 2)[np.ix_(norm.free, norm.free)], norm.factor
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)
    if not np.isfinite(normalised := inverse.conj().T @ rounded(H) @ inverse).all():
        return np.inf, 0.0
    v = inverse @ scipy.linalg.eigh(normalised, subset_by_index=[0, 0])[1][:, 0]
    found, solver = [(np.inf, 0.0)], Solver(rounded(H))
    for _ in range(3):
        v = extended(v) / norm(norm.full(v))
        alpha = float(np.vdot(v, H @ v).real)
        of_entries = ULP * float(abs(v) @ abs(A[np.ix_(norm.free, norm.free)]) @ abs(v))
        uncertainty = of_entries + 2 * abs(alpha) * norm.uncertainty(norm.full(v))
        found += [(alpha, uncertainty)] if np.isfinite(alpha + uncertainty) else []
        v = solver.roughly((norm.solver.matrix @ v)[:, None])[:, 0]
    return min(found)
