"""The default's way to a proven stability bound."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.stability.boxes.constrained import ConstrainedCover, relaxed
from dolfinx_rb.offline.stability.boxes.cover import Cover
from dolfinx_rb.offline.stability.boxes.groups import Groups
from dolfinx_rb.offline.stability.boxes.natural import SingularSurfaceError
from dolfinx_rb.offline.stability.boxes.switches import with_switches
from dolfinx_rb.offline.stability.method import (
    ROUND_OFF_TOO_LARGE,
    Method,
    NoProofError,
    NotApplicableError,
    PreparedBound,
    box_points,
    run,
)
from dolfinx_rb.offline.stability.min_theta import MinTheta
from dolfinx_rb.offline.stability.natural_norm import NaturalNormSCM
from dolfinx_rb.offline.stability.saddle.method import FromBlocks
from dolfinx_rb.offline.stability.saddle.restating import as_saddle_point
from dolfinx_rb.offline.stability.saddle.sides import find_sides
from dolfinx_rb.offline.stability.scm import SCM
from dolfinx_rb.online.reduced.stability import BoxBound, ProgramBound
from dolfinx_rb.truth.algebra.solver import SolveError
from dolfinx_rb.truth.spectra.spectrum import UnconvergedError

_SAMPLES, _THIN_GAPS = 10_000, 1e-3
_FAR_BELOW = 0.25


class _Boxes(Method):
    """A bound on every point of the box, or ``NoProofError``."""

    def _prepare(self, operator: AffineOperator, job: Job) -> PreparedBound:
        job.progress.stage("Stability", "min-theta does not apply, so boxes are proven")
        if (cover := self._through_switches(operator, job)) is None:
            constrained = operator.space.constraints
            cover = ConstrainedCover(operator, job) if constrained else Cover(Groups(operator), job)
            try:
                cover.run()
            except SingularSurfaceError:
                return self._beside_singular_points(operator, job, cover.singularities.describe())
        bound, text = BoxBound(cover.partition(), cover.groups.table, None), cover.describe()
        doubts, gaps = tuple(operator.proofs.doubts), cover.gaps()
        # The proof has allowed gaps beside points that round-off makes singular. They may be wide.
        mus = operator.space.sample(_SAMPLES, seed=23)[:]
        if (share := np.mean(bound.lower(mus, operator.theta(mus)) <= 0)) > _THIN_GAPS:
            if not job.rigorous:
                raise NoProofError(f"on {share:.1%} of the box, {ROUND_OFF_TOO_LARGE}")
            text += f"; no bound at {share:.1%} of {_SAMPLES:,} random points"
        if gaps:
            job.progress.warn(f"The error bounds are infinite in places: {gaps}")
        # Along axes without vertices the boxes give the worst case, and the SCM does better.
        if cover.coercive and cover.whole.axes != cover.whole.vertex_axes:
            with suppress(NotApplicableError, UnconvergedError):
                scm = run(SCM(), operator, job)
                if isinstance(scm.bound, ProgramBound) and (doubts or not scm.estimates):
                    bound = replace(bound, sharper=scm.bound)
                    text += f"; sharpened by {scm.text}"
            operator.proofs.doubts.clear()
        return PreparedBound(bound, text, doubts)

    @staticmethod
    def _through_switches(operator: AffineOperator, job: Job) -> Cover | None:
        """Try with conditions and constrained sums as coordinates.

        A fault may lie in a branch that is not taken, or outside the constraints.
        """
        if lifted := (relaxed if operator.space.constraints else with_switches)(operator):
            with suppress(SingularSurfaceError, NoProofError, SolveError):
                cover = Cover(Groups(*lifted), replace(job, rigorous=False))
                cover.run()
                if not cover.gaps():
                    return cover
            operator.proofs.doubts.clear()
        return None

    @staticmethod
    def _beside_singular_points(operator: AffineOperator, job: Job, fault: str) -> PreparedBound:
        """No proof covers the box. If one is demanded, it covers the training points."""
        if operator.coercive:
            raise NoProofError(fault)
        if not job.rigorous:
            raise NoProofError(f"{fault} (rigorous=True proves a bound on parts of the box)")
        job.progress.warn(f"The error bounds are infinite in places: {fault}")
        anchors = run(NaturalNormSCM(), operator, job)
        return anchors._replace(text=f"{anchors.text}; {fault}")


def _attempt(method: Method, operator: AffineOperator, job: Job) -> PreparedBound | None:
    try:
        return run(method, operator, job)
    except NotApplicableError as obstacle:
        logging.getLogger("dolfinx_rb").info("%s", obstacle)
        return None


def _is_pessimistic(coercivity: PreparedBound, operator: AffineOperator) -> bool:
    """Tell whether a bound is far below β where it is least, as it is for rubber."""
    mus = box_points(operator)
    bounds = coercivity.bound.lower(mus, operator.theta(mus))
    return bool(bounds.min() < _FAR_BELOW * operator.inf_sup_constant(mus[bounds.argmin()], 0.1))


def _from_blocks(
    operator: AffineOperator, job: Job, coercivity: PreparedBound | None
) -> PreparedBound | None:
    """Return the bound of a saddle point, unless this is none, or that of min-theta serves."""
    if coercivity is None or coercivity.estimates:
        saddle = as_saddle_point(operator)
    else:
        sides = find_sides(operator)
        saddle = (operator, sides) if sides and _is_pessimistic(coercivity, operator) else None
    return saddle and _attempt(FromBlocks(saddle[1]), saddle[0], job)


def cheapest_proof(operator: AffineOperator, job: Job) -> PreparedBound:
    """Return the bound of min-theta, that of a saddle point's blocks, or else one of boxes."""
    try:
        found = _attempt(MinTheta(), operator, job)
        if operator.proofs.may_factorise and not operator.coercive:
            with suppress(SolveError):
                found = _from_blocks(operator, job, found) or found
        return found or run(_Boxes(), operator, job)
    except UnconvergedError as error:
        raise NoProofError(f"an eigenvalue of the stability bound was not found: {error}") from None
