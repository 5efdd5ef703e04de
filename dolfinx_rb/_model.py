"""The user's reduced model: a face over an evaluator and its file."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from dolfinx_rb._support import Array
from dolfinx_rb._support.checks import require_integer
from dolfinx_rb._support.errors import ModelFileError
from dolfinx_rb.files import model_file
from dolfinx_rb.online.calibration import Calibration
from dolfinx_rb.online.contents import Contents
from dolfinx_rb.online.evaluator import Answer, Evaluator
from dolfinx_rb.online.parameters.points import as_point, as_points
from dolfinx_rb.online.parameters.space import ParameterSpace, spelled_constraints, spelled_ranges
from dolfinx_rb.online.reduced.basis import Basis, StoredBasis

_NOT_PORTABLE = (
    "no polynomial surrogate matched its MDEIM coefficients, "
    "so they are computed from cells of the mesh"
)
_OLD_PROOF = (
    "saved in format version 1, whose proof cannot be trusted for iterative solvers or for fields "
    "or materials of very different scales; for such a problem, train again"
)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced model. Get one from ``train``, ``reduce``, ``pod`` or ``load``.

    Attributes:
        parameter_space: The parameters and their ranges.
        info: How it was built: tolerance, strategy, seed, versions, the stability method, and
            under ``"estimates"`` every ingredient that is not a proven bound.
    """

    parameter_space: ParameterSpace
    info: dict[str, Any]
    _evaluator: Evaluator
    _fingerprint: dict[str, Any]
    _basis: Basis | None
    _calibration: Calibration | None = None

    @property
    def size(self) -> int:
        """The number of basis functions, N."""
        return self._evaluator.size

    @property
    def rigorous(self) -> bool:
        """Whether every ingredient of the bounds is proven."""
        return not self.info["estimates"]

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._evaluator.output_names

    @property
    def times(self) -> Array | None:
        """The instants of a transient model; None for a steady one."""
        timeline = self._evaluator.timeline
        return None if timeline is None else timeline.times.copy()

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs."""
        timeline = self._evaluator.timeline
        return timeline.inputs if timeline else ()

    def solve(
        self, mus: Any, *, gradients: bool = False, inputs: Mapping[str, Any] | None = None
    ) -> Answer:
        """Return reduced solutions, outputs and their bounds.

        Args:
            mus: ``(n, p)`` points, one ``(p,)`` point, or a dict by parameter name.
            gradients: Also differentiate the outputs by the parameters.
            inputs: By name, histories of the shape ``(K + 1,)`` or ``(n, K + 1)``, or numbers. An
                input that is left out keeps the value that its constant had in the training.
        """
        given = as_points(self.parameter_space, mus)
        evaluator, points, single = self._evaluator.driven_by(inputs, *given)
        answer = evaluator.answer(
            points, single=single, gradients=gradients, rigorous=self.rigorous
        )
        calibration = self._calibration
        return calibration.apply(answer, points, single=single) if calibration else answer

    def outputs(self, mus: Any, *, inputs: Mapping[str, Any] | None = None) -> dict[str, Array]:
        """Return the outputs by name, without their bounds."""
        given = as_points(self.parameter_space, mus)
        evaluator, points, single = self._evaluator.driven_by(inputs, *given)
        return evaluator.output_values(points, single=single)

    def state_space(self, mu: Any) -> Any:
        """Return a transient model at a point as a continuous ``scipy.signal.StateSpace``.

        It gives what the inputs add to the outputs, in the order of ``input_names`` and
        ``output_names``: the initial state and all other data are left out. It has no error bound.
        """
        return self._evaluator.state_space(as_point(self.parameter_space, mu))

    def stability_bound(self, mus: Any) -> Array:
        """Return the lower bound of the stability constant; 0 where none is known.

        A calibrated model has none, and gives the number that it divides the residual by.
        """
        points, single = as_points(self.parameter_space, mus)
        values = self._evaluator.stability_values(points, single=False)
        if self._calibration:
            values = values / self._calibration.scaling(points)[0]
        return values[0] if single else values

    def truncate(self, n: int) -> "Model":
        """Return the model of the first ``n`` basis functions, with its own valid bounds."""
        n = require_integer("n", n, 0)
        if n > self.size:
            raise ValueError(f"Cannot truncate a model of size {self.size} to {n}")
        info = self.info if n == self.size else {**self.info, "converged": False}
        basis = self._basis and self._basis.truncate(n)
        evaluator, calibration = self._evaluator.truncate(n), self._calibration
        if calibration and n < self.size:
            calibration = calibration.truncate(evaluator)
        return replace(
            self, info=info, _evaluator=evaluator, _basis=basis, _calibration=calibration
        )

    def save(self, path: str | os.PathLike[str], *, basis: bool | None = None) -> None:
        """Write the model to one file, atomically. Call it on one rank or on all.

        Args:
            path: The file.
            basis: Whether to store the basis, which ``problem.reconstruct`` needs. By default it
                is stored if it is below 128 MB. ``True`` stores any, and must be called on all
                ranks of the mesh.
        """
        if basis and self._basis is None:
            raise ValueError("This model was loaded without its basis, so it cannot store it")
        if not self._evaluator.portable:
            warnings.warn(
                f"This model is not portable: {_NOT_PORTABLE}. "
                "Open the file with rb.load(path, problem=problem).",
                stacklevel=2,
            )

        def write(stored: StoredBasis | None) -> None:
            model_file.write(path, contents_of(self)._replace(basis=stored))

        if basis is False or self._basis is None:
            write(None)
        else:
            self._basis.export(write, gather=bool(basis))

    def summary(self) -> str:
        """Describe the model, and say why its bounds are rigorous or are not."""
        info, timeline = self.info, self._evaluator.timeline
        rows = {
            "size": f"N = {self.size}, from {self._fingerprint['dofs']} dofs",
            "parameters": spelled_ranges(self.parameter_space),
            "subject to": "; ".join(spelled_constraints(self.parameter_space)),
            **(timeline.described() if timeline else {}),
            "outputs": ", ".join(self.output_names) or "none",
            "terms": self._evaluator.describe_terms(),
            "projection": "least squares" if info.get("projection") == "least-squares" else "",
            "stability": info["stability"],
            "bounds": "rigorous" if self.rigorous else "estimates, not rigorous",
            "because": "; ".join(info["estimates"]),
            "promise": self._calibration.statement() if self._calibration else "",
            "caution": _OLD_PROOF if self.rigorous and "version" not in self._fingerprint else "",
            "built by": info["strategy"],
            "portable": "" if self._evaluator.portable else f"no: {_NOT_PORTABLE}",
            "versions": ", ".join(f"{name} {v}" for name, v in info["versions"].items()),
        }
        if "tolerance" in info:
            rows["built by"] += (
                f", seed {info['seed']}, {info['training_points']} points, "
                f"{'relative' if info['relative'] else 'absolute'} tolerance {info['tolerance']:g}"
                f"{'' if info['output'] is None else ' on ' + info['output']}"
                f"{'' if info['converged'] else ' (not reached)'}"
                f"{'' if info.get('verified', True) else ' (not verified)'}"
            )
        return "\n".join(f"{label:<11}{text}" for label, text in rows.items() if text)

    def __repr__(self) -> str:
        bounds = "rigorous bounds" if self.rigorous else "estimated bounds"
        return (
            f"Model(N={self.size}, parameters={list(self.parameter_space.names)}, "
            f"outputs={list(self.output_names)}, {bounds})"
        )

    def __str__(self) -> str:
        return self.summary()


def contents_of(model: Model) -> Contents:
    """Return the parts of a model, for the rest of the package. ``Model(*contents)`` undoes it."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected a model, such as result.model; got {type(model).__name__}")
    hidden = model._evaluator, model._fingerprint, model._basis, model._calibration  # noqa: SLF001
    return Contents(model.parameter_space, model.info, *hidden)


def open_portable(path: str | os.PathLike[str]) -> Model:
    """Open a model that needs no problem."""
    contents = model_file.read(path)
    if not contents.evaluator.portable:
        raise ModelFileError(
            f"{path} is not portable: {_NOT_PORTABLE}. Use rb.load(path, problem=problem)."
        )
    return Model(*contents)
