"""The thermal block in pyMOR, on the very matrices that dolfinx_rb uses."""

from typing import Any

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import (
    ExpressionParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.reductors.coercive import CoerciveRBReductor
from scipy import sparse

import dolfinx_rb as rb
from dolfinx_rb.truth.problem import discretisation_of

set_log_levels({"pymor": "ERROR"})


def thermal_block(problem: rb.Problem) -> tuple[Any, Any]:
    """Return pyMOR's full model and a reductor, from a problem on one rank."""
    truth = discretisation_of(problem)
    dofs, (a, (load,), _) = truth.dofs, truth.split.terms

    def operator(matrix: Any) -> NumpyMatrixOperator:
        return NumpyMatrixOperator(sparse.csc_matrix(dofs.restrict(matrix).local_rows()))

    theta = [ProjectionParameterFunctional("k", 9, term.theta[1]) for term in a]
    A, X = LincombOperator([operator(term.value) for term in a], theta), operator(truth.X.full)
    model = StationaryModel(A, VectorOperator(A.range.from_numpy(load.value[dofs.free, None])))
    coercivity = ExpressionParameterFunctional("min(k)", {"k": 9})
    return model, CoerciveRBReductor(model, product=X, coercivity_estimator=coercivity)


def reduced(problem: rb.Problem, selected: np.ndarray) -> Any:
    """Return pyMOR's reduced model of the snapshots at these points."""
    model, reductor = thermal_block(problem)
    for mu in selected:
        reductor.extend_basis(model.solve(model.parameters.parse(mu)))
    return reductor.reduce()
