"""Choose the energy norm of a problem.

Each field's own block of a, at the centre of the ranges, gives the first of these that applies:

1. ± the block itself, if it is Hermitian, its squares have one sign, and it seems definite;
2. the sum of its squares, each turned so that it is positive; see ``positive``.

``saddle`` then completes the fields of a mixed space whose own blocks do not suffice. All this is
only a choice. The result is checked, and enters the bounds, like a form that the user gives.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, total
from dolfinx_rb.truth.algebra.operator import Operator, combine
from dolfinx_rb.truth.algebra.solver import SolveError
from dolfinx_rb.truth.assembly.forms import OPERATOR, ParametrisedForms
from dolfinx_rb.truth.energy.integrands import (
    Integrand,
    as_form,
    blocks,
    fields_of,
    integrands_of,
    refusal,
)
from dolfinx_rb.truth.energy.positive import Squares, is_square
from dolfinx_rb.truth.energy.saddle import completion
from dolfinx_rb.truth.spectra import elementwise
from dolfinx_rb.truth.spectra.norms import frozen

_SAME = 1e-10  # The share of a scaled row by which two assemblies of one matrix may differ.
_LANCZOS_STEPS = 60
_NEGLIGIBLE = 1e-8  # Beside the eigenvalues of a matrix with a unit diagonal.


def energy_product(forms: ParametrisedForms) -> ufl.Form:
    """Return the form of the energy norm, for the present data. Collective."""
    centre, fields = forms.space.centre, fields_of(forms.dofs.spaces)
    with forms.binding.at(centre):
        a, A = frozen(forms, forms.sources[OPERATOR]), forms.assemble(forms.a)
    if not forms.is_finite(A):
        raise refusal("a has NaN or infinite entries at the centre of the ranges")
    integrands = list(integrands_of(a, fields))
    own = [_own_norm(forms, A, blocks(integrands, k, k), k) for k in range(len(fields))]
    norm = [each for parts in own for each in parts]
    if len(fields) > 1:
        norm += completion(forms, fields, integrands, own)
    if (form := as_form(forms.dofs.spaces, norm)).empty():
        raise refusal("a has no term like a stiffness or a mass")
    return form


def require_weight_on_each_dof(forms: ParametrisedForms, X: Operator) -> None:
    """Raise, and name the field, if the energy norm does not see some free dof."""
    unseen, dofs = ~(X.diagonal() > 0), forms.dofs
    for k, field in enumerate(dofs.fields):
        if count := dofs.comm.allreduce(int((unseen & field)[dofs.free].sum())):
            of_field = f" of field {k} (counted from 0)" if len(dofs.fields) > 1 else ""
            raise refusal(
                f"at the centre of the ranges, a gives no energy to {count} free dofs{of_field}"
            )


@contextmanager
def naming_energy_norm() -> Iterator[None]:
    """Say what a failed check of the inner product means for a user who gave no form."""
    try:
        yield
    except SolveError as error:
        raise refusal(
            "the iterative solver fails on the positive part of a. That part may be singular at "
            "the centre of the ranges, or the petsc_options may not suit it"
        ) from error
    except ValueError as error:
        raise refusal(
            "the positive part of a is singular or indefinite at the centre of the ranges, as for "
            "a body with no Dirichlet condition and no mass term, unless its null space is given "
            "in nullspace="
        ) from error


def _own_norm(
    forms: ParametrisedForms, A: Operator, integrands: list[Integrand], field: int
) -> list[Integrand]:
    """Return the norm that a field has from its own block."""
    squares = Squares(forms.meshes, integrands)
    parts = {part: squares.positive(part) for part in squares.parts()}
    norm = [each for part in parts.values() for each in part]
    if as_form(forms.dofs.spaces, norm).empty():
        return []
    block = A.scaled(1.0 * forms.dofs.fields[field])
    sign = 1.0 if total(forms.comm, np.sign(block.diagonal()).sum()) >= 0 else -1.0
    block = combine([sign], [block])
    if block.dwarfs(block.skew_part(), _SAME) and _seems_semidefinite(forms, block):
        mixing = {x.kind for x in integrands if not all(is_square(*ab) for ab in x.coefficients)}
        whole = norm + squares.remainder(sign) if mixing or not block.real else norm
        # This is the block, unless some square has been turned against the others.
        X = forms.assemble(forms.compile(as_form(forms.dofs.spaces, whole)))
        # Mixed orders on cells may make the longest waves negative, which Lanczos would miss.
        if block.dwarfs(combine([1, -1], [block, X]), _SAME) and (
            "cell" not in mixing or _semidefinite(forms, [x for x in whole if x.kind == "cell"])
        ):
            return whole
    doubtful = [part for part in parts if not squares.is_diagonal(part)]
    if doubtful and not _semidefinite(forms, norm):
        for part in doubtful:
            if not _semidefinite(forms, parts[part]):
                parts[part] = squares.positive(part, diagonal=True)
    return [each for part in parts.values() for each in part]


def _semidefinite(forms: ParametrisedForms, integrands: list[Integrand]) -> bool:
    """Tell whether some integrands add up to a matrix that is semi-definite on each element."""
    form = as_form(forms.dofs.spaces, integrands)
    if form.empty():  # Only a diagonal entry gives a group its phase.
        return True
    return elementwise.semidefinite(forms.dofs, [(1.0, forms.compile(form))]) is not None


def _seems_semidefinite(forms: ParametrisedForms, H: Operator) -> bool:
    """Look for a negative eigenvalue on the free dofs, by a few steps of Lanczos's iteration.

    That finds local ones, such as too small a penalty gives, and needs no solver.
    """
    dofs, diagonal = forms.dofs, H.diagonal()
    is_free = dofs.extend(np.ones(len(dofs.free)))
    if anywhere(dofs.comm, (is_free * diagonal < 0).any()):
        return False
    scale = is_free * np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    w: Array = (scale > 0) * dofs.random_vector(stream=22)
    w = dofs.orientation.from_portable(w) if dofs.orientation else w
    q, alphas, betas = np.zeros(len(w)), list[float](), list[float]()
    while len(alphas) < _LANCZOS_STEPS and (beta := float(dofs.norms(w))) > _NEGLIGIBLE:
        q, previous = w / beta, q
        w = scale * H(scale * q) - beta * previous
        alphas.append(float(total(dofs.comm, np.vdot(q, w).real)))
        betas.append(beta)
        w = w - alphas[-1] * q
    return not alphas or bool(eigvalsh_tridiagonal(alphas, betas[1:])[0] > -_NEGLIGIBLE)
