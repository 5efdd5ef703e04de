"""One problem, and its comparison with plain DOLFINx."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_rb as rb

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass
class Case:
    """The forms of a problem, built step by step.

    Attributes:
        options: Further arguments of ``rb.Problem``.
        outputs: By name, functions that make a form of the solution.
        plain_options: Further PETSc options of the plain solve.
        adjust: Changes the plain solution, to pick one where there is a null space.
    """

    msh: mesh.Mesh
    a: Any = None
    L: Any = None
    unknown: Any = None
    parameters: list[rb.Parameter] = field(default_factory=list)
    outputs: dict[str, Callable[[Any], ufl.Form]] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    plain_options: dict[str, Any] = field(default_factory=dict)
    adjust: Callable[[Any], None] = lambda solution: None
    _conditions: list[tuple[Any, np.ndarray, fem.FunctionSpace]] = field(default_factory=list)

    def parameter(self, name: str, lower: float, upper: float, **options: Any) -> fem.Constant:
        """Return a new parameter's constant."""
        constant = fem.Constant(self.msh, default_scalar_type(lower))
        self.parameters.append(rb.Parameter(name, constant, lower, upper, **options))
        return constant

    def boundary(self, where: Callable[[np.ndarray], Any] | None = None) -> np.ndarray:
        """Return the boundary facets on which a function of position is true, or all."""
        everywhere = where or (lambda x: np.full(x.shape[1], True))
        return mesh.locate_entities_boundary(self.msh, self.msh.topology.dim - 1, everywhere)

    def fix(self, value: Any, facets: np.ndarray, V: fem.FunctionSpace) -> None:
        """Add a Dirichlet condition. None stands for zero."""
        self._conditions.append((value, facets, V))

    def _plain_condition(self, value: Any, facets: np.ndarray, V: fem.FunctionSpace) -> Any:
        """Return DOLFINx's own condition, for the present values of the parameters."""
        dim, whole = self.msh.topology.dim - 1, not V.component()
        V.mesh.topology.create_connectivity(dim, V.mesh.topology.dim)
        values = fem.Function(V if whole else V.collapse()[0])
        if value is not None:
            points = values.function_space.element.interpolation_points
            values.interpolate(fem.Expression(value, points))
        if whole:
            return fem.dirichletbc(values, fem.locate_dofs_topological(V, dim, facets))
        dofs = fem.locate_dofs_topological((V, values.function_space), dim, facets)
        return fem.dirichletbc(values, dofs, V)

    def problem(self) -> rb.Problem:
        """Return the problem for dolfinx_rb."""
        bcs = [
            self._plain_condition(*each) if each[0] is None else rb.dirichletbc(*each)
            for each in self._conditions
        ]
        outputs = {name: form(self.unknown) for name, form in self.outputs.items()}
        return rb.Problem(
            self.a, self.L, parameters=self.parameters, bcs=bcs, outputs=outputs, **self.options
        )

    def plain_solve(self, mu: np.ndarray) -> tuple[Any, dict[str, Any]]:
        """Return the solution and the outputs from DOLFINx alone."""
        for parameter, value in zip(self.parameters, mu, strict=True):
            parameter.constant.value = value
        maps = {"entity_maps": self.options.get("entity_maps")}
        solution = LinearProblem(
            self.a,
            self.L,
            bcs=[self._plain_condition(*each) for each in self._conditions],
            petsc_options=MUMPS | self.plain_options,
            petsc_options_prefix="plain_",
            **maps,
        ).solve()
        self.adjust(solution)
        forms = {name: fem.form(form(solution), **maps) for name, form in self.outputs.items()}
        total = self.msh.comm.allreduce
        return solution, {name: total(fem.assemble_scalar(form)) for name, form in forms.items()}

    def compare(self, problem: rb.Problem, model: rb.Model, mus: np.ndarray) -> tuple[float, float]:
        """Return the largest relative error, and the largest ratio of an error to its bound."""
        errors, ratios = [], []
        for mu in mus:
            (truth, outputs), answer = self.plain_solve(mu), model.solve(mu)
            error = problem.reconstruct(model, mu)
            blocks = zip(error, truth, strict=True) if isinstance(error, list) else [(error, truth)]
            for reduced, plain in blocks:
                reduced.x.array[:] -= plain.x.array
            errors.append(problem.norm(error) / problem.norm(truth))
            ratios.append(problem.norm(error) / answer.error_bound)
            ratios += [
                abs(s - answer.outputs[k]) / answer.output_bounds[k] for k, s in outputs.items()
            ]
        return max(errors), max(ratios)
