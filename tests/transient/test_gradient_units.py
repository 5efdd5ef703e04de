"""The weights of Dirichlet values and the basis's coefficients may differ by many decades."""

import numpy as np
import pytest
from time_loops import Body
from ufl import dx, inner

import dolfinx_rb as rb

pytestmark = pytest.mark.serial


def test_a_quadratic_output_has_its_gradient_whatever_the_unit_of_an_input():
    b = Body()
    k = b.parameter("k", 0.2, 5)
    b.fix(0, 0, 1e-15 * b.input("wall", 1e15))
    outputs = {"square": inner(b.u, b.u) * dx}
    problem = b.problem(b.mass * dx, k * b.stiffness * dx, inner(1, b.v) * dx, outputs=outputs)
    model = rb.reduce(problem, [[1.0]])
    ahead, behind = model.solve([[1 + 1e-4], [1 - 1e-4]]).outputs["square"]
    found = model.solve([1.0], gradients=True).gradients["square"][:, 0]
    assert np.allclose(found, (ahead - behind) / 2e-4, rtol=0, atol=1e-6)
