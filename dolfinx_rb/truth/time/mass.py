"""The mass form as an operator of its own, in the product M̄ that it gives at the box's centre."""

import numpy as np

from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.online.parameters.space import describe
from dolfinx_rb.truth.algebra.operator import ROUND_OFF
from dolfinx_rb.truth.algebra.solver import SolveError
from dolfinx_rb.truth.assembly.forms import OPERATOR, ParametrisedForms
from dolfinx_rb.truth.derived import Derived
from dolfinx_rb.truth.mdeim.settings import MDEIM
from dolfinx_rb.truth.pointwise.forms import pointwise_form
from dolfinx_rb.truth.settings import Settings
from dolfinx_rb.truth.spectra.norms import frozen
from dolfinx_rb.truth.spectra.proofs import Proofs

_CHECKS = 4
_ITERATION = {"ksp_type": "cg", "pc_type": "jacobi"}  # A mass matrix is well conditioned.


def not_definite(evidence: str) -> ValueError:
    """Return the error for a mass form that gives no norm."""
    return ValueError(
        f"The mass form m is not positive definite: {evidence}. One that is only semi-definite, as "
        "for the pressure of a flow or for a material that stores nothing, is not supported."
    )


class MassForm(Derived):
    """Gives the stability methods what they need to bound m from below.

    Args:
        forms: Those of the transient problem.
        iterative: Whether that problem's solver is iterative.
    """

    coercive = True

    def __init__(self, forms: ParametrisedForms, *, iterative: bool) -> None:
        own = forms.of_mass_alone()
        for mu in Probes(own.space).survey(_CHECKS):
            M, where = own.operator(mu), describe(own.space, mu)
            if not own.is_finite(M):
                raise ValueError(f"The form m has NaN or infinite entries at {where}")
            if not M.hermitian:
                raise ValueError(f"The mass form m is not symmetric (Hermitian), at {where}")
            if anywhere(own.comm, not (M.diagonal() > 0).all()):
                raise not_definite(f"a dof has no positive mass at {where}")
        with own.binding.at(own.space.centre):
            product = frozen(own, own.sources[OPERATOR])
        super().__init__(
            own, Settings(product, None, None, MDEIM()), _ITERATION if iterative else None
        )

    def is_hermitian_by_its_formulas(self) -> bool:
        """Tell whether m is so at all points. No matrix shows that for an unseparated term."""
        terms = [term for term in self.split.terms[OPERATOR] if term.value is None]
        integrals = (x for term in terms for x in pointwise_form(self.forms, term.form).integrals)
        patterns = (integral.patterns for integral in integrals)
        return all(np.allclose(B, B.conj().mT, rtol=ROUND_OFF, atol=0) for B in patterns)

    def _make_proofs(self) -> Proofs:
        try:
            return super()._make_proofs()
        except (ValueError, SolveError):
            raise not_definite(
                "its matrix at the centre of the ranges is singular or indefinite"
            ) from None
