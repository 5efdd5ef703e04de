import demo_convection
import demo_elasticity
import demo_horn_design
import demo_source
import demo_vibration
import numpy as np
import pytest
from helpers import COMPLEX, ROOT, WORLD, run
from matplotlib.image import imread

import dolfinx_rb as rb


def check(problem, result, name, rigorous):
    analysis = rb.error_analysis(problem, result.model, problem.parameter_space.sample(6, seed=11))
    assert result.converged
    assert result.model.rigorous == rigorous
    assert analysis.effectivities.min() >= 1
    assert (analysis.output_errors[name] <= analysis.output_bounds[name]).all()
    return analysis


def test_elasticity(folder):
    result = demo_elasticity.main(folder)
    analysis = check(demo_elasticity.cantilever(WORLD), result, "deflection", True)
    assert "MinTheta" in str(result.model)
    assert (analysis.errors[-1] / analysis.norms).max() < 1e-5
    # Timoshenko's beam: P L^3 / 3 E I + P L / (5/6 G A), with P = 0.25.
    beam = 0.25 * 8 / (3 * 210 * 0.5**4 / 12) + 0.25 * 2 / (5 / 6 * 210 / 2.6 * 0.25)
    assert result.model.outputs([210, 0.3])["deflection"] == pytest.approx(beam, rel=0.04)
    assert (folder / "cantilever.xdmf").stat().st_size > 0


@pytest.mark.slow
def test_convection():
    result = demo_convection.main()
    analysis = check(demo_convection.channel(WORLD), result, "outflow", True)
    assert "positive on the whole box" in str(result.model)
    assert analysis.output_errors["outflow"][-1].max() < 1e-7


@pytest.mark.slow
def test_source():
    result = demo_source.main()
    check(demo_source.plate(WORLD), result, "mean", True)
    # The sine series of a Gaussian in the middle, whose tails beyond the plate are negligible.
    m, n, s = np.arange(1, 30, 2)[:, None], np.arange(1, 30, 2), demo_source.SPREAD
    waves, signs = np.pi**2 * (m**2 + n**2), (-1.0) ** ((m + n) // 2 - 1)
    series = np.sum(
        8 * np.pi * s**2 * signs * np.exp(-waves * s**2 / 2) / waves * 4 / (np.pi**2 * m * n)
    )
    assert result.model.outputs([0.5, 0.5])["mean"] == pytest.approx(series, rel=0.01)


@pytest.mark.complex_only
@pytest.mark.slow
def test_horn_design(folder):
    reflection = demo_horn_design.main(0.04, 1e-2, 300, folder, confidence=0.9)
    assert reflection["after"] < 0.9 * reflection["before"]


@pytest.mark.complex_only
@pytest.mark.parametrize(
    "damping", ["hysteretic", pytest.param("rayleigh", marks=pytest.mark.serial)]
)
@pytest.mark.slow
def test_vibration(folder, damping):
    result, worst = demo_vibration.main(folder, damping, cells=2)
    model = result.model
    assert result.converged
    assert model.rigorous
    assert "positive on the whole box" in model.info["stability"]
    assert np.isfinite(model.solve(model.parameter_space.sample(100_000, seed=1)).error_bound).all()
    assert 0 < worst <= 1
    # Euler and Bernoulli's cantilever has its first resonance at 3.516 / 2π L² × √(E t² / 12 ρ).
    beam = 3.516 / (2 * np.pi * 0.4**2) * np.sqrt(210e9 * 0.01**2 / 12 / 7850)
    sweep = np.linspace(10, 100, 2000)
    response = model.outputs({"f": sweep, "E": 210e9, "eta": 0.002, "mass": 0})["receptance"]
    assert sweep[abs(response).argmax()] == pytest.approx(beam, rel=0.04)


def table_rows(text):
    lines = text[text.index("strategy   N") :].split("\n\n")[0].splitlines()[1:]
    return {
        line.split()[0]: [float(x.replace(",", "")) for x in line.split()[1:]] for line in lines
    }


@pytest.mark.serial
@pytest.mark.slow
def test_thermal_demo_and_its_warm_start(tmp_path):
    options = [
        "--n-train",
        3000,
        "--n-test",
        30,
        "--tol",
        1e-2,
        "--mesh-size",
        9,
        "--output",
        tmp_path,
    ]
    demo = ROOT / "demos" / "demo_thermal.py"
    done = run(demo, *options, "--strategy", "all", ranks=2)
    rows = table_rows(done.stdout)
    assert len(rows) == 7
    assert all(row[3] < 1e-2 and row[4] >= 1 for row in rows.values())
    assert "\r" not in done.stdout + done.stderr
    assert imread(tmp_path / "thermal_temperature.png").std() > 0.1
    assert imread(tmp_path / "thermal_convergence.png").std() > 0.05
    assert run(demo, *options, ranks=2, env={"CC": "false"}).returncode == 0  # No compiler now.


@pytest.mark.serial
def test_horn_demo(tmp_path):
    options = [
        "--n-train",
        500,
        "--n-test",
        20,
        "--tol",
        1e-2,
        "--mesh-size",
        0.04,
        "--output",
        tmp_path,
    ]
    done = run(ROOT / "demos" / "demo_horn.py", *options, ranks=2)
    if not COMPLEX:
        assert "needs the complex PETSc build" in done.stderr
        return
    row = table_rows(done.stdout)["h-ae"]
    assert row[3] < 1e-2
    assert 1 <= row[5] < 3  # The median effectivity of a calibrated estimate.
    assert len(list(tmp_path.glob("horn2_*.png"))) == 3
