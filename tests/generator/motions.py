"""Ways to move a case's mesh: as a Deformation, and with NumPy and plain DOLFINx for the truth."""

import math
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_rb as rb
from generator.assembly import dense_matrix
from generator.case import JIT
from generator.dense import Solver, rounded
from generator.grid import magnitude

# Each motion is written once, for arrays and for UFL, with these functions.
NUMPY = SimpleNamespace(sin=np.sin, exp=np.exp, min=np.minimum, value=lambda c: c.value.real)
UFL = SimpleNamespace(
    sin=ufl.sin, exp=ufl.exp, min=lambda x, y: ufl.min_value(ufl.real(x), y), value=lambda c: c
)


def _amplitude(case, name, largest):
    below, above = (largest * magnitude(case.rng, -1.5, 0) for _ in range(2))
    return case.parameter(name, -below, above, delicate=[0])


def _unit(grid, x):
    return [(x[k] - grid.origin) / grid.sides[k] for k in range(grid.dim)]


def _vector(grid, first, last):
    """The components along the first and the last axis, as shares of the box's sides."""
    components = [grid.sides[0] * first] + [0] * (grid.dim - 1)
    components[-1] = components[-1] + grid.sides[-1] * last
    return components


def layers(case):
    """One layer is stretched and sheared, and carries the other along: affine on each."""
    grid, stretch = case.grid, case.factor("stretch", decades=0.7)
    shear = _amplitude(case, "shear", 1.0 if grid.dim > 1 else 0.1)
    end = (case.rng.integers(1, grid.shape[0]) / grid.shape[0]) ** grid.grading

    def displacement(x, f):
        depth = f.min(_unit(grid, x)[0], end)
        return _vector(grid, (f.value(stretch) - 1) * depth, f.value(shear) * depth)

    return displacement


def bend(case):
    """Two smooth modes."""
    grid, slide, swell = case.grid, _amplitude(case, "slide", 0.4), _amplitude(case, "swell", 0.15)

    def displacement(x, f):
        t = _unit(grid, x)
        first = f.sin(f.value(slide)) * t[0] * (1 - t[0])
        return _vector(grid, first, f.value(swell) * f.sin(np.pi * t[0]) * t[-1])

    return displacement


def bulge(case):
    """A bulge along the first axis, which vanishes on the sides."""
    grid, height = case.grid, _amplitude(case, "height", 0.1)

    def displacement(x, f):
        t = _unit(grid, x)
        bump = math.prod(f.sin(np.pi * each) for each in t[1:])
        return _vector(grid, f.value(height) * t[0] * bump, 0)

    return displacement


def travelling(case):
    """A bulge whose place is a parameter, so that it has no modes."""
    grid, place = case.grid, _amplitude(case, "place", 0.3)

    def displacement(x, f):
        t = _unit(grid, x)
        return _vector(grid, 0.1 * t[0] * f.exp(-4 * (t[-1] - 0.5 - f.value(place)) ** 2), 0)

    return displacement


def _extension(case, on):
    """Return the map from values at the nodes to their extension from the facets `on`.

    It solves ∇·(∇u / |K|) = 0 densely, with u = 0 on the rest of the boundary.
    """
    msh, dim, grid = case.mesh, case.grid.dim, case.grid
    V = fem.functionspace(msh, ("Lagrange", 1))
    widths = [np.diff((np.arange(n + 1) / n) ** grid.grading) for n in grid.shape]
    volumes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)  # A box's cells are alike.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = case.field(1 / volumes.ravel()) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    K = dense_matrix(fem.form(form, jit_options=JIT))

    index_map, dof_of_node = V.dofmap.index_map, np.zeros(len(msh.geometry.x), np.int32)
    dof_of_node[msh.geometry.dofmaps[0]] = V.dofmap.list
    number = index_map.local_to_global(dof_of_node)

    def whole(values):
        numbers, values = (np.concatenate(msh.comm.allgather(x)) for x in (number, values))
        return values[np.unique(numbers, return_index=True)[1]]

    t = np.transpose(_unit(grid, msh.geometry.x.T))
    free = whole((np.abs(t - 0.5) < 0.5 - 1e-7).all(axis=1))
    moving = whole(np.isin(dof_of_node, fem.locate_dofs_topological(V, dim - 1, on)))
    solver = Solver(K[np.ix_(free, free)])

    def extend(values):
        values = whole(values) * moving
        values[free] = rounded(solver(-K[free] @ values)[0])
        return values[number]

    return extend


def move(case, motion, *, wall):
    """Let the case's mesh move: all of it by the formula, or only its right side."""
    displacement, on = motion(case), case.grid.right if wall else None
    vector = displacement(ufl.SpatialCoordinate(case.mesh), UFL)
    case.options["deformation"] = rb.Deformation(ufl.as_vector(vector), on=on)
    x = case.mesh.geometry.x.T.copy()
    extend = _extension(case, on) if wall else lambda values: values

    def moves():
        return np.column_stack([extend(each + 0 * x[0]) for each in displacement(x, NUMPY)])

    case.moves = moves
