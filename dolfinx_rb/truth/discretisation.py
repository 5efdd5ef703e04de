"""The finite element side of a problem, as the offline stage sees it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.errors import ModelFileError
from dolfinx_rb.online.coefficients.table import SampledEntries
from dolfinx_rb.online.contents import Contents
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.online.parameters.timeline import require_no_inputs
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine import boundary
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.derived import Derived
from dolfinx_rb.truth.fingerprints import fingerprint
from dolfinx_rb.truth.mdeim.sampler import reconnected
from dolfinx_rb.truth.settings import Settings


class Discretisation(Derived, ABC):
    """A kind of problem adds how it is solved. All methods are collective.

    Attributes:
        kind: The name of the module in ``offline/kinds`` that reduces it.
    """

    kind: ClassVar[str]

    def __init__(
        self, forms: ParametrisedForms, settings: Settings, iterative: Mapping[str, Any] | None
    ) -> None:
        super().__init__(forms, settings, iterative)
        self._require_all_parameters_used()

    @abstractmethod
    def solve(self, mu: Array) -> Array:
        """Return the truth solution, with this rank's dofs along its last axis."""

    @abstractmethod
    def outputs(self, mu: Array, solution: Array) -> dict[str, Any]:
        """Return the outputs of a solution by name."""

    @abstractmethod
    def function(self, solution: Array) -> Any:
        """Return a solution as the user gets it."""

    @property
    def query_space(self) -> ParameterSpace:
        """The box of the user's points, which ``solve`` takes. The forms may read longer ones."""
        return self.space

    def extended(self, mu: Array) -> Array:
        """Return a point of ``space`` that has the user's components."""
        return mu

    def driven_by(self, inputs: Mapping[str, Any] | None) -> Self:
        """Return the discretisation that solves with the user's histories, for use at once."""
        require_no_inputs(inputs)
        return self

    def probe_points(self, n: int) -> Array:
        """Return about ``n`` points of ``space``, for ``probe``."""
        return Probes(self.space).survey(n)

    def probe(self, point: Array) -> Array:
        """Return a typical full vector of a point, on which errors in the forms are measured."""
        return self.solve(point)

    def further_probes(self) -> list[Array]:
        """Return full vectors that the forms meet too, of any size."""
        return []

    def rate(self, source: int) -> float:
        """Return about how much larger than a solution the vector is that a form acts on."""
        return 1.0

    def norms(self, solutions: Array) -> Array:
        """Return the norms that errors are measured in, of solutions along the first axis."""
        return self.X.norms(solutions, full=True)

    def _require_all_parameters_used(self) -> None:
        forms, binding = self.forms, self.forms.binding
        used = binding.components([c for f in filter(None, forms.sources) for c in f.constants()])
        used |= boundary.components(forms, self.split.boundary)
        if deformation := self.settings.deformation:
            used |= binding.components(backend.extract_constants(deformation.displacement))
        inputs = self.timeline.inputs if self.timeline else ()
        subjects = [
            *(f"Parameter {x!r}" for x in self.query_space.names),
            None,
            *(f"Input {x!r}" for x in inputs),
        ]
        for subject, parameter in zip(subjects, binding.parameters, strict=False):
            if subject and not used & binding.components([parameter.constant]):
                raise ValueError(
                    f"{subject} does not appear in the forms, the outputs, the "
                    "Dirichlet values or the deformation. Write them with its fem.Constant itself, "
                    "not with the constant's value or a function interpolated from it, which is "
                    "frozen. For boundary values, give the UFL expression to rb.dirichletbc."
                )

    def require_own(self, model: Contents, aspects: Sequence[str]) -> None:
        """Raise unless a model's problem is this one in some aspects of the fingerprint."""
        self.refresh(moved_is_fine=model.evaluator.portable)
        sampled = not model.evaluator.portable  # Its entries are those of the operator's terms.
        if fault := self.fingerprint.difference(model.fingerprint, aspects, same_terms=sampled):
            raise ModelFileError(f"The model belongs to another problem: it has {fault}")
        if model.evaluator.is_complex and not COMPLEX_BUILD:
            raise ModelFileError("The model is complex, but this PETSc build is real")

    def adopt(self, model: Contents) -> Contents:
        """Check a model from a file, and reconnect its sampled entries to the forms."""
        portable, table = model.evaluator.portable, model.evaluator.coefficients
        self.require_own(model, fingerprint.SOLUTION if portable else fingerprint.EVERYTHING)
        thetas = {k: theta for theta, k in reversed(table.groups)}
        interpolants = tuple(
            reconnected(self.forms, self.split, each, thetas.get(k))
            if isinstance(each, SampledEntries)
            else each
            for k, each in enumerate(table.interpolants)
        )
        table = replace(table, interpolants=interpolants)
        return model._replace(evaluator=replace(model.evaluator, coefficients=table))

    def reduced_solution(
        self, model: Contents, mu: Array, inputs: Mapping[str, Any] | None = None
    ) -> Array:
        """Return a model's solution in the form that ``solve`` gives."""
        if model.basis is None:
            raise ValueError("The model was saved without its basis; save it with basis=True")
        weights = model.evaluator.driven_by(inputs, mu[None], True)[0].basis_weights(mu)
        states = [model.basis.combine(row, self.dofs) for row in np.atleast_2d(weights)]
        return np.array(states) if weights.ndim == 2 else states[0]
