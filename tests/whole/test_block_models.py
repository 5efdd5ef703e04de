"""Reduced models of block problems, against plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from block_problems import HDG, Darcy, Halves, Multiplier, legendre

import dolfinx_rb as rb
from dolfinx_rb.truth.problem import discretisation_of


def trained(problem, tol=1e-3, **options):
    return rb.train(problem, problem.parameter_space.sample(60), tol=tol, **options).model


@pytest.mark.parametrize("case", [HDG, Halves])
def test_proven_bounds(case):
    s = case()
    problem = s.problem()
    model = trained(problem, rigorous=True)
    assert model.rigorous
    assert s.check(problem, model) < 1e-3
    analysis = rb.error_analysis(problem, model, problem.parameter_space.sample(2, seed=3))
    assert (analysis.errors <= analysis.bounds).all()


def test_proofs_on_a_fine_mesh(large):
    s = Halves()
    options = {"ksp_type": "cg", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    problem = s.problem(petsc_options=options)
    assert s.check(problem, trained(problem, rigorous=True)) < 1e-3


def wavy(k, x):
    return 2 + ufl.sin(k * x[0])


@pytest.mark.slow
def test_a_coefficient_that_does_not_separate(folder):
    s = Multiplier(coefficient=wavy)
    problem = s.problem(stability=1e-5, mdeim=rb.MDEIM(sketch=True))
    model = trained(problem, checkpoint=folder / "checkpoint")
    assert discretisation_of(problem).split.interpolated == ["a"]
    assert s.check(problem, model) < 1e-3
    other = Multiplier(coefficient=wavy, unit=1.001).problem(stability=1e-5)
    with pytest.raises(ValueError, match="different form a"):
        trained(other, checkpoint=folder / "checkpoint")


@pytest.mark.serial
def test_proven_interpolation_with_a_multiplier():
    s = Multiplier(coefficient=wavy)
    problem = s.problem(inner_product="energy")
    model = trained(problem, rigorous=True)
    assert model.rigorous
    assert s.check(problem, model) < 1e-3


def test_the_energy_norm_keeps_a_multiplier_stable():
    constants = []
    for cells, unit in ((4, 1.0), (16, 1.0), (4, 1e9)):
        s = Multiplier(cells=cells, unit=unit)
        constants.append(s.problem(inner_product="energy").stability_constant([1.25, 0]))
    assert min(constants) > 0.1
    assert np.isclose(constants[0], constants[2], rtol=1e-4)


def test_the_energy_norm_of_blocks_on_submeshes():
    s = Halves()
    problem, centre = s.problem(inner_product="energy"), [5.05, 3, 0.5]
    functions = s.plain_solve(centre)
    for k, row in enumerate(ufl.extract_blocks(s.a)):
        energy = s.integral(ufl.replace(row[k], {s.test[k]: functions[k]}), functions)
        alone = [w if w is functions[k] else None for w in functions]
        assert np.isclose(problem.norm(alone) ** 2, energy, rtol=1e-10)


@pytest.mark.parametrize("bend", [False, True], ids=["stretch", "bend"])
def test_submeshes_move_with_their_parent(bend):
    s = Multiplier()
    size, x = s.parameter("size", 0, 0.3), s.x
    shift = ufl.as_vector([0, size * (x[1] ** 2 if bend else x[1])])
    s.outputs["length"] = s.trial[1] * ufl.dx(s.wall)
    problem = s.problem(deformation=rb.Deformation(shift), stability=1e-5)
    at_rest = s.wall.geometry.x.copy()
    with problem.at([1, 0, 0.25]):
        assert np.isclose(s.integral(1 * ufl.dx(s.wall)), 1.25)
    assert (s.wall.geometry.x == at_rest).all()
    assert s.check(problem, trained(problem, tol=1e-1)) < 1e-3
    with pytest.raises(ValueError, match="submesh that moves"):
        trained(s.problem(deformation=rb.Deformation(shift)), rigorous=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda comm: Multiplier(comm, coefficient=wavy),
        lambda comm: HDG(comm, trace=legendre),
        lambda comm: Multiplier(comm, 2, "hexahedron", degree=2),
        Darcy,
    ],
    ids=["multiplier", "legendre", "hexahedra", "darcy"],
)
def test_files_serve_any_partition(build, folder):
    if MPI.COMM_WORLD.size == 1:
        pytest.skip("needs several ranks")
    problem = build(MPI.COMM_WORLD).problem(stability=1e-5)
    trained(problem, tol=1.0).save(folder / "model.rb", basis=True)
    MPI.COMM_WORLD.Barrier()
    alone = build(MPI.COMM_SELF)
    own = alone.problem(stability=1e-5)
    assert alone.check(own, rb.load(folder / "model.rb", problem=own)) < 1e-2
