"""Block forms and submeshes: the truth side, against plain DOLFINx."""

import numpy as np
import pytest
import ufl
from block_problems import HDG, JIT, Darcy, Halves, Multiplier, Stokes, difference
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS
from scipy import sparse
from ufl import grad, inner

from dolfinx_rb.truth.algebra.operator import combine
from dolfinx_rb.truth.assembly.chunks import chunks_of
from dolfinx_rb.truth.problem import discretisation_of


def assert_solves_as_dolfinx(s, problem, rtol=1e-10):
    mu = problem.parameter_space.sample(1)[0]
    truth, ours = s.plain_solve(mu), problem.solve(mu)
    assert s.h1_norm(difference(truth, ours)) < rtol * s.h1_norm(truth)
    return mu, truth


def assert_element_matrices_add_up(problem):
    """The proofs work with the matrices of all blocks on each cell of the parent mesh."""
    forms = discretisation_of(problem).forms
    dofs, shape = forms.dofs, (len(forms.dofs.global_index),) * 2
    local = sparse.csr_array(shape)
    for chunk in chunks_of([forms.a]):
        cells, numbers = chunk.cells, dofs.of_cells(chunk.cells).reshape(len(chunk.cells), -1)
        matrices = dofs.orient(cells, dofs.orient(cells, chunk.matrices(0)[1]).mT).mT
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        local = local + sparse.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape)
    A = forms.assemble(forms.a)
    assert A.dwarfs(combine([1, -1], [A, dofs.assembled(local)]))


@pytest.mark.parametrize("case", [Multiplier, HDG, Halves, Darcy])
def test_solutions_norms_and_outputs(case):
    s = case()
    problem = s.problem()
    assert problem.function_space == list(s.spaces)
    mu, truth = assert_solves_as_dolfinx(s, problem)
    assert np.isclose(problem.norm(truth), s.h1_norm(truth), rtol=1e-10)
    assert np.isclose(problem.norm([None, truth[1]]), s.h1_norm(truth[1:]), rtol=1e-10)
    for name, value in problem.outputs(mu).items():
        assert np.isclose(value, s.integral(s.outputs[name], truth), rtol=1e-9)
    assert_element_matrices_add_up(problem)


def test_one_block_over_several_meshes():
    s = Halves()
    problem = s.problem(s.a_on_submeshes)
    assert_solves_as_dolfinx(s, problem)
    assert_element_matrices_add_up(problem)


def test_lists_with_zero_blocks():
    s = Multiplier()
    a, L = [list(row) for row in ufl.extract_blocks(s.a)], ufl.extract_blocks(s.L)
    assert a[1][1] is None
    assert_solves_as_dolfinx(s, s.problem(a, L))
    a[1][1], s.L = ufl.ZeroBaseForm((s.test[1], s.trial[1])), L[1]
    for zero in (None, ufl.ZeroBaseForm(s.test[:1])):
        assert_solves_as_dolfinx(s, s.problem(a, [zero, L[1]]))


def test_two_blocks_in_one_space():
    s = Multiplier()
    V, dx, (k, g) = s.spaces[0], s.dx, (p.constant for p in s.parameters)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass, both = inner(u, v) * dx, (inner(grad(u), grad(v)) + inner(u, v)) * dx
    a, L = [[both, k * mass], [None, both]], [inner(g, v) * dx, inner(1, v) * dx]
    problem = s.problem(a, L, outputs={"first": [u * dx, None]}, inner_product=[mass, 4 * mass])
    # The solution is constant: the second block is 1, and the first is g - k.
    assert np.isclose(problem.outputs([2, 0.5])["first"], -1.5)
    assert np.isclose(problem.norm(problem.solve([2, 0.5])), 2.5)
    with pytest.raises(ValueError, match=r"blocks \[0, 1\] share"):
        s.problem(a, L, outputs={"which": u * dx})


def test_one_space_with_a_coefficient_on_a_submesh():
    s = Multiplier()
    V, (k, g) = s.spaces[0], (p.constant for p in s.parameters)
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(s.spaces[1])
    h.interpolate(lambda x: 1 + x[1])
    a, L = k * inner(grad(u), grad(v)) * s.dx + h * inner(u, v) * s.ds, inner(g, v) * s.dx
    problem = s.problem(a, L, outputs={})
    k.value, g.value = 2, 1
    options = {"petsc_options": MUMPS, "petsc_options_prefix": "plain_", "jit_options": JIT}
    truth = LinearProblem(a, L, entity_maps=s.maps, **options).solve()
    assert np.allclose(problem.solve([2, 1]).x.array, truth.x.array, rtol=1e-10)
    assert_element_matrices_add_up(problem)


@pytest.mark.parametrize("names", [("0", "1"), ("u_0", "p_1")])
def test_field_split_with_a_preconditioner_form(names):
    s = Stokes()
    (_, p), (_, q) = s.trial, s.test
    P = [[ufl.extract_blocks(s.a)[0][0], None], [None, inner(p, q) * s.dx]]
    options = {"ksp_type": "minres", "ksp_rtol": 1e-11, "ksp_max_it": 80, "pc_type": "fieldsplit"}
    options["pc_fieldsplit_type"] = "additive"
    for name in names:
        options |= {f"fieldsplit_{name}_{key}": value for key, value in MUMPS.items()}
    assert_solves_as_dolfinx(s, s.problem(P=P, kind="nest", petsc_options=options), 1e-7)
    # The options reach their split: without P, the pressure's block has no factors.
    with pytest.raises(RuntimeError, match="solve failed"):
        s.problem(petsc_options=options).solve([1.0])


def test_schur_complement_with_conditions_on_a_zero_block():
    s = Stokes()
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-12, "ksp_max_it": 3, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    options |= {f"fieldsplit_0_{key}": value for key, value in MUMPS.items()}
    options |= {"fieldsplit_1_ksp_rtol": 1e-10, "fieldsplit_1_pc_type": "jacobi"}
    assert_solves_as_dolfinx(s, s.problem(petsc_options=options), 1e-7)
    level = s.parameter("level", 0, 9)
    s.fix(s.spaces[1], lambda x: np.isclose(x[0] * x[1], 1), level)
    pressure = s.problem().solve([1, 7])[1]
    dofs = s.bcs[-1].dof_indices()[0]
    assert s.msh.comm.allreduce(len(dofs))
    assert np.allclose(pressure.x.array[dofs], 7)


def elsewhere(s):
    other = mesh.create_unit_square(s.msh.comm, 2, 2)
    return ufl.TrialFunction(fem.functionspace(other, ("Lagrange", 1))) * ufl.dx


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s, a: s.problem(entity_maps=None), "entity_maps does not relate"),
        (lambda s, a: s.problem(entity_maps={s.wall: [0]}), "entity_maps must be a list"),
        (lambda s, a: s.problem(a[:1]), "square list of lists"),
        (lambda s, a: s.problem([[a[0][0], None], [None, None]]), "no term in block 1"),
        (lambda s, a: s.problem([[a[0][0], a[1][0]], a[1]]), "outside the function space"),
        (lambda s, a: s.problem([[a[0][0], 0.0], a[1]]), r"a\[0\]\[1\] must be a UFL form"),
        (lambda s, a: s.problem(L=[None, None, s.L]), "more blocks"),
        (lambda s, a: s.problem(s.a + inner(s.trial[0] * s.trial[1], s.test[0]) * s.ds), "nonlin"),
        (lambda s, a: s.problem(s.a + s.L), "constant part"),
        (lambda s, a: s.problem(outputs={"s": elsewhere(s)}), "no block of a has"),
        (lambda s, a: s.problem(outputs={"s": s.trial[1] * ufl.ds(s.msh)}), "outside its submesh"),
        (lambda s, a: s.problem(outputs={"s": s.trial[0] * ufl.dx(s.wall)}), "with its ds or dS"),
        (lambda s, a: s.problem(inner_product=a[0][0]), "not positive definite"),
        (lambda s, a: s.problem(kind="blocks"), "kind must be"),
        (lambda s, a: s.problem().norm(fem.Function(s.spaces[0])), "list of 2"),
        (lambda s, a: s.problem().norm([fem.Function(s.spaces[0])] * 2), "of block 1 is not in"),
    ],
)
def test_bad_blocks(build, message):
    s = Multiplier()
    with pytest.raises((ValueError, TypeError), match=message):
        build(s, ufl.extract_blocks(s.a))
