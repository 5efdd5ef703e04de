"""Check the records of outputs that are polynomials of the solution."""

from dolfinx_rb.online.checks.fields import REAL_OR_COMPLEX, Fields, require_shape
from dolfinx_rb.online.reduced.outputs import Output
from dolfinx_rb.online.reduced.polynomial import OutputPart, PolynomialOutput

_MOST_PARTS = 5


def output_part(fields: Fields) -> None:
    """Check an ``OutputPart``."""
    terms, conjugates = fields.span("terms"), fields.sequence("conjugates", bool)
    fits = len(conjugates) <= 2 and conjugates != (False, True)
    fields.require(fits, "conjugates", "have at most two factors, with a conjugated one first")
    values = fields.array("values", REAL_OR_COMPLEX, terms, *[None] * len(conjugates))
    fields.magnitudes("round_off", *values.shape)
    functions = values.shape[1] if len(conjugates) == 2 else 1
    fields.array("slopes", REAL_OR_COMPLEX, len(set(conjugates)), terms, functions, None)
    fields.magnitudes("remainders", terms, functions)
    fields.magnitudes("continuity", terms)
    fields.magnitudes("perturbations", None)


def polynomial_output(fields: Fields) -> None:
    """Check a ``PolynomialOutput``."""
    linear, parts = fields.instance("linear", Output), fields.sequence("parts", OutputPart)
    fields.instance("real", bool)
    fields.require(len(parts) <= _MOST_PARTS, "parts", f"be at most {_MOST_PARTS}")
    for part in parts:
        shape = (None, None, None, linear.riesz.shape[1])
        require_shape(f"{fields.label('parts')}.slopes", part.slopes, shape)
    if any(part.degree for part in parts):
        plain = linear.dual is None and linear.load_riesz is None and not linear.compliance
        fields.require(plain, "linear", "have a bound of first order, as the other parts do")


def parts_fit(
    label: str, output: PolynomialOutput, functions: int, width: int, is_complex: bool
) -> None:
    """Check an output's parts against the numbers of functions and of columns, and the type."""
    for part in output.parts:
        shape = (None, *[functions] * part.degree)
        require_shape(f"{label}.parts.values", part.values, shape)
        require_shape(f"{label}.parts.perturbations", part.perturbations, (width,))
        if part.terms[1] > width:
            raise ValueError(f"{label} uses a column beyond the {width} coefficients")
    if is_complex and not output.is_complex:
        raise ValueError(f"{label} must be complex, as the reduced system is")
