"""The min-theta bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.expansion import Expansion
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.stability.method import (
    HermitianParts,
    Method,
    NotApplicableError,
    prepared,
    working_points,
)
from dolfinx_rb.online.stability import MinThetaBound
from dolfinx_rb.truth.algebra import combine

_LARGEST_DEFECT = 1e-9


def _refuse(cause: str) -> NotApplicableError:
    return NotApplicableError(f"MinTheta does not apply: {cause}. Try SCM() or stability=None.")


def _references(theta: Array, centre: Array) -> list[Array]:
    """Return coefficient vectors to compare with; they need not belong to any point."""
    sign = np.sign(centre)
    middle = sign * np.sqrt(np.abs(theta).min(axis=0) * np.abs(theta).max(axis=0))
    kept: list[Array] = []
    for reference in (middle, centre, sign):
        if not any(np.ptp(np.log(reference / other)) < 1e-9 for other in kept):
            kept.append(reference)
    return kept


def _weights_of_inner_product(hermitian: HermitianParts) -> Array | None:
    """Return the coefficients with which the terms add up to X, if there are any."""
    X = hermitian.spectrum.X
    probe = X.dofs.noise(stream=5)[X.dofs.free]
    images = np.array([hermitian.parts[q](probe) for q in hermitian.terms])
    sizes, target = X.dofs.norms(images), X.matrix(probe)
    images /= sizes[:, None]
    gram, loads = (total(X.comm, (images.conj() @ x).real) for x in (images.T, target))
    weights = X.comm.bcast(np.linalg.lstsq(gram, loads)[0])
    exact = X.dofs.norms(weights @ images - target) <= 1e-10 * X.dofs.norms(target)
    return weights / sizes if exact else None


@dataclass(frozen=True)
class MinTheta(Method):
    """α(μ) ≥ α(θ') min_q θ_q(μ) / θ'_q. Rigorous, and nearly free.

    Every coefficient must keep its sign, and every term's Hermitian part must be semi-definite
    with that sign. Both are checked.
    """

    def _prepare(self, expansion: Expansion, points: Points) -> dict[str, Any]:
        if "a" in expansion.interpolated:
            raise _refuse("the operator is not affine in the parameters")
        hermitian, space = HermitianParts(expansion), expansion.problem.parameter_space
        terms, spectrum = hermitian.terms, hermitian.spectrum
        if not terms:
            raise _refuse("the operator is not coercive")
        theta = expansion.theta(working_points(expansion, points))[:, terms]
        centre = expansion.theta((space.lower + space.upper)[None] / 2)[0, terms]
        if not (theta * centre > 0).all():
            raise _refuse("a coefficient is not positive: it changes sign or vanishes")
        defects = np.zeros(len(hermitian.parts))
        for q, sign in zip(terms, np.sign(centre), strict=True):
            if not hermitian.evidently_semidefinite(q, sign):
                H = combine([sign], [hermitian.parts[q]])
                defects[q] = max(0.0, -spectrum.lowest(H, 1e-2).bound)
                if defects[q] > _LARGEST_DEFECT * spectrum.magnitude(H):
                    raise _refuse("a term's Hermitian part is not positive semi-definite")
        references, coercivity, continuity = _references(theta, centre), [], []
        if expansion.problem._fe.iterative is not None:
            # Without factors a reference costs dozens of solves, unless it gives X itself.
            own = _weights_of_inner_product(hermitian)
            references = [own if own is not None and (own * centre > 0).all() else references[0]]
        for reference in references:
            weights = np.zeros(len(defects))
            weights[terms] = reference
            if (lowest := hermitian.coercivity(weights, 1e-9)) is None:
                raise _refuse("the operator is singular or not coercive")
            coercivity.append(lowest.bound)
            if expansion.hermitian:
                continuity.append(spectrum.highest(hermitian.combination(weights)).bound)
        bound = MinThetaBound(
            np.array(terms),
            np.array(references),
            np.array(coercivity),
            np.array(continuity),
            defects,
        )
        return prepared(bound, "MinTheta (min-theta)")
