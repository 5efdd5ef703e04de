"""The reduced model and its answers."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.checks import require_integer
from dolfinx_rb.files import archive
from dolfinx_rb.files import codec
from dolfinx_rb.files import migration
from dolfinx_rb.files.archive import ModelFileError
from dolfinx_rb.online.reduced.basis import Basis
from dolfinx_rb.online.reduced.basis import StoredBasis
from dolfinx_rb.files.validation import check_model
from dolfinx_rb.online.coefficients.table import SampledEntries
from dolfinx_rb.online.kinds.steady import Evaluator
from dolfinx_rb.online.kinds.steady import unbounded_if_nan
from dolfinx_rb.online.reduced.single_point import SinglePoint
from dolfinx_rb.online.reduced.single_point import single_point
from dolfinx_rb.online.parameters.space import ParameterSpace

type _Fields = dict[tuple[str, str], Array]


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """Reduced solutions at ``n`` points. For one point, the first axis is dropped.

    Attributes:
        coefficients: ``(n, N)``, in the X-orthonormal reduced basis.
        error_bound: ``(n,)``, absolute, in the X norm; infinite where no bound is known.
        norm: ``(n,)``, the X norm of the reduced solution.
        outputs: ``(n,)`` by name.
        output_bounds: ``(n,)`` by name.
        gradients: ``(n, p)`` by name, if they were asked for.
        rigorous: False if the bounds are only estimates.
    """

    coefficients: Array
    error_bound: Array
    norm: Array
    outputs: dict[str, Array]
    output_bounds: dict[str, Array]
    gradients: dict[str, Array]
    rigorous: bool

    def __repr__(self) -> str:
        kind = "error bound" if self.rigorous else "error estimate"
        if np.ndim(self.error_bound):
            worst = np.max(self.error_bound, initial=0)
            count = len(self.error_bound)
            return (
                f"Answer({count} points, outputs {list(self.outputs)}, largest {kind} {worst:.2e})"
            )
        parts = [f"{k} = {s:.8g} +- {self.output_bounds[k]:.1e}" for k, s in self.outputs.items()]
        return f"Answer({', '.join([*parts, f'{kind} {self.error_bound:.2e}'])})"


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

    @property
    def size(self) -> int:
        """The number of basis functions, N."""
        return self._evaluator.system.size

    @property
    def rigorous(self) -> bool:
        """Whether every ingredient of the bounds is proven."""
        return not self.info["estimates"]

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self._evaluator.outputs)

    def solve(self, mus: Any, *, gradients: bool = False) -> Answer:
        """Return reduced solutions, outputs and their bounds.

        Args:
            mus: ``(n, p)`` points, one ``(p,)`` point, or a dict by parameter name.
            gradients: Also differentiate the outputs by the parameters.
        """
        points, single = self.parameter_space._points(mus)
        if single and not gradients and self._single_point:
            c, (error, norm, *rest) = self._single_point(points)
            names = self._evaluator.outputs
            values, bounds = (dict(zip(names, rest[k::2], strict=True)) for k in (0, 1))
            return Answer(c, error, norm, values, bounds, {}, self.rigorous)
        fields = self._query(points, single, lambda block: self._certified(block, gradients))
        by_name = [
            {name: values for (kind, name), values in fields.items() if kind == wanted}
            for wanted in ("output", "bound", "gradient")
        ]
        solution = fields["solution", "c"], fields["solution", "error"], fields["solution", "norm"]
        return Answer(*solution, by_name[0], by_name[1], by_name[2], self.rigorous)

    def outputs(self, mus: Any) -> dict[str, Array]:
        """Return the outputs by name, without their bounds."""
        evaluator = self._evaluator

        def block(points: Array) -> dict[str, Array]:
            state = evaluator.solve(points)
            return {k: s.value(evaluator.system, state)[0] for k, s in evaluator.outputs.items()}

        return self._query(*self.parameter_space._points(mus), block)

    def stability_bound(self, mus: Any) -> Array:
        """Return the lower bound of the stability constant; 0 where none is known."""
        evaluator = self._evaluator
        return self._query(
            *self.parameter_space._points(mus),
            lambda x: {"bound": evaluator.stability_bound(x, evaluator.coefficients(x))},
        )["bound"]

    def truncate(self, n: int) -> "Model":
        """Return the model of the first ``n`` basis functions, with its own valid bounds."""
        n = require_integer("n", n, 0)
        if n > self.size:
            raise ValueError(f"Cannot truncate a model of size {self.size} to {n}")
        info = self.info if n == self.size else {**self.info, "converged": False}
        basis = self._basis and self._basis.truncate(n)
        return replace(self, info=info, _evaluator=self._evaluator.truncate(n), _basis=basis)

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
        if not self._portable:
            warnings.warn(
                f"This model is not portable: {_NOT_PORTABLE}. "
                "Open the file with rb.load(path, problem=problem).",
                stacklevel=2,
            )

        def write(stored: StoredBasis | None) -> None:
            content = {
                "info": self.info,
                "parameter_space": self.parameter_space,
                "evaluator": self._evaluator,
                "fingerprint": self._fingerprint,
                "basis": stored,
            }
            tree, arrays = codec.encode(content)
            archive.write(path, "model", tree, arrays)
            _warn_if_unreadable(path, tree, arrays)

        if basis is False or self._basis is None:
            write(None)
        else:
            self._basis.export(write, gather=bool(basis))

    def summary(self) -> str:
        """Describe the model, and say why its bounds are rigorous or are not."""
        info, system = self.info, self._evaluator.system
        rows = {
            "size": f"N = {self.size}, from {self._fingerprint['dofs']} dofs",
            "parameters": repr(self.parameter_space).removeprefix("ParameterSpace(")[:-1],
            "outputs": ", ".join(self.output_names) or "none",
            "terms": f"{len(system.matrices)} in the operator, {len(system.vectors)} in the load",
            "stability": info["stability"],
            "bounds": "rigorous" if self.rigorous else "estimates, not rigorous",
            "because": "; ".join(info["estimates"]),
            "caution": _OLD_PROOF if self.rigorous and "version" not in self._fingerprint else "",
            "built by": info["strategy"],
            "portable": "" if self._portable else f"no: {_NOT_PORTABLE}",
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

    @cached_property
    def _single_point(self) -> SinglePoint | None:
        return single_point(self._evaluator)

    @property
    def _portable(self) -> bool:
        interpolants = self._evaluator.coefficients.interpolants
        return not any(isinstance(each, SampledEntries) for each in interpolants)

    def _certified(self, mus: Array, gradients: bool) -> _Fields:
        evaluator, system = self._evaluator, self._evaluator.system
        state = evaluator.solve(mus)
        proof = evaluator.certify(mus, state)
        fields = {
            ("solution", "c"): state.coefficients,
            ("solution", "error"): proof.error,
            ("solution", "norm"): proof.norm,
        }
        sensitivities = []
        for name, output in evaluator.outputs.items():
            fields["output", name], dual = output.value(system, state)
            fields["bound", name] = unbounded_if_nan(output.bound(system, state, proof, dual))
            if gradients:
                sensitivities.append(output.sensitivity(system, evaluator.lifting, state, dual))
        if sensitivities:
            slopes = evaluator.coefficients.pull_back(mus, np.stack(sensitivities, axis=1))
            for k, name in enumerate(evaluator.outputs):
                real = sensitivities[k].dtype.kind == "f"
                fields["gradient", name] = slopes[:, k].real if real else slopes[:, k]
        return fields

    def _query[K](
        self, points: Array, single: bool, block: Callable[[Array], dict[K, Array]]
    ) -> dict[K, Array]:
        with np.errstate(all="ignore"):
            if len(points) <= 1:
                fields = block(points)
                return {key: values[0] for key, values in fields.items()} if single else fields
            fields = {}
            for rows in self._evaluator.blocks(len(points)):
                for key, values in block(points[rows]).items():
                    if key not in fields:
                        fields[key] = np.empty((len(points), *values.shape[1:]), values.dtype)
                    fields[key][rows] = values
        return fields


_NOT_PORTABLE = (
    "no polynomial surrogate matched its MDEIM coefficients, "
    "so they are computed from cells of the mesh"
)
_OLD_PROOF = (
    "saved in format version 1, whose proof cannot be trusted for iterative solvers or for fields "
    "or materials of very different scales; for such a problem, train again"
)


def _decode(path: str | os.PathLike[str], content: archive.Content) -> Model:
    with archive.refusing(path):
        parts = codec.decode(*content)
        check_model(parts)
        info = migration.upgraded_info(parts, content.version)
    evaluator, fingerprint = parts["evaluator"], parts["fingerprint"]
    return Model(parts["parameter_space"], info, evaluator, fingerprint, parts["basis"])


def _warn_if_unreadable(path: str | os.PathLike[str], tree: Any, arrays: list[Array]) -> None:
    """Tell the user while the model is still in memory, not when the file is next needed."""
    try:
        with archive.refusing(path):
            header = archive.header_of("model", tree, arrays)
            archive.require_within_limits(len(header), len(arrays))
        _decode(path, archive.Content(tree, arrays))
    except ModelFileError as error:
        warnings.warn(f"The model was saved, but rb.load will refuse it. {error}", stacklevel=2)


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read and check a model file, whether or not the model is portable. This compiles nothing."""
    return _decode(path, archive.read(path, "model"))


def load(path: str | os.PathLike[str], *, problem: Any = None) -> Model:
    """Open a saved model. This needs neither DOLFINx nor MPI.

    Args:
        path: A file written by ``model.save``.
        problem: The model's ``Problem``, which is checked against it. Only a model that is not
            portable needs this. Collective if given.

    Raises:
        ModelFileError: The file is not a model, is damaged or inconsistent, is past a limit, or
            comes from a newer release.
    """
    if problem is not None:
        return problem._adopt(lambda: read_model(path))
    model = read_model(path)
    if not model._portable:
        raise ModelFileError(
            f"{path} is not portable: {_NOT_PORTABLE}. Use rb.load(path, problem=problem)."
        )
    return model
