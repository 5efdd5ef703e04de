"""Models written by each format version open whole, and claim no more than was proven."""

import json
import re
import zipfile

import numpy as np
import pytest
from altered_files import opened, packed
from base_install import check_stored_answers
from helpers import DATA, WORLD, mixed_bag
from stored_problems import (
    cavity,
    damped,
    duct,
    earthing,
    edges,
    graded,
    plate,
    reaction,
    rock,
    waves,
)
from ufl import dx

import dolfinx_rb as rb
from dolfinx_rb.files import archive, codec


@pytest.mark.three_ranks
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_stored_model_opens_whole(version):
    check_stored_answers(version)
    s, problem = mixed_bag()
    model = rb.load(DATA / f"model_v{version}.rb", problem=problem)
    assert s.check_bounds(problem, model, {"mean": s.parameters[0].constant * s.u * dx}) < 1e-3


@pytest.mark.parametrize(("name", "build"), [("min_theta", plate), ("interpolated", waves)])
@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_other_stability_bounds(name, build, version):
    s, problem = build()
    model = rb.load(DATA / f"{name}_v{version}.rb", problem=problem)
    assert s.check_bounds(problem, model, {"s": s.u * dx}) < 0.01
    assert model.rigorous == (name == "min_theta")
    assert "version 1" not in model.summary()


@pytest.mark.parametrize(("name", "build"), [("boxes", reaction), ("proven", graded)])
@pytest.mark.parametrize("version", [4, 5])
def test_model_with_boxes(name, build, version):
    s, problem = build()
    model = rb.load(DATA / f"{name}_v{version}.rb", problem=problem)
    assert s.check_bounds(problem, model, {"s": s.u * dx}) < 0.05
    assert model.rigorous


def test_model_of_a_saddle_point_in_blocks():
    problem = cavity()[1]
    model = rb.load(DATA / "cavity_v5.rb", problem=problem)
    analysis = rb.error_analysis(problem, model, problem.parameter_space.sample(3, seed=7))
    assert model.rigorous
    assert (analysis.errors <= analysis.bounds).all()
    assert (analysis.errors[-1] < 0.3 * analysis.norms).all()
    assert (analysis.output_errors["misfit"] <= analysis.output_bounds["misfit"]).all()
    with pytest.raises(ValueError, match="outside the constraint"):
        model.solve([10, 2])


@pytest.mark.complex_only
def test_calibrated_model_of_a_complex_symmetric_problem():
    s, problem = damped()
    model = rb.load(DATA / "calibrated_v4.rb", problem=problem)
    assert "probability 90% or more" in model.summary()
    whole, small = (
        s.check_bounds(problem, each, {"s": s.x[1] * s.u * dx})
        for each in (model, model.truncate(3))
    )
    assert whole < small / 3


@pytest.mark.serial
def test_files_of_the_current_version_hold_every_record():
    found = set()
    for path in DATA.glob(f"*_v{archive.FORMAT_VERSION}.rb"):
        with zipfile.ZipFile(path) as bundle:
            found |= set(re.findall(r'"record": "(\w+)"', bundle.read("header.json").decode()))
    assert found == set(codec._RECORDS)


@pytest.mark.three_ranks
@pytest.mark.filterwarnings("ignore:This model is not portable")
@pytest.mark.parametrize("version", [pytest.param(1, marks=pytest.mark.serial), 2, 3, 4, 5])
def test_model_with_edge_elements_and_sampled_entries(folder, version):
    s, problem = edges(WORLD)
    model = rb.load(DATA / f"edges_v{version}.rb", problem=problem)
    assert s.check_bounds(problem, model) < 0.02
    model.save(folder / "again.rb")
    again = rb.load(folder / "again.rb", problem=problem)
    assert s.check_bounds(problem, again) < 0.02
    assert np.array_equal(again.solve([0.4]).coefficients, model.solve([0.4]).coefficients)


@pytest.mark.serial
def test_version_1_models_saved_again_keep_answers_and_cautions(tmp_path):
    doubted = ["duct_v1.rb", "rock_v1.rb", "earthing_v1.rb"]
    for name in [*json.loads((DATA / "answers_v1.json").read_text()), *doubted]:
        old = rb.load(DATA / name)
        old.save(tmp_path / name, basis=False)
        assert archive.read(tmp_path / name, "model").version == archive.FORMAT_VERSION
        new = rb.load(tmp_path / name)
        assert (new.summary(), new.rigorous) == (old.summary(), old.rigorous)
    check_stored_answers(1, tmp_path)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["min_theta_v1.rb", "own_bound_v1.rb"])
def test_ordinary_version_1_model_stays_rigorous_with_a_caution(name):
    model = rb.load(DATA / name)
    assert model.rigorous
    assert re.search("caution +saved in format version 1", model.summary())


@pytest.mark.parametrize(
    ("name", "build", "cause"),
    [
        pytest.param("duct", duct, "another branch", marks=pytest.mark.complex_only),
        ("rock", rock, "taken for zero"),
    ],
)
def test_faulty_version_1_model_is_not_rigorous(name, build, cause):
    s, problem = build()
    model, mu = rb.load(DATA / f"{name}_v1.rb", problem=problem), problem.parameter_space.upper
    truth = s.plain_solve(mu)
    assert s.distance(truth, problem.reconstruct(model, mu)) > 0.1 * problem.norm(truth)
    assert not model.rigorous
    assert not model.solve(mu).rigorous
    assert re.search(f"because .*version 1.*{cause}", model.summary())


@pytest.mark.serial
def test_version_1_model_with_a_false_stability_bound_is_not_rigorous():
    s, model = earthing(0.001)[0], rb.load(DATA / "earthing_v1.rb")
    assert model.stability_bound([6e8]) > 10 * s.dense_constants([6e8])[0]
    assert not model.rigorous
    assert "so high a contrast" in model.summary()


@pytest.mark.serial
@pytest.mark.parametrize(("continuity", "rigorous"), [(1, True), (1000, False)])
def test_large_version_1_model_is_rigorous_only_with_one_eigenvalue(tmp_path, continuity, rigorous):
    """The thermal block's terms add up to its inner product, so no eigenvalue can be missed."""
    header, arrays = opened("min_theta_v1.rb")
    parts = header["content"]["dict"]
    parts["fingerprint"]["dict"]["dofs"] = 10**6
    bound = parts["evaluator"]["fields"]["stability"]["fields"]
    arrays[bound["continuity"]["array"]] *= continuity
    (tmp_path / "large.rb").write_bytes(packed(header, arrays))
    assert rb.load(tmp_path / "large.rb").rigorous == rigorous
