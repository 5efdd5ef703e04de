"""The POD-greedy method of Haasdonk and Ohlberger (2008), for a transient problem.

Each enrichment solves one trajectory, and adds the leading POD modes of its projection error.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine import snapshot_check
from dolfinx_rb.offline.bases.mass_norm import MassNorm
from dolfinx_rb.offline.bases.modes import Modes, in_batches, leading_modes
from dolfinx_rb.offline.bases.outputs import ReducedOutput
from dolfinx_rb.offline.bases.time_projection import TimeProjection
from dolfinx_rb.offline.checkpoint import digest
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.offline.job import GALERKIN, LEAST_SQUARES, Job
from dolfinx_rb.offline.stability.mass import mass_bound
from dolfinx_rb.offline.surrogate import Solved, Surrogate
from dolfinx_rb.online.kinds.transient import Certified, TransientEvaluator
from dolfinx_rb.online.reduced.histories import OutputHistory
from dolfinx_rb.truth.assembly.forms import LOAD, OPERATOR
from dolfinx_rb.truth.kinds.transient import TransientDiscretisation

_ROUND_OFF = 1e-13  # Of the states' norm.
_KEPT_MODES = 12
# An enrichment takes the modes down to this share of the first. On a fine mesh, solves are dear.
_LEAST_SHARE, _LEAST_SHARE_IF_FINE = 0.5, 0.1


class _Compressed(NamedTuple):
    """The free parts of the states after the first, as amplitudes @ modes."""

    amplitudes: Array
    modes: Array


class TransientSurrogate(Surrogate):
    """Grows one basis for all instants and all inputs."""

    truth: TransientDiscretisation
    exhausts_points = False

    def __init__(self, truth: TransientDiscretisation, job: Job) -> None:
        for refused, name in (
            (job.projection == LEAST_SQUARES, 'projection="least-squares"'),
            (job.dual, "dual=True"),
        ):
            if refused:
                raise ValueError(f"{name} is not available for a TransientProblem")
        self._timeline, self._enrichments = truth.timeline, 0
        super().__init__(truth, replace(job, projection=GALERKIN))
        self._start_basis()

    def _job_of_ingredients(self) -> Job:
        """They see extended points, and the tolerance of a single state."""
        job, goal = self.job, self.job.goal
        if goal and not (goal.relative or goal.output):
            goal = replace(goal, tol=goal.tol / self._timeline.duration**0.5)
        return replace(job, goal=goal, points=job.points.extended(self._timeline.spread))

    def _start_basis(self, vectors: Array | tuple[()] = ()) -> None:
        """Project on some vectors, with the present expansion."""
        truth, ingredients, expansion = self.truth, self.ingredients, self.ingredients.expansion
        mass, round_off = expansion.mass_operator(truth.mass, always_factorise=self.job.rigorous)
        with self.job.timed("stability"):
            prepared = mass_bound(truth.mass, mass, self._job_of_ingredients())
        self._mass_stability = prepared.bound
        ingredients.note_estimates([*prepared.estimates, *mass.proofs.diagonal.doubts])
        with self.job.timed("projection"):
            self._mass_norm = MassNorm(expansion, mass)
            self._projection = TimeProjection(
                expansion, (expansion.round_off, round_off), ingredients.measure
            )
            for vector in vectors:
                self._projection.add(vector, 0.0)
            basis = self._projection.basis
            self._outputs = {
                name: ReducedOutput(expansion, name, basis) for name in expansion.outputs
            }
        self.update(near_goal=False)

    @property
    def basis(self) -> Array:
        return self._projection.basis.vectors

    def _free_parts(
        self, mu: Array, history: Array, see: Callable[[Array], None]
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield the numbers of a few steps at a time, their u_k - Σ ω_kj g_j, and their ‖u_k‖.

        Args:
            see: Is shown each state, the first too.
        """
        truth, expansion = self.truth, self.ingredients.expansion
        fixed = self._evaluator.fixed_weights(mu, history)[1:]
        with truth.states(mu, history) as states:
            see(next(states))
            for steps, rows in in_batches(states):
                for u in rows:
                    see(u)
                free = (rows - fixed[steps] @ expansion.lifting.values)[:, truth.dofs.free]
                free = free.real if expansion.dtype is float else free
                yield steps, free.astype(expansion.dtype, order="C"), truth.X.norms(rows, full=True)

    def _modes(
        self,
        mu: Array,
        history: Array,
        weights: Array,
        see: Callable[[Array], None] = lambda _: None,
        *,
        of_error: bool = False,
    ) -> tuple[Modes, float]:
        """Return the POD of a weighted trajectory or of its projection error, and its norm."""
        squares, basis, X = 0.0, self._projection.basis, self.truth.X

        def batches() -> Iterator[tuple[Array, float]]:
            nonlocal squares
            for steps, rows, norms in self._free_parts(mu, history, see):
                squares += float(norms**2 @ weights[steps] ** 2)
                for _ in range(2 * of_error):
                    basis.subtract(rows, basis.test(X.matrix(rows)))
                yield weights[steps, None] * rows, _ROUND_OFF * squares**0.5

        most = _KEPT_MODES if of_error and self.job.goal else None
        with self.job.timed("truth"):
            return leading_modes(X, batches(), self.ingredients.expansion.dtype, most), squares**0.5

    def _new_directions(self, mu: Array) -> tuple[Array, dict[str, Array]]:
        """Return the leading modes of the projection error, for the history that fares worst."""
        goal, steps = self.job.goal, self._timeline.steps
        assert goal is not None
        worst = self.job.points.comm.bcast(
            int(self._by_trial(mu[None], goal, False)["bound"].argmax())
        )
        last = np.zeros((0, self.truth.dofs.owned))

        def see(u: Array) -> None:
            nonlocal last
            last = u

        # A short step weighs little in the norm, but its change weighs much in the residual.
        weights, history = np.sqrt(np.maximum(steps, steps.mean())), self._timeline.trials[worst]
        modes = self._modes(mu, history, weights, see, of_error=True)[0]
        share = _LEAST_SHARE_IF_FINE if self.truth.dofs.fine else _LEAST_SHARE
        kept = modes.values >= share * modes.values.max(initial=0)
        directions = self.truth.dofs.extend(modes.scaled[kept] / modes.values[kept, None])
        self._check_interpolation(self._timeline.points(mu[None], history)[0], last)
        return directions, {}

    def _check_interpolation(self, points: Array, u: Array) -> None:
        """Compare the interpolated forms with the true ones, on a state, at one of its instants."""
        point = points[1 + self._enrichments * 7 % (len(points) - 1)]
        while (expansion := self.ingredients.expansion).interpolated and not self.job.rigorous:
            outputs = {name: each.output for name, each in self._evaluator.outputs.items()}
            excesses = snapshot_check.of_each_form(self.truth.forms, expansion, outputs, point, u)
            if max(excesses.values(), default=0) <= 1:
                return
            if not self.ingredients.correct(excesses, point, u):
                return
            self._start_basis(self.basis)

    def add_snapshot(self, mu: Array) -> bool:
        job, free = self.job, self.truth.dofs.free
        if job.goal is None:  # All of each trajectory.
            weights = np.sqrt(self._timeline.steps)
            found = (self._modes(mu, x, weights, of_error=True)[0] for x in self._timeline.trials)
            directions: Any = (
                v / size for each in found for v, size in zip(each.scaled, each.values, strict=True)
            )
        else:
            self._enrichments += 1
            stored = job.checkpoint.vectors(f"modes {self._enrichments}", mu, self._new_directions)
            directions = stored[0][:, free]
        size = len(self.basis)
        for direction in directions:
            with job.timed("projection"):
                if (
                    job.max_size is None or len(self.basis) < job.max_size
                ) and self._projection.add(direction, 1.0):
                    self.selected.append(mu)
        return len(self.basis) > size

    def snapshots(self, mu: Array) -> tuple[Array, float]:
        found = [self._modes(mu, x, np.sqrt(self._timeline.steps)) for x in self._timeline.trials]
        return np.vstack([modes.scaled for modes, _ in found]), max(norm for _, norm in found)

    def add_mode(self, mode: Array) -> None:
        self._projection.add(mode, 1.0)

    def _trajectory(self, history: Array, mu: Array) -> tuple[Array, dict[str, Array]]:
        """Return the modes of a trajectory, their amplitudes, and its outputs."""
        recorder = self.truth.output_recorder(mu, history)
        modes = self._modes(mu, history, np.ones(len(self._timeline.steps)), recorder.record)[0]
        outputs = {f"output {name}": x[None] for name, x in recorder.histories().items()}
        return self.truth.dofs.extend(modes.scaled), {"amplitudes": modes.amplitudes, **outputs}

    def truth_solver(self, mus: list[Array]) -> Callable[[Array], Solved]:
        def solve(mu: Array) -> Solved:
            trajectories, outputs = [], []
            for history in self._timeline.trials:
                kind = f"trajectory {digest(history)} {self._evaluator.liftings}"
                modes, further = self.job.checkpoint.vectors(
                    kind, mu, partial(self._trajectory, history)
                )
                trajectories.append(
                    _Compressed(further["amplitudes"], modes[:, self.truth.dofs.free])
                )
                outputs.append(further)
            by_name = {
                name: np.vstack([x[f"output {name}"] for x in outputs]) for name in self._outputs
            }
            return Solved(mu, trajectories, by_name)

        return solve

    def project(self, mus: Array, solutions: list[Any]) -> tuple[Array, Array]:
        X, basis, timeline = self.truth.X, self._projection.basis, self._timeline
        coordinates, remainders = [], []
        for amplitudes, modes in (each for trials in solutions for each in trials):
            amplitudes = np.pad(amplitudes, [(1, 0), (0, 0)])
            rest, of_modes = modes.copy(order="C"), basis.test(X.matrix(modes))
            basis.subtract(rest, of_modes)
            gram, means = (
                total(X.comm, rest @ X.matrix(rest).conj().T),
                timeline.means(amplitudes[None])[0],
            )
            coordinates.append(amplitudes @ of_modes)
            remainders.append(
                timeline.integral_norm(np.sqrt(np.abs(np.vecdot(means, means @ gram))))
            )
        return np.array(coordinates), np.array(remainders)

    def update(self, *, near_goal: bool) -> bool:
        truth, expansion = self.truth, self.ingredients.expansion
        assert truth.forms.mass is not None
        inflations = expansion.inflation[[OPERATOR, truth.forms.mass, LOAD]]
        with self.job.timed("projection"):
            self._evaluator = TransientEvaluator(
                coefficients=expansion.coefficients,
                stability=self.ingredients.stability.bound,
                system=self._projection.system(self._timeline, truth.shift, inflations),
                mass_stability=self._mass_stability,
                norms_of_errors=self._mass_norm.norms(self.basis),
                outputs={
                    name: OutputHistory(output.current(), *self._mass_norm.functionals[name])
                    for name, output in self._outputs.items()
                },
                timed=expansion.interpolants_reading(truth.query_space.dim),
            )
        return False

    def finish(self) -> bool:
        return self.update(near_goal=True)

    @property
    def guesses_budgets(self) -> bool:
        return True

    def tighten(self, factor: float) -> bool:
        if done := self.ingredients.tighten(factor):
            self._start_basis(self.basis)
        return done

    def evaluator(self) -> TransientEvaluator:
        return self._evaluator

    def _measure(self, goal: Goal, found: Certified) -> Array:
        """An output's bound is the largest over time, and its size is too."""
        evaluator = self._evaluator
        if goal.output is None:
            return goal.measure(
                evaluator.error_bound(found), evaluator.norm(found) if goal.relative else np.ones(1)
            )
        values, bounds = evaluator.output_histories(found, [goal.output])[goal.output]
        return goal.measure(bounds.max(axis=1), np.abs(values).max(axis=1))

    def _by_trial(self, mus: Array, goal: Goal, floors: bool) -> dict[str, Array]:
        """As ``bounds``, with a column for each history of the training."""

        def query(history: Array, block: Array) -> dict[str, Array]:
            whole = self._evaluator.certify(block, history[None])
            found = {
                "bound": self._measure(goal, whole),
                "known": whole.energy.coercivity.min(axis=1) > 0,
            }
            if floors:
                least = replace(whole.energy, residuals=whole.trajectories.floors)
                found["floor"] = self._measure(goal, whole._replace(energy=least))
            return found

        each = [
            self._evaluator.in_blocks(mus, False, partial(query, x)) for x in self._timeline.trials
        ]
        return {key: np.column_stack([found[key] for found in each]) for key in each[0]}

    def bounds(self, mus: Array, goal: Goal, *, floors: bool) -> dict[str, Array]:
        return {
            key: values.max(axis=1) for key, values in self._by_trial(mus, goal, floors).items()
        }

    def describe_stability(self) -> str:
        text, shift = super().describe_stability(), self.truth.shift
        return f"{text}; of a + {shift:.3g} m" if shift else text


SURROGATE = TransientSurrogate
