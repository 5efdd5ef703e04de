"""Element tensors of a compiled form, on chosen entities and without global assembly."""

import ctypes
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_rb._support import Array, native
from dolfinx_rb._support.collective import anywhere
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.assembly.assemble import CompiledForm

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
        piece: The position of the integral's piece in the compiled form.
        integral: The position of the integral in that piece.
        width: The length of an entity's row of dofs; see ``Layout``.
        cells: The cells of the parent mesh.
        own_cells: Those of the mesh that is integrated over.
        places: For each argument, its ``Layout.places``; none if it fills the whole row.
    """

    piece: int
    integral: int
    width: int
    cells: Array
    own_cells: Array
    local: Array
    permutations: Array
    coefficients: Array
    places: tuple[Array, ...]

    def take(self, rows: Array | slice) -> "Patch":
        """Keep some entities."""
        names = ("cells", "own_cells", "local", "permutations", "coefficients")
        kept = {name: getattr(self, name)[rows] for name in names}
        return replace(self, places=tuple(each[rows] for each in self.places), **kept)

    def nodes(self, form: CompiledForm) -> Array:
        """Return the geometry nodes of each entity, in the mesh that is integrated over."""
        nodes = form.pieces[self.piece].mesh.geometry.dofmaps[0][self.own_cells]
        return nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])

    def shape(self, form: CompiledForm) -> tuple[int, ...]:
        """Return the shape of the kernel's tensors."""
        return tuple(each.shape[1] for each in self.places) or (self.width,) * form.rank

    def tabulate(self, form: CompiledForm, constants: Array, coordinates: Array) -> Array:
        """Return ``(points, entities, entries)`` tensors, in the reference orientation.

        Args:
            constants: A row per point.
            coordinates: ``(entities, nodes, 3)``, with a first axis for points if they move.
        """
        address = backend.kernel_address(form.pieces[self.piece].form, self.integral)
        tensors = np.zeros((len(constants), len(self.cells), math.prod(self.shape(form))), _SCALAR)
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


def patches(form: CompiledForm) -> Iterator[Patch]:
    """Yield this rank's entities of each integral."""
    dofs = form.dofs
    for number, (compiled, source, blocks, over) in enumerate(form.pieces):
        packed, hosts = fem.pack_coefficients(compiled), dofs.meshes.placement(over).hosts
        fills_rows = len(dofs.spaces) == 1 and not dofs.meshes.submeshes
        for kind, k, position in backend.compiled_integrals(compiled):
            sides = 2 if kind == fem.IntegralType.interior_facet else 1
            entities = backend.entities(compiled, source, kind, k, position)
            cells, local = np.asarray(entities, np.int32).reshape(-1, sides, 2).transpose(2, 0, 1)
            permutations = np.zeros(cells.shape, np.uint8)
            if kind.name.endswith("facet") and backend.needs_facet_permutations(compiled):
                over.topology.create_entity_permutations()
                table = over.topology.get_facet_permutations()
                permutations = table[cells * over.ufl_cell().num_facets + local]
            coefficients = packed[kind, k].reshape(len(cells), -1 if len(cells) else 0)
            places = () if fills_rows else tuple(dofs.places(b, over, cells, local) for b in blocks)
            arrays = (hosts[cells], cells, local, permutations, coefficients)
            yield Patch(number, position, sides * dofs.width, *arrays, places)


def require_arguments_inside(name: str, form: CompiledForm) -> None:
    """Raise if a test or trial function is integrated outside its submesh.

    DOLFINx would read outside its arrays. One side of an interior facet may be outside.
    """
    for patch in patches(form) if form.dofs.meshes.submeshes else ():
        for block, places in zip(form.pieces[patch.piece].blocks, patch.places, strict=True):
            if anywhere(form.dofs.comm, patch.cells.shape[1] == 1 and (places < 0).any()):
                which = f"of block {block} (counted from 0) " * form.dofs.spaces.blocked
                raise ValueError(
                    f"{name} integrates a test or trial function {which}outside its submesh. "
                    "Restrict the measure to the submesh's cells or facets, with tags."
                )


def matrices(patch: Patch, form: CompiledForm) -> Array:
    """Return the ``(entities, width, width)`` matrices, at the present constants and geometry."""
    piece = form.pieces[patch.piece]
    coordinates = piece.mesh.geometry.x[patch.nodes(form)]
    tensors = patch.tabulate(form, fem.pack_constants(piece.form)[None], coordinates)
    tensors = tensors.reshape(-1, *patch.shape(form))
    tensors = tensors if tensors.imag.any() else tensors.real
    if not patch.places:
        return tensors
    (rows, columns), entities = patch.places, np.arange(len(tensors))[:, None, None]
    whole = np.zeros((len(tensors), patch.width + 1, patch.width + 1), tensors.dtype)
    whole[entities, rows[:, :, None], columns[:, None]] = tensors
    return whole[:, :-1, :-1]  # The place -1 is the row and the column that are cut off.
