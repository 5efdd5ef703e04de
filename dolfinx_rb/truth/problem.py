"""What users can do with a problem of any kind: a thin face over its discretisation."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from dolfinx import fem

from dolfinx_rb._model import Model, contents_of
from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import together
from dolfinx_rb.online.parameters.points import as_point
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.truth.discretisation import Discretisation
from dolfinx_rb.truth.environment import end_all_ranks_on_crash
from dolfinx_rb.truth.fingerprints import fingerprint


class ProblemBase:
    """A parametrised problem. Each kind has a subclass, which sets the discretisation."""

    _truth: Discretisation

    def __init__(self, kind: str | None = None) -> None:
        end_all_ranks_on_crash()
        if kind not in (None, "mpi", "nest"):
            raise ValueError(f'kind must be None, "mpi" or "nest", not {kind!r}')

    @property
    def parameter_space(self) -> ParameterSpace:
        """The parameters and their ranges."""
        return self._truth.query_space

    @property
    def function_space(self) -> Any:
        """The space of the solutions; for blocks, the list of their spaces."""
        spaces = self._truth.dofs.spaces
        return list(spaces) if spaces.blocked else spaces[0]

    def at(self, mu: Any) -> AbstractContextManager[None]:
        """Within a ``with`` block, set the constants to a point and deform the mesh to it."""
        return self._truth.forms.at(self._truth.extended(self._point(mu)))

    def solve(self, mu: Any) -> Any:
        """Return the truth solution: that of the forms as given.

        It is a new function; for blocks, a list with one for each.
        """
        return self._truth.function(self._truth.solve(self._point(mu)))

    def outputs(self, mu: Any) -> dict[str, Any]:
        """Return the truth outputs by name; floats where the problem is real."""
        point = self._point(mu)
        return self._truth.outputs(point, self._truth.solve(point))

    def reconstruct(self, model: Model, mu: Any) -> Any:
        """Return a model's solution at a point, in the form that ``solve`` gives."""
        contents = contents_of(model)
        self._truth.require_own(contents, fingerprint.SOLUTION)
        return self._truth.function(self._truth.reduced_solution(contents, self._point(mu)))

    def norm(self, function: fem.Function | Sequence[fem.Function | None]) -> float:
        """Return the X norm of a function of the problem's space; for blocks, of a list of them."""
        vector = self._truth.dofs.vector(function, "The function that norm takes")
        self._truth.refresh(moved_is_fine=True)
        return float(self._truth.X.norms(vector, full=True))

    def stability_constant(self, mu: Any, *, kind: str = "inf-sup") -> float:
        """Return the ``"inf-sup"`` or the ``"coercivity"`` constant, from SLEPc.

        The latter is the lowest eigenvalue of the Hermitian part, and may be negative.
        """
        if kind not in ("inf-sup", "coercivity"):
            raise ValueError(f"kind must be 'inf-sup' or 'coercivity', not {kind!r}")
        point = self._truth.extended(self._point(mu))
        self._truth.refresh(moved_is_fine=True)
        if kind == "inf-sup":
            return self._truth.inf_sup_constant(point, 1e-6)
        return self._truth.coercivity_constant(point, 1e-9)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self._truth.dofs.size} dofs, "
            f"parameters={list(self.parameter_space.names)}, "
            f"outputs={list(self._truth.forms.outputs)})"
        )

    def _point(self, mu: Any) -> Array:
        truth = self._truth
        with together(truth.comm):
            point = as_point(truth.query_space, mu)
        if any((other != point).any() for other in truth.comm.allgather(point)):
            raise ValueError("The ranks of the mesh were given different parameter points")
        if truth.forms.motion:  # The forms read their data anew, but the displacement is compiled.
            truth.refresh(moved_is_fine=True)
        return point


def discretisation_of(problem: object) -> Discretisation:
    """Return what stands behind a problem, for the rest of the package."""
    if not isinstance(problem, ProblemBase):
        raise TypeError(
            f"Expected an rb.Problem or an rb.TransientProblem, not a {type(problem).__name__}"
        )
    return problem._truth  # noqa: SLF001
