"""Find the two sides of a saddle point among the fields.

What is found here is only a proposal: the proof measures how far the operator is from this form.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, total
from dolfinx_rb.offline.affine.operator import AffineOperator
from dolfinx_rb.offline.affine.saddle_point import fields_of
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import Operator

_MOST_FIELDS = 10
_ALIKE = 1e-11


class Sides(NamedTuple):
    """Two sets of free dofs, and factors z of the equations that give [[A_0, Bᴴ], [B, -A_1]].

    Since |z| ≤ 1 and X couples no two fields with different z, they raise no inf-sup constant.

    Attributes:
        masks: ``(2, free dofs)``.
        factors: The z of each free dof.
        exchanged: Whether the matrices' rows are in another order than the forms' equations.
    """

    masks: Array
    factors: Array
    exchanged: bool = False


def part(A: Operator, rows: Array, columns: Array) -> Operator:
    """Return diag(rows) A diag(columns), for two distributed vectors."""
    local, everywhere = A.local_rows(), np.concatenate(A.comm.allgather(columns))
    entries = np.repeat(rows, np.diff(local.indptr)) * local.data * everywhere[local.indices]
    kept = sparse.csr_array((entries, local.indices, local.indptr), local.shape, copy=True)
    kept.eliminate_zeros()
    return Operator(A.comm, kept, A.origin)


def _ratio(forward: Array, backward: Array, sizes: Array) -> float:
    """Return the real ρ with forward = ρ conj(backward) in every term, or else 0."""
    q = (np.abs(forward) / np.where(sizes > 0, sizes, 1)).argmax()
    if not backward[q]:
        return 0.0
    ratio = float((forward[q] / np.conj(backward[q])).real)
    ratio = np.sign(ratio) if abs(abs(ratio) - 1) < 1e-6 else ratio
    return ratio if (np.abs(forward - ratio * backward.conj()) <= _ALIKE * sizes).all() else 0.0


def _factors(side: Array, across: Array, ratios: Array, own: Array) -> Array | None:
    """Return z with z_g = z_f ratios[f, g] across the sides, and the right signs of own blocks."""
    z = np.zeros(len(side))
    while not z.all():
        order, parents = breadth_first_order(across, int((z == 0).argmax()), directed=False)
        z[order[0]] = 1
        for g in order[1:]:
            z[g] = z[parents[g]] * ratios[parents[g], g]
        signs = np.sign(z * own * (1 - 2 * side))[order]
        if signs.min() < 0 < signs.max():
            return None
        z[order] /= np.abs(z[order]).max() * (-1 if signs.min() < 0 else 1)
    return z if np.allclose((z[:, None] * ratios / z)[across], 1, rtol=1e-9) else None


def _splits_null_space(complement: Complement | None, masks: Array) -> bool:
    """Tell whether each null vector lies in one of some sets of dofs."""
    if complement is None:
        return True
    support = (complement.basis != 0) | (complement.duals != 0)
    return bool((np.count_nonzero(total(complement.comm, 1.0 * support @ masks.T), 1) == 1).all())


def find_sides(operator: AffineOperator) -> Sides | None:
    """Return the sides with most couplings between them, or None if this is no saddle point."""
    X = operator.X
    fields = np.array([field for field in fields_of(X) if anywhere(X.comm, field.any())])
    if not 2 <= len(fields) <= _MOST_FIELDS:
        return None
    probes = fields * X.dofs.random_vector(stream=32)[X.dofs.free] * X.scale

    def pairings(A: Operator, x: Array) -> Array:
        return total(X.comm, x @ A(x).T)

    entries = np.array([pairings(A, probes) for A in operator.matrices])
    sizes = np.array([pairings(A.absolute(), np.abs(probes)) for A in operator.matrices])
    at_centre = np.tensordot(operator.theta(operator.space.centre[None])[0], entries, 1)
    own = at_centre.diagonal().real
    own = own * (np.abs(own) > _ALIKE * np.abs(at_centre.diagonal()))
    ratios = np.zeros(at_centre.shape)
    for f, g in itertools.permutations(range(len(fields)), 2):
        ratios[f, g] = _ratio(entries[:, f, g], entries[:, g, f], sizes[:, f, g])
    coupled = (sizes + sizes.mT).any(axis=0)
    in_norm = pairings(X.matrix.absolute(), np.abs(probes)) > 0
    best, most = None, 0
    for others in itertools.product((0, 1), repeat=len(fields) - 1):
        side = np.array([0, *others])
        apart = side[:, None] != side
        across = coupled & apart
        if across.sum() > most and ratios[across].all():
            z = _factors(side, across, ratios, own)
            if z is not None and not in_norm[apart | (z[:, None] != z)].any():
                masks = np.array([fields[side == i].any(axis=0) for i in (0, 1)])
                alike = np.unique(~apart & (z[:, None] == z), axis=0)
                if _splits_null_space(X.complement, alike @ fields):
                    best, most = Sides(masks, z @ fields), across.sum()
    return best
