"""Element tensors of a compiled form, on chosen entities and without global assembly."""

import ctypes
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_rb._support import Array, native
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.assembly import assemble

_SCALAR = np.dtype(PETSc.ScalarType)
CHUNK_ENTRIES = 1 << 20


@functools.cache
def _driver() -> Any:
    tabulate = native.load(Path(__file__).with_name("elements.c")).tabulate
    tabulate.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 7]
    tabulate.restype = None
    return tabulate


@dataclass(frozen=True, eq=False)
class Patch:
    """Entities of one integral. Arrays have a row per entity, and a column per adjacent cell.

    Attributes:
        integral: The position of the integral in the compiled form.
        width: The number of dofs of an entity.
    """

    integral: int
    width: int
    cells: Array
    local: Array
    permutations: Array
    coefficients: Array

    def take(self, rows: Array | slice) -> "Patch":
        """Keep some entities."""
        names = ("cells", "local", "permutations", "coefficients")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def nodes(self, form: fem.Form) -> Array:
        """Return the geometry nodes of each entity."""
        nodes = form.mesh.geometry.dofmaps[0][self.cells]
        return nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])

    def tabulate(self, form: fem.Form, constants: Array, coordinates: Array) -> Array:
        """Return ``(points, entities, entries)`` tensors, in the reference orientation.

        Args:
            constants: A row per point.
            coordinates: ``(entities, nodes, 3)``, with a first axis for points if they move.
        """
        address = backend.kernel_address(form, self.integral)
        tensors = np.zeros((len(constants), len(self.cells), self.width**form.rank), _SCALAR)
        doubles, geometry = _SCALAR.itemsize // 8, 3 * coordinates.shape[-2]
        strides = [doubles * x.shape[-1] for x in (tensors, self.coefficients, constants)]
        strides += [geometry, geometry * len(self.cells) * (coordinates.ndim == 4)]
        typed: list[tuple[Any, Any]] = [
            (strides, np.int64),
            (tensors, _SCALAR),
            (self.coefficients, _SCALAR),
            (constants, _SCALAR),
            (coordinates, np.float64),
            (self.local, np.int32),
            (self.permutations, np.uint8),
        ]
        arrays = [np.ascontiguousarray(x, dtype) for x, dtype in typed]
        _driver()(address, len(constants), *self.cells.shape, *(x.ctypes.data for x in arrays))
        return tensors


def patches(form: fem.Form, V: fem.FunctionSpace) -> Iterator[Patch]:
    """Yield this rank's entities of each integral."""
    packed, topology = fem.pack_coefficients(form), V.mesh.topology
    for kind, k, position in backend.compiled_integrals(form):
        sides = 2 if kind == fem.IntegralType.interior_facet else 1
        entities = backend.entities(form, assemble.source(form), kind, k, position)
        cells, local = np.asarray(entities, np.int32).reshape(-1, sides, 2).transpose(2, 0, 1)
        permutations = np.zeros(cells.shape, np.uint8)
        if sides == 2 and backend.needs_facet_permutations(form):
            topology.create_entity_permutations()
            table = topology.get_facet_permutations()
            permutations = table[cells * V.mesh.ufl_cell().num_facets + local]
        coefficients = packed[kind, k].reshape(len(cells), -1 if len(cells) else 0)
        width = sides * V.element.space_dimension
        yield Patch(position, width, cells, local, permutations, coefficients)


def matrices(patch: Patch, form: fem.Form) -> Array:
    """Return the element matrices of a patch, at the present constants and geometry."""
    coordinates = form.mesh.geometry.x[patch.nodes(form)]
    tensors = patch.tabulate(form, fem.pack_constants(form)[None], coordinates)
    tensors = tensors.reshape(-1, patch.width, patch.width)
    return tensors if tensors.imag.any() else tensors.real


def in_chunks(form: fem.Form, V: fem.FunctionSpace) -> Iterator[tuple[Patch, Array]]:
    """Yield all element matrices, a chunk at a time."""
    for whole in patches(form, V):
        step = max(1, CHUNK_ENTRIES // whole.width**2)
        for start in range(0, len(whole.cells), step):
            patch = whole.take(slice(start, start + step))
            yield patch, matrices(patch, form)
