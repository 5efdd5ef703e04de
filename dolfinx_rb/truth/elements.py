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

from dolfinx_rb._support import Array, Comm, native
from dolfinx_rb._support.collective import anywhere

_SCALAR = np.dtype(PETSc.ScalarType)
_CHUNK_ENTRIES = 1 << 20
_SEMIDEFINITE_TOLERANCE = 1e-14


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
        ffi, integral = form.module.ffi, form.ufcx_form.form_integrals[self.integral]
        address = int(ffi.cast("uintptr_t", getattr(integral, f"tabulate_tensor_{_SCALAR.name}")))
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
    for position, kind in enumerate(fem.IntegralType):
        for k in range(form._cpp_object.num_integrals(kind, 0)):
            entities = form._cpp_object.domains(kind, k)
            if kind == fem.IntegralType.cell:
                entities = np.column_stack([entities, np.zeros_like(entities)])
            sides = 2 if kind == fem.IntegralType.interior_facet else 1
            cells, local = entities.reshape(-1, sides, 2).transpose(2, 0, 1)
            permutations = np.zeros(cells.shape, np.uint8)
            if sides == 2 and form._cpp_object.needs_facet_permutations:
                topology.create_entity_permutations()
                table = topology.get_facet_permutations()
                permutations = table[cells * V.mesh.ufl_cell().num_facets + local]
            coefficients = packed[kind, k].reshape(len(cells), -1 if len(cells) else 0)
            integral = form.ufcx_form.form_integral_offsets[position] + k
            width = sides * V.element.space_dimension
            yield Patch(integral, width, cells, local, permutations, coefficients)


def orient(V: fem.FunctionSpace, cells: Array, columns: Array) -> Array:
    """Turn ``(entities, dofs, k)`` real data from the reference to the mesh's orientation."""
    if not V.element.needs_dof_transformations or not columns.size:
        return columns
    turned = np.array(columns, float, order="C")
    info = V.mesh.topology.get_cell_permutation_info()[cells.ravel()]
    V.element.T_apply(turned.reshape(-1), info, columns.shape[2])
    return turned


def hermitian_matrices(form: fem.Form, V: fem.FunctionSpace) -> Iterator[tuple[Patch, Array]]:
    """Yield the Hermitian parts of all element matrices, a chunk at a time."""
    constants = fem.pack_constants(form)[None]
    for whole in patches(form, V):
        step = max(1, _CHUNK_ENTRIES // whole.width**2)
        for start in range(0, len(whole.cells), step):
            patch = whole.take(slice(start, start + step))
            tensors = patch.tabulate(form, constants, V.mesh.geometry.x[patch.nodes(form)])
            matrices = tensors.reshape(-1, patch.width, patch.width)
            matrices = matrices if matrices.imag.any() else matrices.real
            yield patch, (matrices + matrices.mT.conj()) / 2


def semidefinite(comm: Comm, form: fem.Form, V: fem.FunctionSpace, sign: float = 1.0) -> bool:
    """Tell whether every element matrix is positive semi-definite, which proves it of their sum."""
    failed = False
    for patch, matrices in hermitian_matrices(form, V):
        sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        shift = _SEMIDEFINITE_TOLERANCE * patch.width * np.eye(patch.width)
        try:
            np.linalg.cholesky(sign * matrices / np.where(sizes > 0, sizes, 1) + shift)
        except np.linalg.LinAlgError:
            failed = True
            break
    return not anywhere(comm, failed)
