"""Proven interpolation errors, against dense norms of the true differences."""

import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMPLEX, WORLD, Square
from scipy import sparse
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_rb as rb
from dolfinx_rb.offline.interpolation.proven import provers_of
from dolfinx_rb.truth.problem import discretisation_of


def bent(s):
    g = s.parameter("g", -0.1, 0.15)
    return rb.Deformation(g * ufl.as_vector([s.x[0] * s.x[1], ufl.sin(3 * s.x[0]) * s.x[1]]))


def interior_penalty():
    s = Square(3, ("DG", 1))
    s.bcs, n, u, v = [], ufl.FacetNormal(s.msh), s.u, s.v
    penalty = 20 * ufl.FacetArea(s.msh)("+") / avg(ufl.CellVolume(s.msh))
    flux = inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))
    a = s.stiffness * dx + (penalty * inner(jump(u), jump(v)) - flux) * dS + s.mass * ds
    return s.problem(a, inner(s.x[1] * n[1], v) * ds, deformation=bent(s))


def darcy_in_si_units():
    flux, pressure = basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)
    s = Square(3, basix.ufl.mixed_element([flux, pressure]))
    (u, p), (v, q), s.bcs = ufl.split(s.u), ufl.split(s.v), []
    a = (1e9 * inner(u, v) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * dx
    X = (1e9 * (inner(u, v) + inner(ufl.div(u), ufl.div(v))) + 1e-9 * inner(p, q)) * dx
    return s.problem(a, inner(s.x[0], q) * dx, deformation=bent(s), inner_product=X)


def high_contrast():
    s = Square(4, ("Lagrange", 2), cell_type=mesh.CellType.quadrilateral)
    k = fem.Function(fem.functionspace(s.msh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1e8, 1) * (1 + 0.1j if COMPLEX else 1))
    c, w = s.parameter("c", 0, 1), s.parameter("w", 0.2, 0.5)
    bump = 2 + ufl.tanh((s.x[1] - c) / w)
    point = inner(ufl.exp(c * s.x[0]), s.v) * ufl.dP
    return s.problem(k / bump * s.stiffness * dx(degree=4), point, inner_product="energy")


def steel_block():
    msh = mesh.create_box(WORLD, [[0, 0, 0], [0.03, 0.01, 0.01]], [4, 2, 2])
    V, x = fem.functionspace(msh, ("Lagrange", 1, (3,))), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    twist = fem.Constant(msh, fem.Function(V).x.array[0])
    left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    a = 8e10 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 1e11 * inner(ufl.div(u), ufl.div(v))
    return rb.Problem(
        a * dx,
        inner(1e6 * x[2] * ufl.FacetNormal(msh), v) * ds,
        parameters=[rb.Parameter("twist", twist, -5, 10)],
        bcs=[fem.dirichletbc(fem.Function(V), left)],
        deformation=rb.Deformation(twist * x[0] * ufl.as_vector([0, -x[2], x[1] + x[0] * x[2]])),
        inner_product="energy",
    )


def whole(truth, value):
    """A full matrix or vector of all ranks, as a dense array."""
    if isinstance(value, np.ndarray):
        return np.concatenate(truth.comm.allgather(value))
    return sparse.vstack(truth.comm.allgather(value.local_rows())).toarray()


@pytest.mark.parametrize("make", [interior_penalty, darcy_in_si_units, high_contrast, steel_block])
def test_the_proven_error_holds_and_meets_its_budget(make):
    truth = discretisation_of(make())
    space, forms = truth.space, truth.forms
    free = whole(truth, truth.dofs.extend(np.ones(len(truth.dofs.free)))) > 0
    root = np.linalg.inv(np.linalg.cholesky(whole(truth, truth.X.full)[np.ix_(free, free)]))
    mus = np.array([*itertools.product(*zip(space.lower, space.upper, strict=True))])
    mus, own = np.vstack([mus, space.sample(4)[:]]), truth.dofs.random_vector(1)
    provers, g = provers_of(truth, truth.proofs), whole(truth, own)
    assert {source for source, _ in provers} == {0, 1}
    for (source, position), prover in provers.items():
        for budget in prover.size * np.array([1e-2, 1e-7]):
            coefficients, values, error = prover.run(budget, None, lambda state: None)
            values, norms = np.array([whole(truth, each) for each in values]), []
            for mu, theta in zip(mus, coefficients(mus), strict=True):
                with forms.at(mu):
                    true = forms.assemble(truth.split.terms[source][position].form)
                E = whole(truth, true) - np.tensordot(theta, values, 1)
                scaled = root @ E[free] if source else root @ E[np.ix_(free, free)] @ root.conj().T
                norms.append(np.linalg.norm(scaled, 2))
                on_g = np.linalg.norm(E @ g if source else root @ (E @ g)[free])
                assert on_g <= error.on_lifting(own)
            assert max(norms) <= error.norm <= 2 * budget
            assert error.norm <= max(300 * max(norms), 1e-3 * budget)
