"""Find the outputs of a complex symmetric problem that are multiples of its load.

For those the dual solution is a multiple of the conjugate of the primal one. A real basis holds
both, so Galerkin's method on it squares the output's error without a dual problem.

What is found here only decides which basis is built. The bounds measure how far Aᵀ is from A, and
at each point how far the output is from a multiple of the load, so they rest on none of it.
"""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.truth.algebra.petsc_matrices import COMPLEX_BUILD
from dolfinx_rb.truth.assembly.forms import OPERATOR
from dolfinx_rb.truth.discretisation import Discretisation

_PROBES = 3
_ALIKE = 1e-10


def _is_multiple(truth: Discretisation, functional: Array, load: Array) -> bool:
    """Compare two full vectors on the free dofs, with those scaled."""
    functional, load = (each[truth.dofs.free] * truth.X.scale for each in (functional, load))
    if not 0 < (size := float(truth.dofs.norms(load))) < np.inf:
        return False
    direction = load / size
    rest = functional - total(truth.comm, np.vdot(direction, functional)) * direction
    return bool(truth.dofs.norms(rest) <= _ALIKE * truth.dofs.norms(functional))


def self_dual_outputs(truth: Discretisation, names: list[str]) -> list[str]:
    """Return those of some outputs whose error a real basis squares. Collective.

    Dirichlet data would join the load, and a complex inner product has no real orthonormal basis.
    A real problem has a real basis anyway.
    """
    forms, split, space = truth.forms, truth.split, truth.space
    if not (names and COMPLEX_BUILD and truth.X.real) or forms.L is None or split.boundary:
        return []
    mus, real = Probes(space).arcsine_points(np.arange(_PROBES), stream=19), True
    for mu in mus:
        with forms.at(mu):
            load = forms.assemble(forms.L)
        functionals = forms.functionals(mu)
        names = [name for name in names if _is_multiple(truth, functionals[name], load)]
        real &= not np.iscomplexobj(load)
    if not names:
        return []
    terms = [term.value for term in split.terms[OPERATOR]]
    assembled = [forms.operator(mu) for mu in mus] if any(A is None for A in terms) else []
    exact = [A for A in terms if A is not None]
    if real and all(A.real for A in [*exact, *assembled]):
        return []
    symmetric = all(A.symmetric for A in assembled)
    return names if symmetric and all(truth.dofs.restrict(A).symmetric for A in exact) else []
