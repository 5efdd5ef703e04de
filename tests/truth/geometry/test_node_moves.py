"""Where a Deformation puts the nodes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMPLEX, WORLD
from shapes import Shape, curved, unit_mesh

import dolfinx_rb as rb
from dolfinx_rb.truth.geometry import extension

MESHES = {
    "interval": lambda comm: unit_mesh("interval", 8, comm),
    "triangle": lambda comm: unit_mesh("triangle", 6, comm),
    "no ghosts": lambda comm: unit_mesh("triangle", 6, comm, mesh.GhostMode.none),
    "quadrilateral": lambda comm: unit_mesh("quadrilateral", 4, comm),
    "hexahedron": lambda comm: unit_mesh("hexahedron", 4, comm),
    "cubic triangle": lambda comm: curved("triangle", 4, 3, comm),
    "quadratic tetrahedron": lambda comm: curved("tetrahedron", 2, 2, comm),
}


def assert_same_on_one_rank(moves_on):
    """`moves_on(comm)` gives a shape and its nodes' moves. Ghosts must equal their owners."""
    (shape, moves), (alone, expected) = moves_on(WORLD), moves_on(MPI.COMM_SELF)
    numbers, moves = shape.by_node(moves)
    expected = expected[np.argsort(alone.msh.geometry.input_global_indices)]
    assert np.abs(moves - expected[numbers]).max() <= 1e-12 * np.abs(expected).max()
    _, firsts, rows = np.unique(numbers, return_index=True, return_inverse=True)
    assert np.array_equal(moves, moves[firsts][rows])


@pytest.mark.parametrize("name", MESHES)
def test_every_node_moves_by_the_formula(name):
    s = Shape(MESHES[name](WORLD))
    a, c, x, X = s.parameter("a", 0.5, 2), s.parameter("c", 0.2, 0.8), s.x[0], s.nodes[:, 0]
    kink = ufl.conditional(ufl.real(x) < 0.5, x, 0.5)
    motion = s.motion((a - 1) * s.x + s.upwards(c**2 * kink + 0.1 * ufl.sin(x)))
    expected = 0.5 * s.nodes
    expected[:, -1] += 0.09 * np.minimum(X, 0.5) + 0.1 * np.sin(X)
    assert len(motion.modes) == 3
    assert np.allclose(s.moves(motion, [1.5, 0.3]), expected, rtol=0, atol=1e-15)

    motion = s.motion(s.upwards(0.05 * a * ufl.exp(-9 * (x - c) ** 2)))
    assert motion.modes is None
    moves = s.moves(motion, [1.5, 0.3])
    assert np.allclose(moves[:, -1], 0.075 * np.exp(-9 * (X - 0.3) ** 2), rtol=0, atol=1e-15)


@pytest.mark.three_ranks
@pytest.mark.parametrize("separable", [True, False])
def test_a_node_takes_the_mean_of_a_jump(separable):
    def moves_on(comm):
        s = Shape(unit_mesh("quadrilateral", 4, comm))
        h, step = s.parameter("h", 0, 1), fem.Function(fem.functionspace(s.msh, ("DG", 0)))
        step.interpolate(lambda x: 1.0 * (x[0] > 0.5))
        slope = fem.Function(fem.functionspace(s.msh, ("Lagrange", 1)))
        slope.interpolate(lambda x: np.maximum(x[0] - 0.5, 0))
        lift = h * step if separable else ufl.ln(1 + (ufl.exp(h) - 1) * slope.dx(0))
        motion = s.motion(s.upwards(lift))
        assert (motion.modes is not None) == separable
        moves = s.moves(motion, [0.2])
        assert np.allclose(moves[:, 1], 0.1 + 0.1 * np.sign(s.nodes[:, 0] - 0.5))
        return s, moves

    assert_same_on_one_rank(moves_on)


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", list(MESHES)[1:])
@pytest.mark.parametrize("separable", [True, False])
def test_a_wall_moves_and_the_rest_of_the_boundary_stays(name, separable):
    def moves_on(comm):
        s = Shape(MESHES[name](comm))
        h, top = s.parameter("h", 0, 0.2), s.nodes[:, -1] == 1
        bump = np.prod([ufl.sin(np.pi * s.x[k]) for k in range(s.dim - 1)])
        lift = h * bump if separable else ufl.sin(h * bump)
        motion = s.motion(s.upwards(lift), on=s.facets(s.dim - 1, 1))
        moves, inside = s.moves(motion, [0.1]), (s.nodes % 1 > 0).all(axis=1)
        given = 0.1 * np.sin(np.pi * s.nodes[:, :-1]).prod(axis=1)
        assert np.allclose(moves[top, -1], (given if separable else np.sin(given))[top])
        assert not moves[:, :-1].any()
        assert not moves[~inside & (s.nodes[:, :-1] % 1 == 0).any(axis=1)].any()
        assert not moves[s.nodes[:, -1] == 0].any()
        # On an even mesh the extension is harmonic.
        k = np.pi * np.sqrt(s.dim - 1)
        assert np.allclose(
            moves[:, -1], given * np.sinh(k * s.nodes[:, -1]) / np.sinh(k), atol=5e-3
        )

        # A few nodes' moves, for many points at once, on a rank that has none of them.
        few = np.arange(0, len(s.nodes), 3)[::-1][: 0 if comm.rank == 1 else None]
        parts = comm.allgather((motion.displacement.of_nodes(few), moves[few]))
        for at_points, expected in parts:
            found = at_points(np.array([[0.0], [0.1]]))
            assert np.allclose(found, [0 * expected, expected], rtol=0, atol=1e-14)
        return s, moves

    assert_same_on_one_rank(moves_on)


@pytest.mark.three_ranks
@pytest.mark.parametrize("given", ["all", "owned", "by one rank"])
def test_an_interface_moves_whoever_lists_its_facets(given):
    def moves_on(comm):
        s = Shape(unit_mesh("triangle", 8, comm))
        facets, index_map = s.facets(1, 0.5), s.msh.topology.index_map(1)
        if given == "owned":
            facets = facets[facets < index_map.size_local].tolist()
        if given == "by one rank":  # The last that has the facet, as a ghost or not.
            numbers = index_map.local_to_global(facets)
            later = np.concatenate([numbers[:0], *comm.allgather(numbers)[comm.rank + 1 :]])
            facets = facets[~np.isin(numbers, later)]
        motion = s.motion(s.upwards(s.parameter("h", 0, 1) * s.x[0] * (1 - s.x[0])), on=facets)
        moves, (X, Y) = s.moves(motion, [0.4]), s.nodes.T
        assert np.allclose(moves[Y == 0.5, 1], (0.4 * X * (1 - X))[Y == 0.5])
        assert np.array_equal(moves[:, 1] > 0, (s.nodes % 1 > 0).all(axis=1))
        return s, moves

    assert_same_on_one_rank(moves_on)


@pytest.mark.three_ranks
def test_a_mesh_of_two_cells_with_no_inner_node():
    s = Shape(unit_mesh("triangle", 1))
    motion = s.motion(s.upwards(s.parameter("h", 0, 1)), on=s.facets(1, 1))
    assert np.array_equal(s.moves(motion, [0.5]), s.nodes * [0, 0.5])


def test_a_curved_wall_moves_along_its_normal():
    s = Shape(curved("quadrilateral", 8, 2))
    outer, radius, angle = s.facets(0, 1), 1 + s.nodes[:, 0], s.nodes[:, 1].copy()
    s.nodes[:] = (radius * [np.cos(angle), np.sin(angle)]).T
    motion = s.motion(s.parameter("h", 0, 0.05) * ufl.FacetNormal(s.msh), on=outer)
    assert np.allclose(s.moves(motion, [0.02])[radius == 2], 0.01 * s.nodes[radius == 2], atol=1e-5)


def test_a_boundary_layer_moves_almost_rigidly_in_any_units():
    def moves_in(unit, origin):
        s = Shape(unit_mesh("triangle", 12))
        top, near = s.facets(1, 1), s.nodes[:, 1] > 0.9
        s.nodes[:, 1] = 1 - (1 - s.nodes[:, 1]) ** 4  # The first layer is 5e-5 thick.
        s.nodes[:] = unit * (s.nodes + origin)
        t = s.x[0] / unit - origin
        lift = s.parameter("h", -0.5 * unit, 0.5 * unit) * 4 * t * (1 - t)
        s.require_untangled(s.upwards(lift), on=top)
        motion = s.motion(s.upwards(lift), on=top)
        t = s.nodes[:, 0] / unit - origin
        moves = s.moves(motion, [-0.5 * unit])[:, 1] / unit
        assert np.allclose(moves[near], -2 * (t * (1 - t))[near], rtol=1e-6, atol=1e-9)
        return moves

    assert np.allclose(moves_in(1, 0), moves_in(1e-7, 1e3), rtol=0, atol=1e-8)


def test_multigrid_gives_the_same_extension(monkeypatch):
    s = Shape(unit_mesh("hexahedron", 6))
    lift = s.upwards(s.parameter("h", 0, 0.1) * s.x[0])
    direct = s.moves(s.motion(lift, on=s.facets(2, 1)), [0.1])
    monkeypatch.setattr(extension, "_MOST_FACTORISED", 0)
    assert np.allclose(
        s.moves(s.motion(lift, on=s.facets(2, 1)), [0.1]), direct, rtol=0, atol=1e-11
    )


@pytest.mark.three_ranks
def test_bad_deformations_are_named():
    s, other = Shape(unit_mesh("triangle", 2)), unit_mesh("triangle", 2)
    h, V = s.parameter("h", 0, 1), fem.functionspace(s.msh, ("Lagrange", 1))
    up, top = s.upwards(h), s.facets(1, 1)
    tags = mesh.meshtags(s.msh, 1, top, 1)
    cases = [
        (h, None, "UFL vector"),
        ("up", None, "UFL vector"),
        (ufl.as_vector([h, 0, 0]), None, "dimension 3"),
        (s.upwards(ufl.TrialFunction(V)), None, "trial or test"),
        (h * ufl.SpatialCoordinate(other), None, "another mesh"),
        (up * fem.Function(fem.functionspace(other, ("DG", 0))), None, "another mesh"),
        (up * fem.Constant(s.msh, np.float32(1)), None, "float32"),
        (up * ufl.avg(s.x[0]), None, "no sides"),
        (up / s.x[0], None, "NaN or infinite at h="),
        (up * ufl.sqrt(s.x[0] - 0.5), None, "must be real"),
        (h * ufl.FacetNormal(s.msh), None, "boundary facets"),
        (h * ufl.FacetNormal(s.msh), s.facets(1, 0.5), "boundary facets"),
        (up, [], "empty"),
        (up, [-1], "out of range"),
        (up, [10**6] if WORLD.rank == WORLD.size - 1 else top, "out of range"),
        (up, [0.5], "integer indices"),
        (up, tags, "facet_tags.find"),
    ]
    if COMPLEX:
        cases.append((fem.Constant(s.msh, default_scalar_type(1j)) * up, None, "must be real"))
    for displacement, on, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            s.motion(displacement, on)
    with pytest.raises(TypeError, match=r"rb\.Deformation"):
        rb.Problem(None, None, parameters=s.parameters, deformation=up)
