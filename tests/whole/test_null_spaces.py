"""Problems with a null space, against dense solves and eigenvalues on its complement."""

import block_problems
import numpy as np
import pytest
import ufl
from dolfinx import fem
from floating import Body, Cavity, Neumann
from helpers import WORLD, check_gradients
from ufl import ds, dx, grad, inner

import dolfinx_rb as rb

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}


def mass(s):
    return inner(s.u, s.v) * dx


def stiffness(s):
    return inner(grad(s.u), grad(s.v)) * dx


def train(problem, **options):
    points = problem.parameter_space.sample(60)
    return rb.train(problem, points, **{"tol": 1e-4, "relative": True} | options).model


def check_stability(s, problem, model, share, orthogonal=None):
    """The constant is that of the whole complement, and the bound keeps a share of it."""
    whole = s.whole()
    for mu in problem.parameter_space.sample(2, seed=3):
        beta = whole.dense_constants(mu, orthogonal and orthogonal(whole))[0]
        assert problem.stability_constant(mu) == pytest.approx(beta, rel=1e-5)
        assert share * beta <= model.stability_bound(mu) <= beta


class Anisotropic(Neumann):
    """A coefficient changes sign, so min-theta does not apply."""

    def write_forms(self):
        super().write_forms()
        self.a += (self.q - 0.5) * self.right * inner(self.u.dx(0), self.v.dx(0)) * dx


class Graded(Neumann):
    """The conductivity does not separate."""

    def write_forms(self):
        super().write_forms()
        conductivity = ufl.exp(self.k * self.x[0] / 5)
        self.a = conductivity * inner(grad(self.u), grad(self.v)) * dx(degree=3)


@pytest.mark.parametrize(
    ("kind", "method", "name"),
    [
        (Neumann, None, "MinTheta"),
        (Anisotropic, None, "coercivity"),
        (Anisotropic, rb.stability.SCM(), "SCM"),
        (Neumann, rb.stability.NaturalNormSCM(), "NaturalNormSCM"),
    ],
)
def test_each_proof_holds_on_the_complement(kind, method, name):
    s = kind()
    problem = s.problem(stability=method)
    model = train(problem, dual=True)
    assert model.rigorous
    assert name in model.info["stability"]
    s.check(problem, model)
    check_stability(s, problem, model, 0.09)
    alpha = s.whole().dense_constants([2, 1])[1]
    assert problem.stability_constant([2, 1], kind="coercivity") == pytest.approx(alpha)
    assert abs(s.at(s.u * dx, problem.reconstruct(model, [2, 1]))) < 1e-13
    check_gradients(model)


@pytest.mark.serial
@pytest.mark.parametrize("method", [rb.stability.Calibrated(0.9), rb.stability.Interpolated()])
def test_estimates(method):
    s = Neumann()
    problem = s.problem(stability=method)
    assert s.check(problem, train(problem)) < 20


@pytest.mark.parametrize("rigorous", [False, True])
@pytest.mark.slow
def test_an_operator_that_does_not_separate(rigorous):
    s = Graded()
    problem = s.problem()
    model = train(problem, rigorous=rigorous)
    assert model.rigorous == rigorous
    s.check(problem, model)
    check_stability(s, problem, model, 0.1)


@pytest.mark.parametrize("norm", ["seminorm", "energy", "tiny domain"])
def test_where_the_norm_ignores_constants_the_mean_is_zero(norm):
    s = Neumann(length=1e-7) if norm == "tiny domain" else Neumann(contrast=1e6)
    given = {"seminorm": stiffness(s), "energy": "energy", "tiny domain": None}[norm]
    problem = s.problem(inner_product=given)
    for each in (s, s.whole()):
        weight = 5.05 * each.left + each.right if norm == "energy" else 1
        each.X = weight * inner(grad(each.u), grad(each.v)) * dx
    model = train(problem)
    assert model.rigorous
    s.check(problem, model, mass, rtol=1e-6)
    check_stability(s, problem, model, 0.09, mass)


@pytest.mark.parametrize("dim", [2, 3])
def test_floating_body_in_si_units(dim):
    s = Body(dim=dim, cells=8 // dim, length=0.05, contrast=1e-3)
    problem = s.problem()
    model = train(problem, dual=True)
    assert model.rigorous
    s.check(problem, model, rtol=1e-6)
    check_stability(s, problem, model, 0.2)


def test_enclosed_flow_with_inflow_and_outflow():
    s = Cavity(cells=3)
    problem = s.problem(inner_product=s.X)
    model = train(problem, dual=True)
    assert model.rigorous
    s.check(problem, model)
    check_stability(s, problem, model, 0.01)


@pytest.mark.parametrize("options", [None, MULTIGRID], ids=["direct", "iterative"])
@pytest.mark.parametrize("seminorm", [False, True])
def test_fine_meshes_stay_rigorous(large, options, seminorm):
    s = Neumann(cells=12)
    for each in (s, s.whole()) if seminorm else ():
        each.X = stiffness(each)
    problem = s.problem(petsc_options=options, inner_product=s.X)
    model = train(problem, dual=True)
    assert model.rigorous
    s.check(problem, model, mass)
    check_stability(s, problem, model, 0.005, mass)


def test_single_precision_factors_of_a_floating_body(large):
    s = Body(dim=3, cells=2, length=0.05, contrast=1e-3)
    problem = s.problem()
    model = rb.reduce(problem, [[2e11, 1e11]])
    error, truth = problem.reconstruct(model, [2e11, 1e11]), problem.solve([2e11, 1e11])
    error.x.array[:] -= truth.x.array
    assert problem.norm(error) < 1e-9 * problem.norm(truth)


def test_terms_may_vanish_only_as_a_sum():
    """The middle of the cavity shifts. Each region's share of the divergence sees the pressure."""
    s = Cavity(cells=4)
    s.prescribe(lambda x: 0.0)
    shift = s.parameter("shift", 0, 0.5)
    hat = 1 - abs(2 * s.x[0] - 1)
    deformation = rb.Deformation(ufl.as_vector([shift * hat / 4, 0]))
    problem = s.problem(inner_product=s.X, deformation=deformation, stability=1e-3)
    model = rb.pod(problem, problem.parameter_space.sample(12))
    mu = problem.parameter_space.sample(1, seed=5)[0]
    error, truth = problem.reconstruct(model, mu), problem.solve(mu)
    with problem.at(mu):
        assert s.at(s.a, truth) == pytest.approx(s.at(s.L, truth), rel=1e-9)
    error.x.array[:] -= truth.x.array
    assert model.rigorous
    assert problem.norm(error) <= model.solve(mu).error_bound
    assert problem.norm(error) < 1e-2 * problem.norm(truth)


@pytest.mark.complex_only
def test_a_complex_operator_and_a_complex_function():
    s = Neumann()
    for each in dict.fromkeys([s, s.whole()]):
        each.a += 1j * each.q * stiffness(each)
    problem = s.problem(nullspace=[s.function(lambda x: (1 + 2j) * x[0] ** 0)])
    model = train(problem, dual=True)
    assert model.rigorous
    s.check(problem, model)


def test_the_solution_follows_a_change_of_the_inner_product():
    s = Neumann()
    weight = s.constant(0.0)
    problem = s.problem(inner_product=s.X + weight * inner(s.u, s.v) * s.left * ds)
    problem.solve([1, 1])
    weight.value = 3
    u = problem.solve([1, 1])
    assert abs(s.at(s.u * dx + weight * s.u * s.left * ds, u)) < 1e-13 < abs(s.at(s.u * dx, u))


def test_files_know_the_null_space_but_not_its_basis(folder):
    s = Body(cells=3)
    problem, (x, y, turn) = s.problem(), s.nullspace
    train(problem, checkpoint=folder / "run").save(folder / "model.rb", basis=True)
    WORLD.Barrier()
    turn.x.array[:] += 7 * x.x.array
    same = s.problem(nullspace=[turn, y, x])
    s.check(same, rb.load(folder / "model.rb", problem=same))
    train(same, checkpoint=folder / "run")
    with pytest.raises(rb.ModelFileError, match="it has a null space"):
        train(s.problem(nullspace=None), checkpoint=folder / "run")
    with pytest.raises(rb.ModelFileError, match="different inner product"):
        rb.load(folder / "model.rb", problem=s.problem(inner_product=s.X + mass(s)))


def iterations(solver):
    return solver._ksp.getIterationNumber()


def test_rigid_motions_speed_up_multigrid(large):
    s = Body(dim=3, cells=8)
    s.clamp()
    counts = []
    for modes in (None, s.nullspace):
        options = {"nullspace": None, "near_nullspace": modes, "petsc_options": MULTIGRID}
        problem = s.problem(inner_product="energy", **options)
        problem.solve([2e11, 1e11])
        X = problem._truth.X
        X.riesz(np.ones((1, len(X.dofs.free))))
        counts.append([iterations(problem._truth._solver), iterations(X.solver)])
    assert (np.array(counts[1]) < 0.8 * np.array(counts[0])).all(), counts


def test_enclosed_flow_in_blocks_with_a_field_split():
    s = block_problems.Stokes(cells=3)
    (V, Q), (u, p), (v, q) = s.spaces, s.trial, s.test
    s.bcs, one, shear = [], fem.Function(Q), fem.Function(V)
    one.x.array[:] = 1
    shear.interpolate(lambda x: [x[1], 0 * x[0]])
    s.fix(V, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0), shear)
    s.outputs = {"pressure": s.x[0] * p * s.dx}
    X = (inner(grad(u), grad(v)) + inner(p, q)) * s.dx
    split = {"ksp_type": "minres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit"}
    split |= {"pc_fieldsplit_type": "additive", "fieldsplit_0_pc_type": "gamg"}
    given = {"nullspace": [[None, one]], "inner_product": X}
    direct = s.problem(**given)
    iterative = s.problem(P=X, petsc_options=split, near_nullspace=[[shear, None]], **given)
    model, mu = train(iterative), [1.3]
    truth = direct.solve(mu)
    assert abs(s.integral(p * s.dx, truth)) < 1e-13
    assert direct.norm(block_problems.difference(truth, iterative.solve(mu))) < 1e-9
    error = direct.norm(block_problems.difference(truth, direct.reconstruct(model, mu)))
    assert model.rigorous
    assert error <= model.solve(mu).error_bound < 1e-3
    velocity = iterative._truth._solver._ksp.getPC().getFieldSplitSubKSP()[0]
    assert len(velocity.getOperators()[1].getNearNullSpace().getVecs()) == 1
