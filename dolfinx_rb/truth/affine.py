"""The split forms of a problem, compiled, assembled and checked against the originals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.online import expression
from dolfinx_rb.online.expression import ONE, Expr
from dolfinx_rb.online.sampling import edge_heavy
from dolfinx_rb.truth import forms
from dolfinx_rb.truth.algebra import Operator, narrow
from dolfinx_rb.truth.discretisation import Discretisation
from dolfinx_rb.truth.splitting import Splitter

_CHECKS = 3
_SPLIT_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """θ(μ) times a form.

    Attributes:
        constants: The form's constants, in the order in which it packs them.
        components: The parameter components that the form itself still depends on.
        value: If there are none, the full matrix or vector.
    """

    theta: Expr
    form: fem.Form
    constants: tuple[fem.Constant, ...]
    components: tuple[int, ...]
    value: Any


def assemble(fe: Discretisation, form: fem.Form) -> Any:
    """Return the full matrix or vector of a form, at the current constants."""
    return Operator(forms.matrix(form)) if form.rank == 2 else narrow(fe.comm, forms.vector(form))


class SplitForms:
    """The terms of a, L, the outputs and the Dirichlet data.

    Attributes:
        terms: One list for each of ``fe.sources``.
        boundary: The Dirichlet values as Σ θ g, with full vectors g.
    """

    def __init__(self, fe: Discretisation) -> None:
        self._fe = fe
        self.terms = [[] if form is None else self._split(form) for form in fe.sources]
        for name, form, terms in zip(fe.labels, fe.compiled, self.terms, strict=True):
            if form is not None:
                self._check(name, form, terms)
        offset = fe.boundary_values(np.zeros(fe.space.dim))
        slopes = [fe.boundary_values(unit) - offset for unit in np.eye(fe.space.dim)]
        parts = [(ONE, offset), *((("mu", k), slope) for k, slope in enumerate(slopes))]
        self.boundary: list[tuple[Expr, Array]] = [
            (theta, narrow(fe.comm, g)) for theta, g in parts if anywhere(fe.comm, g.any())
        ]

    def _split(self, source: Any) -> list[Term]:
        fe, terms = self._fe, []
        for key, form in Splitter(fe.binding).split(source).items():
            components = fe.binding.components(form.constants())
            components |= fe.motion.components if fe.motion else set()
            compiled, value = fe.compile(form), None
            if not components and not fe.motion:
                value = assemble(fe, compiled)
            constants = tuple(form.constants())
            terms.append(Term(key.theta, compiled, constants, tuple(sorted(components)), value))
        return terms

    def _check(self, name: str, form: fem.Form, terms: list[Term]) -> None:
        fe, probe = self._fe, self._fe.dofs.noise(stream=6)

        def action(value: Any) -> Array:
            return value(probe) if isinstance(value, Operator) else value

        for mu in edge_heavy(fe.space.lower, fe.space.upper, np.arange(_CHECKS), stream=7):
            with fe.binding.at(mu):  # The split holds on any geometry, so the mesh stays.
                parts = [-action(assemble(fe, form))]
                for term in terms:
                    value = assemble(fe, term.form) if term.value is None else term.value
                    parts.append(expression.evaluate(term.theta, mu[None])[0] * action(value))
            with np.errstate(all="ignore"):
                sizes, where = fe.dofs.norms(np.array(parts)), fe.space._describe(mu)
            if not np.isfinite(sizes).all():
                raise ValueError(f"The form {name} has NaN or infinite entries at {where}")
            mismatch = float(fe.dofs.norms(np.sum(parts, axis=0)))
            if mismatch > _SPLIT_TOLERANCE * sizes.sum():
                raise RuntimeError(
                    f"The affine split of {name} differs from the form by "
                    f"{mismatch / sizes.sum():.1e} at {where}. Please report this form as a bug."
                )
