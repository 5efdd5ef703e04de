import demo_wall
import numpy as np
import pytest
from demo_wall import GRADIENT, HEIGHT, VISCOSITY, WIDTH
from helpers import WORLD
from matplotlib.image import imread

import dolfinx_rb as rb


def test_wall(folder):
    problem, result = demo_wall.main(folder)
    model, space = result.model, problem.parameter_space
    assert result.converged
    assert model.rigorous
    points = np.vstack([space.sample(4, method="grid"), space.sample(4, seed=5)])
    analysis = rb.error_analysis(problem, model, points)
    assert analysis.effectivities.min() >= 1
    assert (analysis.output_errors["flow"] <= analysis.output_bounds["flow"]).all()

    # The series for a rectangular duct: its flow rate, and the shear on its top wall.
    n = np.arange(1, 400, 2)
    ends = (192 / np.pi**5 * HEIGHT / WIDTH * np.tanh(n * np.pi * WIDTH / HEIGHT / 2) / n**5).sum()
    flow = GRADIENT * WIDTH * HEIGHT**3 / (12 * VISCOSITY) * (1 - ends)
    x = (np.arange(1000)[:, None] + 0.5) / 1000
    decay = np.tanh(n * np.pi * HEIGHT / WIDTH / 2) / n**2
    shear = 4 * GRADIENT * WIDTH / np.pi**2 * np.sin(n * np.pi * x) @ decay
    # Hadamard's formula: a wall that moves out by δ adds ∫ shear² δ ds / (G viscosity).
    slope = WIDTH * np.mean(shear**2 * np.sin(np.pi * x[:, 0])) / (GRADIENT * VISCOSITY)
    answer = model.solve([0, 0], gradients=True)
    assert answer.outputs["flow"] == pytest.approx(flow, rel=0.01, abs=0)
    assert answer.gradients["flow"][0] == pytest.approx(slope, rel=0.02, abs=0)
    if WORLD.rank == 0:
        assert imread(folder / "wall.png").std() > 0.1
