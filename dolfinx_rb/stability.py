"""Lower bounds of the stability constant. Pass one to ``Problem`` as ``stability``."""

from dolfinx_rb.offline.stability.calibrated import Calibrated
from dolfinx_rb.offline.stability.interpolated import Interpolated
from dolfinx_rb.offline.stability.method import ResidualOnly
from dolfinx_rb.offline.stability.min_theta import MinTheta
from dolfinx_rb.offline.stability.natural_norm import NaturalNormSCM
from dolfinx_rb.offline.stability.scm import SCM

__all__ = ["SCM", "Calibrated", "Interpolated", "MinTheta", "NaturalNormSCM", "ResidualOnly"]
