"""A mesh that tangles anywhere in the box is reported, and one that nearly does is not."""

import re

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from shapes import Shape, curved, unit_mesh

from dolfinx_rb.truth.shapes import tangling
from dolfinx_rb.truth.shapes.volumes import Gradients

pytestmark = pytest.mark.usefixtures("no_warning")


@pytest.fixture
def no_warning(caplog):
    yield
    assert not caplog.get_records("call")


def tangled_point(s, displacement, on=None):
    with pytest.raises(ValueError, match="tangles") as caught:
        s.require_untangled(displacement, on)
    return np.array(re.findall(r"=([-+.e\d]+)", str(caught.value)), float)


@pytest.mark.serial
@given(st.integers(1, 3), st.integers(0, 1000))
def test_the_bound_of_the_volumes_holds(dim, seed):
    rng = np.random.default_rng(seed)
    G, centre = rng.normal(size=(3, 50, dim, dim)), 0.3 * rng.normal(size=3)
    radius, gradients = 10 ** rng.uniform(-3, 0, 3), Gradients(G, np.zeros(3))
    thetas = centre + radius * np.clip(rng.normal(size=(100, 3)), -1, 1)
    volumes = np.linalg.det(np.eye(dim) + np.tensordot(thetas, G, 1))
    assert (gradients.least(centre - radius, centre + radius) <= volumes).all()
    assert np.allclose(gradients.least(thetas[0], thetas[0]), volumes[0], rtol=0, atol=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_one_corner_of_eight_parameters(cell):
    s = Shape(unit_mesh(cell, 2))
    g, signs = s.parameter("g", -1, 1, (8,)), np.array([1, -1, -1, 1, 1, 1, -1, 1])
    squeeze = ufl.dot(g, ufl.as_vector(signs.tolist())) / 8 * ufl.max_value(s.x[s.dim - 1], 0.5)
    s.require_untangled(s.upwards(-0.9999 * squeeze))
    assert np.array_equal(tangled_point(s, s.upwards(-1.0001 * squeeze)), signs)


@pytest.mark.parametrize("kind", ["bell", "window"])
def test_a_narrow_region_inside_the_box(kind):
    s = Shape(unit_mesh("triangle", 3))
    g, centre = s.parameter("g", 0, 1, (3,)), np.array([0.3141, 0.2718, 0.7071])
    square = sum((g[k] - centre[k]) ** 2 for k in range(3))
    dip = (
        ufl.exp(-1e8 * square) if kind == "bell" else ufl.conditional(ufl.real(square) < 1e-8, 1, 0)
    )
    shear = ufl.as_vector([g[0] * s.x[1], 0])
    s.require_untangled(shear + s.upwards(-0.99 * dip * s.x[1]))
    point = tangled_point(s, shear + s.upwards(-1.01 * dip * s.x[1]))
    assert np.linalg.norm(point - centre) < 1.01e-4


def test_a_fold_between_two_ends_that_are_upright():
    """det = (1 - t)(1 - 1.001 t) is negative only for 0.999 < t < 1."""
    s = Shape(unit_mesh("quadrilateral", 2))
    t = s.parameter("t", 0, 2.7)
    assert 0.999 <= tangled_point(s, ufl.as_vector([-t * s.x[0], -1.001 * t * s.x[1]])) <= 1


def test_turns_and_stretches_of_many_decades_are_proven():
    s = Shape(unit_mesh("hexahedron", 3))
    sides, angle = s.parameter("sides", 1e-3, 1e3, (3,)), s.parameter("angle", -4, 4)
    s.require_untangled(ufl.elem_mult(sides, s.x) - s.x)
    cos, sin = ufl.cos(angle), ufl.sin(angle)
    s.require_untangled(ufl.as_matrix([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) * s.x - s.x)


def test_a_layer_of_no_thickness_at_the_end_of_a_range():
    s = Shape(unit_mesh("triangle", 3))
    assert tangled_point(s, s.upwards((s.parameter("t", 0, 1) / 0.3 - 1) * s.x[1])) == 0


def test_a_pole_at_the_end_of_a_range():
    s = Shape(unit_mesh("triangle", 3))
    with pytest.raises(ValueError, match=r"infinite or complex at t=0$"):
        s.require_untangled(s.x / s.parameter("t", 0, 2))


@pytest.mark.serial
def test_a_proof_that_runs_out_of_cuts_says_so(monkeypatch, caplog):
    monkeypatch.setattr(tangling, "_MOST_CUTS", 3)
    s = Shape(unit_mesh("triangle", 3))
    t = s.parameter("t", -3, 3)
    s.require_untangled(s.upwards((ufl.sin(t) ** 2 + ufl.cos(t) ** 2 - 1.99) * s.x[1]))
    assert "did not prove" in caplog.text
    caplog.clear()


def test_a_curved_cell_that_folds_between_its_vertices():
    s = Shape(curved("quadrilateral", 1, 2))
    sag = s.upwards(-s.parameter("h", 0, 1) * 4 * s.x[0] * (1 - s.x[0]) * s.x[1])
    s.require_untangled(0.999 * sag)
    assert tangled_point(s, 1.001 * sag) > 0.999


def test_a_wall_that_runs_into_its_neighbours_gets_advice():
    s = Shape(unit_mesh("triangle", 4))
    with pytest.raises(ValueError, match=r"h=-0\.3.*vanish where"):
        s.require_untangled(s.upwards(s.parameter("h", -0.3, 0.3)), on=s.facets(1, 1))


@pytest.mark.three_ranks
def test_a_displacement_that_does_not_separate_is_searched():
    """The dent is deep enough only if its centre is within 0.002 of the nodes at x = 1/3."""
    s = Shape(unit_mesh("triangle", 3))
    c, h = s.parameter("c", 0.1, 0.6), s.parameter("h", 0, 1)
    dent = s.upwards(-4 * h * (1 - h) * ufl.exp(-25 * (s.x[0] - c) ** 2) * s.x[1])
    s.require_untangled(0.9999 * dent)
    assert np.allclose(tangled_point(s, 1.0001 * dent), [1 / 3, 0.5], atol=5e-3)
