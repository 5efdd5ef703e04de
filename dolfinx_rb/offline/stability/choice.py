"""Choose the lower bound of the stability constant, and prepare it."""

import logging
import warnings
from functools import partial

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.checkpoint import digest
from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.stability.interpolated import Interpolated
from dolfinx_rb.offline.stability.method import (
    Method,
    NoProofError,
    PreparedBound,
    ResidualOnly,
    run,
)
from dolfinx_rb.offline.stability.proof import cheapest_proof
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.parameters.sampling import survey
from dolfinx_rb.online.parameters.space import describe
from dolfinx_rb.online.reduced.stability import ExpressionBound
from dolfinx_rb.truth.discretisation import Discretisation

_LOG = logging.getLogger("dolfinx_rb")
_SPOT_CHECKS = 5


def expected_bound(truth: Discretisation, mus: Array) -> float:
    """Foresee about the smallest stability bound at some points, before it is prepared."""
    if isinstance(truth.settings.method, ResidualOnly):
        return 1.0
    if (own := truth.own_bound()) is None:
        return min(truth.inf_sup_constant(mu, 1e-2) for mu in mus) / 2
    values = expression.evaluate(own, mus)
    return float(values[values > 0].min(initial=1.0))


def _users_own(formula: Expr, operator: AffineOperator, job: Job) -> PreparedBound:
    """Take the user's bound as proven, unless a few true constants contradict it."""
    bound, space = ExpressionBound(formula), operator.space
    for mu in job.points.lowest(lambda mus: bound.lower(mus, mus), np.finfo(float).tiny, 1):
        raise ValueError(f"The stability bound is not positive at {describe(space, mu)}")
    # Without factors, each check would cost hundreds of solves.
    mus = survey(space.lower, space.upper, _SPOT_CHECKS)
    for mu in mus if operator.proofs.spectrum.factorises else []:
        claimed = bound.lower(mu[None], mu[None])[0]
        if claimed > 1.001 * (true := operator.inf_sup_constant(mu, 1e-3)):
            fault = (
                f"the given stability bound {claimed:.4g} exceeds the true constant {true:.4g} "
                f"at {describe(space, mu)}"
            )
            warnings.warn(f"The error bounds are not rigorous: {fault}", stacklevel=2)
            return PreparedBound(bound, "the user's own bound, contradicted", (fault,))
    return PreparedBound(bound, "the user's own bound, taken as proven")


def _strongest(operator: AffineOperator, job: Job) -> PreparedBound:
    if operator.interpolated:  # No proof is to be had, so take the cheap estimate.
        return run(Interpolated(), operator, job)
    try:
        return cheapest_proof(operator, job)
    except NoProofError as obstacle:
        job.progress.warn(f"The error bounds will be estimates, because {obstacle}")
        estimate = run(Interpolated(), operator, job)
        return estimate._replace(estimates=(str(obstacle), *estimate.estimates))


def prepare(
    operator: AffineOperator, wanted: Method | Expr | None, job: Job, interpolations: list[str]
) -> PreparedBound:
    """Return the stability bound, from the checkpoint if it is there.

    Args:
        wanted: The user's method or formula. Where only proofs will do, a formula is not used.
        interpolations: The checkpoint's names for the interpolated terms of the operator.
    """
    name, compute = "None", partial(_strongest, operator)
    if isinstance(wanted, Method):
        name, compute = repr(wanted), partial(run, wanted, operator)
    elif wanted is not None and not job.rigorous:
        name, compute = digest(repr(wanted)), partial(_users_own, wanted, operator)
    # An interpolant of the true constant depends on neither the training set nor MDEIM.
    if not (isinstance(wanted, Interpolated) or (wanted is None and operator.interpolated)):
        name += f" {job.points.checksum} {interpolations}"
    record = job.checkpoint.of_operator(
        f"stability {name}",
        lambda: compute(job)._asdict(),
        lambda stored: not (job.rigorous and stored["estimates"]),
    )
    _LOG.info("Stability bound: %s", record["text"])
    return PreparedBound(record["bound"], record["text"], record["estimates"])
