"""A discrete Poincaré inequality on the complement W of a null space, for meshes of any size."""

import numpy as np

from dolfinx_rb._support import Array, Comm, hashing
from dolfinx_rb._support.collective import norms, total
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.algebra.complement import Complement
from dolfinx_rb.truth.algebra.operator import UNIT_ROUND_OFF, Operator, Origin
from dolfinx_rb.truth.algebra.solver import SolveError, Solver
from dolfinx_rb.truth.assembly.dofs import Dofs
from dolfinx_rb.truth.spectra import elementwise
from dolfinx_rb.truth.spectra.elementwise import FormSum

_PATCH = 8_000  # Dofs.
_INVERSE_ITERATIONS = 6
_ROUND_OFF = 64 * UNIT_ROUND_OFF


def _norm_of_product(comm: Comm, left: Array, right: Array) -> float:
    """Bound the norm of Σ_k l_k r_kᴴ, for the rows of two arrays, by its Frobenius norm."""
    grams = [total(comm, rows.conj() @ rows.T) for rows in (left, right)]
    return float(np.sqrt(abs(np.trace(grams[0] @ grams[1]))))


def _patch(G: Operator, slack: Array, complement: Complement) -> Array | None:
    """Return the dofs that are nearest to a few springs, which Barta's weights fall away from."""
    springs = (complement.springs(G.row_sizes) ** 2).sum(axis=0)
    if (weights := elementwise.barta(held := G.shifted(springs), slack)) is None:
        return None
    nearness = weights / held.diagonal()
    count = min(_PATCH, 1 + int(total(G.comm, len(weights))) // 2)
    least = np.sort(np.concatenate(G.comm.allgather(np.sort(nearness)[-count:])))[-count]
    return np.flatnonzero(nearness >= least)


def _spread_springs(G: Operator, patch: Array, Z: Array) -> Array | None:
    """Return s with G ⪰ diag(s) for the vectors v with Zᴴ diag(s) v = 0; or None.

    It is zero outside a patch. There the graph's Laplacian L ⪯ G is small enough to factorise.
    """
    comm, L, Z = G.comm, G.restricted(patch, Origin(1, G.origin.dim)), Z[:, patch]
    diagonal = L.diagonal()
    L = L.shifted(-L(np.ones(len(patch))))
    local = Complement.of(comm, Z, Z * diagonal)
    solver, x = Solver(L), hashing.uniform(np.arange(len(patch)), 1, comm.rank, stream=25)[:, 0]
    solver.confine(local)
    try:
        for _ in range(_INVERSE_ITERATIONS):
            x = solver(diagonal * x)
            x /= norms(comm, x * diagonal**0.5)
    except SolveError:
        return None
    finally:
        solver.destroy()
    for share in total(comm, np.vdot(x, L(x)).real) * np.array([0.7, 0.2, 0.02]):
        if share > 0 and inertia.definite(L.shifted(-(share + _ROUND_OFF) * diagonal), local):
            springs = np.zeros(len(G.diagonal()))
            springs[patch] = share * diagonal
            return springs
    return None


def _on_some_complement(dofs: Dofs, forms: FormSum, complement: Complement) -> Array | None:
    """Return e > 0 with H ⪰ diag(e) for the vectors whose mean over a patch is zero; or None.

    The elements give H ⪰ G, and then 2 H ⪰ G + diag(s), to which Barta's inequality applies.
    Springs at single points would need no factors, but in 3D they lose a factor of 1 / h.
    """
    if not inertia.package(dofs.comm) or (found := elementwise.graph_below(dofs, forms)) is None:
        return None
    G, slack = found
    if (patch := _patch(G, slack, complement)) is None:
        return None
    try:
        springs = _spread_springs(G, patch, complement.basis)
    except np.linalg.LinAlgError:  # Some function of the null space is zero on the patch.
        return None
    if springs is None:
        return None
    weights = elementwise.barta(G.shifted(springs), 2 * slack + _ROUND_OFF * G.diagonal())
    return None if weights is None else weights / 2


def diagonal_below(dofs: Dofs, H: Operator, forms: FormSum, complement: Complement) -> Array | None:
    """Return weights d > 0 with H ⪰ diag(d) on W, or None.

    Let H ⪰ diag(e) for the vectors v of any other complement. Each w in W is v - P v for such a
    v, with the projection P = Z Yᴴ. In the norm of diag(e), let κ ≥ ‖P‖, which is ‖I - P‖ too,
    and ρ ≥ ‖H P‖, which is only round-off if H Z = 0. Then

        wᴴ H w ≥ (1 - ρ (2 + κ)) ‖v‖² ≥ (1 - ρ (2 + κ)) ‖w‖² / κ².
    """
    if (weights := _on_some_complement(dofs, forms, complement)) is None:
        return None
    roots, Z = np.sqrt(weights), complement.basis
    Y, images = complement.duals / roots, np.abs(H(Z)) + _ROUND_OFF * H.absolute()(abs(Z))
    kappa = 1.001 * _norm_of_product(dofs.comm, Z * roots, Y)
    rho = _norm_of_product(dofs.comm, images / roots, np.abs(Y))
    kept = 1 - rho * (2 + kappa)
    return kept / kappa**2 * weights if kept > 0.5 else None
