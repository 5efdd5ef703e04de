"""Write an integrand of the moved mesh on the undeformed one.

With x ↦ x + d(x) and F = I + ∇d, a gradient becomes ∇u F⁻¹, dx becomes det F dx, and n ds becomes
det F F⁻ᵀ n ds (Nanson's formula). All of this holds at each quadrature point, so the element
tensors stay the same if the quadrature rule does.
"""

from typing import Any

import ufl
from ufl import classes as node

from dolfinx_rb._support import Array
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine.cell_map import (
    CellMap,
    NoPullbackError,
    divided,
    entries,
    squared_length,
    tensor_of,
)

__all__ = ["NoPullbackError", "pulled_back", "submesh_obstacle"]

type Side = str | None  # "+" or "-" on an interior facet.

_SAME_ON_BOTH_SIDES = node.ConstantValue | node.Constant | node.MultiIndex | node.Label
_OF_THE_REFERENCE_CELL = (
    node.CellCoordinate
    | node.FacetCoordinate
    | node.CellFacetJacobian
    | node.CellRidgeJacobian
    | node.CellOrientation
    | node.FacetOrientation
    | node.QuadratureWeight
    | node.ReferenceCellEdgeVectors
    | node.ReferenceCellVolume
    | node.ReferenceFacetEdgeVectors
    | node.ReferenceFacetVolume
    | node.ReferenceNormal
)
_UNSUPPORTED = node.ReferenceGrad | node.ReferenceValue | node.CellAvg | node.FacetAvg
# The Jacobian of the simplex whose edges are compared, and whether the longest is meant.
_EDGES = {
    node.CellDiameter: (node.Jacobian, True),
    node.MaxCellEdgeLength: (node.Jacobian, True),
    node.MinCellEdgeLength: (node.Jacobian, False),
    node.MaxFacetEdgeLength: (node.FacetJacobian, True),
    node.MinFacetEdgeLength: (node.FacetJacobian, False),
}


def pulled_back(
    integrand: Any,
    integral_type: str,
    domain: ufl.Mesh,
    F: Any,
    displacement: Any,
    *,
    normal: Any = None,
    stretch: Any = None,
) -> Any:
    """Return the integrand on the undeformed mesh that has the same element tensors.

    It includes the measure's factor. Gradients act on terminals only, and restrictions on
    terminals and their gradients.

    Args:
        integrand: As ``backend.lowered_integrals`` gives it.
        F: The UFL matrix I + ∇displacement, with det F > 0. On interior facets it may be a pair,
            for the sides "+" and "-".
        displacement: A UFL vector, or such a pair.
        normal: The moved normal, on interior facets that of the side "+", if the caller has a
            simpler expression for it than the general one.
        stretch: Likewise for the ratio of the facets' moved and undeformed areas.

    Raises:
        NoPullbackError: The integrand holds something that F does not determine.
    """
    if obstacle := submesh_obstacle(integrand, domain):
        raise NoPullbackError(obstacle)
    walk = _Pullback(integral_type, domain, F, displacement, normal, stretch)
    return walk.visit(integrand, walk.first_side) * walk.measure()


def submesh_obstacle(integrand: Any, domain: ufl.Mesh) -> str | None:
    """Name what F does not act on in the usual way, because it belongs to another mesh."""
    for e in backend.unique_pre_traversal(integrand):
        terminal = e.ufl_operands[0] if isinstance(e, node.Grad) else e
        if not isinstance(terminal, node.FormArgument | node.GeometricQuantity):
            continue
        if (own := ufl.domain.extract_unique_domain(terminal)) == domain:
            continue
        if isinstance(terminal, node.GeometricQuantity):
            return f"the {type(terminal).__name__} of a submesh"
        is_value = e is terminal and terminal.ufl_element().pullback.is_identity
        if own.topological_dimension < domain.topological_dimension and not is_value:
            return "a gradient or a Piola map on a submesh of facets"
    return None


def _restricted(e: Any, side: Side, known: dict[Any, Any]) -> Any:
    """Restrict the terminals and gradients in an expression that have no side yet."""
    if side is None or isinstance(e, _SAME_ON_BOTH_SIDES):
        return e
    if (e, side) not in known:
        if isinstance(e, node.Restricted):
            result = _restricted(e.ufl_operands[0], e.side(), known)
        elif isinstance(e, node.Terminal | node.Grad):
            result = e(side)
        else:
            result = backend.rebuilt(e, [_restricted(x, side, known) for x in e.ufl_operands])
        known[e, side] = result
    return known[e, side]


class _Pullback:
    """Replaces the terminals of one integrand, and their gradients."""

    def __init__(
        self, kind: str, domain: ufl.Mesh, F: Any, displacement: Any, normal: Any, stretch: Any
    ) -> None:
        if domain.topological_dimension != domain.geometric_dimension:
            raise NoPullbackError("a mesh with fewer dimensions than the space around it")
        self._kind, self._domain = kind, domain
        self._given_normal, self._given_stretch = normal, stretch
        self.first_side: Side = "+" if kind == "interior_facet" else None
        self._maps = {side: CellMap(each) for side, each in self._by_side(F).items()}
        self._displacements = self._by_side(displacement)
        self._known: dict[Any, Any] = {}
        self._restrictions: dict[Any, Any] = {}

    def _by_side(self, value: Any) -> dict[Side, Any]:
        plus, minus = value if isinstance(value, tuple | list) else (value, value)
        return {"+": plus, "-": minus} if self.first_side else {None: plus}

    def measure(self) -> Any:
        """Return the ratio of the moved measure to the undeformed one."""
        dim, cell = self._domain.topological_dimension, self._maps[self.first_side]
        if self._kind == "cell":
            return cell.det
        if self._kind in ("exterior_facet", "interior_facet"):
            return self._facet_stretch()
        if self._kind == "vertex" or (self._kind == "ridge" and dim == 2):
            return 1
        if self._kind == "ridge":
            tangent = entries(node.RidgeJacobian(self._domain))[:, 0]
            return ufl.sqrt(squared_length(cell.F @ tangent) / squared_length(tangent))
        raise NoPullbackError(f"an integral of type {self._kind}")

    def visit(self, e: Any, side: Side) -> Any:
        """Return an expression of the moved mesh, seen from one side, on the undeformed mesh."""
        if isinstance(e, _SAME_ON_BOTH_SIDES):
            return e
        if (e, side) not in self._known:
            if isinstance(e, node.Restricted):
                result = self.visit(e.ufl_operands[0], e.side())
            elif isinstance(e, node.Variable):
                result = self.visit(e.ufl_operands[0], side)
            elif isinstance(e, _UNSUPPORTED):
                raise NoPullbackError(f"{type(e).__name__} on a moving cell")
            elif isinstance(e, node.GeometricQuantity):
                result = self._on(side, self._geometry(e, side))
            elif isinstance(e, node.Terminal | node.Grad):
                result = self._on(side, self._function(e, self._maps[side]))
            else:
                result = backend.rebuilt(e, [self.visit(x, side) for x in e.ufl_operands])
            self._known[e, side] = result
        return self._known[e, side]

    def _on(self, side: Side, e: Any) -> Any:
        return _restricted(e, side, self._restrictions)

    def _function(self, e: Any, cell: CellMap) -> Any:
        """Pull back an argument, a coefficient, or a derivative of one."""
        if cell.is_translation:
            return e
        if isinstance(e, node.Grad):
            gradient = backend.lowered(ufl.grad(self._function(e.ufl_operands[0], cell)))
            return tensor_of(cell.times_inverse(entries(gradient)))
        if not isinstance(e, node.FormArgument):
            raise NoPullbackError(f"{type(e).__name__} on a moving cell")
        if e.ufl_element().pullback.is_identity:
            return e
        return tensor_of(cell.value(e.ufl_element(), entries(e)))

    def _scaled_normal(self) -> Array:
        """Return det F F⁻ᵀ n on the first side."""
        return self._maps[self.first_side].cofactors @ entries(ufl.FacetNormal(self._domain))

    def _keeps_facets(self) -> bool:
        return self._domain.topological_dimension == 1 or self._maps[self.first_side].is_translation

    def _facet_stretch(self) -> Any:
        """Return |det F F⁻ᵀ n|, which is the same from both sides of a facet."""
        if (stretch := self._given_stretch) is None:
            keeps = self._keeps_facets()
            stretch = ufl.as_ufl(1) if keeps else ufl.sqrt(squared_length(self._scaled_normal()))
        return self._on(self.first_side, stretch)

    def _normal(self) -> Any:
        """Return the moved normal of the first side."""
        if self._given_normal is not None:
            normal = self._given_normal
        elif self._keeps_facets():
            normal = ufl.FacetNormal(self._domain)
        else:
            normal = tensor_of(divided(self._scaled_normal(), self._facet_stretch()))
        return self._on(self.first_side, normal)

    def _geometry(self, e: Any, side: Side) -> Any:
        cell = self._maps[side]
        if isinstance(e, node.SpatialCoordinate):
            return tensor_of(entries(e) + entries(backend.lowered(self._displacements[side])))
        if isinstance(e, node.FacetNormal):
            return tensor_of(-entries(self._normal())) if side == "-" else self._normal()
        if isinstance(e, _OF_THE_REFERENCE_CELL):
            return e
        if isinstance(e, node.Jacobian | node.FacetJacobian | node.RidgeJacobian):
            return tensor_of(cell.F @ entries(e))
        if isinstance(e, node.JacobianInverse):
            return tensor_of(cell.times_inverse(entries(e)))
        if isinstance(e, node.JacobianDeterminant):
            return cell.det * e
        if isinstance(e, node.FacetJacobianDeterminant):
            return self._facet_stretch() * e
        return self._size(e, cell)

    def _size(self, e: Any, cell: CellMap) -> Any:
        """Pull back a size of a whole cell or facet, which F gives only if it is constant there."""
        sizes = (*_EDGES, node.CellVolume, node.FacetArea, node.Circumradius)
        if isinstance(e, sizes) and cell.is_translation:
            return e
        if not isinstance(e, sizes) or not self._domain.is_piecewise_linear_simplex_domain():
            raise NoPullbackError(f"{type(e).__name__} of a moving cell")
        if isinstance(e, node.CellVolume):
            return cell.det * e
        if isinstance(e, node.FacetArea):
            return self._facet_stretch() * e
        if isinstance(e, node.Circumradius):
            return cell.circumradius(self._domain)
        jacobian, longest = _EDGES[type(e)]
        return cell.extreme_edge(jacobian(self._domain), longest=longest)
