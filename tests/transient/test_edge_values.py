"""Dirichlet values of edge elements that do not separate."""

import numpy as np
import pytest
import ufl
from time_loops import Body
from ufl import curl, dx, inner

import dolfinx_rb as rb

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("cells", [3, 7])
def test_weights_that_are_only_round_off_do_not_mislead_on_a_thin_domain(cells):
    b = Body(cells, ("N1curl", 1))
    b.msh.geometry.x[:] = b.msh.geometry.x**1.5 * [1, 1e-4, 1]
    k, u, v = b.parameter("k", 0.3, 0.6), b.u, b.v
    value = ufl.exp(-((1e4 * b.x[1] - k * b.t) ** 2))
    b.fix(0, 1, ufl.as_vector([value, value / 2]))
    a = (1e-8 * inner(curl(u), curl(v)) + b.mass) * dx
    problem = b.problem(b.mass * dx, a, None, [0, 0.5, 1], inner_product=a)
    model = rb.reduce(problem, [[0.4]])
    true, reduced = problem.solve([0.4])[-1], problem.reconstruct(model, [0.4])[-1]
    assert np.allclose(reduced.x.array, true.x.array, atol=1e-4 * abs(true.x.array).max())
