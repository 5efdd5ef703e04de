"""One seed: draw its problem, build a model, and compare what the model says with the truth."""

import dis
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import dolfinx_rb as rb
from dolfinx_rb.truth.affine import boundary
from dolfinx_rb.truth.problem import discretisation_of
from generator import checks, outcome
from generator.assembly import Assembly
from generator.catalogue import structure_of
from generator.outcome import Outcome
from generator.recipe import draw_recipe


def is_refusal(error):
    """Whether dolfinx_rb raised this on purpose: a documented type, from a `raise` of its own.

    A message that asks for a bug report is no refusal.
    """
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    return (
        isinstance(error, ValueError | TypeError | RuntimeError)
        and "bug" not in str(error).replace(".", " ").split()
        and last.tb_frame.f_globals.get("__package__", "").split(".")[0] == rb.__name__
        and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    )


@contextmanager
def shared_folder(comm):
    with tempfile.TemporaryDirectory() as own:
        yield Path(comm.bcast(own))
        comm.Barrier()


def reloaded(problem, model, comm):
    with shared_folder(comm) as folder:
        model.save(folder / "model.rb", basis=True)
        comm.Barrier()
        try:
            return rb.load(folder / "model.rb")
        except rb.ModelFileError:  # It may not be portable.
            return rb.load(folder / "model.rb", problem=problem)


class Trial:
    def __init__(self, seed, comm, say):
        self.seed, self.comm, self.say = seed, comm, say
        self.stage = "drawing the problem"

    def run(self):
        structure = structure_of(self.seed)
        self.case = case = structure.draw(np.random.default_rng(self.seed), self.comm)
        self.stage = "finding the dense truth"
        self.assembly = (case.assembly or Assembly)(case)
        self.points, self.truths = np.zeros((0, len(case.lower))), []
        self._add_points(case.test_points())
        self.recipe = draw_recipe(case, self.truths[0])
        self.say(
            f"seed {self.seed}: {structure.name}, {self.assembly.free.sum()} free dofs\n"
            f"{case.grid}\nparameters {[p.name for p in case.parameters]} from {case.lower} to "
            f"{case.upper}\n{'default' if case.inner_product is None else 'own'} inner product; "
            f"{self.recipe}"
        )
        self.stage = "building the model"
        try:
            with self.recipe.mesh_size():
                self.problem = case.problem(**self.recipe.settings)
                model, snapshots = self.recipe.build(self.problem)
        except Exception as error:
            if not is_refusal(error):
                raise
            self.say(traceback.format_exc())
            return self._refused(error)
        self.say(model.summary())
        self.stage = "querying the model"
        return self._examine(model, snapshots)

    def _add_points(self, points):
        with np.errstate(all="ignore"):
            self.truths += [self.assembly.truth(mu) for mu in points]
        self.points = np.vstack([self.points, points])

    def _refused(self, error):
        self._add_points(self.recipe.points[:10])
        well_posed = all(truth.well_posed for truth in self.truths)
        verdict = outcome.REFUSED_WELL_POSED if well_posed else outcome.REFUSED
        return Outcome(self.seed, verdict, str(error))

    def _examine(self, model, snapshots):
        rng, first_snapshot = self.case.rng, len(self.points)
        self._add_points(rng.permutation(snapshots)[:3])
        models = {
            "whole": model,
            "N = 0": model.truncate(0),
            "reloaded": reloaded(self.problem, model, self.comm),
        }
        if model.size > 1:
            size = int(rng.integers(1, model.size))
            models[f"N = {size}"] = models[rng.choice(["whole", "reloaded"])].truncate(size)
        # Estimates are queried too, since that may crash.
        false = [each for label in models for each in self._false_bounds(label, models[label])]
        if not model.rigorous:
            return Outcome(self.seed, outcome.ESTIMATE, "; ".join(model.info["estimates"]))

        false += self._gaps(model)
        missed = list(self._missed_snapshots(model, first_snapshot))
        verdict, message = outcome.RIGOROUS, ""
        if false:
            kinds = ", ".join(sorted({what for what, _ in false}))
            verdict, message = outcome.FALSE_BOUND, f"{kinds}; first: {' '.join(false[0])}"
        elif missed:
            verdict, message = outcome.MISSED_SNAPSHOT, missed[0]
        for line in [*map(" ".join, false), *missed]:
            self.say(line)
        judged = np.array([truth.resolved for truth in self.truths])
        finite = np.isfinite(model.solve(self.points).error_bound) & judged
        relative = [float(t.uncertainty / t.size) for t in self.truths if t.resolved and t.size]
        counts = len(judged), int(judged.sum()), int(finite.sum())
        return Outcome(self.seed, verdict, message, *counts, relative)

    def _gaps(self, model):
        """Look for a point without a stability bound, if the model claims that there is none."""
        if "positive on the whole box" in model.info["stability"]:
            mus = np.vstack([self.points, model.parameter_space.sample(2000)[:]])
            for mu in mus[model.stability_bound(mus) <= 0][:1]:
                yield "cover", f"no stability bound at {mu.tolist()}"

    def _solution(self, model, mu):
        return self.assembly.of_function(self.problem.reconstruct(model, mu))

    def _false_bounds(self, label, model):
        batch = checks.batched_claims(model, self.points, gradients=label == "reloaded")
        for mu, truth, batched in zip(self.points, self.truths, batch, strict=True):
            claims = {"batched": batched, "single": checks.single_claim(model, mu)}
            bounded = any(claim.error_bound != np.inf for claim in claims.values())
            solution = self._solution(model, mu) if bounded else None
            if label == "whole":
                error = truth.error(solution)[0] if bounded else np.nan
                self.say(
                    f"{mu}: β_LB {batched.stability_bound:.3g}, β {truth.inf_sup:.3g}; "
                    f"error {error:.2e} ± {truth.uncertainty:.0e}, Δ {batched.error_bound:.2e}, "
                    f"‖u‖ {truth.size:.2e}{'' if truth.resolved else ' (not judged)'}"
                )
            for query, claim in claims.items():
                for what, figures in checks.false_bounds(claim, solution, truth):
                    yield what, f"({label}, {query}) {figures}, at {mu.tolist()}"

    def _missed_snapshots(self, model, first):
        # An iteration's snapshots are inexact, and interpolated forms have other solutions.
        split = discretisation_of(self.problem).split
        interpolated = split.interpolated or not boundary.separates(split.boundary)
        if self.recipe.settings["petsc_options"] is None and not interpolated:
            for mu, truth in zip(self.points[first:], self.truths[first:], strict=True):
                if figures := checks.missed_snapshot(self._solution(model, mu), truth):
                    yield f"{figures}, at {mu.tolist()}"


def run_trial(seed, comm, *, verbose=False):
    """Return the outcome of a seed; the worst of the ranks' outcomes, should they differ."""
    say = print if verbose and comm.rank == 0 else lambda text: None
    trial = (structure_of(seed).function.trial or Trial)(seed, comm, say)
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="default" if verbose else "ignore"):
            result = trial.run()
    except Exception as error:
        say(traceback.format_exc())
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}:{frame.lineno}"
        message = f"{type(error).__name__} in {place} while {trial.stage}: {error}"
        result = Outcome(seed, outcome.INTERNAL_ERROR, message)
    result.seconds = time.perf_counter() - start
    return max(comm.allgather(result), key=lambda each: outcome.VERDICTS.index(each.verdict))
