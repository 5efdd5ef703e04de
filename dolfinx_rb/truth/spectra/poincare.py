"""A discrete Poincaré inequality on the complement W of a null space, with no factorisation."""

import numpy as np

from dolfinx_rb._support import Array, Comm
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import UNIT_ROUND_OFF, Operator
from dolfinx_rb.truth.assembly.dofs import Dofs
from dolfinx_rb.truth.spectra import elementwise
from dolfinx_rb.truth.spectra.elementwise import FormSum


def _norm_of_product(comm: Comm, left: Array, right: Array) -> float:
    """Bound the norm of Σ_k l_k r_kᴴ, for the rows of two arrays, by its Frobenius norm."""
    grams = [total(comm, rows.conj() @ rows.T) for rows in (left, right)]
    return float(np.sqrt(abs(np.trace(grams[0] @ grams[1]))))


def diagonal_below(dofs: Dofs, H: Operator, forms: FormSum, complement: Complement) -> Array | None:
    """Return weights d > 0 with H ⪰ diag(d) on W, or None.

    The elements show H ⪰ diag(e) for the vectors v that vanish at a few dofs. Each w in W is
    v - P v for such a v, with the projection P = Z Yᴴ. In the norm of diag(e), let κ ≥ ‖P‖, which
    is ‖I - P‖ too, and ρ ≥ ‖H P‖, which is only round-off if H Z = 0. Then

        wᴴ H w ≥ (1 - ρ (2 + κ)) ‖v‖² ≥ (1 - ρ (2 + κ)) ‖w‖² / κ².

    Points hold little, so this loses a factor of about log(1 / h) in 2D, and 1 / h in 3D.
    """
    springs = (complement.springs(H.row_sizes) ** 2).sum(axis=0)
    if (weights := elementwise.diagonal_below(dofs, forms, springs)) is None:
        return None
    roots, Z = np.sqrt(weights), complement.basis
    Y, images = complement.duals / roots, np.abs(H(Z)) + 64 * UNIT_ROUND_OFF * H.absolute()(abs(Z))
    kappa = 1.001 * _norm_of_product(dofs.comm, Z * roots, Y)
    rho = _norm_of_product(dofs.comm, images / roots, np.abs(Y))
    kept = 1 - rho * (2 + kappa)
    return kept / kappa**2 * weights if kept > 0.5 else None
