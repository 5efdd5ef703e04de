"""Check the fields of each record before it is built. The records inside it have passed already.

``files/codec.py`` pairs each record with its function here. A function must take every saved field
of its record, by its stored name, because a field that it leaves is refused as unknown.
"""

import math

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.checks import limits
from dolfinx_rb.online.checks.expressions import check_trees
from dolfinx_rb.online.checks.fields import (
    INTEGER,
    REAL,
    REAL_OR_COMPLEX,
    Fields,
    is_integer,
    require_shape,
)
from dolfinx_rb.online.coefficients.polynomial import Polynomial
from dolfinx_rb.online.coefficients.table import Interpolant, SampledEntries
from dolfinx_rb.online.reduced.outputs import Dual
from dolfinx_rb.online.reduced.system import ReducedSystem

_MOST_AXES = 32
_ASYMMETRY = 1e-10
_LARGEST_LOGARITHM = 745.2  # Of any positive double, in absolute value.
_EXTENT = (1e-6, 1e6)  # Of interpolation points, which training scales to about 1.


def parameter_space(fields: Fields) -> None:
    """Check a ``ParameterSpace``."""
    lower = fields.array("lower", REAL, None, longest=limits.COMPONENTS)
    upper = fields.array("upper", REAL, len(lower))
    fields.require(len(lower), "lower", "have a component")
    fields.require((lower <= upper).all(), "upper", "be nowhere below the lower bounds")
    names, shapes = fields.sequence("names", str), fields.sequence("shapes", tuple)
    limits.require_within(limits.COMPONENTS, len(names), "the number of parameters")
    fields.require(all(names) and len(set(names)) == len(names), "names", "be distinct, not empty")
    fields.require(len(shapes) == len(names), "shapes", "have a shape for each name")
    for name, shape in zip(names, shapes, strict=True):
        limits.require_within(limits.NAME_LENGTH, len(name), "the length of a parameter's name")
        fits = len(shape) <= _MOST_AXES and all(is_integer(k, 0, len(lower)) for k in shape)
        fields.require(fits, "shapes", f"hold a few lengths of at most {len(lower)}")
        size = math.prod(filter(None, shape))  # An axis of length 0 must not hide the others.
        limits.require_within(limits.COMPONENTS, size, "the size of a parameter")
    components = sum(map(math.prod, shapes))
    fields.require(components == len(lower), "shapes", f"add up to {len(lower)} components")


def _recurrence_steps(degrees: Array) -> int:
    """Return the sum over the axes of the highest degree, on which a query spends its time."""
    return int(degrees.max(axis=0).sum())


def polynomial(fields: Fields) -> None:
    """Check a ``Polynomial``."""
    axes = fields.sequence("axes", int)
    fits = all(map(is_integer, axes)) and len(set(axes)) == len(axes)
    fields.require(fits, "axes", "be distinct parameter components")
    lower, upper = (fields.array(name, REAL, len(axes)) for name in ("lower", "upper"))
    fields.require((lower < upper).all(), "upper", "be above the lower bounds")
    degrees = fields.array("degrees", INTEGER, None, len(axes), longest=limits.POLYNOMIAL_TERMS)
    fields.require(len(degrees), "degrees", "have a term")
    fields.require((degrees >= 0).all(), "degrees", "hold no negative values")
    highest = int(degrees.max(initial=0))
    limits.require_within(limits.POLYNOMIAL_DEGREE, highest, "the degree of a polynomial")
    steps, what = _recurrence_steps(degrees), "the sum of a polynomial's degrees along its axes"
    limits.require_within(limits.DEGREES_OF_ONE_POLYNOMIAL, steps, what)
    fields.array("weights", REAL, len(degrees), None)


def sampled_entries(fields: Fields) -> None:
    """Check ``SampledEntries``."""
    term = fields.instance("term", tuple)
    fits = len(term) == 2 and isinstance(term[0], str) and is_integer(term[1])
    fields.require(fits, "term", "be a form's label and a position")
    entries = fields.array("entries", INTEGER, None, 3)
    fits = bool((entries >= 0).all() and (entries[:, 2] <= 1).all())
    fields.require(fits, "entries", "hold a row, a column, and 0 or 1")
    fields.array("weights", REAL, len(entries), None)
    fields.magnitudes("width", None)
    fields.integer("version", 1, 2)


def coefficients(fields: Fields) -> None:
    """Check ``Coefficients``."""
    dim = fields.integer("dim", 1)
    limits.require_within(limits.COMPONENTS, dim, fields.label("dim"))
    interpolants = fields.sequence("interpolants", Interpolant.__value__)
    groups = fields.sequence("groups", tuple)
    limits.require_within(limits.COLUMNS, len(groups), "the number of coefficient groups")
    fields.require(all(len(group) == 2 for group in groups), "groups", "hold pairs")
    used = [k for _, k in groups if k is not None]
    fits = all(map(is_integer, used)) and set(used) == set(range(len(interpolants)))
    fields.require(fits, "groups", f"refer to all {len(interpolants)} interpolants and no others")
    check_trees(fields.label("groups"), (theta for theta, _ in groups), dim)
    width = len(groups) - len(used) + sum(interpolants[k].size for k in used)
    limits.require_within(limits.COLUMNS, width, "the number of coefficients")
    what = "the number of coefficients times that of parameter components"
    limits.require_within(limits.COMPONENTS_TIMES_COLUMNS, dim * width, what)
    for interpolant in interpolants:
        interpolant_fits(interpolant, dim)
    steps = sum(_recurrence_steps(p.degrees) for p in interpolants if isinstance(p, Polynomial))
    limits.require_within(limits.DEGREES_OF_ALL_POLYNOMIALS, steps, "the sum of all degrees")


def interpolant_fits(interpolant: Interpolant, dim: int) -> None:
    """Check an interpolant against the number of parameter components."""
    if isinstance(interpolant, SampledEntries):
        require_shape("SampledEntries.width", interpolant.width, (dim,))
    elif any(axis >= dim for axis in interpolant.axes):
        raise ValueError(f"Polynomial.axes must be among the {dim} parameter components")


def reduced_system(fields: Fields) -> None:
    """Check a ``ReducedSystem``."""
    terms, loads = fields.span("a"), fields.span("f")
    fields.require(terms, "a", "have a column")
    matrices = fields.array("matrices", REAL_OR_COMPLEX, terms, None, None)
    n = matrices.shape[1]
    require_shape(fields.label("matrices"), matrices, (terms, n, n))
    rank = fields.array("residual_f", REAL_OR_COMPLEX, loads, None).shape[1]
    fields.array("residual_a", REAL_OR_COMPLEX, n, terms, rank)
    fields.array("vectors", REAL_OR_COMPLEX, loads, n)
    for name in ("vectors", "residual_a", "residual_f"):
        fields.require(fields.take(name).dtype == matrices.dtype, name, "have the matrices' type")
    fields.integer("head", 0, rank)
    fields.magnitudes("omitted", n, terms)
    width = len(fields.magnitudes("noise", None, 2))
    for name in ("a", "f"):
        fields.require(fields.take(name)[1] <= width, name, f"lie within {width} columns")
    if fields.instance("positive", bool) and matrices.dtype.kind == "f":
        # Cholesky's method reads one triangle, and the bound takes its solution to be exact.
        sizes = np.abs(matrices).max(axis=(1, 2), initial=0, keepdims=True)
        symmetric = (np.abs(matrices - matrices.mT) <= _ASYMMETRY * sizes).all()
        fields.require(symmetric, "positive", "be false, since the matrices are not symmetric")


def dual(fields: Fields) -> None:
    """Check a ``Dual``."""
    system = fields.instance("system", ReducedSystem)
    fields.array("matrices", REAL_OR_COMPLEX, len(system.matrices), system.size, None)
    loads = len(fields.instance("vectors", np.ndarray))  # The evaluator checks this length.
    fields.array("vectors", REAL_OR_COMPLEX, loads, system.size)


def output(fields: Fields) -> None:
    """Check an ``Output``."""
    terms = fields.span("terms")
    for name in ("vectors", "offsets", "riesz"):
        fields.array(name, REAL_OR_COMPLEX, terms, None)
    fields.magnitudes("noise", None)
    fields.magnitudes("offset_noise", *fields.take("offsets").shape)
    fields.magnitude("compliance")
    if own_dual := fields.instance("dual", Dual | None):
        same = own_dual.system.f == fields.take("terms")
        fields.require(same, "terms", "be the columns of its dual problem's load")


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


def stored_basis(fields: Fields) -> None:
    """Check a ``StoredBasis``."""
    keys = fields.sorted_keys("keys")
    vectors = fields.array("vectors", REAL_OR_COMPLEX, None, len(keys))
    fields.integer("liftings", 0, len(vectors))
    fields.instance("portable", bool)
