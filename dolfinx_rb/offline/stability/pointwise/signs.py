"""Multiply each field's equations by a phase, so that as much as can be of A is coercive.

For Stokes flow or piezoelectricity that flips the sign of the second equation, and the coupling
drops out of the Hermitian part. If X couples no two fields, no inf-sup constant changes.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb.offline.stability.pointwise.factors import Matrix
from dolfinx_rb.offline.stability.pointwise.matrices import Matrices, plain

_AXES = np.array([1, 1j, -1, -1j])


def _nearest_axis(z: complex) -> complex:
    """Of two that are equally near, take the first, whatever the round-off."""
    return complex(_AXES[np.argmax((z * _AXES.conj()).real - 1e-9 * abs(z) * np.arange(4))])


def _phases(A: Matrix, fields: Array) -> Array:
    """Return a phase z_f for each field's rows. The matrix is scaled."""
    members = sparse.csr_array((np.ones(len(fields)), (fields, np.arange(len(fields)))))
    traces = members @ A.diagonal()
    phases = np.array([np.conj(_nearest_axis(t)) if t else 0 for t in traces])
    # A field without a block of its own gets z_f A_fg = -(z_g A_gf)ᴴ, for a field g with a phase.
    couplings = (members @ A.multiply(A.T) @ members.T).toarray()
    for f in np.tile(np.arange(len(phases)), len(phases)):
        if not phases[f] and (pull := couplings[f] @ phases):
            phases[f] = -np.conj(_nearest_axis(pull))
    return np.where(phases == 0, 1, phases)


def turn_fields(matrices: Matrices, mu: Array) -> None:
    """Change the patterns of the integrals, by what suits the operator at a point."""
    S, fields = sparse.diags_array(matrices.scale), matrices.fields
    # For each component of D, the fields that it reads.
    reads = []
    for integral in matrices.integrals:
        used, own = integral.basis.any(axis=1), np.append(fields, -1)[integral.dofs][:, None]
        reads.append(np.array([(used & (own == f)).any((0, 2)) for f in range(fields.max() + 1)]))
    rows, columns = matrices.X.nonzero()
    coupled = (fields[rows] != fields[columns]).any()
    if matrices.complement:  # Phases must map it to itself.
        coupled |= np.ptp(fields[matrices.complement.duals.any(axis=0)]) > 0
    if coupled or any((x.sum(axis=0) > 1).any() for x in reads):
        fields, reads = 0 * fields, [np.ones_like(x[:1]) for x in reads]
    phases = _phases(S @ matrices.at(mu) @ S, fields)
    matrices.integrals = [
        replace(integral, patterns=plain(phases[x.argmax(axis=0), None] * integral.patterns))
        for integral, x in zip(matrices.integrals, reads, strict=True)
    ]
