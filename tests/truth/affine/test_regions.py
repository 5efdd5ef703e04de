"""Motions that are affine on regions, against plain DOLFINx on a mesh that the test moves."""

from contextlib import contextmanager

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, la, mesh
from helpers import COMPLEX, WORLD, Square
from ufl import avg, curl, div, dS, ds, dx, grad, inner, jump, sym

import dolfinx_rb as rb
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.truth.affine import terms as terms_module
from dolfinx_rb.truth.affine.regions import find_regions
from dolfinx_rb.truth.assembly.labels import cell_labels
from dolfinx_rb.truth.problem import discretisation_of

QUICK = {"cffi_extra_compile_args": ["-O0"]}
GHOSTS = mesh.GhostMode.shared_facet


class Shape:
    """A mesh, and a displacement that is written once for UFL and for NumPy."""

    def __init__(self, msh, space, ranges, displacement):
        self.msh, self.displacement = msh, displacement
        self.V = fem.functionspace(msh, space)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.mu = [fem.Constant(msh, default_scalar_type(low)) for low, _ in ranges]
        self.parameters = [rb.Parameter(f"p{k}", self.mu[k], *x) for k, x in enumerate(ranges)]

    def problem(self, a, L, **options):
        self.forms = [a, L]
        deformation = rb.Deformation(self.displacement(ufl, self.x, *self.mu))
        options |= {"parameters": self.parameters, "jit_options": QUICK}
        return rb.Problem(a, L, deformation=deformation, **options)

    @contextmanager
    def moved(self, mu):
        x = self.msh.geometry.x[:, : self.msh.geometry.dim]
        kept = x.copy()
        for constant, value in zip(self.mu, mu, strict=True):
            constant.value = value
        x += np.transpose(np.broadcast_arrays(*self.displacement(np, kept.T, *mu)))
        yield
        x[:] = kept

    def plain(self, form, w):
        """Return the owned entries of a load, or of a matrix times w."""
        compiled = fem.form(form, jit_options=QUICK)
        if compiled.rank == 1:
            b = fem.assemble_vector(compiled)
            b.scatter_reverse(la.InsertMode.add)
            return b.array[: len(w)].copy()
        A = dolfinx.fem.petsc.assemble_matrix(compiled)
        A.assemble()
        x, y = A.createVecs()
        x.array[:] = w
        A.mult(x, y)
        image = y.array.copy()
        for each in (A, x, y):
            each.destroy()
        return image

    def exact_terms(self, a, L, rtol=1e-12, **options):
        """Check that all is split exactly, and return the numbers of terms of a and L."""
        truth = discretisation_of(self.problem(a, L, **options))
        assert not truth.split.interpolated
        w = np.random.default_rng(0).normal(size=truth.dofs.owned)
        for mu in truth.space.sample(2, seed=3):
            for form, terms in zip(self.forms, truth.split.terms, strict=True):
                with self.moved(mu):
                    expected = self.plain(form, w)
                values = [t.value(w) if t.form.rank == 2 else t.value for t in terms]
                found = np.dot([expression.evaluate(t.theta, mu[None])[0] for t in terms], values)
                for field in truth.dofs.fields:
                    error, size = truth.dofs.norms(field * [found - expected, expected])
                    assert error <= rtol * size
        self.split = truth.split
        return [len(terms) for terms in truth.split.terms]


def most(lib, a, b):
    return np.maximum(a, b) if lib is np else ufl.max_value(ufl.real(a), ufl.real(b))


def ramp(lib, x, start):
    return most(lib, x - start, 0)


def rectangle(low, high, cells, kind=mesh.CellType.triangle, **options):
    return mesh.create_rectangle(WORLD, [low, high], cells, kind, ghost_mode=GHOSTS, **options)


def whole_boundary(msh, marker):
    dim = msh.topology.dim - 1
    facets = np.sort(mesh.locate_entities_boundary(msh, dim, marker))
    return facets, ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, dim, facets, 1))(1)


def test_a_coated_wall_is_as_good_as_its_twin_with_hand_written_jacobians():
    """Copper of height H under a layer of foam of thickness t, both of length l."""
    l0, H0, t0 = 0.3, 0.02, 0.01
    msh = rectangle([0, 0], [l0, H0 + t0], [8, 6])

    def displacement(lib, x, length, H, t):
        above = ramp(lib, x[1], H0)
        return [(length - l0) / l0 * x[0], (H / H0 - 1) * (x[1] - above) + (t / t0 - 1) * above]

    s = Shape(msh, ("P", 1), [(0.1, 0.5), (0.005, 0.04), (0.002, 0.02)], displacement)
    u, v, (length, H, t) = s.u, s.v, s.mu
    foam = fem.Function(fem.functionspace(msh, ("DG", 0)))
    foam.interpolate(lambda x: 1.0 * (x[1] > H0))
    left, _ = whole_boundary(msh, lambda x: np.isclose(x[0], 0))
    _, top = whole_boundary(msh, lambda x: np.isclose(x[1], H0 + t0))
    warm = fem.dirichletbc(default_scalar_type(20), fem.locate_dofs_topological(s.V, 1, left), s.V)
    a = (400 * (1 - foam) + 0.04 * foam) * inner(grad(u), grad(v)) * dx + 25 * inner(u, v) * top
    L = inner(1e3, v) * top + inner(1e4, v) * dx

    def layer(k, stretch):
        ratio = stretch * l0 / length
        return k * (ratio * inner(u.dx(0), v.dx(0)) + inner(u.dx(1), v.dx(1)) / ratio) * dx

    by_hand = layer(400 * (1 - foam), H / H0) + layer(0.04 * foam, t / t0)
    by_hand += 25 * length / l0 * inner(u, v) * top
    volume = length / l0 * ((1 - foam) * H / H0 + foam * t / t0)
    load = length / l0 * inner(1e3, v) * top + volume * inner(1e4, v) * dx
    assert s.exact_terms(a, L) == [5, 3]
    ours = s.problem(a, L, bcs=[warm])
    twin = rb.Problem(by_hand, load, parameters=s.parameters, bcs=[warm], jit_options=QUICK)
    thetas = [[t.theta for t in discretisation_of(p).split.terms[0]] for p in (ours, twin)]
    assert thetas[0] == thetas[1]
    mus, options = ours.parameter_space.sample(200), {"tol": 1e-2, "relative": True}
    model, twins = (rb.train(p, mus, rigorous=True, **options).model for p in (ours, twin))
    assert model.rigorous
    assert model.size == twins.size
    assert "MinTheta" in str(model)
    for mu in ours.parameter_space.sample(3, seed=1):
        bound = model.solve(mu).error_bound
        assert bound == pytest.approx(twins.solve(mu).error_bound, rel=0.02)
        error = twin.solve(mu)
        error.x.array[:] -= ours.reconstruct(model, mu).x.array
        assert 0 < ours.norm(error) <= bound


def plate_with_a_hole(comm=WORLD):
    """The square [-1, 1]² without [-0.5, 0.5]², with a mesh that follows its diagonals."""
    crossed = mesh.DiagonalType.crossed
    square = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [8, 8], diagonal=crossed)
    cells = mesh.locate_entities(square, 2, lambda x: abs(x[:2]).max(axis=0) > 0.49)
    return mesh.create_submesh(square, 2, cells)[0]


def test_a_moved_hole_keeps_a_compliant_output():
    def displacement(lib, x, right, up):
        weight = 2 * (1 - most(lib, abs(x[0]), abs(x[1])))
        return [right * weight, up * weight]

    s = Shape(plate_with_a_hole(), ("P", 1), [(-0.2, 0.2)] * 2, displacement)
    a, L = inner(grad(s.u), grad(s.v)) * dx + inner(s.u, s.v) * ds, inner(1, s.v) * dx
    # Each of four regions has three coefficients. The boundary does not stretch.
    assert s.exact_terms(a, L)[0] <= 4 * 3 + 1
    problem = s.problem(a, L, outputs={"total": s.u * dx})
    model = rb.train(problem, problem.parameter_space.sample(100), tol=1e-3, rigorous=True).model
    answer, mu = model.solve([0.17, -0.11]), [0.17, -0.11]
    error = abs(answer.outputs["total"] - problem.outputs(mu)["total"])
    assert error <= answer.output_bounds["total"] < 10 * answer.error_bound**2


def test_regions_do_not_depend_on_the_partition():
    def regions(comm):
        msh = plate_with_a_hole(comm)
        x = msh.geometry.x[:, :2]
        mode = np.outer(1 - abs(x).max(axis=1), [0.3, 0.7])
        labels = cell_labels(msh)
        return find_regions(msh, labels, [mode]).maps

    found, alone = regions(WORLD), regions(MPI.COMM_SELF)
    assert len(found) == 4
    for ours, theirs in zip(found, alone, strict=True):
        assert all(np.array_equal(x, y) for x, y in zip(ours, theirs, strict=True))


def disc():
    """A square with second-order cells, bent into a disc."""
    corners = np.stack(np.meshgrid(*[np.linspace(-1, 1, 17)] * 2, indexing="ij"), -1).reshape(-1, 2)
    x = corners * np.sqrt(1 - corners[:, ::-1] ** 2 / 3)
    local = np.array([0, 34, 2, 36, 17, 1, 35, 19, 18])
    cells = np.array([34 * i + 2 * j + local for i in range(8) for j in range(8)])
    domain, mine = ufl.Mesh(element("P", "quadrilateral", 2, shape=(2,))), WORLD.rank == 0
    return mesh.create_mesh(WORLD, cells if mine else cells[:0], domain, x if mine else x[:0])


def test_a_turned_and_scaled_curved_body():
    def displacement(lib, x, angle, size):
        c, s = size * lib.cos(angle), size * lib.sin(angle)
        return [c * x[0] - s * x[1] - x[0], s * x[0] + c * x[1] - x[1]]

    s = Shape(disc(), ("P", 2), [(-3, 3), (0.5, 2)], displacement)
    a = inner(grad(s.u), grad(s.v)) * dx + inner(s.u, s.v) * ds
    assert s.exact_terms(a, inner(s.n[0], s.v) * ds) == [2, 2]
    assert {t.theta for t in s.split.terms[0]} == {expression.ONE, ("mu", 1)}


def test_only_the_integrals_that_do_not_separate_are_interpolated():
    s = Shape(disc(), ("P", 2), [(0, 0.5)], lambda _, x, wider: [wider * x[0], 0 * x[1]])
    a = inner(grad(s.u), grad(s.v)) * dx + inner(s.u, s.v) * ds
    L = inner(ufl.exp(-s.x[0]), s.v) * dx + inner(s.n[1], s.v) * ds
    problem = s.problem(a, L)
    split = discretisation_of(problem).split
    assert [[t.value is None for t in terms] for terms in split.terms] == [
        [False, False, True],
        [False, True],  # In n ds, the stretch of the curved boundary cancels.
    ]
    model = rb.train(problem, problem.parameter_space.sample(30), tol=1e-4, rigorous=True).model
    error = problem.solve([0.37])
    error.x.array[:] -= problem.reconstruct(model, [0.37]).x.array
    assert problem.norm(error) <= model.solve([0.37]).error_bound < 2e-4


def sheared_layer(lib, x, shear, thickness):
    above = ramp(lib, x[1], 0.5)
    return [shear * above, (thickness - 1) * above]


def test_interior_facets_and_normals():
    s = Shape(rectangle([0, 0], [1, 1], [3, 4]), ("DG", 1), [(-1, 1), (0.5, 2)], sheared_layer)
    u, v, n, h = s.u, s.v, s.n, ufl.CellVolume(s.msh) / ufl.FacetArea(s.msh)
    a = inner(grad(u), grad(v)) * dx - inner(avg(grad(u)), jump(v, n)) * dS
    a += inner(jump(u, n), jump(v, n)) / h("+") * dS + (1j if COMPLEX else 1) * inner(u, v) * ds
    s.exact_terms(a, inner(s.x[0] * n[0], v) * ds + inner(s.x[1], avg(v)) * dS)


def test_piola_elements_in_a_mixed_space_in_3d():
    def displacement(lib, x, shear, height):
        above = ramp(lib, x[2], 1e-3)
        return [shear * above, 0 * above, (height / 1e-3 - 1) * above]

    msh = mesh.create_box(WORLD, [[0, 0, 0], [2e-3] * 3], [2] * 3)
    parts = [element(name, "tetrahedron", 1) for name in ("RT", "N1curl", "P")]
    s = Shape(msh, mixed_element(parts), [(-0.5, 0.5), (5e-4, 2e-3)], displacement)
    (q, E, p), (r, F, w) = ufl.split(s.u), ufl.split(s.v)
    a = (1e9 * inner(q, r) + inner(div(q), w) + inner(curl(E), curl(F)) + inner(p, w)) * dx(
        degree=2
    )
    L = (inner(s.n, r) + inner(s.n[2], F[0]) + inner(1, w)) * ds(degree=2)
    s.exact_terms(a, L)


def test_layers_of_hexahedra_with_a_radius_in_the_form_keep_positive_terms():
    def displacement(lib, x, coating):
        return [(coating / 0.05 - 1) * ramp(lib, x[0], 0.15), 0 * x[0], 0 * x[0]]

    msh = mesh.create_box(WORLD, [[0.1, 0, 0], [0.2, 1, 1]], [4, 1, 2], mesh.CellType.hexahedron)
    s = Shape(msh, ("P", 1), [(0.01, 0.1)], displacement)
    a = s.x[0] * (inner(s.u.dx(0), s.v.dx(0)) + inner(s.u, s.v)) * dx(degree=3)
    assert s.exact_terms(a, inner(1, s.v) * ds(degree=1)) == [4, 2]
    problem = s.problem(*s.forms)
    assert "MinTheta" in str(rb.train(problem, problem.parameter_space.sample(9), tol=1).model)


@pytest.mark.serial
def test_conditions_on_the_normal():
    s = Shape(rectangle([0, 0], [1, 1], [2, 2]), ("P", 1), [(0, 1)], lambda _, x, p: [p * x[0], 0])
    a, inflow = inner(s.u, s.v) * dx, ufl.conditional(s.n[0] < -0.5, 1, 0)
    assert s.exact_terms(a, inner(inflow, s.v) * ds) == [1, 1]
    slope = ufl.conditional(s.n[0] > 0.5, 1 / s.n[0], 0)
    assert discretisation_of(s.problem(a, inner(slope, s.v) * ds)).split.interpolated == ["L"]


@pytest.mark.usefixtures("large")
def test_elasticity_far_from_the_origin():
    low = np.array([4e5, 5e6])

    def displacement(lib, x, depth):
        return [0 * x[0], (depth / 50 - 1) * ramp(lib, x[1], low[1] + 50)]

    msh = rectangle(low, low + np.array([300, 100]), [7, 6], mesh.CellType.quadrilateral)
    s = Shape(msh, ("P", 1, (2,)), [(20, 80)], displacement)
    a = (6e10 * inner(sym(grad(s.u)), sym(grad(s.v))) + 4e10 * inner(div(s.u), div(s.v))) * dx
    L = inner(2.5e4 * (s.x[1] - low[1]), s.v[1]) * dx
    assert s.exact_terms(a, L, rtol=1e-9)[0] == 3
    assert 1e-13 < s.split.distortion < 1e-8  # The moved nodes are rounded, and the bounds know.


@pytest.mark.parametrize(
    "displacement",
    [
        lambda _, x, p: [p * x[0] * x[1], 0 * x[0]],
        lambda _, x, p: [p * x[0] ** 2, 0 * x[0]],
        lambda _, x, p: [p * (x[0] + 1e-9 * x[0] * x[1]), 0 * x[0]],
        lambda _, x, p: [-4 * p * x[0], 0 * x[0]],
    ],
    ids=["smooth", "slabs", "nearly affine", "inverting"],
)
@pytest.mark.serial
def test_other_motions_are_interpolated(displacement):
    s = Shape(rectangle([0, 0], [1, 1], [12, 4]), ("P", 1), [(0, 0.5)], displacement)
    problem = s.problem(inner(grad(s.u), grad(s.v)) * dx, inner(1, s.v) * dx)
    assert discretisation_of(problem).split.interpolated == ["a", "L"]


def stretched_by_control_points():
    """A conductivity with a moving jump has no polynomial, so its model needs the problem."""
    s = Square(4)
    stretch = ufl.as_matrix([[s.parameter("stretch", 0, 0.5), 0]] * 2)
    move = rb.RBFDeformation([(0, 0), (0, 1)], [(1, 0), (1, 1)], stretch, kernel="thin-plate")
    step = ufl.conditional(s.x[0] < 0.7, 3, 1)
    a = s.stiffness * dx + step * s.mass * ds(degree=2)
    return s, s.problem(a, deformation=move, jit_options=QUICK)


@pytest.mark.filterwarnings("ignore:This model is not portable")
def test_files_of_releases_that_interpolated_everything_still_open(folder, monkeypatch):
    def train(problem):
        mus = problem.parameter_space.sample(40)
        return rb.train(problem, mus, tol=1e-4, checkpoint=folder / "checkpoint").model

    with monkeypatch.context() as earlier:
        earlier.setattr(terms_module.PiecewiseSplitter, "of", lambda _: None)
        old = train(stretched_by_control_points()[1])
        old.save(folder / "old.rb")
    _, problem = stretched_by_control_points()
    assert [t.value is None for t in discretisation_of(problem).split.terms[0]].count(False) == 2
    new = train(problem)
    new.save(folder / "new.rb")
    for name, model in {"old.rb": old, "new.rb": new}.items():
        with pytest.raises(ValueError, match="problem"):
            rb.load(folder / name).solve([0.3])
        opened = rb.load(folder / name, problem=problem)
        error = problem.solve([0.3])
        error.x.array[:] -= problem.reconstruct(opened, [0.3]).x.array
        assert problem.norm(error) <= opened.solve([0.3]).error_bound < 1e-3
        assert opened.solve([0.3]).error_bound == pytest.approx(model.solve([0.3]).error_bound)
