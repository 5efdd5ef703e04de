"""Move a mesh to the shape of a parameter point, and back."""

from collections.abc import Iterator
from contextlib import contextmanager

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr


def _modes(basis: Array, formulas: list[Expr], dim: int) -> list[tuple[Expr, Array]]:
    """Gather the formulas that are multiples of one θ."""
    modes: dict[Expr, Array] = {}
    for k, formula in enumerate(formulas):
        factors = formula[1:] if formula[0] == "mul" else (formula,)
        if scale := np.prod([each[1] for each in factors if each[0] == "const"]):
            theta = expression.multiply(*(each for each in factors if each[0] != "const"))
            field = modes.setdefault(theta, np.zeros((len(basis), dim)))
            field[:, k % dim] += scale * basis[:, k // dim]
    return list(modes.items())


class Motion:
    """Node i moves by Σ_m basis[i, m] d_m(μ), with a displacement d_m for each control point.

    Attributes:
        basis: Each geometry node's displacement for a unit move of each control point.
        formulas: The components of the d_m, point by point.
        components: The parameter components that move the mesh.
        modes: The nodes' displacement as Σ θ_m(μ) Φ_m, or None if it does not separate so. The
            θ_m are real, distinct, not zero, and alike on all ranks. Each Φ_m has a row for every
            geometry node of this rank, ghosts included, and a column for every direction.
    """

    def __init__(self, msh: mesh.Mesh, basis: Array, formulas: list[Expr]) -> None:
        self._mesh, self.basis, self.formulas = msh, basis, formulas
        self._shape = (basis.shape[1], msh.geometry.dim)
        self._reference: Array | None = None
        self.components = set().union(*map(expression.components, formulas))
        self.modes: list[tuple[Expr, Array]] | None = _modes(basis, formulas, msh.geometry.dim)
        self._cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
        points = basix.geometry(msh.basix_cell())
        if msh.ufl_domain().is_piecewise_linear_simplex_domain():
            points = points[:1]
        else:
            points = np.vstack([points, basix.make_quadrature(msh.basix_cell(), 4)[0]])
        self._jacobian = fem.Expression(ufl.JacobianDeterminant(msh), points, comm=msh.comm)
        self._signs = np.sign(self._jacobian.eval(msh, self._cells).real)

    @property
    def moved(self) -> bool:
        """Whether the mesh is away from its reference shape just now."""
        return self._reference is not None

    def displacements(self, mus: Array) -> Array:
        """Return the ``(n, m, 3)`` moves of the control points."""
        moves = np.zeros((len(mus), self._shape[0], 3))
        values = np.column_stack([expression.evaluate(f, mus) for f in self.formulas])
        moves[:, :, : self._shape[1]] = values.reshape(len(mus), *self._shape)
        return moves

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        """Give the mesh its reference shape, and afterwards put it back."""
        x = self._mesh.geometry.x
        kept = x.copy()
        try:
            x[:] = kept if self._reference is None else self._reference
            yield
        finally:
            x[:] = kept

    @contextmanager
    def at(self, mu: Array, label: str) -> Iterator[None]:
        """Move the mesh, and afterwards put it back. Collective."""
        x = self._mesh.geometry.x
        kept, outer = x.copy(), self._reference
        self._reference = kept if outer is None else outer
        try:
            x[:] = self._reference + self.basis @ self.displacements(mu[None])[0]
            upright = self._jacobian.eval(self._mesh, self._cells).real * self._signs > 0
            if count := self._mesh.comm.allreduce(int((~upright.all(axis=1)).sum())):
                raise ValueError(
                    f"The deformation inverts {count} cells at {label}: narrow the parameter "
                    "ranges, or widen the kernel"
                )
            yield
        finally:
            x[:], self._reference = kept, outer
