"""What the record of a least-squares projection must satisfy."""

from dolfinx_rb.online.checks.fields import REAL, REAL_OR_COMPLEX, Fields, require_shape
from dolfinx_rb.online.reduced.system import LeastSquares


def record(fields: Fields) -> None:
    """Check ``LeastSquares``."""
    terms = len(fields.array("typical", REAL, None))
    fields.instance("with_coordinates", bool)
    tested = fields.array("tested_a", REAL_OR_COMPLEX, None, terms, None)
    loads = fields.array("tested_f", REAL_OR_COMPLEX, None, tested.shape[2])
    fields.require(loads.dtype == tested.dtype, "tested_f", "have the type of tested_a")


def fits_system(system: Fields) -> None:
    """Check it against the fields of the reduced system that holds it."""
    if (given := system.instance("least_squares", LeastSquares | None)) is None:
        return
    matrices, label = system.take("matrices"), system.label("least_squares")
    system.require(not system.take("positive"), "positive", "be false for least squares")
    require_shape(f"{label}.typical", given.typical, (len(matrices),))
    require_shape(f"{label}.tested_a", given.tested_a, (matrices.shape[1], None, None))
    require_shape(f"{label}.tested_f", given.tested_f, (len(system.take("vectors")), None))
    system.require(given.tested_a.dtype == matrices.dtype, "least_squares", "have its type")
