"""A model against the truth, for a range of basis sizes."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_rb._model import Model, contents_of
from dolfinx_rb._support import Array
from dolfinx_rb.offline.points import Points
from dolfinx_rb.truth.environment import single_threaded
from dolfinx_rb.truth.fingerprints import fingerprint
from dolfinx_rb.truth.problem import ProblemBase, discretisation_of

_DEFAULT_SIZES = 12


@dataclass(frozen=True, eq=False, repr=False)
class ErrorAnalysis:
    """Arrays with a row for each basis size and a column for each point. Print it, or plot it.

    Attributes:
        sizes: The basis sizes.
        errors: The true errors in the X norm.
        bounds: Their bounds.
        output_errors: By name; for a transient problem, with a last axis for the instants.
        output_bounds: Likewise.
        norms: The X norm of each truth solution.
        speedups: For each size, the time of a truth solve over that of a batched query.
        rigorous: Whether the bounds are proven.
    """

    sizes: Array
    errors: Array
    bounds: Array
    output_errors: dict[str, Array]
    output_bounds: dict[str, Array]
    norms: Array
    speedups: Array
    rigorous: bool

    @property
    def effectivities(self) -> Array:
        """Bounds over errors; 1 where both are zero."""
        with np.errstate(all="ignore"):
            return np.where(self.bounds == self.errors, 1.0, self.bounds / self.errors)

    def plot(self) -> Any:
        """Return a matplotlib figure of the errors and bounds against N."""
        from dolfinx_rb import plot  # matplotlib is optional.

        return plot.error_analysis(self)

    def __repr__(self) -> str:
        kind, effectivities = "bound" if self.rigorous else "estimate", self.effectivities
        table = {
            "N": [str(n) for n in self.sizes],
            "max error": [f"{x:.2e}" for x in self.errors.max(axis=1)],
            f"max {kind}": [f"{x:.2e}" for x in self.bounds.max(axis=1)],
            "effectivity: min": [f"{x:.3g}" for x in effectivities.min(axis=1)],
            "median": [f"{x:.3g}" for x in np.median(effectivities, axis=1)],
            "max": [f"{x:.3g}" for x in effectivities.max(axis=1)],
        }
        for name, errors in self.output_errors.items():
            table[f"{name}: error"] = [f"{x.max():.2e}" for x in errors]
            table[f"{name}: {kind}"] = [f"{x.max():.2e}" for x in self.output_bounds[name]]
        table["speed-up"] = [f"{x:,.0f}" for x in self.speedups]
        columns = [[head, *cells] for head, cells in table.items()]
        columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row) for row in zip(*columns, strict=True))


def error_analysis(
    problem: ProblemBase,
    model: Model,
    mus: Any,
    *,
    sizes: Sequence[int] | None = None,
    inputs: Mapping[str, Any] | None = None,
) -> ErrorAnalysis:
    """Compare a model with one truth solve at each point. Collective.

    Args:
        problem: The model's problem.
        model: A model that has its basis.
        mus: The test points.
        sizes: The basis sizes to try. Default: up to twelve, spread from 1 to the model's.
        inputs: One history for each of some inputs, as ``model.solve`` takes them.
    """
    truth = discretisation_of(problem)
    truth.require_own(contents_of(model), fingerprint.EVERYTHING)
    if timeline := contents_of(model).evaluator.timeline:  # The constants may have changed since.
        truth.driven_by(inputs)
        inputs = dict(zip(timeline.inputs, timeline.nominal, strict=True)) | dict(inputs or {})
    truth = truth.driven_by(inputs)
    table = Points(mus, truth.query_space, truth.comm)
    points = table.rows(np.arange(table.size))
    if sizes is None:
        sizes = np.unique(
            np.linspace(min(1, model.size), model.size, _DEFAULT_SIZES).round()
        ).tolist()
    models, answers, seconds = [model.truncate(n) for n in sizes], [], []
    with single_threaded():
        for each in models:
            each.solve(points[0])  # The first query packs the arrays.
            began = time.perf_counter()
            answers.append(each.solve(points, inputs=inputs))
            seconds.append(time.perf_counter() - began)
        errors, norms = np.zeros((len(models), len(points))), np.zeros(len(points))
        outputs, truth_seconds = [], 0.0
        for k, mu in enumerate(points):
            began = time.perf_counter()
            u = truth.solve(mu)
            truth_seconds += time.perf_counter() - began
            outputs.append(truth.outputs(mu, u))
            norms[k] = truth.norms(u[None])[0]
            for j, each in enumerate(models):
                reduced = truth.reduced_solution(contents_of(each), mu, inputs)
                errors[j, k] = truth.norms((u - reduced)[None])[0]
    true = {name: np.array([values[name] for values in outputs]) for name in truth.forms.outputs}
    return ErrorAnalysis(
        np.array([each.size for each in models]),
        errors,
        np.array([answer.error_bound for answer in answers]),
        {k: np.abs(np.array([answer.outputs[k] for answer in answers]) - true[k]) for k in true},
        {k: np.array([answer.output_bounds[k] for answer in answers]) for k in true},
        norms,
        truth.comm.bcast(truth_seconds / np.array(seconds)),
        model.rigorous,
    )
