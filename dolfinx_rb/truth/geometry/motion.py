"""Move a mesh to the shape of a parameter point, and back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr


class Displacement(Protocol):
    """How far this rank's geometry nodes, ghosts included, move. Its methods are collective."""

    def at(self, mu: Array) -> Array:
        """Return the ``(nodes, gdim)`` moves at a point."""

    def of_nodes(self, nodes: Array) -> Callable[[Array], Array]:
        """Return the map from n points to the ``(n, nodes, gdim)`` moves of a few nodes.

        That map can be sent to other ranks, and is not collective.
        """


@dataclass(frozen=True, eq=False)
class Modes:
    """The displacement Σ θ_m(μ) Φ_m. The ``fields`` Φ have shape ``(modes, nodes, gdim)``."""

    thetas: list[Expr]
    fields: Array

    def __call__(self, mus: Array) -> Array:
        values = [expression.evaluate(theta, mus) for theta in self.thetas]
        with np.errstate(invalid="ignore"):  # A θ may be infinite, which Motion reports.
            return np.tensordot(np.reshape(values, (len(values), len(mus))).T, self.fields, 1)

    def at(self, mu: Array) -> Array:
        return self(mu[None])[0]

    def of_nodes(self, nodes: Array) -> "Modes":
        return Modes(self.thetas, self.fields[:, nodes])


def _check_points(msh: mesh.Mesh) -> Array:
    """Return the points of the reference cell at which a cell must keep its orientation."""
    cell, degree = msh.basix_cell(), msh.ufl_domain().ufl_coordinate_element().degree
    if msh.ufl_domain().is_piecewise_linear_simplex_domain():  # det J is constant.
        return basix.geometry(cell)[:1]
    if cell == basix.CellType.quadrilateral and degree == 1:  # det J is linear.
        return basix.geometry(cell)
    lattice = basix.create_lattice(cell, 2 * degree, basix.LatticeType.equispaced, True)
    return np.vstack([lattice, basix.make_quadrature(cell, 4)[0]])


class Motion:
    """A mesh, and the displacement of its nodes as a function of the parameters.

    Attributes:
        components: The parameter components that move the mesh.
        modes: The nodes' displacement as Σ θ_m(μ) Φ_m, or None if it does not separate so. The
            θ_m are real, distinct, not zero, and alike on all ranks. Each Φ_m has a row for every
            geometry node of this rank, ghosts included, and a column for every direction.
        check_points: The points of the reference cell at which cells must not be inverted.
        advice: What a user can do about inverted cells.
    """

    def __init__(
        self, msh: mesh.Mesh, displacement: Displacement, components: set[int], advice: str
    ) -> None:
        self.mesh, self.displacement = msh, displacement
        self.components, self.advice = components, advice
        self.modes: list[tuple[Expr, Array]] | None = None
        if isinstance(displacement, Modes):
            self.modes = list(zip(displacement.thetas, displacement.fields, strict=True))
        self._reference: Array | None = None
        self._cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
        self.check_points = points = _check_points(msh)
        self._jacobian = fem.Expression(ufl.JacobianDeterminant(msh), points, comm=msh.comm)
        self._volumes = self._jacobian.eval(msh, self._cells).real

    @property
    def moved(self) -> bool:
        """Whether the mesh is away from its reference shape just now."""
        return self._reference is not None

    def moves(self, mu: Array) -> Array:
        """Return the nodes' moves with three columns, as ``geometry.x`` has. Collective."""
        return np.pad(self.displacement.at(mu), [(0, 0), (0, 3 - self.mesh.geometry.dim)])

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        """Give the mesh its reference shape, and afterwards put it back."""
        x = self.mesh.geometry.x
        kept = x.copy()
        try:
            x[:] = kept if self._reference is None else self._reference
            yield
        finally:
            x[:] = kept

    @contextmanager
    def _moved(self, mu: Array, label: str) -> Iterator[Array]:
        """Move the mesh for a while, and give each cell's least ratio of new to old volume."""
        x, moves = self.mesh.geometry.x, self.moves(mu)
        if anywhere(self.mesh.comm, not np.isfinite(moves).all()):
            raise ValueError(f"The displacement is NaN, infinite or complex at {label}")
        kept, outer = x.copy(), self._reference
        self._reference = kept if outer is None else outer
        try:
            x[:] = self._reference + moves
            volumes = self._jacobian.eval(self.mesh, self._cells).real
            yield (volumes / np.where(self._volumes != 0, self._volumes, np.inf)).min(axis=1)
        finally:
            x[:], self._reference = kept, outer

    def volume_ratios(self, mu: Array, label: str) -> Array:
        """Return the least det(I + ∇u) at the check points of each owned cell. Collective."""
        with self._moved(mu, label) as ratios:
            return ratios

    @contextmanager
    def at(self, mu: Array, label: str) -> Iterator[None]:
        """Move the mesh, and afterwards put it back. Collective."""
        with self._moved(mu, label) as ratios:
            if count := self.mesh.comm.allreduce(int((ratios <= 0).sum())):
                raise ValueError(f"The deformation inverts {count} cells at {label}: {self.advice}")
            yield
