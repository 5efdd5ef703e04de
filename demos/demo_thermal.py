"""The thermal block: nine conductivities, one certified reduced model.

    mpirun -n 2 python demos/demo_thermal.py

The unit square is cut into 3 x 3 blocks with conductivities k_1, ..., k_9 in [0.1, 10]. Heat enters
through the base, the top is held at zero, and the sides are insulated:

    sum_i k_i int_(block i) grad u . grad v dx = int_base v ds    for all v.

The output is the mean temperature of the base. This is the first problem of Jiang and Chen,
"Adaptive greedy algorithms based on parameter-domain decomposition and reconstruction for the
reduced basis method".
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import dolfinx_rb as rb

STRATEGIES = ["cg", "tsd", "ae", "sts", "h-tsd", "h-ae", "auto"]
BASE = 1


def thermal_block(comm: MPI.Comm, cells: int = 18, **options: Any) -> rb.Problem:
    """Return the problem on a mesh with ``cells`` squares per side, a multiple of 3."""
    # Step 1 is plain DOLFINx: a mesh, its tags, a boundary condition and the forms.
    msh = mesh.create_unit_square(comm, cells, cells)
    owned = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    column, row, _ = (3 * mesh.compute_midpoints(msh, 2, owned)).astype(np.int32).T
    blocks = mesh.meshtags(msh, 2, owned, 1 + column + 3 * row)
    base = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0)))
    dx = Measure("dx", msh, subdomain_data=blocks)
    ds = Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, base, BASE))

    V = fem.functionspace(msh, ("Lagrange", 1))
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    bc = fem.dirichletbc(default_scalar_type(0), top, V)

    u, v = TrialFunction(V), TestFunction(V)
    k = fem.Constant(msh, np.ones(9, dtype=default_scalar_type))
    a = sum(k[i] * inner(grad(u), grad(v)) * dx(i + 1) for i in range(9))
    L = inner(1.0, v) * ds(BASE)

    # Step 2: say which constant varies, and what to measure. The library finds the nine affine
    # terms itself, and proves that min(k) bounds the coercivity constant.
    return rb.Problem(
        a,
        L,
        bcs=[bc],
        parameters=[rb.Parameter("k", k, 0.1, 10.0)],
        outputs={"base": u * ds(BASE)},
        inner_product=inner(grad(u), grad(v)) * dx,
        **options,
    )


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description="Train and check the thermal block.")
    parser.add_argument("--strategy", default="h-ae", choices=[*STRATEGIES, "all"])
    parser.add_argument("--tol", type=float, default=1e-4, help="on the bound, in the H1 seminorm")
    parser.add_argument("--n-train", type=float, default=4_000_000, help="training points")
    parser.add_argument("--n-test", type=int, default=1000, help="test points")
    parser.add_argument(
        "--mesh-size",
        type=float,
        default=18,
        help="squares per side, or below 1 their width; rounded to fit the blocks",
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    options = parser.parse_args()
    for name in ("tol", "n_train", "n_test", "mesh_size"):
        if not 0 < getattr(options, name) < np.inf:
            parser.error(f"--{name.replace('_', '-')} must be positive")
    return options


def main() -> None:
    """Train, check against the truth, and draw."""
    options, comm = parse_options(), MPI.COMM_WORLD

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    per_side = max(options.mesh_size, 1 / options.mesh_size)
    problem = thermal_block(comm, 3 * max(1, round(per_side / 3)))
    training_set = problem.parameter_space.sample(options.n_train, seed=0)
    test_set = problem.parameter_space.sample(options.n_test, seed=1)
    options.output.mkdir(parents=True, exist_ok=True)

    results, rows = {}, []
    for strategy in STRATEGIES if options.strategy == "all" else [options.strategy]:
        # Step 3: train. The greedy adds the truth solution where the bound is worst, until the
        # bound is within the tolerance at every training point. Each rank scans its own share.
        say(f"\n{problem}\n{strategy} on {len(training_set):,} points, {comm.size} rank(s)")
        result = rb.train(problem, training_set, tol=options.tol, strategy=strategy, progress=True)
        results[strategy] = result
        say(repr(result))

        # Step 4: check it at unseen points. The effectivity, bound / error, is never below 1.
        check = rb.error_analysis(problem, result.model, test_set, sizes=[result.model.size])
        effectivity = check.effectivities[-1]
        rows.append(
            f"{strategy:<9}{result.model.size:>3}{result.evaluations:>14,}"
            f"{result.timings['total']:>10.1f}{check.errors.max():>16.2e}"
            f"{effectivity.min():>18.2f}{np.median(effectivity):>8.2f}{effectivity.max():>8.2f}"
        )
    say("\nstrategy   N   evaluations  time (s)  worst H1 error  effectivity: min  median     max")
    say("\n".join(rows))

    # Step 5: use it. A query needs no mesh, so the saved file opens where DOLFINx is absent.
    model, mu = result.model, [0.1, 10, 0.1, 10, 0.1, 10, 0.1, 10, 0.1]
    say(f"\nChequerboard: {model.solve(mu)}\nTruth:        {problem.outputs(mu)['base']:.8g}")
    model.save(options.output / "thermal.rb")
    field = rb.plot.field(problem.reconstruct(model, mu), label="temperature")
    if comm.rank == 0:
        field.axes[0].set_title("Reduced solution, chequerboard of k = 0.1 and 10")
        field.savefig(options.output / "thermal_temperature.png")
        rb.plot.convergence(results).savefig(options.output / "thermal_convergence.png")
    say(f"Wrote thermal.rb, thermal_convergence.png, thermal_temperature.png to {options.output}/")


if __name__ == "__main__":
    main()
