"""Block forms and submeshes, against plain DOLFINx."""

import numpy as np
import pytest
from block_problems import HDG, Darcy, Halves, Multiplier, Stokes, difference

import dolfinx_rb as rb


@pytest.mark.parametrize("case", [Multiplier, HDG, Stokes, Halves, Darcy])
def test_solves_and_reduces(case):
    s = case()
    problem = s.problem(stability=1e-4)
    assert problem.function_space == list(s.spaces)
    mu = problem.parameter_space.sample(1)[0]
    truth, ours = s.plain_solve(mu), problem.solve(mu)
    assert s.h1_norm(difference(truth, ours)) < 1e-10 * s.h1_norm(truth)
    assert np.isclose(problem.norm(ours), s.h1_norm(truth), rtol=1e-10)
    for name, value in problem.outputs(mu).items():
        assert np.isclose(value, s.integral(s.outputs[name], truth), rtol=1e-9)
    model = rb.train(problem, problem.parameter_space.sample(50), tol=1e-3).model
    assert s.check(problem, model) < 1e-2
