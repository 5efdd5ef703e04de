"""Choose and prepare the lower bound of the stability constant."""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.checkpoint import Checkpoint, digest
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.stability.interpolated import Interpolated
from dolfinx_rb.offline.stability.method import Method, NotApplicableError, ResidualOnly, prepared
from dolfinx_rb.offline.stability.min_theta import MinTheta
from dolfinx_rb.offline.stability.natural_norm import NaturalNormSCM
from dolfinx_rb.offline.stability.scm import SCM
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.parameters.sampling import survey
from dolfinx_rb.online.parameters.space import describe
from dolfinx_rb.online.reduced.stability import ExpressionBound
from dolfinx_rb.truth.problem import Problem

_LOG = logging.getLogger("dolfinx_rb")
_SPOT_CHECKS = 5


def rough(problem: Problem) -> Callable[[Array], float]:
    """Return a function that foresees about the smallest stability bound at some points."""

    def smallest(mus: Array) -> float:
        given = problem._stability
        if isinstance(given, ResidualOnly):
            return 1.0
        if given is None or isinstance(given, Method):
            return min(problem._inf_sup(mu, 1e-2) for mu in mus) / 2
        values = expression.evaluate(problem._own_bound(), mus)
        return float(values[values > 0].min(initial=1.0))

    return smallest


def _own(problem: Problem, points: Points) -> dict[str, Any]:
    """Take the user's bound as proven, unless a few true constants contradict it."""
    bound, space = ExpressionBound(problem._own_bound()), problem.parameter_space
    for mu in points.lowest(lambda mus: bound.lower(mus, mus), np.finfo(float).tiny, 1):
        raise ValueError(f"The stability bound is not positive at {describe(space, mu)}")
    # Without factors, each check would cost hundreds of solves.
    mus = survey(space.lower, space.upper, _SPOT_CHECKS)
    for mu in mus if problem._proofs.spectrum.factorises else []:
        claimed = bound.lower(mu[None], mu[None])[0]
        if claimed > 1.001 * (true := problem._inf_sup(mu, 1e-3)):
            fault = (
                f"the given stability bound {claimed:.4g} exceeds the true constant {true:.4g} "
                f"at {describe(space, mu)}"
            )
            warnings.warn(f"The error bounds are not rigorous: {fault}", stacklevel=2)
            return prepared(bound, "the user's own bound, contradicted", fault)
    return prepared(bound, "the user's own bound, taken as proven")


def _run(method: Method, expansion: Expansion, points: Points) -> dict[str, Any]:
    """Prepare a method, and add the doubts that its eigenvalues leave to its estimates."""
    doubts = expansion.proofs.doubts
    doubts.clear()
    result = method._prepare(expansion, points)
    return result | {"estimates": tuple(dict.fromkeys([*result["estimates"], *doubts]))}


def _strongest(expansion: Expansion, points: Points) -> dict[str, Any]:
    if "a" in expansion.interpolated:  # No proof is to be had, so take the cheap estimate.
        return _run(Interpolated(), expansion, points)
    for method in (MinTheta(), SCM()):
        try:
            return _run(method, expansion, points)
        except NotApplicableError as obstacle:
            _LOG.info("%s", obstacle)
    return _run(NaturalNormSCM(), expansion, points)


def prepare(
    expansion: Expansion,
    points: Points,
    checkpoint: Checkpoint,
    mdeim_records: list[str],
    *,
    rigorous: bool,
) -> dict[str, Any]:
    """Return the problem's stability bound, in the form of ``prepared``.

    Args:
        rigorous: Whether a proof is demanded. It then takes the place of the user's own bound.
    """
    problem, given = expansion.problem, expansion.problem._stability
    compute = partial(_strongest, expansion, points)
    name = f"{given!r} {points.checksum}"
    if isinstance(given, Method):
        compute = partial(_run, given, expansion, points)
    elif given is not None and not rigorous:
        compute = partial(_own, problem, points)
        name = f"{digest(repr(problem._own_bound()))} {points.checksum}"
    elif given is not None:
        name = f"None {points.checksum}"
    if isinstance(given, Interpolated) or (given is None and "a" in expansion.interpolated):
        name = repr(given)  # It depends on neither the training set nor the interpolation.
    else:
        name += f" {[record for record in mdeim_records if record.startswith('mdeim a ')]}"
    result = checkpoint.of_operator(
        f"stability {name}", compute, lambda stored: not (rigorous and stored["estimates"])
    )
    _LOG.info("Stability bound: %s", result["text"])
    return result
