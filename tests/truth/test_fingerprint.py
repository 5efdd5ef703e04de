"""Files of another problem are refused, however small the change; those of the same are not."""

from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import WORLD
from ufl import dx, grad, inner

import dolfinx_rb as rb

PLACES = [
    "Constant",
    "literal",
    "table",
    "graded",
    "load",
    "output",
    "boundary",
    "pin",
    "inner product",
]


def two_materials(place, contrast, weak, comm=WORLD, dim=2):
    """Return a problem in which one ingredient is ``contrast`` on the left, and ``weak`` beside."""
    msh = mesh.create_unit_square(comm, 4, 4) if dim == 2 else mesh.create_unit_cube(comm, 4, 2, 2)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def constant(value):
        return fem.Constant(msh, default_scalar_type(value))

    def halves(*wanted):
        values = (contrast, weak) if place in wanted else (1, 1)
        return ufl.conditional(x[0] < 0.5, *map(constant, values))

    material, g = halves("Constant"), fem.Function(V)
    if place == "literal":
        material = ufl.conditional(x[0] < 0.5, contrast, weak)
    if place in ("table", "graded"):
        material = fem.Function(fem.functionspace(msh, ("DG", 0)))
        slope = place == "graded"
        material.interpolate(
            lambda x: np.where(x[0] < 0.5, contrast, weak) * (1 + slope * x.sum(0))
        )
    if place == "boundary":
        g.interpolate(lambda x: np.where(x[0] < 0.5, contrast, weak))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0)))]
    for corner, value in enumerate((contrast, weak) if place == "pin" else ()):
        dof = fem.locate_dofs_geometrical(
            V, lambda x, at=corner: np.hypot(x[0] - at, x[1] - 1) < 0.1
        )
        bcs.append(fem.dirichletbc(constant(value), dof, V))
    k, stiffness = constant(1), inner(grad(u), grad(v))
    return rb.Problem(
        material * (stiffness + k * inner(u, v)) * dx,
        inner(halves("load"), v) * dx,
        parameters=[rb.Parameter("k", k, 1, 10)],
        bcs=bcs,
        outputs={"s": halves("output") * u * dx},
        inner_product=halves("inner product") * stiffness * dx,
        stability=rb.stability.ResidualOnly(),
    )


def two_fields(place, contrast, weak, comm=WORLD):
    """Return a mixed problem whose first field has entries of the size ``contrast``."""
    msh = mesh.create_unit_square(comm, 3, 3)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([scalar, scalar]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    k, strong = (fem.Constant(msh, default_scalar_type(value)) for value in (1, contrast))
    data = {name: fem.Function(fem.functionspace(msh, scalar)) for name in ("a", "L", "coupling")}
    for name, function in data.items():
        function.x.array[:] = weak if place == f"field {name}" else 1
    first = strong * (inner(grad(u), grad(v)) + k * inner(u, v))
    return rb.Problem(
        (first + data["a"] * inner(p, q) + data["coupling"] * inner(u, q)) * dx,
        (inner(strong, v) + inner(data["L"], q)) * dx,
        parameters=[rb.Parameter("k", k, 1, 10)],
        stability=rb.stability.ResidualOnly(),
    )


def train(problem, path):
    return rb.train(problem, [[1.0], [10.0]], tol=1e-30, max_size=1, checkpoint=path).model


CASES = [
    *[(place, 1e29, 2) for place in [*PLACES, "field a", "field L", "field coupling"]],
    *[(place, 1e10, 3) for place in ("Constant", "boundary")],
]


@pytest.mark.parametrize(("place", "contrast", "dim"), CASES)
def test_a_small_change_beside_large_entries_is_refused(folder, place, contrast, dim):
    build = two_fields if place.startswith("field") else partial(two_materials, dim=dim)
    model = train(build(place, contrast, 1.0), folder / "run")
    model.save(folder / "model.rb")
    other, content = build(place, contrast, 1.001), (folder / "run").read_bytes()
    with pytest.raises(rb.ModelFileError, match="another problem"):
        train(other, folder / "run")
    assert (folder / "run").read_bytes() == content
    WORLD.Barrier()
    if place not in ("output", "inner product"):  # These leave the solution as it is.
        with pytest.raises(rb.ModelFileError, match="another problem"):
            rb.load(folder / "model.rb", problem=other)

    same = build(place, contrast, 1.0, MPI.COMM_SELF)
    assert rb.load(folder / "model.rb", problem=same).size == 1
    resumed = rb.train(same, [[1.0]], tol=1e-30, max_size=1, checkpoint=folder / "run", comm=WORLD)
    assert resumed.history == []
