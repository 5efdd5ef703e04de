"""Pulled-back integrands, against DOLFINx's assembly on a mesh whose nodes are moved."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import avg, dS, ds, dx, grad, inner, jump

from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine.pullback import NoPullbackError, pulled_back

pytestmark = pytest.mark.serial
QUICK = {"cffi_extra_compile_args": ["-O0"]}


def bend(x):
    return 0.1 * np.array([np.sin(x[0] + 2 * x[1]), x[0] * x[1] + x[2], x[0] ** 2 - x[2] * x[1]])


def assert_same_on_the_moved_mesh(msh, form):
    dim, domain = msh.geometry.dim, msh.ufl_domain()
    d = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (dim,))))
    d.interpolate(lambda x: bend(x)[:dim])
    F = ufl.Identity(dim) + grad(d)
    integrals = []
    for integral, metadata in backend.lowered_integrals(form):
        kind = integral.integral_type()
        integrand = pulled_back(integral.integrand(), kind, domain, F, d)
        for each in backend.extract_type(integrand, ufl.classes.Restricted):
            assert isinstance(each.ufl_operands[0], ufl.classes.Terminal | ufl.classes.Grad)
        integrals.append(ufl.Integral(integrand, kind, domain, "everywhere", metadata, None))
    found = fem.assemble_vector(fem.form(ufl.Form(integrals), jit_options=QUICK)).array
    original = fem.form(form, jit_options=QUICK)
    unmoved = fem.assemble_vector(original).array
    msh.geometry.x[:, :dim] += bend(msh.geometry.x.T)[:dim].T
    expected = fem.assemble_vector(original).array
    assert np.abs(unmoved - expected).max() > 1e-3 * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max())


def random_function(V):
    f = fem.Function(V)
    f.x.array[:] = np.random.default_rng(0).normal(size=f.x.array.size)
    return f


def test_every_piola_map_inside_a_mixed_element():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    parts = [element("P", "triangle", 1, shape=(2, 2), symmetry=True)]
    parts += [element(name, "triangle", 1) for name in ("RT", "N1curl", "Regge", "HHJ")]
    p0 = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 0, discontinuous=True)
    density = basix.ufl.custom_element(
        p0.cell_type, (), p0.wcoeffs, p0.x, p0.M, 0, basix.MapType.L2Piola,
        basix.SobolevSpace.L2, True, 0, 0,
    )  # fmt: skip
    V = fem.functionspace(msh, mixed_element([*parts, density]))
    f, v = random_function(V), ufl.TestFunction(V)
    form = inner(f, v) * dx + inner(grad(ufl.split(f)[1]), grad(ufl.split(v)[2])) * dx
    assert_same_on_the_moved_mesh(msh, form)


def test_second_derivatives_and_normals_on_quadrilaterals():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Q", 2))
    f, v = random_function(V), ufl.TestFunction(V)
    n, x = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    form = inner(grad(grad(f)), grad(grad(v))) * dx + inner(ufl.exp(x[0]) * n, grad(v)) * ds
    form += x[1] * inner(jump(grad(f), n), avg(v.dx(0))) * dS + inner(x[0], v) * ufl.dP
    assert_same_on_the_moved_mesh(msh, form)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_sizes_of_simplices(dim):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = create(MPI.COMM_WORLD, *[2] * dim)
    sizes = [ufl.CellVolume, ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength]
    sizes += [ufl.FacetArea, ufl.JacobianDeterminant]
    sizes += [ufl.MinFacetEdgeLength, ufl.MaxFacetEdgeLength] if dim == 3 else []
    values = [size(msh) for size in sizes] + [ufl.FacetNormal(msh)[0]]
    values += [ufl.Jacobian(msh)[0, dim - 1], ufl.JacobianInverse(msh)[dim - 1, 0]]
    v = ufl.TestFunction(fem.functionspace(msh, ("DG", 0, (len(values),))))
    form = inner(ufl.as_vector(values), v)("-") * dS
    if dim == 3:
        form += inner(1, v[0]) * ufl.Measure("ridge", msh)
    assert_same_on_the_moved_mesh(msh, form)


def test_the_obstacle_is_named():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1, mesh.CellType.quadrilateral)
    x = ufl.SpatialCoordinate(msh)
    with pytest.raises(NoPullbackError, match="CellDiameter of a moving cell"):
        pulled_back(ufl.CellDiameter(msh), "cell", msh.ufl_domain(), 2 * ufl.Identity(2), x)
