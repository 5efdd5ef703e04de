"""The default's way to a proven stability bound."""

import logging

from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.stability.method import NotApplicableError, PreparedBound, run
from dolfinx_rb.offline.stability.min_theta import MinTheta
from dolfinx_rb.offline.stability.natural_norm import NaturalNormSCM
from dolfinx_rb.offline.stability.scm import SCM


def cheapest_proof(operator: AffineOperator, job: Job) -> PreparedBound:
    """Return the bound of the first method that applies."""
    for method in (MinTheta(), SCM()):
        try:
            return run(method, operator, job)
        except NotApplicableError as obstacle:
            logging.getLogger("dolfinx_rb").info("%s", obstacle)
    return run(NaturalNormSCM(), operator, job)
