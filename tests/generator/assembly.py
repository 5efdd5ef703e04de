"""Dense matrices and vectors from plain DOLFINx, whole on every rank."""

from mpi4py import MPI  # noqa: F401

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from generator.case import COMPLEX, JIT
from generator.dense import ULP, Norm, Truth


def _real_if_possible(values):
    return values if values.imag.any() else values.real


def dense_matrix(form):
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape).toarray()
    matrix.destroy()
    return _real_if_possible(np.vstack(form.mesh.comm.allgather(rows)))


class Assembly:
    """The discrete problem of a case, assembled afresh at each point."""

    def __init__(self, case):
        self.case, self.comm = case, case.mesh.comm
        self.owned = case.V.dofmap.index_map.size_local * case.V.dofmap.index_map_bs
        self.a, self.L = self.compile(case.a), self.compile(case.L)
        self.outputs = {}
        for name, form in case.outputs.items():
            if name in case.references:
                continue
            basis = ufl.conj(case.v) if COMPLEX and name not in case.conjugating else case.v
            self.outputs[name] = self.compile(ufl.replace(form, {case.u: basis}))
        free = np.ones(len(fem.Function(case.V).x.array), bool)
        for bc in case.bcs:
            free[bc.dof_indices()[0]] = False
        self.free = self.gather(free)
        self.norm = Norm(dense_matrix(self.compile(case.norm_form)), self.free)

    def gather(self, local):
        return _real_if_possible(np.concatenate(self.comm.allgather(local[: self.owned])))

    def of_function(self, function):
        return self.gather(function.x.array)

    def truth(self, mu):
        with self.case.at(mu):
            truth, moved = self._truth(), self.case.mesh.geometry.x.copy()
            for seed in range(2 if self.case.moves else 0):
                self.shake_nodes(moved, seed)
                truth.allow_for(self._truth())
        return truth

    def shake_nodes(self, moved, seed):
        """Rounding fixes a moved node only to its last places, so those are varied too."""
        geometry = self.case.mesh.geometry
        signs = np.random.default_rng(seed).choice([-1, 1], (geometry.index_map().size_global, 3))
        geometry.x[:] = moved * (1 + 4 * ULP * signs[geometry.input_global_indices])

    def boundary_values(self):
        for update in self.case.updates:
            update()
        boundary = fem.Function(self.case.V).x.array.copy()
        for bc in self.case.bcs:
            bc.set(boundary)
        return self.gather(boundary)

    def _truth(self):
        A, b, g = self.matrix(self.a), self.vector(self.L), self.boundary_values()
        functionals = {name: self.vector(form) for name, form in self.outputs.items()}
        truth = Truth(A, b, g, self.norm, functionals, self.case.conjugating)
        truth.outputs |= {name: each(self, truth) for name, each in self.case.references.items()}
        return truth

    def compile(self, form):
        return fem.form(form, jit_options=JIT)

    def matrix(self, form):
        return dense_matrix(form)

    def vector(self, form):
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return self.gather(vector.array)
