import horn
import numpy as np
import pytest
from demo_horn import STRATEGIES, acoustic_horn
from helpers import ROOT, WORLD, check_gradients

import dolfinx_rb as rb

pytestmark = pytest.mark.complex_only
PAPER_MESH = ROOT.parent / "shared" / "reference" / "horn_4567.msh"
# f, g1 to g4, J and the inf-sup constant on that mesh, from a separate SciPy implementation.
REFERENCE = [
    (50, 0, 0, 0, 0, 0.9316115989, 0.58381395),
    (200, 0, 0, 0, 0, 0.4604023056, 0.31699458),
    (400, 0, 0, 0, 0, 0.2306397223, 0.17855325),
    (700, 0, 0, 0, 0, 0.1329876147, 0.07712200),
    (900, 0, 0, 0, 0, 0.1562867869, 0.06620869),
    (1000, 0, 0, 0, 0, 0.0952272844, 0.05467057),
    (700, 0.03, -0.03, 0.03, -0.03, 0.1818578983, 0.07259809),
    (1000, -0.02, 0.01, 0.025, 0.03, 0.1145132301, 0.05652550),
    (850, 0, 0, 0, -0.03, 0.1908969173, 0.07407927),
]


@pytest.fixture(scope="module")
def small():
    return horn.create(WORLD, 0.04)


@pytest.mark.skipif(not PAPER_MESH.exists(), reason="redbKIT's mesh is not part of the project")
def test_reference_values():
    problem = acoustic_horn(horn.read(WORLD, PAPER_MESH), 5)
    for *mu, J, beta in REFERENCE:
        assert abs(problem.outputs(mu)["inlet"] - 1) == pytest.approx(J, abs=1e-8)
        assert problem.stability_constant(mu) == pytest.approx(beta, abs=1e-6)


def test_own_mesh():
    problem = acoustic_horn(horn.create(WORLD), 5)
    for *mu, J, _ in REFERENCE:
        assert abs(problem.outputs(mu)["inlet"] - 1) == pytest.approx(J, abs=0.01)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_mesh_files(folder, small, version):
    if WORLD.rank == 0:
        horn.write(folder / "horn.msh", 0.04, version)
    problems = [acoustic_horn(data, 1) for data in (horn.read(WORLD, folder / "horn.msh"), small)]
    assert problems[0].outputs([300])["inlet"] == pytest.approx(problems[1].outputs([300])["inlet"])


def test_missing_tags_are_named(folder):
    if WORLD.rank == 0:
        (folder / "bare.msh").write_text(
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n"
            "$EndNodes\n$Elements\n2\n1 1 2 1 1 1 2\n2 2 2 1 1 1 2 3\n$EndElements\n"
        )
    with pytest.raises(ValueError, match=r"2 \(inlet\), 3 \(far field\), 4 \(wall\)"):
        horn.read(WORLD, folder / "bare.msh")


@pytest.mark.slow
def test_all_strategies_with_two_parameters(small, folder):
    problem = acoustic_horn(small, 2, stability=rb.stability.ResidualOnly())
    mus = np.asarray(problem.parameter_space.sample(5000, method="lhs"))
    for strategy in STRATEGIES:
        result = rb.train(problem, mus, tol=1e-2, relative=True, strategy=strategy)
        answer = result.model.solve(mus)
        assert result.converged
        assert (answer.error_bound / answer.norm).max() <= 1e-2


@pytest.mark.slow
def test_five_parameters_get_a_sharp_estimate_of_the_output_and_are_portable(small, folder):
    problem = acoustic_horn(small, 5)
    training_set = problem.parameter_space.sample(1000, method="lhs")
    result = rb.train(problem, training_set, tol=1e-2, output="inlet")
    result.model.save(folder / "horn.rb")
    model, mus = rb.load(folder / "horn.rb"), problem.parameter_space.sample(100, seed=1)
    analysis = rb.error_analysis(problem, model, mus, sizes=[20, model.size])
    assert result.converged
    assert "Calibrated" in str(model)
    assert np.allclose(analysis.bounds[-1], result.model.solve(mus).error_bound)
    errors, estimates = analysis.output_errors["inlet"], analysis.output_bounds["inlet"]
    assert (analysis.effectivities < 1).sum(axis=1).max() <= 2
    assert (errors > estimates).sum(axis=1).max() <= 2
    assert np.median(analysis.effectivities[-1]) < 3
    assert 1e-4 < errors[-1].max() < 1e-2
    assert model.size < 80
    check_gradients(model)


@pytest.mark.parametrize("parameters", [1, pytest.param(2, marks=pytest.mark.serial)])
@pytest.mark.slow
def test_natural_norm_covers_the_horn(small, parameters):
    data = small if parameters == 2 else horn.create(WORLD, 0.01 if WORLD.size == 1 else 0.04)
    problem = acoustic_horn(data, parameters, stability=rb.stability.NaturalNormSCM())
    mus = np.asarray(problem.parameter_space.sample(1000, method="lhs"))
    result = rb.train(problem, mus, tol=1e-2, relative=True)
    ratios = result.model.stability_bound(mus[:20]) / [
        problem.stability_constant(mu) for mu in mus[:20]
    ]
    assert result.converged
    assert result.model.rigorous == (parameters == 1)
    assert result.model.stability_bound(mus).min() > 0
    assert 0.2 <= np.median(ratios) <= ratios.max() <= 1
