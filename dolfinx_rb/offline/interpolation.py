"""Turn the terms that do not separate into affine ones, and measure what that costs."""

import bisect
import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline import polynomial_fit
from dolfinx_rb.offline.checkpoint import Checkpoint, digest
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.online import expression
from dolfinx_rb.online.coefficients import Interpolant, SampledEntries
from dolfinx_rb.online.sampling import corners, edge_heavy, survey
from dolfinx_rb.truth.affine import Term
from dolfinx_rb.truth.algebra import Operator
from dolfinx_rb.truth.dofs import gather_sorted
from dolfinx_rb.truth.mdeim import NUMERICAL_RANK, Entries, Snapshots, choose_entries
from dolfinx_rb.truth.problem import Problem
from dolfinx_rb.truth.sampler import EntrySampler

_SAFETY = 2.0  # On the largest error at unseen points.
_SHARE = 0.12  # Of the training tolerance. Few terms use up their part, so each gets this / √terms.
_REUSE = 3.0  # A checkpoint's terms serve a tolerance this much tighter than their own.
_WITHOUT_GOAL = 1e-8
_PROBES = 12
_UNSEEN = 48
_BATCH = 32
_MOST_SNAPSHOTS = 1024
_WORST_FEW = 4


@dataclass(frozen=True, eq=False)
class Interpolation:
    """A term's form ≈ Σ coefficients(μ)[m] values[m].

    Attributes:
        error: An estimate of the difference: for a vector its dual norm, for a matrix the dual
            norm of its action on a solution of unit norm.
    """

    coefficients: Interpolant
    values: list[Any]
    error: float


class Interpolator:
    """Interpolates the terms of one problem.

    Args:
        rough_stability: Maps points to about the smallest stability bound among them.
    """

    def __init__(
        self, problem: Problem, goal: Goal | None, checkpoint: Checkpoint, rough_stability: Any
    ) -> None:
        self._problem, self._fe, self._X = problem, problem._fe, problem._X
        self._goal = goal if problem._mdeim.tol is None else None
        self._settings, self._checkpoint = problem._mdeim, checkpoint
        self._rough_stability = rough_stability
        lower, upper = self._fe.space.lower, self._fe.space.upper
        self._probes = survey(lower, upper, _PROBES)
        inside = edge_heavy(lower, upper, np.arange(_UNSEEN), stream=12)
        self._unseen = np.vstack([corners(lower, upper, 16), inside])
        self.records: list[str] = []

    def __call__(self, source: int, position: int) -> Interpolation:
        """Interpolate a term, given its form's and its own position in the split."""
        fe, term = self._fe, self._problem._split.terms[source][position]
        entries = Entries(fe, term, self._unseen[-4:])
        settings, goal = self._settings, self._goal
        samples = digest(self._points) if np.ndim(settings.samples) else settings.samples
        kind = (settings.tol, settings.max_terms, samples)
        prefix = (
            f"mdeim {fe.labels[source]} {position} {kind} {goal and (goal.relative, goal.output)} "
        )
        tol = goal.tol if goal else 0.0
        stored = [name for name in self._checkpoint.names if name.startswith(prefix)]
        stored = [name for name in stored if float(name.removeprefix(prefix)) <= _REUSE * tol]
        name = stored[-1] if stored else f"{prefix}{tol!r}"
        if stored:
            record = self._checkpoint.read(name)
            modes = record["modes"][:, np.searchsorted(record["labels"], entries.labels)]
            if isinstance(record["coefficients"], SampledEntries):
                record["coefficients"] = self._problem._connect(record["coefficients"])
        else:
            modes, record = self._build(source, position, entries)
            if self._checkpoint.active:
                labels, whole = gather_sorted(fe.comm, entries.labels, modes)
                self._checkpoint.write(name, {**record, "labels": labels, "modes": whole})
        self.records.append(name)
        values = [entries.value(mode) for mode in modes]
        if record["hermitian"]:  # The weak modes have magnified round-off.
            values = [value.hermitian_part() for value in values]
        logging.getLogger("dolfinx_rb").info(
            "MDEIM: term %d of %s has %d modes; its error is about %.1e",
            *(position, fe.labels[source], len(modes), record["error"]),
        )
        return Interpolation(record["coefficients"], values, record["error"])

    @cached_property
    def _solutions(self) -> tuple[Array, Array]:
        """Truth solutions at the probes, and their norms."""
        remember, solve = self._checkpoint.vector, self._fe.solve
        solutions = np.array([remember("probe", mu, solve) for mu in self._probes])
        return solutions, self._X.norms(solutions, full=True)

    @cached_property
    def _stability(self) -> float:
        return float(self._rough_stability(self._probes[: _PROBES // 2]))

    def _action(self, value: Any) -> float:
        """Return the size of a matrix or vector, as ``Interpolation.error`` defines it."""
        rows = np.atleast_2d(value) if not isinstance(value, Operator) else None
        if rows is None:
            solutions, norms = self._solutions
            rows = value(solutions / np.where(norms > 0, norms, 1)[:, None])
        return float(self._X.dual_norms(rows[:, self._fe.dofs.free]).max())

    def _budget(self, source: int, term: Term, size: float, goal: Goal) -> float:
        """Return the error that a term may have within the training tolerance."""
        fe, (solutions, norms) = self._fe, self._solutions
        allowed = goal.tol * (norms if goal.relative else np.ones(len(norms)))
        for k, mu in enumerate(self._probes if goal.output is not None else []):
            functional = fe.functionals(mu)[str(goal.output)]
            value = abs(fe.evaluate(mu, solutions[k])[str(goal.output)]) if goal.relative else 1
            allowed[k] = goal.tol * value / max(self._action(functional), np.finfo(float).tiny)
        theta = np.abs(expression.evaluate(term.theta, self._probes))
        effect = [theta * norms / self._stability, theta / self._stability, norms / size][
            min(source, 2)
        ]
        useful = (effect > 0) & (allowed > 0)
        count = sum(t.value is None for terms in self._problem._split.terms[:2] for t in terms)
        ratios = allowed[useful] / effect[useful]
        return _SHARE / max(1, count) ** 0.5 * float(ratios.min(initial=size))

    @cached_property
    def _points(self) -> Array:
        """The points of the snapshots, of which all may not be needed."""
        space, settings = self._fe.space, self._settings
        if np.ndim(settings.samples):
            return space._points(settings.samples)[0]
        most = min(_MOST_SNAPSHOTS, 4 * (settings.max_terms or _MOST_SNAPSHOTS) + _BATCH)
        rows = np.arange(settings.samples or most)
        unit = edge_heavy(np.zeros(space.dim), np.ones(space.dim), rows, stream=13)
        # The errors are largest at the corners, so push every other snapshot nearer to them.
        unit[::2] = np.sin(0.5 * np.pi * unit[::2]) ** 2
        return space.lower + (space.upper - space.lower) * unit

    def _modes(self, entries: Entries, floor: float) -> Array:
        snapshots = Snapshots(self._fe, entries.length)
        for start in range(0, len(self._points), _BATCH):
            new = snapshots.add(entries(self._points[start : start + _BATCH]), floor)
            if self._settings.samples is None and new <= _BATCH // 4:
                break
        return snapshots.modes()

    def _build(self, source: int, position: int, entries: Entries) -> tuple[Array, dict[str, Any]]:
        fe, term = self._fe, self._problem._split.terms[source][position]
        unseen = entries(self._unseen)
        norms = fe.dofs.norms(unseen)
        scale, largest = float(norms.max()), entries.value(unseen[norms.argmax()])
        relative, budget = self._settings.tol or _WITHOUT_GOAL, None
        if self._goal and (size := self._action(largest)) > 0:
            budget = self._budget(source, term, size, self._goal) / _SAFETY
            relative = budget / size
        modes = self._modes(entries, max(relative / 1000, NUMERICAL_RANK) * scale)
        labels, table = choose_entries(fe, modes, entries.labels, unseen)

        # Interpolating in all modes and keeping the first few is nearly their best approximation,
        # several times closer than interpolating in those few.
        weights = np.linalg.inv(table[: len(modes)])
        amplitudes = table[len(modes) :] @ weights

        def defects(count: int) -> Array:
            return unseen - amplitudes[:, :count] @ modes[:count]

        def enough(count: int) -> bool:
            errors = defects(count)
            sizes = fe.dofs.norms(errors)
            if budget is None:
                return bool(sizes.max() <= relative * scale / 2)
            worst = errors[np.argsort(sizes)[-_WORST_FEW:]]
            return all(self._action(entries.value(error)) <= budget for error in worst)

        most = min(len(modes), self._settings.max_terms or len(modes))
        count = bisect.bisect_left(range(most), True, key=enough)
        chosen, width = entries.describe(labels), fe.space.upper - fe.space.lower
        sampler = EntrySampler(fe, term, chosen)
        sampled = SampledEntries(
            (fe.labels[source], position), chosen, weights[:, :count], width, sampler
        )
        truncation = float(fe.dofs.norms(defects(count)).max())
        tol = max(0.3 * truncation, max(0.1 * relative, 10 * NUMERICAL_RANK) * scale)
        # Every rank could fit it, but must not reach another verdict.
        fitted = (
            None if fe.comm.rank else polynomial_fit.fit(sampled, fe.space, term.components, tol)
        )
        coefficients = fe.comm.bcast(fitted) or sampled
        errors = unseen - coefficients(self._unseen) @ modes[:count]
        error = _SAFETY * max(self._action(entries.value(error)) for error in errors)
        hermitian = source == 0 and all(entries.value(each).hermitian for each in unseen[-3:])
        return modes[:count], {"coefficients": coefficients, "error": error, "hermitian": hermitian}
