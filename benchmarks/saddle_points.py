"""The saddle points of ``stability.py``, each with about 4,000 dofs on the unit square."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from common import WORLD
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, grad, inner, sym

import dolfinx_rb as rb

P1 = element("Lagrange", "triangle", 1)
TAYLOR_HOOD = [element("Lagrange", "triangle", 2, shape=(2,)), P1]


class Square:
    """A mixed space, to which parameters and walls are added."""

    def __init__(self, cells: int, elements: list[Any]) -> None:
        self.msh = mesh.create_unit_square(WORLD, cells, cells)
        self.W = fem.functionspace(self.msh, mixed_element(elements))
        self.trial, self.test = ufl.TrialFunctions(self.W), ufl.TestFunctions(self.W)
        self.x = ufl.SpatialCoordinate(self.msh)
        self.parameters: list[rb.Parameter] = []
        self.bcs: list[fem.DirichletBC] = []

    def parameter(self, name: str, lower: float, upper: float) -> fem.Constant:
        """Add a parameter. One of two decades or more is sampled by its logarithm."""
        constant = fem.Constant(self.msh, default_scalar_type(upper))
        scale = {"scale": "log"} if 0 < 100 * lower <= upper else {}
        self.parameters.append(rb.Parameter(name, constant, lower, upper, **scale))
        return constant

    def by_region(self, values: Sequence[Any]) -> Any:
        """Return a coefficient with these values in two rows of regions."""
        total = 0
        for k, value in enumerate(values):
            inside = fem.Function(fem.functionspace(self.msh, ("DG", 0)))
            inside.interpolate(
                lambda x, k=k: 1.0 * (2 * (x[0] * len(values) // 2) + (x[1] > 0.5) == k)
            )
            total += value * inside
        return total

    def walls(self, field: int) -> None:
        """Fix a field at the bottom and at the top."""
        V = self.W.sub(field).collapse()[0]
        facets = mesh.locate_entities_boundary(
            self.msh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0)
        )
        dofs = fem.locate_dofs_topological((self.W.sub(field), V), 1, facets)
        self.bcs.append(fem.dirichletbc(fem.Function(V), dofs, self.W.sub(field)))

    def problem(self, a: Any, load: Any, **options: Any) -> rb.Problem:
        """State the problem of two integrands."""
        return rb.Problem(a * dx, load * dx, parameters=self.parameters, bcs=self.bcs, **options)


def stokes(regions: int, shape: bool) -> rb.Problem:
    """Viscosities over two decades, in a channel that may be stretched and sheared."""
    s = Square(20, TAYLOR_HOOD)
    (u, p), (v, q), options = s.trial, s.test, {}
    s.walls(0)
    nu = s.by_region([s.parameter(f"nu{k}", 0.1, 10) for k in range(regions)])
    if shape:
        stretch, shear = s.parameter("stretch", -0.5, 0.5), s.parameter("shear", 0, 0.6)
        options["deformation"] = rb.Deformation(ufl.as_vector([stretch, shear]) * s.x[0])
    a = nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    X = (inner(grad(u), grad(v)) + inner(p, q)) * dx
    return s.problem(a, inner(s.x[1], v[0]), inner_product=X, **options)


def darcy() -> rb.Problem:
    """Water in four rocks, with permeabilities over four decades."""
    s = Square(28, [element("RT", "triangle", 1), element("DG", "triangle", 0)])
    (u, p), (v, q) = s.trial, s.test
    s.walls(0)
    drag = s.by_region([1e-3 / s.parameter(f"k{k}", 1e-14, 1e-10) for k in range(4)])
    a = drag * inner(u, v) - inner(p, div(v)) - inner(div(u), q)
    return s.problem(a, inner(1e-6, q), inner_product="energy")


def elasticity() -> rb.Problem:
    """Displacement and pressure in SI units, up to Poisson's ratio 0.49999."""
    s = Square(20, TAYLOR_HOOD)
    (u, p), (v, q) = s.trial, s.test
    s.walls(0)
    E, nu = s.parameter("E", 1e9, 2e11), s.parameter("nu", 0.25, 0.49999)
    a = E / (1 + nu) * inner(sym(grad(u)), sym(grad(v))) + inner(p, div(v)) + inner(div(u), q)
    a -= (1 + nu) * (1 - 2 * nu) / (E * nu) * inner(p, q)
    return s.problem(a, inner(-1e5, v[1]), inner_product="energy")


def control() -> rb.Problem:
    """State, control and adjoint, with a price over six decades, in the default norm."""
    s = Square(36, [P1] * 3)
    (y, f, p), (z, g, q) = s.trial, s.test
    s.walls(0)
    s.walls(2)
    price, k = s.parameter("price", 1e-6, 1), s.by_region([1, s.parameter("k", 0.5, 5)])
    a = inner(y, z) + price * inner(f, g) - inner(p, g) - inner(f, q)
    a += k * (inner(grad(p), grad(z)) + inner(grad(y), grad(q)))
    return s.problem(a, inner(s.x[0], z))


SADDLE_POINTS: dict[str, Callable[[], rb.Problem]] = {
    "Stokes, 8 viscosities": partial(stokes, 8, shape=False),
    "Stokes, 4 viscosities and a shape": partial(stokes, 4, shape=True),
    "Darcy": darcy,
    "elasticity": elasticity,
    "optimal control": control,
}
