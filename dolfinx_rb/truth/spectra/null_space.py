"""The null space that the user gives, and the complement in which the solutions lie."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, largest, total
from dolfinx_rb.truth.algebra.complement import Complement, orthonormal_rows
from dolfinx_rb.truth.algebra.operator import ROUND_OFF, Operator, real_if_possible
from dolfinx_rb.truth.assembly.dofs import Dofs

_ON_BOUNDARY = 1e-10  # The share of a field's largest value that passes for zero there.


class NullSpace(NamedTuple):
    """A null space Z, in full vectors.

    Attributes:
        given: The user's own functions, as rows.
        complement: The vectors that are X-orthogonal to Z.
        unseen: The part of Z on which X vanishes, if it is only a seminorm, as rows.
    """

    given: Array
    complement: Complement
    unseen: Array


def vectors_of(dofs: Dofs, functions: Sequence[Any] | None, name: str) -> Array:
    """Return the functions of an argument as full vectors, in rows. Collective."""
    rows = np.zeros((len(functions or ()), dofs.owned), complex)
    for k, function in enumerate(functions or ()):
        try:
            rows[k] = dofs.vector(function)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}[{k}] does not suit the problem. {error}") from None
        if anywhere(dofs.comm, not np.isfinite(rows[k]).all()):
            raise ValueError(f"{name}[{k}] has NaN or infinite values")
        if not anywhere(dofs.comm, rows[k].any()):
            raise ValueError(f"{name}[{k}] is zero. Give it its values before making the problem.")
    return real_if_possible(dofs.comm, rows)


def _on_free_dofs(dofs: Dofs, given: Array) -> Array:
    """Return the rows with exact zeros on the Dirichlet dofs, or raise if they have more there."""
    cleared = dofs.extend(given[:, dofs.free])
    for k, (z, free) in enumerate(zip(given, cleared, strict=True)):
        for field in dofs.fields:
            fixed, size = (largest(dofs.comm, np.abs(x[field])) for x in (z - free, z))
            if fixed > _ON_BOUNDARY * size:
                raise ValueError(
                    f"nullspace[{k}] is not zero on the dofs of the Dirichlet conditions, so it is "
                    "not in the null space: those conditions already hold it. Leave it out."
                )
    return cleared


def _basis(dofs: Dofs, given: Array, roots: Array) -> Array:
    """Return a basis that is orthonormal in diag(roots²), and real if it can be."""
    basis, coordinates = orthonormal_rows(dofs.comm, given * roots)
    if len(basis) < len(given):
        k = next(k for k, row in enumerate(coordinates) if not row[k:].any())
        raise ValueError(
            f"nullspace[{k}] is a combination of the functions before it. They need not be "
            "orthogonal, but must be linearly independent."
        )
    if np.iscomplexobj(basis):
        parts = np.vstack([basis.real, basis.imag])
        parts = parts[dofs.norms(parts) > ROUND_OFF]
        if len(real := orthonormal_rows(dofs.comm, parts)[0]) == len(basis):
            basis = real
    return basis / roots


def null_space_of(dofs: Dofs, given: Array, X: Operator, mass: Callable[[], Operator]) -> NullSpace:
    """Check the user's functions, and find their complement. Collective.

    Every vector is orthogonal to a function on which X vanishes. For those functions, the L²
    product decides instead, so that a constant is removed by making the mean zero.

    Args:
        given: Their full vectors, as rows.
        X: The full matrix of the inner product.
        mass: Assembles that of the L² product.
    """
    comm, given = dofs.comm, _on_free_dofs(dofs, given)
    if len(given) >= dofs.free_size:
        raise ValueError("nullspace has as many functions as the problem has free dofs, or more")
    diagonal = X.diagonal()
    basis = _basis(dofs, given, np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    values, rotation = comm.bcast(np.linalg.eigh(total(comm, basis.conj() @ X(basis).T)))
    if values[0] < -ROUND_OFF:
        raise ValueError("The inner product is not positive: it is negative on the null space")
    basis, is_unseen = rotation.T @ basis, values <= ROUND_OFF
    duals = (X(basis) + X(basis, True)) / 2
    if is_unseen.any():
        duals[is_unseen] = mass()(basis[is_unseen])
    complement = Complement.of(comm, basis, duals)
    complement = replace(complement, reactions=dofs.extend(complement.duals[:, dofs.free]))
    return NullSpace(given, complement, basis[is_unseen])
