"""A reduced model under construction: the surrogate that the greedy strategies grow."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_rb._model import Model
from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, together
from dolfinx_rb._support.version import VERSION
from dolfinx_rb.offline import stability
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.bases.compression import compress, pays
from dolfinx_rb.offline.bases.dual_norm import SKETCH_FAILURE, SketchedNorm
from dolfinx_rb.offline.bases.outputs import ReducedOutput
from dolfinx_rb.offline.bases.projection import Projection
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.goal import Goal
from dolfinx_rb.offline.interpolation import snapshot_check as spot_check
from dolfinx_rb.offline.interpolation.interpolator import Interpolator
from dolfinx_rb.offline.points import Points
from dolfinx_rb.online.kernel.batch import assemble
from dolfinx_rb.online.kinds.steady import Evaluator
from dolfinx_rb.online.parameters.sampling import arcsine_points
from dolfinx_rb.online.reduced.system import columns, row_norms
from dolfinx_rb.truth.basis import keep_basis
from dolfinx_rb.truth.problem import Problem
from dolfinx_rb.truth.spectra.proofs import Proofs

_IRREDUCIBLE = 0.8  # With this share of a bound out of a basis' reach, snapshots are futile.
_UNSTABLE = 1e-8
_SKETCH_ABOVE = 24
_PROBES = 64
# An interpolation error up to this many times its estimate only raises the estimate.
_TOLERATED_EXCESS = 4.0
_MOST_REFINEMENTS = 12
# A sketch is focused when the bound nears the goal, and again whenever the basis has outgrown it.
_FOCUS_PROBES, _FOCUS_WITHIN, _FOCUS_GROWTH = 320, 2.5, 1.12
_INTERPOLATED = "the MDEIM interpolation error of {} is estimated from samples"
_SKETCHED = f"the residual norm is a random sketch, too low with probability {SKETCH_FAILURE:g}"


def _foreseen_estimates(problem: Problem) -> list[str]:
    """Name the ingredients that are known to be estimates before any work is done."""
    pairs = zip(problem._forms.labels, problem._split.terms, strict=True)
    interpolated = [label for label, terms in pairs if any(t.value is None for t in terms)]
    estimates = [_INTERPOLATED.format(", ".join(interpolated))] if interpolated else []
    if not getattr(problem._stability, "_proves", True):
        estimates.append(f"the stability method {type(problem._stability).__name__} is no proof")
    return estimates + [_SKETCHED] * bool(problem._mdeim.sketch)


def _refuse_estimates(estimates: list[str]) -> None:
    if estimates:
        raise ValueError(
            f"The model cannot be rigorous: {'; '.join(estimates)}. "
            "Without rigorous=True it is built, and its bounds are labelled as estimates."
        )


class Builder:
    """Holds the expansion, the stability bound and the growing bases.

    Attributes:
        evaluator: The current model's arrays.
        selected: The points whose snapshots are in the basis.
        uncovered: Whether this rank has met a point with no positive stability bound.
    """

    def __init__(
        self,
        problem: Problem,
        points: Points,
        goal: Goal | None,
        checkpoint: Checkpoint,
        *,
        dual: bool = False,
        rigorous: bool = False,
    ) -> None:
        self._problem, self._forms, self._X = problem, problem._forms, problem._X
        self._goal, self._checkpoint, self._comm = goal, checkpoint, points.comm
        self._points, self._dual, self._rigorous = points, dual, rigorous
        self._fingerprint = problem._fingerprint.record
        self._proofs = problem._proofs
        if rigorous:
            _refuse_estimates(_foreseen_estimates(problem))
            if not self._proofs.may_factorise:
                self._proofs = Proofs(self._proofs.spectrum, always_factorise=True)
        self.timings: dict[str, float] = defaultdict(float)
        self._interpolator = Interpolator(problem, goal, checkpoint, stability.rough(problem))
        self.selected: list[Array] = []
        self._set_up()
        self.refresh()

    def _set_up(self) -> None:
        """Make the expansion, the stability bound and empty bases."""
        with self._timed("operators"):
            self._expansion = expansion = Expansion(self._problem, self._proofs, self._interpolator)
            self.dtype = expansion.dtype
        with self._timed("stability"):
            self._stability = stability.prepare(
                *(expansion, self._points, self._checkpoint, self._interpolator.records),
                rigorous=self._rigorous,
            )
        self._sketch = sketch = self._wants_sketch()
        if self._rigorous:
            _refuse_estimates(self._estimates())
        with self._timed("projection"):
            self._primal = Projection(expansion, expansion.f, adjoint=False, sketch=sketch)
            self._outputs = {
                name: ReducedOutput(expansion, name, self._primal, dual=self._dual, sketch=sketch)
                for name in expansion.outputs
            }
            self._lifting_factor = self._X.coordinates(expansion.lifting.values).astype(self.dtype)
        self._probes = self._forms.space.sample(_PROBES, seed=2)[:]
        self._theta = expansion.coefficients(self._probes)
        self.uncovered, self._focused_at = False, 0

    @property
    def _projections(self) -> list[Projection | None]:
        return [self._primal, *(output.dual for output in self._outputs.values())]

    def _check_interpolation(self, mu: Array, solution: Array) -> None:
        """Make the interpolation, or else its error estimate, true at a snapshot."""
        while self._expansion.interpolated:
            excesses = spot_check.excesses(self._expansion, self.evaluator, mu, solution)
            missed = [k for k, excess in excesses.items() if excess > _TOLERATED_EXCESS]
            if not missed or self._interpolator.refinements >= _MOST_REFINEMENTS:
                for source, excess in excesses.items():
                    self._expansion.inflation[source] *= 1.1 * excess if excess > 1 else 1
                if max(excesses.values()) > 1:
                    self.refresh(maybe_last=False)
                return
            self._interpolator.refine([*missed, *[1] * (0 in missed)], mu, solution)
            before = self._projections
            self._set_up()
            for old, new in zip(before, self._projections, strict=True):
                for vector in old.basis.vectors if old and new else []:
                    new.add(vector, 0.0)  # type: ignore[union-attr]
            self.refresh(maybe_last=False)

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[name] += time.perf_counter() - began

    def _wants_sketch(self) -> bool:
        expansion, wanted = self._expansion, self._problem._mdeim.sketch
        if wanted and not SketchedNorm.possible(self._X):
            raise ValueError("A sketch needs a real inner product with semi-definite elements")
        large = "a" in expansion.interpolated and len(expansion.a.values) > _SKETCH_ABOVE
        return large and SketchedNorm.possible(self._X) if wanted is None else wanted

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._primal.basis.size

    def refresh(self, *, maybe_last: bool = True) -> None:
        """Bring ``evaluator`` up to date with the bases."""
        with self._timed("projection"), np.errstate(all="ignore"):
            expansion, theta = self._expansion, self._theta
            self.evaluator = whole = Evaluator(
                expansion.coefficients,
                self._primal.system(theta),
                expansion.lifting.span,
                self._lifting_factor,
                {name: output.current(theta, maybe_last) for name, output in self._outputs.items()},
                self._stability["bound"],
                (0.0, 0.0),
            )
            if self._sketch or not (maybe_last or pays(whole.system, self._points.size)):
                return
            state = whole.solve(self._probes)
            proof = whole.certify(self._probes, state)
            share = self._goal.negligible(whole, state) if self._goal else (0.0, 0.0)
            negligible = proof.floor + (share[0] + share[1] * proof.norm) / proof.inverse_stability
            ok = np.isfinite(proof.error)
            system = compress(whole.system, theta[ok], state.coefficients[ok], negligible[ok])
            self.evaluator = replace(whole, system=system, negligible=share)

    def focus(self) -> None:
        """Sharpen sketched residuals for the current bases."""
        if self._sketch:
            with self._timed("projection"):
                space = self._forms.space
                mus = arcsine_points(space.lower, space.upper, np.arange(_FOCUS_PROBES), stream=17)
                for projection in filter(None, self._projections):
                    projection.focus(self._expansion.coefficients(mus))
            self._focused_at = self.size

    def truth(self, mu: Array) -> Array:
        """Return the full truth solution, from the checkpoint if it is there."""
        with self._timed("truth"):
            solution = self._checkpoint.vector("snapshot", mu, self._forms.solve)
        self._check_interpolation(mu, solution)
        return solution

    def homogeneous(self, mu: Array, solution: Array) -> tuple[Array, float]:
        """Return a solution's free part after lifting, and the norm of the whole."""
        expansion = self._expansion
        weights = columns(expansion.coefficients(mu[None]), expansion.lifting.span)[0]
        free = (solution - weights @ expansion.lifting.values)[self._forms.dofs.free]
        free = free.real if expansion.dtype is float else free
        return free, float(self._X.norms(solution, full=True))

    def add_vector(self, free: Array, scale: float) -> bool:
        """Add a vector to the primal basis, unless it depends on the others."""
        with self._timed("projection"):
            return self._primal.add(free, scale)

    def add_snapshot(self, mu: Array) -> bool:
        """Add the solutions at a point to the bases, and tell whether any grew."""
        if grew := self.add_vector(*self.homogeneous(mu, self.truth(mu))):
            self.selected.append(mu)
        for name, output in self._outputs.items():
            if output.dual is not None:
                with self._timed("truth"):
                    solve = partial(self._forms.solve_dual, name=name)
                    z = self._checkpoint.vector(f"dual {name!r}", mu, solve)[self._forms.dofs.free]
                with self._timed("projection"):
                    grew |= output.dual.add(z, float(self._X.norms(z)))
        return grew

    def estimate(self, mus: Array) -> Array:
        """Return the goal's bounds. No snapshot helps where stability is unknown: there, 0."""
        assert self._goal is not None
        evaluator, bounds = self.evaluator, np.empty(len(mus))
        with np.errstate(all="ignore"):
            for rows in evaluator.blocks(len(mus)):
                state = evaluator.solve(mus[rows])
                proof = evaluator.certify(mus[rows], state)
                covered = proof.inverse_stability < np.inf
                bounds[rows] = np.where(covered, self._goal.measure(evaluator, state, proof), 0)
                self.uncovered |= not covered.all()
        return bounds

    @property
    def monotone(self) -> bool:
        """Whether the energy error cannot grow with N, and the constants to use that are known."""
        expansion = self._expansion
        exact = not self._sketch and not {"a", "L"} & set(expansion.interpolated)
        known = self.evaluator.stability.upper(np.zeros((0, len(expansion.a.values)))) is not None
        on_field = self._goal is not None and self._goal.output is None
        return expansion.hermitian and exact and known and on_field

    def ceiling(self, mus: Array, earlier: Array) -> Array:
        """Bound the current estimates by Δ_N ≤ √(γ/α) Δ_n and the slack, without a solve."""
        evaluator, system = self.evaluator, self.evaluator.system
        theta = evaluator.coefficients(mus)
        alpha = evaluator.stability_bound(mus, theta)
        gamma = evaluator.stability.upper(columns(theta, system.a))
        assert gamma is not None
        assert self._goal is not None
        weights = columns(theta, system.f) @ np.linalg.qr(system.vectors.T, mode="r").T
        load = row_norms(weights)  # α ‖c‖ ≤ load ≤ γ ‖c‖
        lifted = row_norms(columns(theta, evaluator.lifting) @ evaluator.lifting_factor)
        absolute, relative = evaluator.negligible
        with np.errstate(all="ignore"):
            # A computed bound exceeds the exact one by the floor, the floor's allowance, and
            # what was negligible.
            grown = np.sqrt(gamma / alpha) * earlier
            if not self._goal.relative:
                largest = np.hypot(load / alpha, lifted)
                return grown + 3 * system.floor(theta, largest) / alpha + absolute
            least = np.hypot(load / gamma, lifted)
            floor = 3 * system.floor(theta, least) / (alpha * least)
            return grown / np.maximum(1 - earlier, 0) + floor + relative

    def enrich(self, mu: Array, repeated: bool) -> str | None:
        """Add the snapshot at a point, or return why that cannot help."""
        # Ranks with meshes of their own can fail alone; ranks that share a mesh fail together.
        apart = self._forms.comm.size < self._comm.size and not self._checkpoint.active
        floor, near_the_end = self._comm.bcast(self._assess(mu))
        if floor < _IRREDUCIBLE and not repeated:
            with together(self._comm) if apart else nullcontext():
                grew = self.add_snapshot(mu)
            if not anywhere(self._comm, not grew):
                if near_the_end and self.size > _FOCUS_GROWTH * self._focused_at:
                    self.focus()
                self.refresh(maybe_last=near_the_end)
                return None
        if floor < _IRREDUCIBLE and self._comm.bcast(self._singular(mu)):
            return "the reduced system is singular, as is usual for saddle-point problems"
        if self._expansion.interpolated and (floor > 0.1 or repeated):
            return "the MDEIM interpolation error is above the tolerance; tighten rb.MDEIM"
        if floor >= _IRREDUCIBLE:
            return "the bound is down to round-off and solver error"
        return "repeated pick" if repeated else "dependent snapshot"

    def _singular(self, mu: Array) -> bool:
        """Tell whether the reduced system is far less stable than the truth at a point."""
        evaluator, system = self.evaluator, self.evaluator.system
        theta = evaluator.coefficients(mu[None])
        if system.positive or not system.size:
            return False
        matrix = assemble(columns(theta, system.a), system.matrices)[0]
        values = np.linalg.svd(matrix, compute_uv=False)
        stability = min(evaluator.stability_bound(mu[None], theta)[0], values[0])
        return bool(values[-1] <= _UNSTABLE * stability)

    def _assess(self, mu: Array) -> tuple[float, bool]:
        """Look at the bound of a pick.

        Returns:
            Its share that no basis removes, if that alone misses the goal; and whether it is
            near the goal.
        """
        assert self._goal is not None
        evaluator, mus = self.evaluator, mu[None]
        with np.errstate(all="ignore"):
            state = evaluator.solve(mus)
            proof = evaluator.certify(mus, state)
            least = replace(
                proof, residual=proof.floor, error=proof.floor * proof.inverse_stability
            )
            floor = self._goal.measure(evaluator, state, least)
            bound = self._goal.measure(evaluator, state, proof)
            share = floor / bound * (floor > self._goal.tol)
        return float(np.nan_to_num(share[0])), bool(bound[0] < _FOCUS_WITHIN * self._goal.tol)

    def _estimates(self) -> list[str]:
        """Name every ingredient of the bounds that is not proven."""
        estimates = [*self._stability["estimates"], *self._proofs.diagonal.doubts]
        if self._expansion.interpolated:
            estimates.append(_INTERPOLATED.format(", ".join(self._expansion.interpolated)))
        return estimates + [_SKETCHED] * self._sketch

    def model(self, **info: Any) -> Model:
        """Return the current model, with some facts for its record."""
        expansion, dofs, estimates = self._expansion, self._forms.dofs, self._estimates()
        versions = {
            "dolfinx_rb": VERSION,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "numpy": np.__version__,
        }
        info |= {"stability": self._stability["text"], "estimates": tuple(estimates)}
        liftings = expansion.lifting.values
        vectors = np.vstack([liftings, dofs.extend(self._primal.basis.vectors)])
        basis = keep_basis(dofs, vectors, len(liftings))
        info |= {"rigorous": not estimates, "versions": versions}
        system = self.evaluator.system
        evaluator = replace(self.evaluator, system=replace(system, matrices=system.matrices.copy()))
        return Model(self._forms.space, info, evaluator, self._fingerprint, basis)
