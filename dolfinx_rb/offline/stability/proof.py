"""The default's way to a proven stability bound."""

import logging
from contextlib import suppress

from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.stability.boxes.cover import Cover
from dolfinx_rb.offline.stability.boxes.groups import Groups
from dolfinx_rb.offline.stability.boxes.natural import SingularSurfaceError
from dolfinx_rb.offline.stability.method import (
    Method,
    NoProofError,
    NotApplicableError,
    PreparedBound,
    run,
)
from dolfinx_rb.offline.stability.min_theta import MinTheta
from dolfinx_rb.offline.stability.natural_norm import NaturalNormSCM
from dolfinx_rb.offline.stability.scm import SCM
from dolfinx_rb.online.reduced.stability import BoxBound, ProgramBound


class _Boxes(Method):
    """A bound on every point of the box, or ``NoProofError``."""

    def _prepare(self, operator: AffineOperator, job: Job) -> PreparedBound:
        job.progress.stage("stability", "min-theta does not apply, so boxes are proven")
        groups = Groups(operator)
        cover = Cover(groups, job)
        try:
            cover.run()
        except SingularSurfaceError:
            return self._beside_singular_points(operator, job, cover.singularities.describe())
        if gaps := cover.gaps():
            job.progress.warn(f"The error bounds are infinite in places: {gaps}")
        text, sharper, doubts = cover.describe(), None, tuple(operator.proofs.doubts)
        # Along axes without vertices the boxes give the worst case, and the SCM does better.
        if cover.coercive and cover.whole.axes != cover.whole.vertex_axes:
            with suppress(NotApplicableError):
                scm = run(SCM(), operator, job)
                if isinstance(scm.bound, ProgramBound) and (doubts or not scm.estimates):
                    text, sharper = f"{text}, sharpened by {scm.text}", scm.bound
            operator.proofs.doubts.clear()
        return PreparedBound(BoxBound(cover.partition(), groups.table, sharper), text, doubts)

    @staticmethod
    def _beside_singular_points(operator: AffineOperator, job: Job, fault: str) -> PreparedBound:
        """No proof covers the box. If one is demanded, it covers the training points."""
        if not job.rigorous:
            raise NoProofError(f"{fault} (rigorous=True proves a bound on parts of the box)")
        job.progress.warn(f"The error bounds are infinite in places: {fault}")
        anchors = run(NaturalNormSCM(), operator, job)
        return anchors._replace(text=f"{anchors.text}; {fault}")


def cheapest_proof(operator: AffineOperator, job: Job) -> PreparedBound:
    """Return the bound of min-theta if that applies, and else one of boxes."""
    try:
        return run(MinTheta(), operator, job)
    except NotApplicableError as obstacle:
        logging.getLogger("dolfinx_rb").info("%s", obstacle)
    return run(_Boxes(), operator, job)
