"""The reduced arrays of one output, with its dual problem if that is trained."""

from dataclasses import replace

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.compression import compress
from dolfinx_rb.offline.dual_norm import ExactNorm
from dolfinx_rb.offline.expansion import Expansion
from dolfinx_rb.offline.projection import Projection
from dolfinx_rb.online.outputs import Dual, Output
from dolfinx_rb.online.system import row_norms


def _compliance(expansion: Expansion, name: str, functionals: Array) -> float:
    """Return |ρ| if the problem is Hermitian and the output's terms are ρ times the load's."""
    output, load, dofs = expansion.outputs[name], expansion.f, expansion.X.dofs
    exact = all(interpolant is None for _, interpolant in [*output.groups, *load.groups])
    alike = len(output.groups) == len(load.groups) == 1 or output.groups == load.groups
    if not (expansion.hermitian and exact and alike and load.groups):
        return 0.0
    sizes = dofs.norms(load.values)
    if not sizes.any():
        return 0.0
    ratio = total(dofs.comm, np.sum(load.values * functionals)) / (sizes @ sizes)
    rest = dofs.norms(functionals - ratio * load.values.conj())
    return float(abs(ratio)) if (rest <= expansion.round_off * abs(ratio) * sizes).all() else 0.0


class ReducedOutput:
    """Follows the primal basis as it grows.

    Attributes:
        dual: The projection of the dual problem, or None.
    """

    def __init__(
        self, expansion: Expansion, name: str, primal: Projection, *, dual: bool, sketch: bool
    ) -> None:
        self._expansion, self._primal, self._comm = expansion, primal, expansion.X.comm
        terms, X = expansion.outputs[name], expansion.X
        self._functionals = terms.values[:, X.dofs.free]
        load = replace(terms, values=self._functionals.conj())
        dtype = complex if np.iscomplexobj(load.values) or not X.real else float
        riesz, lost = ExactNorm(X, dtype).of_functionals(load.values)
        noise = terms.error.copy()
        noise[slice(*terms.span)] += lost + expansion.round_off * row_norms(riesz)
        offsets = total(self._comm, terms.values @ expansion.lifting.values.T)
        compliance = _compliance(expansion, name, self._functionals)
        empty = np.zeros((len(riesz), 0), dtype)
        self._output = Output(terms.span, empty, offsets, riesz, noise, compliance, None)
        self._cross = np.zeros((len(expansion.a.values), 0, 0))
        self.dual = None
        if dual and not compliance:  # A compliant output's dual is the primal, at no cost.
            self.dual = Projection(expansion, load, adjoint=True, sketch=sketch)

    def _extend_cross(self, dual: Projection) -> None:
        """Bring z_m^H A_q v_n up to date with both bases."""
        _, rows, known = self._cross.shape
        shape = (len(self._cross), dual.basis.size, self._primal.basis.size)
        cross = np.zeros(shape, dual.basis.vectors.dtype)
        cross[:, :rows, :known] = self._cross
        for n in range(known, shape[2]):
            cross[:, :, n] = dual.test(self._primal.images(self._primal.basis.vectors[n]))
        for m in range(rows, shape[1]):
            cross[:, m] = self._primal.test(dual.images(dual.basis.vectors[m])).conj()
        self._cross = cross

    def current(self, probes: Array, compressed: bool) -> Output:
        """Return the output on the current bases, given some rows of the coefficient table."""
        vectors = self._output.vectors
        new = self._functionals @ self._primal.basis.vectors[vectors.shape[1] :].T
        self._output = replace(self._output, vectors=np.hstack([vectors, total(self._comm, new)]))
        if self.dual is None:
            return self._output
        self._extend_cross(self.dual)
        system = self.dual.system(probes)
        if compressed:
            d = np.nan_to_num(system.solve(probes))
            system = compress(system, probes, d, system.floor(probes, row_norms(d)))
        loads = self.dual.test(self._expansion.f.values)
        return replace(self._output, dual=Dual(system, self._cross, loads))
