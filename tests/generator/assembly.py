"""Dense matrices and vectors from plain DOLFINx, whole on every rank."""

from mpi4py import MPI  # noqa: F401

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from generator.case import COMPLEX, JIT
from generator.dense import Norm, Truth


def _real_if_possible(values):
    return values if values.imag.any() else values.real


class Assembly:
    """The discrete problem of a case, assembled afresh at each point."""

    def __init__(self, case):
        self.case, self.comm = case, case.mesh.comm
        self.owned = case.V.dofmap.index_map.size_local * case.V.dofmap.index_map_bs
        self.a, self.L = self._compile(case.a), self._compile(case.L)
        self.outputs = {}
        for name, form in case.outputs.items():
            basis = ufl.conj(case.v) if COMPLEX and name not in case.conjugating else case.v
            self.outputs[name] = self._compile(ufl.replace(form, {case.u: basis}))
        free = np.ones(len(fem.Function(case.V).x.array), bool)
        for bc in case.bcs:
            free[bc.dof_indices()[0]] = False
        self.free = self.gather(free)
        self.norm = Norm(self._matrix(self._compile(case.norm_form)), self.free)

    def gather(self, local):
        return _real_if_possible(np.concatenate(self.comm.allgather(local[: self.owned])))

    def truth(self, mu):
        with self.case.at(mu):
            boundary = fem.Function(self.case.V).x.array.copy()
            for bc in self.case.bcs:
                bc.set(boundary)
            A, b = self._matrix(self.a), self._vector(self.L)
            functionals = {name: self._vector(form) for name, form in self.outputs.items()}
        return Truth(A, b, self.gather(boundary), self.norm, functionals, self.case.conjugating)

    def _compile(self, form):
        return fem.form(form, jit_options=JIT)

    def _matrix(self, form):
        matrix = dolfinx.fem.petsc.assemble_matrix(form)
        matrix.assemble()
        shape = (self.owned, matrix.getSize()[1])
        rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape).toarray()
        matrix.destroy()
        return _real_if_possible(np.vstack(self.comm.allgather(rows)))

    def _vector(self, form):
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return self.gather(vector.array)
