"""Random meshes of a box, and random data that is constant on each box of the mesh's grid."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import mesh

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3}
LEFT, RIGHT = 1, 2  # Tags of the facets at the two ends of the first axis.


def magnitude(rng, lowest, highest, *, chance=1.0):
    """With this chance, ten to a uniform power between the two exponents; otherwise 1."""
    return 10 ** rng.uniform(lowest, highest) if rng.random() < chance else 1.0


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


class Grid:
    """A box that may be tiny or huge, thin, graded and far from the origin.

    `boxes` is the least and the largest number of grid boxes along an axis. `ds` has the tags LEFT
    and RIGHT, and `dP` is the corner furthest from the origin.
    """

    def __init__(self, rng, comm, cell, boxes, *, far=0.25):
        self.rng, self.dim = rng, DIMENSIONS[cell]
        self.shape = tuple(rng.integers(*boxes, size=self.dim, endpoint=True).tolist())
        self.count = int(np.prod(self.shape))
        self.mesh = self._unit_mesh(comm, cell)
        self._label()
        self.length = magnitude(rng, -6, 3, chance=0.4)
        self.sides = np.full(self.dim, self.length)
        if self.dim > 1:
            self.sides[-1] *= magnitude(rng, -4, -1, chance=0.2)
        self.origin = self.length * 10 ** rng.uniform(1, 6) if rng.random() < far else 0.0
        self.grading = pick(rng, 1, 1, 1, 1.5, 3)
        x = self.mesh.geometry.x[:, : self.dim]
        x[:] = self.origin + self.sides * np.abs(x) ** self.grading

    def __str__(self):
        return (
            f"{self.shape} boxes, sides {self.sides}, origin {self.origin:.3g}, "
            f"grading {self.grading}"
        )

    def _unit_mesh(self, comm, cell):
        ghosts = {"ghost_mode": mesh.GhostMode.shared_facet}
        if self.dim == 1:
            return mesh.create_unit_interval(comm, *self.shape, **ghosts)
        create = mesh.create_unit_square if self.dim == 2 else mesh.create_unit_cube
        return create(comm, *self.shape, mesh.CellType[cell], **ghosts)

    def _label(self):
        """Find each cell's box, and tag the boundary, while the coordinates are still simple."""
        msh, dim = self.mesh, self.dim
        for lower in (0, dim - 1):
            msh.topology.create_connectivity(lower, dim)
            msh.topology.create_connectivity(dim, lower)
        cells = msh.topology.index_map(dim)
        cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        centres = mesh.compute_midpoints(msh, dim, cells)[:, :dim]
        self.box_of_cell = np.ravel_multi_index((centres * self.shape).astype(int).T, self.shape)
        self.left = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 0))
        self.right = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 1))
        facets = np.concatenate([self.left, self.right])
        tags = np.repeat(np.int32([LEFT, RIGHT]), [len(self.left), len(self.right)])
        order = np.argsort(facets)
        ends = mesh.meshtags(msh, dim - 1, facets[order], tags[order])
        corner = mesh.locate_entities(msh, 0, lambda x: np.isclose(x[:dim], 1).all(axis=0))
        self.ds = ufl.Measure("ds", msh, subdomain_data=ends)
        self.dP = ufl.Measure("dP", msh, subdomain_data=mesh.meshtags(msh, 0, corner, 1))(1)

    def material(self, *, decades=10):
        """Positive values: uniform, two phases, one inclusion or a spread, of random contrast."""
        rng = self.rng
        exponents = pick(
            rng,
            np.zeros(self.count),
            rng.integers(2, size=self.count),
            np.arange(self.count) == rng.integers(self.count),
            rng.random(self.count),
        )
        contrast = magnitude(rng, *pick(rng, (0, 2), (0, decades), (decades - 2, decades)))
        return contrast ** (pick(rng, 1.0, -1.0) * exponents)

    def parts(self, count):
        """The indicators of a random partition, none of them empty."""
        labels = self.rng.permutation(self.count) % count
        return [1.0 * (labels == part) for part in range(count)]

    def source(self):
        """Values of order one: uniform, of both signs, or in a single box."""
        rng = self.rng
        spot = 1.0 * (np.arange(self.count) == rng.integers(self.count))
        return pick(rng, np.ones(self.count), rng.normal(size=self.count), spot)
