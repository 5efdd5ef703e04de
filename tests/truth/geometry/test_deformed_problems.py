"""Whole problems with a Deformation, against plain DOLFINx on a mesh that the test moves."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, Square
from ufl import dx, inner

import dolfinx_rb as rb


class Bump(Square):
    """A square whose top has a bump of a height, and maybe at a place, that varies."""

    def build(self, *, travelling=False, wall=False, width=3.0, **options):
        self.height = self.parameter("h", -0.1, 0.1)
        centre = self.parameter("c", 0.4, 0.6) if travelling else 0.5
        self.width = self.constant(width)
        self.profile = fem.Function(self.V)
        self.profile.interpolate(lambda x: x[1])
        lift = self.height * ufl.exp(-self.width * (self.x[0] - centre) ** 2) * self.profile
        on = self.facets(1, 1) if wall else None
        deformation = rb.Deformation(ufl.as_vector([0, lift]), on=on)
        L = inner(self.x[1], self.v) * dx
        return self.problem(self.stiffness * dx, L, deformation=deformation, **options)

    @contextmanager
    def moved(self, mu):
        x = self.msh.geometry.x
        before, centre = x.copy(), mu[1] if len(mu) > 1 else 0.5
        scale = self.profile.x.array.real.max(initial=0)
        bump = np.exp(-self.width.value.real * (x[:, 0] - centre) ** 2)
        x[:, 1] += mu[0] * bump * x[:, 1] * self.comm.allreduce(scale, MPI.MAX)
        yield
        x[:] = before

    def plain_solve(self, mu):
        with self.moved(mu):
            return super().plain_solve(mu)


@pytest.mark.parametrize("travelling", [False, True])
def test_a_model_of_a_bump(travelling, folder):
    s = Bump()
    problem = s.build(travelling=travelling)
    before, points = s.msh.geometry.x.copy(), problem.parameter_space.sample(50)
    model = rb.train(problem, points, tol=1e-4, checkpoint=folder / "checkpoint").model
    assert s.check_bounds(problem, model) < 1e-4
    again = rb.train(problem, points, tol=1e-4, checkpoint=folder / "checkpoint").model
    assert np.allclose(again.solve(points).error_bound, model.solve(points).error_bound)
    assert np.array_equal(s.msh.geometry.x, before)


@pytest.mark.parametrize("travelling", [False, True])
def test_a_model_of_a_wall_opens_on_another_rank_count(travelling, folder):
    options = {"travelling": travelling, "wall": True, "inner_product": "energy"}
    problem = Bump().build(**options)
    model = rb.train(problem, problem.parameter_space.sample(50), tol=1e-4).model
    model.save(folder / "wall.rb", basis=True)
    WORLD.Barrier()

    alone = Bump(comm=MPI.COMM_SELF)
    same = alone.build(**options)
    loaded, mu = (
        rb.load(folder / "wall.rb", problem=same),
        same.parameter_space.sample(1, seed=3)[0],
    )
    with same.at(mu):
        error = Square.plain_solve(alone, mu)
    error.x.array[:] -= same.reconstruct(loaded, mu).x.array
    assert 0 < same.norm(error) <= loaded.solve(mu).error_bound < 2e-4
    for change in ({"wall": False}, {"width": 3.0001}):
        with pytest.raises(rb.ModelFileError, match="a different deformation"):
            rb.load(folder / "wall.rb", problem=Bump().build(**options | change))


def test_changed_data_in_the_displacement_are_followed():
    s = Bump()
    problem = s.build()
    model = rb.reduce(problem, [[0.1]])
    for change in (
        lambda: s.width.value.fill(5),
        lambda: s.profile.interpolate(lambda x: 2 * x[1]),
    ):
        before = problem.solve([0.1])
        change()
        assert s.distance(problem.solve([0.1]), s.plain_solve([0.1])) < 1e-12
        assert s.distance(problem.solve([0.1]), before) > 1e-4
    with pytest.raises(rb.ModelFileError, match="a different deformation"):
        problem.reconstruct(model, [0.1])


def test_tangling_stops_every_way_to_a_model_but_no_good_solve():
    s = Bump()
    problem = s.build()
    s.profile.interpolate(lambda x: 10.01 * x[1])
    assert s.distance(problem.solve([0.05]), s.plain_solve([0.05])) < 1e-12
    for build in (rb.reduce, rb.pod, lambda *given: rb.train(*given, tol=1e-3)):
        with pytest.raises(ValueError, match=r"tangles.*inverts \d+ cells at h=-0\.1:"):
            build(problem, [[0.05]])


def test_a_displacement_without_parameters():
    s = Square()
    k, stretch = s.parameter("k", 1, 2), rb.Deformation([s.x[0] ** 2, 0])
    problem = s.problem(k * s.stiffness * dx, deformation=stretch)
    model = rb.reduce(problem, [[1.0]])
    s.msh.geometry.x[:, 0] += s.msh.geometry.x[:, 0] ** 2
    truth = s.plain_solve([1.5])
    s.msh.geometry.x[:, 0] = np.rint(6 * (np.sqrt(s.msh.geometry.x[:, 0] + 0.25) - 0.5)) / 6
    assert s.distance(problem.reconstruct(model, [1.5]), truth) < 1e-10
