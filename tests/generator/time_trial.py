"""The trial of a transient problem: trajectories, states and outputs, under unseen histories."""

import traceback
from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import dolfinx_rb as rb
from dolfinx_rb.truth.affine import boundary
from dolfinx_rb.truth.problem import discretisation_of
from generator import outcome
from generator.assembly import Assembly
from generator.catalogue import structure_of
from generator.dense import Norm
from generator.grid import pick
from generator.history import History
from generator.outcome import Outcome
from generator.recipe import draw_recipe
from generator.trial import Trial, is_refusal, reloaded

QUERIES = 5


class TimeTrial(Trial):
    """The case has a `clock`, as `kinds/transient.py` makes it."""

    def run(self):
        structure = structure_of(self.seed)
        self.case = case = structure.draw(np.random.default_rng(self.seed), self.comm)
        self.assembly, self.shift = (case.assembly or Assembly)(case), 0.0
        self.recipe, self.promised = self._draw_recipe(), np.inf
        points = case.rng.permutation(case.test_points())[:QUERIES]
        self.queries = [(mu, case.clock.draw_histories()) for mu in points]
        if self.recipe.method != "train":  # At a snapshot, the allowances for round-off decide.
            self.queries[-1] = self.recipe.points[0], {}
        self.say(
            f"seed {self.seed}: {structure.name}, {self.assembly.free.sum()} free dofs\n"
            f"{case.grid}\n{case.clock}\nparameters {[p.name for p in case.parameters]} from "
            f"{case.lower} to {case.upper}\n{'default' if case.inner_product is None else 'own'} "
            f"inner product; {self.recipe}"
        )
        self.stage = "building the model"
        try:
            with self.recipe.mesh_size():
                model, stagnation = self._build()
        except Exception as error:
            if not is_refusal(error):
                raise
            self.say(traceback.format_exc())
            well_posed = all(self._truth(*query).well_posed for query in self.queries)
            verdict = outcome.REFUSED_WELL_POSED if well_posed else outcome.REFUSED
            return Outcome(self.seed, verdict, str(error))
        self.say(model.summary())
        self.stage = "querying the model"
        return replace(self._examine(model), stagnation=stagnation)

    def _draw_recipe(self):
        """Take a steady problem's, without what time steps refuse. Tolerances are scaled later."""
        case, rng = self.case, self.case.rng
        unit = SimpleNamespace(size=1.0, outputs=dict.fromkeys(case.outputs, (1.0,)))
        recipe = draw_recipe(case, unit)
        settings, arguments = recipe.settings, recipe.arguments
        for name in ("dual", "projection"):
            arguments.pop(name, None)
        if isinstance(settings["stability"], rb.stability.NaturalNormSCM):
            settings["stability"] = None
        if rng.random() < 0.5:
            settings["inner_product"] = "energy"
        if recipe.method == "train":
            arguments["max_size"] *= pick(rng, 1, 3, 6)
        else:
            recipe.points = recipe.points[:3]
        return recipe

    def _build(self):
        """Return the model, and the cause if its training stagnated far above round-off."""
        recipe, arguments = self.recipe, self.recipe.arguments
        self.problem = self.case.problem(**recipe.settings)
        self.shift = discretisation_of(self.problem).shift
        if "inner_product" in recipe.settings:
            self.assembly.norm = self._chosen_norm()
        if recipe.method != "train":
            return recipe.build(self.problem)[0], ""
        typical, output, scale = self._truth(recipe.points[0], {}), arguments["output"], 1.0
        size = typical.size if output is None else abs(typical.loop.outputs[output]).max()
        if not arguments["relative"] and 0 < size < np.inf:
            scale = float(f"{size:.0e}")
        result = rb.train(
            self.problem, recipe.points, **arguments | {"tol": arguments["tol"] * scale}
        )
        self.say(result)
        if output is None and not arguments["relative"]:
            self.promised = result.max_error_bound
        reached = result.max_error_bound / scale
        early = "stagnation" in result.reason and reached > 1e-3 and output is None
        early &= typical.uncertainty < 1e-12 * typical.size and not recipe.settings["petsc_options"]
        return result.model, f"at {reached:.1e}, {result.reason}" if early else ""

    def _chosen_norm(self):
        """The energy norm is whatever the problem says that it is, so ask for its matrix."""
        truth, count = discretisation_of(self.problem), len(self.assembly.free)
        owned = truth.dofs.owned
        units = np.eye(count, owned, owned - self.comm.scan(owned))
        units, images = (
            np.array([self.assembly.of_function(truth.dofs.function(row)) for row in rows])
            for rows in (units, truth.X.full(units))
        )
        return Norm(images.T @ units, self.assembly.free)

    def _truth(self, mu, histories):
        case, assembly = self.case, self.assembly
        with np.errstate(all="ignore"), case.at(mu):
            data = case.clock.assemble(assembly, histories)
            loop = case.clock.loop(*data, assembly.free)
            if case.moves:
                assembly.shake_nodes(case.mesh.geometry.x.copy(), 0)
                data = case.clock.assemble(assembly, histories)
            twin = case.clock.loop(*data, assembly.free, shaken=True)
            return History(loop, twin, assembly.norm, self.shift)

    def _states(self, functions):
        return np.array([self.assembly.of_function(each) for each in functions])

    def _examine(self, model):
        rng, truths = self.case.rng, [self._truth(*query) for query in self.queries]
        models = {"whole": model, "N = 0": model.truncate(0)}
        size = int(rng.integers(min(1, model.size), model.size + 1))
        models[f"reloaded, N = {size}"] = reloaded(self.problem, model, self.comm).truncate(size)
        self.ratios, self.least = defaultdict(list), {}
        # Estimates are queried too, since that may crash.
        false = [x for label in models for x in self._false_bounds(label, models[label], truths)]
        faults = {
            outcome.FALSE_BOUND: false + list(self._gaps(model)) if model.rigorous else [],
            outcome.INTERNAL_ERROR: [
                *self._wrong_truth(truths[0]),
                *self._wrong_gradients(model),
                *self._broken_promise(model),
            ],
            outcome.MISSED_SNAPSHOT: list(self._missed_trajectory(model)),
        }
        for verdict, found in faults.items():
            if found:
                self.say("\n".join(map(" ".join, found)))
                kinds = ", ".join(sorted({what for what, _ in found}))
                return Outcome(self.seed, verdict, f"{kinds}; first: {' '.join(found[0])}")
        if not model.rigorous:
            return Outcome(self.seed, outcome.ESTIMATE, "; ".join(model.info["estimates"]))
        judged = np.array([truth.resolved for truth in truths])
        finite = np.isfinite(model.solve(self.points).error_bound) & judged
        relative = [float(t.uncertainty / t.size) for t in truths if t.resolved and t.size]
        medians = {what: float(np.median(ratios)) for what, ratios in self.ratios.items()}
        counts = len(judged), int(judged.sum()), int(finite.sum())
        return Outcome(self.seed, outcome.RIGOROUS, "", *counts, relative, medians, self.least)

    @property
    def points(self):
        return np.array([mu for mu, _ in self.queries])

    def _false_bounds(self, label, model, truths):
        filled = [self.case.clock.filled(histories) for _, histories in self.queries]
        stacked = {name: np.array([each[name] for each in filled]) for name in filled[0]}
        batch, stability = (
            model.solve(self.points, inputs=stacked),
            model.stability_bound(self.points),
        )
        for k, ((mu, histories), truth) in enumerate(zip(self.queries, truths, strict=True)):
            batched = SimpleNamespace(
                error_bound=batch.error_bound[k],
                state_bound=batch.state_bound[k],
                outputs={name: values[k] for name, values in batch.outputs.items()},
                output_bounds={name: bounds[k] for name, bounds in batch.output_bounds.items()},
            )
            claims = {"batched": (stability[k], batched)}
            claims["single"] = model.stability_bound(mu), model.solve(mu, inputs=histories)
            states = self._states(self.problem.reconstruct(model, mu, inputs=histories))
            for query, (alpha, answer) in claims.items():
                with np.errstate(all="ignore"):
                    comparisons = list(truth.comparisons(answer, states))
                for what, figures in truth.false_bounds(alpha, comparisons):
                    yield what, f"({label}, {query}) {figures}, at {mu.tolist()}"
            if truth.resolved:
                self._note_effectivities(comparisons, label != "N = 0")
            self.say(
                f"{label}, query {k}: α_LB {stability[k]:.3g}, α {truth.coercivity[0]:.3g}; error "
                f"{comparisons[0][3][0]:.2e} ± {truth.uncertainty:.0e}, Δ {batched.error_bound:.2e}"
                f", ‖u‖ {truth.size:.2e}{'' if truth.resolved else ' (not judged)'}"
            )

    def _note_effectivities(self, comparisons, has_basis):
        """Compare the largest bound over time with the largest error, well above round-off."""
        for what, _, bounds, errors, uncertainties in comparisons:
            clear = errors > 1e6 * uncertainties
            if has_basis and clear[errors.argmax()] and np.isfinite(bounds).all():
                self.ratios[what].append(bounds.max() / errors.max())
            least = (bounds[clear] / errors[clear]).min(initial=np.inf)
            self.least[what] = min(self.least.get(what, np.inf), float(least))

    def _differs(self, truth, functions):
        """Where round-off leaves eleven digits of a direct solve, five are demanded."""
        if self.recipe.settings["petsc_options"] is None and truth.uncertainty < 1e-11 * truth.size:
            error = truth.error(self._states(functions()))[0]
            if not error <= 1e-5 * truth.size:
                yield f"error {error:.3g}, ‖u‖ = {truth.size:.3g}"

    def _wrong_truth(self, truth):
        mu, histories = self.queries[0]
        for figures in self._differs(truth, lambda: self.problem.solve(mu, inputs=histories)):
            yield "wrong truth", figures

    def _broken_promise(self, model):
        """The scans skip points and take rough steps, but must report the largest bound."""
        largest = model.solve(self.recipe.points).error_bound.max()
        if largest > 1.001 * self.promised:
            yield "max_error_bound", f"is {self.promised:.4g}, but a query has {largest:.4g}"

    def _missed_trajectory(self, model):
        """`reduce` keeps whole trajectories; but interpolated forms have other solutions."""
        split, mu = discretisation_of(self.problem).split, self.recipe.points[0]
        exact = not split.interpolated and boundary.separates(split.boundary + split.initial)
        if self.recipe.method == "reduce" and exact:
            truth = self._truth(mu, {})
            for figures in self._differs(truth, lambda: self.problem.reconstruct(model, mu)):
                yield "trajectory", f"{figures}, at {mu.tolist()}"

    def _wrong_gradients(self, model):
        """Compare with central differences of three widths, whose spread shows their error."""
        case, histories = self.case, self.queries[0][1]
        widths = case.upper - case.lower
        mu = case.lower + widths * case.rng.uniform(0.2, 0.8, len(widths))
        answer = model.solve(mu, inputs=histories, gradients=True)
        for j, step in enumerate(np.diag(widths)):
            shares = np.array([1e-3, 3e-4, 1e-4])[:, None]
            ahead, behind = (
                model.solve(mu + sign * shares * step, inputs=histories).outputs for sign in (1, -1)
            )
            for name, values in answer.outputs.items():
                slopes = (ahead[name] - behind[name]) / (2 * shares)
                allowed = 30 * abs(slopes - slopes[-1]).max() + 1e-5 * abs(slopes).max()
                allowed += 1e-7 * abs(values).max()
                miss = abs(answer.gradients[name][:, j] * widths[j] - slopes[-1]).max()
                if np.isfinite(slopes).all() and not miss <= allowed:
                    yield "wrong gradient", f"of {name} by {j}: off by {miss:.3g} > {allowed:.3g}"
