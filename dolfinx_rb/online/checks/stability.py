"""Check the fields of the stability bounds, as ``records`` does those of the other records."""

import numpy as np

from dolfinx_rb.online.checks import limits
from dolfinx_rb.online.checks.expressions import check_trees
from dolfinx_rb.online.checks.fields import INTEGER, REAL, Fields

_LARGEST_LOGARITHM = 745.2  # Of any positive double, in absolute value.
_EXTENT = (1e-6, 1e6)  # Of interpolation points, which training scales to about 1.


def expression_bound(fields: Fields) -> None:
    """Check an ``ExpressionBound``."""
    check_trees(fields.label("formula"), [fields.take("formula")], limits.COMPONENTS)


def min_theta_bound(fields: Fields) -> None:
    """Check a ``MinThetaBound``."""
    rows, count = fields.magnitudes("defects", None, None).shape
    terms = fields.array("terms", INTEGER, None)
    fits = 0 < len(np.unique(terms)) == len(terms) and 0 <= terms.min() <= terms.max() < count
    fields.require(fits, "terms", f"be distinct ones of the operator's {count} terms")
    signs = np.sign(fields.array("references", REAL, None, len(terms)))
    fits = len(signs) and (signs * signs[0] > 0).all()
    fields.require(fits, "references", "give each term one sign, and no zeros")
    fields.require(rows in (1, len(signs)), "defects", "have one row, or one for each reference")
    fields.magnitudes("coercivity", len(signs))
    fits = len(fields.magnitudes("continuity", None)) in (0, len(signs))
    fields.require(fits, "continuity", "be empty, or have a value for each reference")


def program_bound(fields: Fields) -> None:
    """Check a ``ProgramBound``."""
    bases, _, terms = fields.array("boxes", REAL, None, 2, None, longest=None).shape
    active = fields.array("values", REAL, bases, None).shape[1]
    for name in ("gains", "rows"):
        fields.array(name, REAL, bases, active, terms)
    fields.instance("natural_norm", bool)
    fields.magnitudes("defects", terms)


def interpolated_bound(fields: Fields) -> None:
    """Check an ``InterpolatedBound``, without solving for its interpolant."""
    axes = fields.array("transform", REAL, None, None, longest=limits.COMPONENTS).shape[1]
    centres = fields.array("centres", REAL, None, axes, longest=limits.INTERPOLATION_POINTS)
    logarithms = fields.array("logarithms", REAL, len(centres))
    fits = (np.abs(logarithms) <= _LARGEST_LOGARITHM).all()
    fields.require(fits, "logarithms", "be logarithms of floating-point numbers")
    fields.require(fields.magnitude("safety") <= 1, "safety", "be at most 1")
    fields.require(0 < axes < len(centres), "centres", "have an axis, and more points than axes")
    extent = np.ptp(centres, axis=0)
    fits = _EXTENT[0] <= extent.min() and extent.max() <= _EXTENT[1]
    fields.require(fits, "centres", "extend over about 1 along each axis")
    # A thin-plate spline exists if its points are distinct and lie in no hyperplane.
    fields.require(len(np.unique(centres, axis=0)) == len(centres), "centres", "be distinct")
    fits = np.linalg.matrix_rank((centres - centres[0]) / extent) == axes
    fields.require(fits, "centres", "lie in no hyperplane")
