"""The energy norm, against norms written by hand and against changes of units."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMPLEX, WORLD
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, jump, sym

import dolfinx_rb as rb
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.assembly.parameters import Binding
from dolfinx_rb.truth.problem import discretisation_of

QUICK = {"cffi_extra_compile_args": ["-O0"]}


class Body:
    """A square or a cube, with a field for each (family, degree, shape)."""

    def __init__(self, *fields, dim=2, cells=4, size=1.0, comm=WORLD):
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.msh, self.size = create(comm, *[cells] * dim), size
        self.msh.geometry.x[:] *= size
        cell = self.msh.basix_cell()
        parts = [
            basix.ufl.element(family, cell, degree, shape=shape or None)
            for family, degree, *shape in fields or [("P", 1)]
            for shape in [tuple(shape)]
        ]
        self.V = fem.functionspace(
            self.msh, basix.ufl.mixed_element(parts) if parts[1:] else parts[0]
        )
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.parameters, self.bcs = [], []

    def constant(self, value):
        return fem.Constant(self.msh, default_scalar_type(value))

    def parameter(self, lower, upper):
        """A parameter whose constant holds a value far from the range."""
        constant = self.constant(-77 * upper)
        self.parameters.append(rb.Parameter(f"p{len(self.parameters)}", constant, lower, upper))
        return constant

    def halves(self, left, right):
        f = fem.Function(fem.functionspace(self.msh, ("DG", 0)))
        f.interpolate(lambda x: np.where(x[0] < self.size / 2, left, right))
        return f

    def tagged(self, marker):
        dim = self.msh.topology.dim
        tags = mesh.meshtags(self.msh, dim, mesh.locate_entities(self.msh, dim, marker), 1)
        return dx(1, domain=self.msh, subdomain_data=tags)

    def clamp(self, field=None, value=0.0):
        dim = self.msh.topology.dim - 1
        facets = mesh.locate_entities_boundary(self.msh, dim, lambda x: x[0] < 1e-9 * self.size)
        part = self.V if field is None else self.V.sub(field)
        g = fem.Function(self.V)
        g.x.array[:] = value
        self.bcs.append(fem.dirichletbc(g, fem.locate_dofs_topological(part, dim, facets)))

    def problem(self, a, load=1.0, **options):
        first = self.v[(0,) * len(self.v.ufl_shape)] if self.v.ufl_shape else self.v
        options = {"inner_product": "energy", "jit_options": QUICK} | options
        L = inner(self.constant(load), first) * dx
        return rb.Problem(a, L, parameters=self.parameters, bcs=self.bcs, **options)

    @property
    def centre(self):
        return [float(p.lower + p.upper) / 2 for p in self.parameters]

    def at_centre(self):
        """Set the constants, and leave the mesh where it is."""
        return Binding(self.parameters).at(np.array(self.centre))

    def assert_norm(self, problem, expected):
        """Compare with a form, on random functions of one field at a time."""
        w, rng = fem.Function(self.V), np.random.default_rng(WORLD.rank)
        square = fem.form(ufl.replace(expected, {self.u: w, self.v: w}), jit_options=QUICK)
        mixed = self.V.ufl_element().is_mixed
        for field in range(self.V.num_sub_spaces if mixed else 1):
            dofs = np.unique((self.V.sub(field) if mixed else self.V).dofmap.list)
            for offset in (0, 100):  # The second is nearly constant, so that the mass shows.
                w.x.array[:] = 0
                values = w.x.array if mixed else w.x.array.reshape(-1, self.V.dofmap.bs)
                values[dofs] = offset + rng.standard_normal(values[dofs].shape)
                w.x.scatter_forward()
                with self.at_centre():
                    energy = self.msh.comm.allreduce(fem.assemble_scalar(square))
                assert problem.norm(w) ** 2 == pytest.approx(energy, rel=1e-8, abs=0)


def elastic(u, v, lame, shear):
    return 2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * inner(div(u), div(v))


def test_a_coercive_form_is_its_own_norm_and_follows_its_data():
    """High contrast, a negative correction on a subdomain, a Robin term, and Dirichlet data."""
    b = Body()
    b.clamp(value=3.0)
    lower = b.tagged(lambda x: x[1] < 0.51)
    k, share, sign = b.halves(1e-3, 1e5), b.parameter(0.1, 0.5), b.constant(1)
    stiffness = sign * k * inner(grad(b.u), grad(b.v))
    a = stiffness * lower("everywhere") + (share - 1) * stiffness * lower
    a += sign * b.parameter(1, 9) * inner(b.u, b.v) * ds
    problem = b.problem(a)
    b.assert_norm(problem, a)
    assert problem.stability_constant(b.centre, kind="coercivity") == pytest.approx(1)
    model = rb.train(problem, problem.parameter_space.sample(50), tol=1e-3, relative=True).model
    analysis = rb.error_analysis(problem, model, problem.parameter_space.sample(4, seed=1))
    assert model.rigorous
    assert analysis.effectivities.min() >= 1
    k.x.array[:] = 1 / k.x.array
    sign.value = -1e11
    b.assert_norm(problem, -a)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_free_damped_steel_body_gets_stiffness_plus_mass(sign):
    b = Body(("P", 1, 3), dim=3, cells=2, size=0.1)
    omega, loss = b.parameter(1e4, 9e4), 1 + 0.3j * COMPLEX if COMPLEX else 1.0
    rayleigh = 4e3j * omega if COMPLEX else 0
    K, M = elastic(b.u, b.v, -2e10, 8e10), 7850 * inner(b.u, b.v)
    problem = b.problem(b.constant(sign) * (loss * K + (rayleigh - omega**2) * M) * dx)
    b.assert_norm(problem, (abs(loss) * K + abs(rayleigh - omega**2) * M) * dx)


def test_convection_is_left_out_and_stabilisation_stays():
    b = Body()
    u, v, x = b.u, b.v, ufl.SpatialCoordinate(b.msh)
    wind, spot = b.parameter(1, 3) * ufl.as_vector([1, x[0]]), b.parameter(0, 1)
    rule = dx(degree=3)
    diffusion = 1e-3 * ufl.exp(-((x[0] - spot) ** 2)) * inner(grad(u), grad(v))
    reaction = abs(spot * abs(x[1] - 2))  # UFL's abs breaks a modulus that it is applied to.
    a = (diffusion + inner(dot(wind, grad(u)) + reaction * u, v + 0.1 * dot(wind, grad(v)))) * rule
    streamline = 0.1 * inner(dot(wind, grad(u)), dot(wind, grad(v)))
    b.assert_norm(b.problem(a), (diffusion + streamline + reaction * inner(u, v)) * rule)


def test_interior_penalty_is_its_own_norm_unless_the_penalty_is_too_small():
    b = Body(("DG", 1), cells=3)
    u, v, n, penalty = b.u, b.v, ufl.FacetNormal(b.msh), b.constant(40)
    broken = b.parameter(1, 2) * inner(grad(u), grad(v)) * dx + inner(u, v) * ds
    broken += penalty * inner(jump(u, n), jump(v, n)) * dS
    a = broken - (inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))) * dS
    problem = b.problem(a)
    b.assert_norm(problem, a)
    penalty.value = 2
    b.assert_norm(problem, broken)


@pytest.mark.complex_only
def test_maxwell_with_an_absorbing_layer_and_a_metal():
    b = Body(("N1curl", 1), dim=3, cells=2)
    u, v, k = b.u, b.v, b.parameter(2, 4)
    s, permittivity = b.halves(1, 1 + 9j), b.halves(-20 + 1j, 2)

    def form(layer, mass):
        stretch = ufl.diag(ufl.as_vector([layer, 1 / layer, 1 / layer]))
        return (inner(stretch * curl(u), curl(v)) + k**2 * mass * inner(u, v)) * dx

    b.assert_norm(b.problem(form(s, -permittivity)), form(abs(s), abs(permittivity)))


def test_an_indefinite_tensor_gives_the_moduli_of_its_diagonal():
    b = Body()
    b.clamp()
    k = b.parameter(1, 3)
    a = inner(ufl.as_matrix([[k, 5], [5, -1]]) * grad(b.u), grad(b.v)) * dx
    b.assert_norm(b.problem(a), inner(ufl.as_matrix([[k, 0], [0, 1]]) * grad(b.u), grad(b.v)) * dx)


def test_piezoelectric_fields_keep_their_own_blocks():
    b = Body(("P", 1, 2), ("P", 1), size=1e-3)
    b.clamp(0), b.clamp(1)
    (u, phi), (v, psi) = ufl.split(b.u), ufl.split(b.v)
    K = elastic(u, v, 7e10, b.parameter(2e10, 3e10)) * dx
    C = 7e-9 * inner(grad(phi), grad(psi)) * dx
    coupling = 15 * (inner(phi.dx(1), v[1].dx(1)) + inner(u[1].dx(1), psi.dx(1))) * dx
    problem = b.problem(K + coupling - C)
    b.assert_norm(problem, K + C)
    assert problem.stability_constant(b.centre) == pytest.approx(1, rel=1e-4)


def test_pressure_gets_the_mass_over_the_viscosity():
    b = Body(("P", 2, 2), ("P", 1), size=1e4)
    b.clamp(0)
    (u, p), (v, q) = ufl.split(b.u), ufl.split(b.v)
    viscosity, compliance = b.parameter(1, 3) * b.halves(1e18, 1e22), b.constant(0)
    whole = b.tagged(lambda x: x[0] > -1)
    viscous, mass = viscosity * inner(grad(u), grad(v)) * whole, inner(p, q)
    problem = b.problem(viscous - (inner(p, div(v)) + inner(div(u), q) + compliance * mass) * whole)
    for compliance.value in (0, 1e-24):
        b.assert_norm(problem, viscous + (1 / viscosity + compliance) * mass * whole)


def darcy(cells=4, size=1.0, permeability=1.0, unit=1.0, contrast=1.0, comm=WORLD):
    b = Body(("RT", 1), ("DG", 0), cells=cells, size=size, comm=comm)
    (u, p), (v, q) = ufl.split(b.u), ufl.split(b.v)
    resistance = b.parameter(1, 3) / b.halves(permeability, contrast * permeability)
    coupling = b.constant(unit) * (inner(div(u), q) - inner(p, div(v)))
    return b.problem((resistance * inner(u, v) + coupling) * dx)


def test_darcy_is_stable_in_any_units_on_any_mesh():
    beta = darcy().stability_constant([2])
    assert 0.5 < beta <= 1
    in_si = darcy(size=300, permeability=1e-12, unit=1e5)
    assert in_si.stability_constant([2]) == pytest.approx(beta, rel=1e-5)
    assert darcy(cells=12).stability_constant([2]) == pytest.approx(beta, rel=0.05)
    assert darcy(contrast=1e5).stability_constant([2]) > beta / 2


def test_a_model_knows_its_problem_on_another_rank_count():
    problem, alone = darcy(contrast=100), darcy(contrast=100, comm=MPI.COMM_SELF)
    ours, theirs = (discretisation_of(each).fingerprint for each in (problem, alone))
    assert ours.difference(theirs.record, ["inner product"]) is None
    other = discretisation_of(darcy(contrast=101)).fingerprint
    assert ours.difference(other.record, ["inner product"]) == "a different inner product"


def test_refusals_name_the_cause():
    b = Body()
    k, c = b.parameter(1, 3), b.constant(1)
    a = c * k * inner(grad(b.u), grad(b.v)) * dx
    with pytest.raises(ValueError, match=r"""a UFL form, "energy", or None.*'Energy'"""):
        b.problem(a, inner_product="Energy")
    with pytest.raises(ValueError, match=r"singular.*no Dirichlet condition.*Pass a form"):
        b.problem(a)
    b.clamp()
    problem, w = b.problem(a), fem.Function(b.V)
    w.interpolate(lambda x: x[0])
    c.value = 0
    with pytest.raises(ValueError, match=r"no energy to 20 free dofs.*Pass a form"):
        problem.norm(w)
    c.value = 1
    assert problem.norm(w) == pytest.approx(2**0.5)


def test_brinkman_flow_stays_stable_where_friction_dominates():
    """Taylor-Hood elements are not stable in H(div) × L², so that must not be their norm."""
    b = Body(("P", 2, 2), ("P", 1))
    b.clamp(0)
    (u, p), (v, q) = ufl.split(b.u), ufl.split(b.v)
    own = inner(grad(u), grad(v)) + b.parameter(1e5, 1e6) * inner(u, v)
    problem = b.problem((own - inner(p, div(v)) - inner(div(u), q)) * dx)
    assert problem.stability_constant(b.centre) > 0.5


def test_a_moving_mesh_is_measured_at_rest_and_iterations_factorise_nothing(large, monkeypatch):
    b = Body()
    b.clamp()
    a = b.constant(1e11) * b.parameter(1, 3) * inner(grad(b.u), grad(b.v)) * dx
    moves = ufl.as_matrix([[b.parameter(0.1, 0.3), 0]])
    deformation = rb.RBFDeformation([[0, 0], [0, 1]], [[1, 0.5]], moves, kernel="gaussian", width=1)
    monkeypatch.setattr(inertia, "definite", lambda *_: pytest.fail("factorised"))
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    problem = b.problem(a, deformation=deformation, petsc_options=options)
    b.assert_norm(problem, a)
    assert not discretisation_of(problem).X.solver.direct
