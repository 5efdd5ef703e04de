"""Choose and prepare the lower bound of the stability constant."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.expansion import Expansion
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.stability.interpolated import Interpolated
from dolfinx_rb.offline.stability.method import Method, NotApplicableError, ResidualOnly, prepared
from dolfinx_rb.offline.stability.min_theta import MinTheta
from dolfinx_rb.offline.stability.natural_norm import NaturalNormSCM
from dolfinx_rb.offline.stability.scm import SCM
from dolfinx_rb.online import expression
from dolfinx_rb.online.sampling import survey
from dolfinx_rb.online.stability import ExpressionBound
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
        raise ValueError(f"The stability bound is not positive at {space._describe(mu)}")
    mus = survey(space.lower, space.upper, _SPOT_CHECKS)
    for mu, claimed in zip(mus, bound.lower(mus, mus), strict=True):
        if problem._fe.iterative is not None:  # Each check would cost hundreds of solves.
            break
        if claimed > 1.001 * (true := problem._inf_sup(mu, 1e-3)):
            fault = (
                f"the given stability bound {claimed:.4g} exceeds the true constant {true:.4g} "
                f"at {space._describe(mu)}"
            )
            warnings.warn(f"The error bounds are not rigorous: {fault}", stacklevel=2)
            return prepared(bound, "the user's own bound, contradicted", fault)
    return prepared(bound, "the user's own bound, taken as proven")


def _strongest(expansion: Expansion, points: Points) -> dict[str, Any]:
    if "a" in expansion.interpolated:  # No proof is to be had, so take the cheap estimate.
        return Interpolated()._prepare(expansion, points)
    for method in (MinTheta(), SCM()):
        try:
            return method._prepare(expansion, points)
        except NotApplicableError as obstacle:
            _LOG.info("%s", obstacle)
    return NaturalNormSCM()._prepare(expansion, points)


def prepare(
    expansion: Expansion, points: Points, checkpoint: Checkpoint, mdeim_records: list[str]
) -> dict[str, Any]:
    """Return the problem's stability bound, in the form of ``prepared``."""
    problem, given = expansion.problem, expansion.problem._stability
    if given is None or isinstance(given, Method):
        name = f"stability {given!r}"
        if not isinstance(given, Interpolated) and (given or "a" not in expansion.interpolated):
            operator = [record for record in mdeim_records if record.startswith("mdeim a ")]
            name += f" {points.checksum} {operator}"
        method = _strongest if given is None else given._prepare
        result = checkpoint.remember(name, lambda: method(expansion, points))
    else:
        name = f"stability {problem._own_bound()!r}"[:1000] + f" {points.checksum}"
        result = checkpoint.remember(name, lambda: _own(problem, points))
    _LOG.info("Stability bound: %s", result["text"])
    return result
