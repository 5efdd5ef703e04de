"""The affine map of a region as functions of the parameters, and integrands pulled back by it.

Each function is first stood in for by a symbol. Regions whose maps have zeros and ones in the same
places then share the work of pulling back and splitting, and afterwards their compiled kernels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine.monomials import Expansion, Monomials
from dolfinx_rb.truth.affine.products import Algebra, Product, tidy
from dolfinx_rb.truth.affine.pullback import NoPullbackError, pulled_back
from dolfinx_rb.truth.affine.regions import Region
from dolfinx_rb.truth.affine.splitting import Splitter
from dolfinx_rb.truth.assembly.parameters import Binding, Parameter

type Matrix = list[list[Product]]

_ZERO, _ONE = Product(0.0), Product(1.0)
_SYMBOLS = 32  # Enough for two gradients, a shift, the turn of the normal and a facet's stretch.
_HUGE = 1e30


class FacetMap(NamedTuple):
    """The normal n becomes turn × n, and areas grow by the factor ``stretch``."""

    turn: Matrix
    stretch: Product


class RegionMap:
    """x ↦ x + shift + (F - I) (x - corner).

    Attributes:
        cofactors: det F × F⁻ᵀ.
    """

    def __init__(self, region: Region, thetas: list[Product], algebra: Algebra) -> None:
        def of_modes(start: float, numbers: Array) -> Product:
            parts = (t.times(Product(tidy(c))) for c, t in zip(numbers, thetas, strict=True))
            return algebra.sum([Product(start), *parts])

        self._algebra, self.region, axes = algebra, region, range(len(region.corner))
        self.F = [[of_modes(i == j, region.slopes[:, i, j]) for j in axes] for i in axes]
        self.shift = [of_modes(0, region.shifts[:, i]) for i in axes]
        self.cofactors = [[self._cofactor(self.F, i, j) for j in axes] for i in axes]
        self.det = self._dot(self.F[0], self.cofactors[0])

    def _dot(self, x: Any, y: Any) -> Product:
        return self._algebra.sum(a.times(b) for a, b in zip(x, y, strict=True))

    def _cofactor(self, matrix: Matrix, i: int, j: int) -> Product:
        minor = [row[:j] + row[j + 1 :] for row in matrix[:i] + matrix[i + 1 :]]
        cofactors = [self._cofactor(minor, 0, k) for k in range(len(minor))]
        return Product((-1.0) ** (i + j)).times(self._dot(minor[0], cofactors) if minor else _ONE)

    def stretch_across(self, direction: Array) -> Product:
        """Return |det F F⁻ᵀ n| for a unit normal."""
        scaled = [self._dot(row, map(Product, direction.tolist())) for row in self.cofactors]
        return self._algebra.root(self._dot(scaled, scaled))

    def uniform_stretch(self, axes: Array) -> Product | None:
        """Return that if it is the same for all normals in the span of some axes."""
        columns = [[row[j] for row in self.cofactors] for j in np.flatnonzero(axes)]
        square = self._dot(columns[0], columns[0])
        uniform = all(
            self._algebra.same(self._dot(x, y), square if x is y else _ZERO)
            for x in columns
            for y in columns
        )
        return self._algebra.root(square) if uniform else None

    def on_facets(self, axes: Array, stretch: Product) -> FacetMap:
        """Return the map of facets whose normals lie in the span of some axes."""
        factors = [stretch.power(-1) if present else _ZERO for present in axes]
        turn = [[x.times(y) for x, y in zip(row, factors, strict=True)] for row in self.cofactors]
        return FacetMap(turn, stretch)


class _Symbols:
    """Gives each distinct function of the parameters an entry of one constant."""

    def __init__(self, constant: fem.Constant, algebra: Algebra) -> None:
        self._constant, self._algebra = constant, algebra
        self.values: list[Product] = []

    def __call__(self, value: Product) -> Any:
        for literal in (_ZERO, _ONE):
            if self._algebra.same(value, literal):
                return ufl.as_ufl(int(literal.number))
        if value not in self.values:
            self.values.append(value)
        return self._constant[self.values.index(value)]

    def matrix(self, values: Matrix) -> Any:
        return ufl.as_tensor([[self(value) for value in row] for row in values])

    def position(self, x: Any, where: RegionMap) -> Iterator[Any]:
        """Yield the moved coordinates.

        They are written about the region's corner, so that a radius is a sum of positive terms.
        """
        corner, axes = where.region.corner.tolist(), range(len(where.F))
        for i, row in enumerate(where.F):
            if where.region.linear[i]:
                yield sum(self(row[j]) * x[j] for j in axes)
            else:
                steps = sum(self(row[j]) * (x[j] - corner[j]) for j in axes)
                yield corner[i] + self(where.shift[i]) + steps


class RegionSplitter:
    """Splits integrands that hold no parameter, by the maps of regions."""

    def __init__(self, msh: mesh.Mesh, algebra: Algebra) -> None:
        self._domain, self._algebra = msh.ufl_domain(), algebra
        self._constant = fem.Constant(msh, np.ones(_SYMBOLS, PETSc.ScalarType))
        self.monomials = Monomials()
        self._known: dict[Any, list[tuple[Expr, Expansion]] | None] = {}

    def __call__(
        self, integral: ufl.Integral, sides: list[RegionMap], facets: FacetMap | None
    ) -> list[tuple[Product, Expansion]] | None:
        """Return the terms of an integrand on the undeformed mesh, or None if it has none.

        Args:
            sides: The map of the region; on interior facets, those of the sides "+" and "-".
        """
        symbols, dim = _Symbols(self._constant, self._algebra), len(sides[0].F)
        integrand, kind = integral.integrand(), integral.integral_type()
        gradients = tuple(symbols.matrix(side.F) for side in sides)
        normal = stretch = position = None
        if facets:
            n, turn = ufl.FacetNormal(self._domain), symbols.matrix(facets.turn)
            normal = ufl.as_vector([sum(turn[i, j] * n[j] for j in range(dim)) for i in range(dim)])
            stretch = symbols(facets.stretch)
        if backend.extract_type(integrand, ufl.classes.SpatialCoordinate):
            x = ufl.SpatialCoordinate(self._domain)
            position = ufl.as_vector(list(symbols.position(x, sides[0])))
        positive = tuple(map(self._algebra.is_positive, symbols.values))
        key = (integrand, kind, gradients, normal, stretch, position, positive)
        if key not in self._known:
            self._known[key] = self._split(*key)
        if (terms := self._known[key]) is None:
            return None
        return [(self._algebra.of(theta, symbols.values), parts) for theta, parts in terms]

    def _split(
        self,
        integrand: Any,
        kind: str,
        gradients: tuple[Any, ...],
        normal: Any,
        stretch: Any,
        position: Any,
        positive: tuple[bool, ...],
    ) -> list[tuple[Expr, Expansion]] | None:
        domain, F = self._domain, (gradients[0], gradients[-1])
        if position is not None:
            integrand = ufl.replace(integrand, {ufl.SpatialCoordinate(domain): position})
        at_rest = ufl.zero(domain.geometric_dimension)  # The position is moved already.
        try:
            pulled = pulled_back(
                integrand, kind, domain, F, at_rest, normal=normal, stretch=stretch
            )
        except (NoPullbackError, ValueError, ZeroDivisionError):
            # UFL refuses 1 / 0, as for a normal's component in a branch that is not taken.
            return None
        lower = np.full(_SYMBOLS, -_HUGE)
        lower[np.flatnonzero(positive)] = 0
        terms = Splitter(Binding(Parameter("map", self._constant, lower, _HUGE))).terms(pulled)
        if any(key.varying for key in terms):
            return None
        return [(key.theta, self.monomials.expand(cofactor)) for key, cofactor in terms.items()]
