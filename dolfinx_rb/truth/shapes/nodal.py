"""A displacement that is evaluated anew at each parameter point."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, largest
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.truth.geometry.extension import Extension
from dolfinx_rb.truth.geometry.nodes import Nodes
from dolfinx_rb.truth.shapes.sites import Sites, evaluate

_BLOCK = 64
_CHUNK_ENTRIES = 1 << 20
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class _Combination:
    """Maps parameter points to the moves of some nodes: weighted sums of the values at sites."""

    formulas: list[Expr]
    table: Array
    weights: sparse.csr_array
    rows: Array

    def __call__(self, mus: Array) -> Array:
        step, moves = max(1, _CHUNK_ENTRIES // max(1, len(self.table))), []
        for start in range(0, len(mus), step):
            values = evaluate(self.formulas, mus[start : start + step], self.table)
            moves.append(np.stack([self.weights @ each for each in values.T], axis=-1))
        return np.concatenate(moves, axis=1)[self.rows].transpose(1, 0, 2)


class NodalDisplacement:
    """u(μ) = E M g(μ): formulas g at the sites, their means M at the nodes, and an extension E.

    Args:
        fixed: Marks the owned nodes of the facets that stay. None if every node has a site.
    """

    def __init__(
        self, formulas: list[Expr], nodes: Nodes, sites: Sites, fixed: Array | None
    ) -> None:
        self._formulas, self._nodes, self._sites = formulas, nodes, sites
        self._fixed, self._extension = fixed, None
        if fixed is not None:
            held = fixed.copy()
            held[sites.nodes] = True
            self._extension = Extension(nodes, held)

    def at_sites(self, mu: Array) -> Array:
        """Return g(μ), with a column for each direction."""
        return evaluate(self._formulas, mu[None], self._sites.table)[0]

    def spread(self, values: Array) -> Array:
        """Return E M g at all local nodes, for g with a row for each site."""
        nodes, owned = self._nodes, self._sites.mean @ values
        if self._extension and not anywhere(nodes.comm, not np.isfinite(owned).all()):
            for column in owned.T:  # A bump such as sin(πx) leaves the fixed facets exactly alone.
                size = largest(nodes.comm, np.abs(column))
                column[self._fixed & (np.abs(column) <= _ROUND_OFF * size)] = 0
            owned = self._extension(np.ascontiguousarray(owned.T)).T
        return nodes.with_ghosts(owned)

    def at(self, mu: Array) -> Array:
        return self.spread(self.at_sites(mu))

    def of_nodes(self, nodes: Array) -> _Combination:
        comm, start, owned = self._nodes.comm, self._nodes.start, self._nodes.owned
        mine, rows = np.unique(self._nodes.global_index[nodes], return_inverse=True)
        # Each rank finds its own columns of the rows of E M that any rank wants.
        wanted = np.unique(np.concatenate(comm.allgather(mine)))
        (here,) = np.nonzero((wanted >= start) & (wanted < start + owned))
        entries = (np.ones(len(here)), (here, wanted[here] - start))
        picks, mean = sparse.csr_array(entries, (len(wanted), owned)), self._sites.mean
        weights = picks @ mean
        if self._extension and len(wanted):
            blocks = (picks[k : k + _BLOCK].toarray() for k in range(0, len(wanted), _BLOCK))
            parts = [self._extension.transposed(block) @ mean for block in blocks]
            weights = sparse.csr_array(np.vstack(parts))
        used = np.unique(weights.indices)
        shares = comm.allgather((weights[:, used], self._sites.table[used]))
        weights = sparse.hstack([each for each, _ in shares], format="csr")
        table = np.vstack([each for _, each in shares])
        return _Combination(self._formulas, table, weights[np.searchsorted(wanted, mine)], rows)
