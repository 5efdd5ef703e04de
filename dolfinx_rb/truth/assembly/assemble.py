"""Compile and assemble one form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_rb._support import Array
from dolfinx_rb.truth.algebra.operator import Operator

_SOURCES: WeakKeyDictionary[fem.Form, ufl.Form] = WeakKeyDictionary()


@dataclass(frozen=True)
class Compiler:
    """The user's options for FFCx."""

    form_compiler_options: Mapping[str, Any] | None
    jit_options: Mapping[str, Any] | None

    def __call__(self, form: ufl.Form) -> Any:
        compiled = fem.form(
            form,
            dtype=PETSc.ScalarType,
            form_compiler_options=dict(self.form_compiler_options or {}),
            jit_options=dict(self.jit_options or {}),
        )
        _SOURCES[compiled] = form
        return compiled

    def unoptimised(self) -> "Compiler":
        """Return one for forms that take longer to optimise than to assemble."""
        options = {"cffi_extra_compile_args": ["-O0"], **(self.jit_options or {})}
        return replace(self, jit_options=options)


def source(compiled: fem.Form) -> ufl.Form:
    """Return the UFL form that a ``Compiler`` made this one from."""
    return _SOURCES[compiled]


def matrix(form: fem.Form, into: PETSc.Mat | None = None, bcs: Any = ()) -> PETSc.Mat:
    """Assemble a bilinear form."""
    if into is None:
        into = dolfinx.fem.petsc.create_matrix(form)
    into.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(into, form, bcs=list(bcs))
    into.assemble()
    return into


def operator(form: fem.Form) -> Operator:
    """Assemble a bilinear form into a matrix of its own."""
    assembled = matrix(form)
    result = Operator.from_petsc(form.mesh.comm, assembled)
    assembled.destroy()
    return result


def vector(form: fem.Form) -> Array:
    """Assemble a linear form, and return the owned entries."""
    return owned(fem.assemble_vector(form))


def owned(b: la.Vector) -> Array:
    """Send a vector's ghost entries to their owners, and return the owned entries."""
    b.scatter_reverse(la.InsertMode.add)
    return np.array(b.array[: b.index_map.size_local * b.block_size])
