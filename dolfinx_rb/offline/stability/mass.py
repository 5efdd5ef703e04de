"""A lower bound of the mass form, in the product that it gives at the box's centre."""

from dataclasses import replace

from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.job import Job, refusal
from dolfinx_rb.offline.stability.choice import Choice
from dolfinx_rb.offline.stability.method import PreparedBound
from dolfinx_rb.truth.kinds.transient import TransientDiscretisation
from dolfinx_rb.truth.time.mass import not_definite


def mass_bound(truth: TransientDiscretisation, operator: AffineOperator, job: Job) -> PreparedBound:
    """Return the strongest bound of the operator of m. It is cheap, so no checkpoint keeps it."""
    if not all(term.value is None or term.value.hermitian for term in operator.terms):
        raise ValueError("The mass form m has a term that is not symmetric (Hermitian)")
    if job.rigorous and not truth.mass.is_hermitian_by_its_formulas():
        raise refusal(["the formulas of the mass form m do not show that it is symmetric"])
    own = replace(job, checkpoint=Checkpoint(None, truth, job.points.comm))
    prepared = Choice(truth.mass, own).prepare(operator, [])
    if prepared.probability:  # The last resort, for an operator that is not coercive.
        raise not_definite("it is singular or indefinite in a part of the ranges")
    return prepared._replace(estimates=tuple(f"for the mass form, {x}" for x in prepared.estimates))
