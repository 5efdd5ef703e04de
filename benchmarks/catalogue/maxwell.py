"""Light scattered by gold. Lengths are in micrometres."""

from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, io
from ufl import curl, inner

from catalogue.case import Case

GOLD, AIR, LAYER = 1, 2, 3
RADII = {GOLD: 0.05, AIR: 0.35, LAYER: 0.5}
PERMITTIVITY = -1.1 + 5.8j  # About that of gold in violet light.


def _begin(comm: MPI.Comm, n: int, *, half: bool) -> tuple[Case, ufl.Measure]:
    """Mesh a disc of gold within two rings, or the right half of that."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    discs = [(2, occ.addDisk(0, 0, 0, r, r)) for r in RADII.values()]
    parts = occ.fragment(discs[:1], discs[1:])[0]
    if half:
        parts = occ.intersect(parts, [(2, occ.addRectangle(0, -1, 0, 1, 2))])[0]
    occ.synchronize()
    for tag, part in zip(
        RADII, sorted(parts, key=lambda p: occ.getBoundingBox(*p)[3]), strict=True
    ):
        gmsh.model.addPhysicalGroup(2, [part[1]], tag)
    gmsh.model.mesh.setSizeCallback(
        lambda d, t, x, y, z, h: min(0.03 + np.hypot(x, y) / 4, 0.1) / n
    )
    gmsh.model.mesh.generate(2)
    data = io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
    gmsh.finalize()
    return Case(data.mesh), ufl.Measure(
        "dx", data.mesh, subdomain_data=data.cell_tags, metadata={"quadrature_degree": 6}
    )


def _wire(comm: MPI.Comm, n: int) -> tuple[Case, ufl.Measure, Any, Any, Any]:
    """Return all of a wire's problem but what happens in the outer ring."""
    case, dx = _begin(comm, n, half=False)
    V = fem.functionspace(case.msh, ("N1curl", 2))
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case.unknown = E
    k = 2 * np.pi / case.parameter("wavelength", 0.4, 0.6)
    angle, x = case.parameter("angle", 0, np.pi / 2), ufl.SpatialCoordinate(case.msh)
    phase = ufl.exp(1j * k * (ufl.cos(angle) * x[0] + ufl.sin(angle) * x[1]))
    incident = ufl.as_vector([-ufl.sin(angle), ufl.cos(angle)]) * phase
    case.a = (inner(curl(E), curl(v)) - k**2 * inner(E, v)) * dx((GOLD, AIR))
    case.a -= k**2 * (PERMITTIVITY - 1) * inner(E, v) * dx(GOLD)
    case.L = k**2 * (PERMITTIVITY - 1) * inner(incident, v) * dx(GOLD)
    case.outputs = {
        "absorbed": lambda E: k * PERMITTIVITY.imag * inner(E + incident, E + incident) * dx(GOLD)
    }
    case.options = {"inner_product": "energy"}
    return case, dx, E, v, k


def wire_with_absorbing_boundary(comm: MPI.Comm, n: int) -> Case:
    """The scattered field leaves through a first-order absorbing condition."""
    case, dx, E, v, k = _wire(comm, n)
    tangent = ufl.perp(ufl.FacetNormal(case.msh))
    case.a += (inner(curl(E), curl(v)) - k**2 * inner(E, v)) * dx(LAYER)
    along = inner(ufl.dot(E, tangent), ufl.dot(v, tangent))
    case.a -= (1j * k + 0.5 / RADII[LAYER]) * along * ufl.ds
    return case


def _stretched(x: Any, k: Any) -> Any:
    """Return the complex position in a perfectly matched layer."""
    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    return x * (1 + 3j / k * (r - RADII[AIR]) / (r * (RADII[LAYER] - RADII[AIR])))


def wire_in_matched_layer(comm: MPI.Comm, n: int) -> Case:
    """The scattered field dies in a perfectly matched layer."""
    case, dx, E, v, k = _wire(comm, n)
    J = ufl.grad(_stretched(ufl.SpatialCoordinate(case.msh), k))
    medium = ufl.det(J) * ufl.inv(J) * ufl.inv(J).T
    case.a += (inner(curl(E) / ufl.det(J), curl(v)) - k**2 * inner(medium * E, v)) * dx(LAYER)
    return case


def sphere(comm: MPI.Comm, n: int) -> Case:
    """The axisymmetric harmonic m = 1 of a wave along the axis, in (ρ, z, φ)."""
    case, dx = _begin(comm, n, half=True)
    V = fem.functionspace(
        case.msh, mixed_element([element(f, "triangle", 2) for f in ("N1curl", "Lagrange")])
    )
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case.unknown = E
    rho, z = x = ufl.SpatialCoordinate(case.msh)
    k = 2 * np.pi / case.parameter("wavelength", 0.4, 0.6)
    gold = PERMITTIVITY.real + 1j * case.parameter("loss", 3, 6)

    def rotation(w: Any) -> Any:
        turned = [-1j * w[1] / rho - w[2].dx(1), (w[2] + 1j * w[0]) / rho + w[2].dx(0)]
        return ufl.as_vector([*turned, w[0].dx(1) - w[1].dx(0)])

    moved = _stretched(x, k)
    G = ufl.grad(moved)
    J = ufl.as_matrix([[G[0, 0], G[0, 1], 0], [G[1, 0], G[1, 1], 0], [0, 0, moved[0] / rho]])
    medium, incident = (
        ufl.det(J) * ufl.inv(J) * ufl.inv(J).T,
        ufl.as_vector([1, 0, -1j]) * ufl.exp(1j * k * z) / 2,
    )
    case.a = (inner(rotation(E), rotation(v)) - k**2 * inner(E, v)) * rho * dx((GOLD, AIR))
    case.a -= k**2 * (gold - 1) * inner(E, v) * rho * dx(GOLD)
    case.a += (
        (inner(J.T * J / ufl.det(J) * rotation(E), rotation(v)) - k**2 * inner(medium * E, v))
        * rho
        * dx(LAYER)
    )
    case.L = k**2 * (gold - 1) * inner(incident, v) * rho * dx(GOLD)
    case.outputs = {"intensity": lambda E: inner(E + incident, E + incident) * rho * dx(GOLD)}
    case.options = {"inner_product": "energy"}
    return case
