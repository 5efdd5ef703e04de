"""Training on fine meshes, against the N plain DOLFINx solves that its snapshots would cost.

python benchmarks/fine.py [square] [cube] [multigrid] [--ranks 1 2] [--quick]

Each run has processes of its own, so that the peak memory is its own. The plain solves are timed
in that run, before and after the training. They reuse one LinearProblem, and so its analysis.
"""

import argparse
import json
import time
from typing import Any, NamedTuple

import numpy as np
import ufl
from common import WORLD, begin, on_ranks, peak_megabytes, say, table
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_rb as rb

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6}
STAGES = ["set-up", "stability", "truth", "projection", "scan"]
PLAIN_SECONDS = 5


class Case(NamedTuple):
    """Diffusion in the unit square or cube, with a conductivity for each block and u = 0 on top.

    Attributes:
        cells: Per side, for each size to run.
        blocks: Per axis.
        multigrid: Whether it is the problem for iterative solvers: hexahedra, a source in place
            of a flux through the base, and a first conductivity of 1.
    """

    cells: list[int]
    blocks: tuple[int, ...]
    limits: tuple[float, float]
    points: int
    goal: dict[str, Any]
    multigrid: bool = False


CASES = {
    "square": Case([318], (3, 3), (0.1, 10), 10_000, {"tol": 1e-4}),
    "cube": Case([32], (2, 2, 2), (0.1, 10), 10_000, {"tol": 1e-2}),
    "multigrid": Case(
        [46, 100], (2, 2, 1), (0.5, 2), 100_000, {"tol": 1e-2, "relative": True}, multigrid=True
    ),
}


class Forms:
    """A case on one mesh, as plain DOLFINx objects."""

    def __init__(self, case: Case, cells: int) -> None:
        dim, count = len(case.blocks), int(np.prod(case.blocks))
        shape = mesh.CellType.hexahedron if case.multigrid else mesh.CellType.tetrahedron
        if dim == 2:
            msh = mesh.create_unit_square(WORLD, cells, cells)
        else:
            msh = mesh.create_unit_cube(WORLD, cells, cells, cells, shape)
        owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        places = (case.blocks * mesh.compute_midpoints(msh, dim, owned)[:, :dim]).astype(int)
        labels = np.ravel_multi_index(places.T, case.blocks, order="F").astype(np.int32)
        rule = {"quadrature_degree": 2} if case.multigrid else None
        tags = mesh.meshtags(msh, dim, owned, labels)
        dx = ufl.Measure("dx", msh, subdomain_data=tags, metadata=rule)
        self.V = V = fem.functionspace(msh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.k = fem.Constant(msh, np.ones(count - case.multigrid, dtype=default_scalar_type))
        energy, conductivities = ufl.inner(ufl.grad(u), ufl.grad(v)), [*self.k, 1]
        self.a = sum(conductivities[i] * energy * dx(i) for i in range(count))
        self.L, self.inner_product = ufl.inner(1.0, v) * dx, energy * dx
        if not case.multigrid:
            base = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[dim - 1], 0))
            tags = mesh.meshtags(msh, dim - 1, np.sort(base), 1)
            self.L = ufl.inner(1.0, v) * ufl.Measure("ds", msh, subdomain_data=tags)(1)
        top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[dim - 1], 1))
        self.bcs, self._case = [fem.dirichletbc(default_scalar_type(0), top, V)], case

    def problem(self, options: dict[str, Any] | None) -> rb.Problem:
        """Return the problem to reduce."""
        return rb.Problem(
            self.a,
            self.L,
            bcs=self.bcs,
            parameters=[rb.Parameter("k", self.k, *self._case.limits)],
            inner_product=self.inner_product,
            petsc_options=options,
        )

    def plain_solves(self, seconds: float) -> list[float]:
        """Return the times of some solves by DOLFINx alone, less the first."""
        options = MULTIGRID if self._case.multigrid else MUMPS
        plain = LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=options, petsc_options_prefix="plain_"
        )
        rng, times = np.random.default_rng(0), []
        while len(times) < 3 or sum(times[1:]) < seconds:
            self.k.value[:] = rng.uniform(*self._case.limits, self.k.value.shape)
            began = time.perf_counter()
            plain.solve()
            times.append(WORLD.bcast(time.perf_counter() - began))
        del plain
        PETSc.garbage_cleanup(WORLD)
        return times[1:]


def measure(name: str, cells: int, quick: bool) -> list[object]:
    """Train one case, and return its row of the table."""
    begin()
    case = CASES[name]
    options, seconds = MULTIGRID if case.multigrid else None, 0 if quick else PLAIN_SECONDS
    coarse = Forms(case, 6).problem(options)  # Compiles the forms and the kernels.
    rb.train(coarse, coarse.parameter_space.sample(100), tol=1e-2, max_size=2)
    forms = Forms(case, cells)
    plain, plain_megabytes = forms.plain_solves(seconds), peak_megabytes()
    began = time.perf_counter()
    problem = forms.problem(options)
    limit = 10 if quick else None
    result = rb.train(
        problem, problem.parameter_space.sample(case.points), max_size=limit, **case.goal
    )
    total, megabytes, model = time.perf_counter() - began, peak_megabytes(), result.model
    solve = float(np.mean(plain + forms.plain_solves(seconds)))
    if not (model.rigorous and (quick or result.converged)):
        raise RuntimeError(f"{result}\n{model.summary()}")
    stages = [result.timings[stage] for stage in STAGES[1:]]
    mus = problem.parameter_space.sample(3, seed=1)
    (effectivities,) = rb.error_analysis(problem, model, mus, sizes=[model.size]).effectivities
    return [
        f"{forms.V.dofmap.index_map.size_global:,}",
        WORLD.size,
        model.size,
        f"{solve:.2f}",
        f"{total:.0f}",
        f"{total / (model.size * solve):.2f}",
        *(f"{each:.1f}" for each in [total - sum(stages), *stages]),
        f"{megabytes} ({plain_megabytes})",
        f"{effectivities.min():.1f} to {effectivities.max():.1f}",
    ]


def main(names: list[str], ranks: list[int], quick: bool) -> None:
    """Run some cases on each number of ranks."""
    begin()
    heads = ["dofs", "ranks", "N", "plain solve (s)", "training (s)", "over N solves", *STAGES]
    heads += ["MB per rank (plain)", "bound over error"]
    for name in names:
        sizes = [{"square": 72}.get(name, 18)] if quick else CASES[name].cells
        rows = [
            on_ranks(count, __file__, name, "--worker", cells, *["--quick"] * quick)
            for cells in sizes
            for count in ranks
        ]
        table(f"{name}, {np.dtype(default_scalar_type).name}", heads, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        say(json.dumps(measure(given.cases[0], given.worker, given.quick)))
    else:
        main(given.cases, given.ranks, given.quick)
