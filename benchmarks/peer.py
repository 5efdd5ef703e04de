"""Problems in pyMOR, on the very matrices that dolfinx_rb uses."""

from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel, StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import (
    ExpressionParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.reductors.basic import StationaryLSRBReductor
from pymor.reductors.coercive import CoerciveRBReductor
from pymor.reductors.parabolic import ParabolicRBReductor
from scipy import sparse

import dolfinx_rb as rb
from dolfinx_rb._model import contents_of
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.truth.discretisation import Discretisation
from dolfinx_rb.truth.problem import discretisation_of

set_log_levels({"pymor": "ERROR"})


def _operator(truth: Discretisation, matrix: Any) -> NumpyMatrixOperator:
    return NumpyMatrixOperator(sparse.csc_matrix(truth.dofs.restrict(matrix).local_rows()))


def thermal_block(problem: rb.Problem) -> tuple[Any, Any]:
    """Return pyMOR's full model and a reductor, from a problem on one rank."""
    truth = discretisation_of(problem)
    dofs, (a, (load,), _) = truth.dofs, truth.split.terms
    theta = [ProjectionParameterFunctional("k", 9, term.theta[1]) for term in a]
    A = LincombOperator([_operator(truth, term.value) for term in a], theta)
    model = StationaryModel(A, VectorOperator(A.range.from_numpy(load.value[dofs.free, None])))
    coercivity = ExpressionParameterFunctional("min(k)", {"k": 9})
    X = _operator(truth, truth.X.full)
    return model, CoerciveRBReductor(model, product=X, coercivity_estimator=coercivity)


def reduced(problem: rb.Problem, selected: np.ndarray) -> Any:
    """Return pyMOR's reduced model of the snapshots at these points."""
    model, reductor = thermal_block(problem)
    for mu in selected:
        reductor.extend_basis(model.solve(model.parameters.parse(mu)))
    return reductor.reduce()


def least_squares(
    problem: rb.Problem, selected: np.ndarray, mus: np.ndarray, *, normal_equations: bool
) -> tuple[Any, list[Any]]:
    """Return pyMOR's least-squares model of some snapshots, and ``mus`` as it takes them.

    Its parameters are the values of the coefficients θ, so that it is spared computing those.
    """
    truth = discretisation_of(problem)
    a, f, *_ = truth.split.terms
    count = len(a) + len(f)
    theta = [ProjectionParameterFunctional("theta", count, k) for k in range(count)]
    A = LincombOperator([_operator(truth, term.value) for term in a], theta[: len(a)])
    loads = [VectorOperator(A.range.from_numpy(t.value[truth.dofs.free, None])) for t in f]
    model = StationaryModel(A, LincombOperator(loads, theta[len(a) :]))

    def parsed(points: np.ndarray) -> list[Any]:
        rows = np.transpose([expression.evaluate(term.theta, points) for term in (*a, *f)])
        return [model.parameters.parse(row) for row in rows]

    X = _operator(truth, truth.X.full)
    reductor = StationaryLSRBReductor(model, product=X, use_normal_equations=normal_equations)
    for mu in parsed(selected):
        reductor.extend_basis(model.solve(mu))
    return reductor.reduce(), parsed(mus)


def parabolic(problem: rb.TransientProblem, model: rb.Model) -> tuple[Any, float]:
    """Return pyMOR's model of the transient thermal block on our basis, and our shift λ.

    Our operator is a + λ m, so pyMOR gets only its terms that have a conductivity.
    """
    truth, contents = discretisation_of(problem), contents_of(model)
    dofs, (a, (load,), *_, (m,)) = truth.dofs, truth.split.terms
    a = [term for term in a if term.theta[0] == "mu"]
    theta = [ProjectionParameterFunctional("k", 9, term.theta[1]) for term in a]
    A = LincombOperator([_operator(truth, term.value) for term in a], theta)
    f, M = A.range.from_numpy(load.value[dofs.free, None].real), _operator(truth, m.value)
    stepper = ImplicitEulerTimeStepper(len(model.times) - 1)
    whole = InstationaryModel(
        model.times[-1], A.source.zeros(), A, f, M, time_stepper=stepper, products={"l2": M}
    )
    basis = [contents.basis.combine(e, dofs)[dofs.free].real for e in np.eye(model.size)]
    reductor = ParabolicRBReductor(
        whole,
        A.source.from_numpy(np.transpose(basis)),
        product=_operator(truth, truth.X.full),
        coercivity_estimator=ExpressionParameterFunctional("min(k)", {"k": 9}),
    )
    return reductor.reduce(), truth.shift
