"""Turn the terms that do not separate into affine ones, and measure what that costs."""

import bisect
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb._support.errors import ModelFileError
from dolfinx_rb.offline.checkpoint import Checkpoint, digest
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.offline.interpolation import polynomial_fit
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.table import Interpolant, SampledEntries
from dolfinx_rb.online.parameters.points import as_points
from dolfinx_rb.online.parameters.sampling import arcsine_points, corners, survey
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine.terms import Term
from dolfinx_rb.truth.algebra.operator import Operator
from dolfinx_rb.truth.assembly import assemble
from dolfinx_rb.truth.assembly.dofs import gather_sorted
from dolfinx_rb.truth.mdeim.entries import (
    NUMERICAL_RANK,
    Entries,
    Snapshots,
    choose_entries,
    field_weights,
)
from dolfinx_rb.truth.mdeim.sampler import EntrySampler
from dolfinx_rb.truth.problem import Problem

_SAFETY = 2.0  # On the largest error at unseen points.
_SHARE = 0.12  # Of the training tolerance. Few terms use up their part, so each gets this / √terms.
_REUSE = 3.0  # A checkpoint's terms serve a tolerance this much tighter than their own.
_WITHOUT_GOAL = 1e-8
_PROBES = 12
_UNSEEN = 48
_BATCH = 32
_MOST_SNAPSHOTS = 1024
_WORST_FEW = 4
_MANY_DECADES = 100
_QUIET_BATCHES = 8  # Without news, before a term that jumps is taken to have shown all its values.

type _Built = tuple[Entries, Array, dict[str, Any]]  # The entries, their modes, and the record.


def _over_decades(mus: Array, lower: Array, upper: Array) -> Array:
    """Spread every fourth point of the arcsine law evenly over the decades of each wide range."""
    wide = (lower > 0) & (upper > _MANY_DECADES * lower)
    low, high, mus = lower[wide], upper[wide], mus.copy()
    shares = np.arcsin(np.clip((mus[1::4, wide] - low) / (high - low), 0, 1) ** 0.5) / (np.pi / 2)
    mus[1::4, wide] = np.minimum(low * (high / low) ** shares, high)
    return mus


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
        self._problem, self._forms, self._X = problem, problem._forms, problem._X
        self._goal = goal if problem._mdeim.tol is None else None
        self._settings, self._checkpoint = problem._mdeim, checkpoint
        self._rough_stability = rough_stability
        lower, upper = self._forms.space.lower, self._forms.space.upper
        self._probes = survey(lower, upper, _PROBES)
        inside = arcsine_points(lower, upper, np.arange(_UNSEEN), stream=12)
        self._unseen = np.vstack([corners(lower, upper, 16), _over_decades(inside, lower, upper)])
        self._missed: dict[int, list[Array]] = defaultdict(list)
        self._further_solutions: list[Array] = []
        self._known: dict[tuple[int, int], Interpolation] = {}
        self._names: dict[tuple[int, int], str] = {}

    @property
    def records(self) -> list[str]:
        """The names of the interpolations in use."""
        return list(self._names.values())

    @property
    def refinements(self) -> int:
        """How often ``refine`` has been called."""
        return len(self._further_solutions)

    def refine(self, sources: list[int], mu: Array, solution: Array) -> None:
        """Have the terms of some forms interpolated anew, with a point at which they were off."""
        for source in sources:
            self._missed[source].append(mu)
        self._known = {key: known for key, known in self._known.items() if key[0] not in sources}
        self._further_solutions.append(solution)

    def __call__(self, source: int, position: int) -> Interpolation:
        """Interpolate a term, given its form's and its own position in the split."""
        if (source, position) not in self._known:
            self._known[source, position] = self._interpolate(source, position)
        return self._known[source, position]

    def _interpolate(self, source: int, position: int) -> Interpolation:
        forms, term = self._forms, self._problem._split.terms[source][position]
        settings, goal, missed = self._settings, self._goal, self._missed[source]
        samples = digest(self._given_points) if np.ndim(settings.samples) else settings.samples
        kind: tuple[Any, ...] = (settings.tol, settings.max_terms, samples)
        kind += (digest(np.array(missed)),) if missed else ()
        prefix = f"mdeim {forms.labels[source]} {position} {kind} {goal and (goal.relative, goal.output)} "
        tol = goal.tol if goal else 0.0
        stored = [name for name in self._checkpoint.names if name.startswith(prefix)]
        stored = [name for name in stored if float(name.removeprefix(prefix)) <= _REUSE * tol]
        found = self._read(stored[-1], term) if stored else None
        self._names[source, position] = name = stored[-1] if found else f"{prefix}{tol!r}"
        entries, modes, record = found or self._build(source, position)
        if self._checkpoint.active and not found:
            labels, whole = gather_sorted(forms.comm, entries.labels, modes / entries.weights)
            self._checkpoint.write(name, {**record, "labels": labels, "modes": whole})
        values = [entries.value(mode) for mode in modes]
        if record["hermitian"]:  # The weak modes have magnified round-off.
            values = [value.hermitian_part() for value in values]
        logging.getLogger("dolfinx_rb").info(
            "MDEIM: term %d of %s has %d modes; its error is about %.1e",
            *(position, forms.labels[source], len(modes), record["error"]),
        )
        return Interpolation(record["coefficients"], values, record["error"])

    def _read(self, name: str, term: Term) -> _Built | None:
        """Return a stored interpolation, unless it turns out to be of another term."""
        forms, record, mus = self._forms, self._checkpoint.read(name), self._unseen[-2:]
        entries = Entries(forms, term, is_complex=bool((record["labels"] % 2).any()))
        if forms.comm.allreduce(entries.length) != len(record["labels"]) or anywhere(
            forms.comm, not np.isin(entries.labels, record["labels"]).all()
        ):
            return None
        modes = record["modes"][:, np.searchsorted(record["labels"], entries.labels)]
        if isinstance(record["coefficients"], SampledEntries):
            try:
                record["coefficients"] = self._problem._connect(record["coefficients"], term.theta)
            except ModelFileError:
                return None
        true = entries(mus)
        errors = true - record["coefficients"](mus) @ modes
        for value, error in zip(true, errors, strict=True):
            round_off = 10 * NUMERICAL_RANK * self._action(entries.value(value))
            if self._action(entries.value(error)) > record["error"] + round_off:
                return None
        return entries, modes, record

    @cached_property
    def _probe_solutions(self) -> tuple[Array, Array]:
        """Truth solutions at the probes, and their norms."""
        remember, solve = self._checkpoint.vector, self._forms.solve
        solutions = np.array([remember("probe", mu, solve) for mu in self._probes])
        return solutions, self._X.norms(solutions, full=True)

    @cached_property
    def _stability(self) -> float:
        return float(self._rough_stability(self._probes[: _PROBES // 2]))

    def _action(self, value: Any) -> float:
        """Return the size of a matrix or vector, as ``Interpolation.error`` defines it."""
        rows = np.atleast_2d(value) if not isinstance(value, Operator) else None
        if rows is None:
            solutions, norms = self._probe_solutions
            if further := self._further_solutions:
                solutions = np.vstack([solutions, *further])
                norms = np.append(norms, self._X.norms(np.array(further), full=True))
            rows = value(solutions / np.where(norms > 0, norms, 1)[:, None])
        return float(self._X.dual_norms(rows[:, self._forms.dofs.free]).max())

    def _budget(self, source: int, term: Term, size: float, goal: Goal) -> float:
        """Return the error that a term may have within the training tolerance."""
        forms, (solutions, norms) = self._forms, self._probe_solutions
        allowed = goal.tol * (norms if goal.relative else np.ones(len(norms)))
        for k, mu in enumerate(self._probes if goal.output is not None else []):
            functional = forms.functionals(mu)[str(goal.output)]
            value = abs(forms.evaluate(mu, solutions[k])[str(goal.output)]) if goal.relative else 1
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
    def _given_points(self) -> Array:
        return as_points(self._forms.space, self._settings.samples)[0]

    def _points(self, jumps: bool) -> Array:
        """Return the points of the snapshots, of which all may not be needed."""
        space, settings = self._forms.space, self._settings
        if np.ndim(settings.samples):
            return self._given_points
        most = min(_MOST_SNAPSHOTS, 4 * (settings.max_terms or _MOST_SNAPSHOTS) + _BATCH)
        count = settings.samples or most
        if jumps:  # A new value may lie anywhere.
            ends = corners(space.lower, space.upper, 16)
            return np.vstack([ends, space.sample(count, method="sobol")[:]])[:count]
        unit = arcsine_points(np.zeros(space.dim), np.ones(space.dim), np.arange(count), stream=13)
        # The errors are largest at the corners, so push every other snapshot nearer to them.
        unit[::2] = np.sin(0.5 * np.pi * unit[::2]) ** 2
        mus = space.lower + (space.upper - space.lower) * unit
        return _over_decades(mus, space.lower, space.upper)

    def _jumps(self, term: Term) -> bool:
        """Tell whether a term has a condition that moves with the parameters."""
        conditions = backend.extract_type(assemble.source(term.form), ufl.classes.Condition)
        moves = (
            self._forms.binding.components(backend.extract_constants(each)) for each in conditions
        )
        return any(moves) or bool(conditions and self._forms.motion)

    def _modes(
        self, term: Term, entries: Entries, missed: list[Array], floor: float
    ) -> Iterator[Array]:
        """Yield the modes whenever few are new, for as long as further snapshots may add some."""
        jumps, snapshots, quiet = self._jumps(term), Snapshots(self._forms, entries.length), 0
        points = np.vstack([*missed, self._points(jumps)])
        for start in range(0, len(points), _BATCH):
            new = snapshots.add(entries(points[start : start + _BATCH]), floor)
            # The modes of a smooth term fade out. Those of a jump are large to the last.
            faded = not (new > 1000 * floor).any()
            quiet = quiet + 1 if len(new) <= _BATCH // 4 and (faded or not jumps) else 0
            if self._settings.samples is None and quiet >= (_QUIET_BATCHES if jumps else 1):
                if faded:
                    break
                yield snapshots.modes()
        yield snapshots.modes()

    def _build(self, source: int, position: int, *, is_complex: bool = False) -> _Built:
        forms, term = self._forms, self._problem._split.terms[source][position]
        entries = Entries(
            forms, term, is_complex=is_complex, weights=field_weights(forms, self._X.scale)
        )
        missed = self._missed[source]
        checked = np.vstack([*missed, self._unseen])
        unseen = entries(checked)
        if entries.lost_imaginary_parts:
            return self._build(source, position, is_complex=True)
        norms = forms.dofs.norms(unseen)
        scale, largest = float(norms.max()), entries.value(unseen[norms.argmax()])
        relative, budget = self._settings.tol or _WITHOUT_GOAL, None
        if self._goal and (size := self._action(largest)) > 0:
            budget = self._budget(source, term, size, self._goal) / _SAFETY
            relative = budget / size

        def defects(count: int) -> Array:
            return unseen - amplitudes[:, :count] @ modes[:count]

        def enough(count: int) -> bool:
            errors = defects(count)
            sizes = forms.dofs.norms(errors)
            if budget is None:
                return bool(sizes.max() <= relative * scale / 2)
            worst = errors[np.argsort(sizes)[-_WORST_FEW:]]
            return all(self._action(entries.value(error)) <= budget for error in worst)

        floor = max(relative / 1000, NUMERICAL_RANK) * scale
        for modes in self._modes(term, entries, missed, floor):
            if entries.lost_imaginary_parts:
                return self._build(source, position, is_complex=True)
            extra = np.vstack([unseen, entries.weights])
            labels, table = choose_entries(forms, modes, entries.labels, extra)
            # Interpolating in all modes and keeping the first few is nearly their best
            # approximation, several times closer than interpolating in those few.
            weights = np.linalg.inv(table[: len(modes)])
            amplitudes = table[len(modes) : -1] @ weights
            if enough(len(modes)):
                break
        weights *= table[-1][:, None]  # The sampler gives entries without their factors.
        most = min(len(modes), self._settings.max_terms or len(modes))
        count = bisect.bisect_left(range(most), True, key=enough)
        chosen, width = entries.describe(labels), forms.space.upper - forms.space.lower
        sampler = EntrySampler(forms, term, chosen)
        sampled = SampledEntries(
            (forms.labels[source], position), chosen, weights[:, :count], width, sampler
        )
        truncation = float(forms.dofs.norms(defects(count)).max())
        tol = max(0.3 * truncation, max(0.1 * relative, 10 * NUMERICAL_RANK) * scale)
        # Every rank could fit it, but must not reach another verdict.
        fitted = (
            None
            if forms.comm.rank
            else polynomial_fit.fit(sampled, forms.space, term.components, tol)
        )
        coefficients = forms.comm.bcast(fitted) or sampled
        errors = unseen - coefficients(checked) @ modes[:count]
        if missed and forms.dofs.norms(errors).max() > truncation + 2 * tol:
            coefficients, errors = sampled, defects(count)  # The fit had missed them too.
        error = _SAFETY * max(self._action(entries.value(error)) for error in errors)
        hermitian = source == 0 and entries.value(entries.mixture).hermitian
        record = {"coefficients": coefficients, "error": error, "hermitian": hermitian}
        return entries, modes[:count], record
