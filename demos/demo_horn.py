"""The acoustic horn: a Helmholtz problem on a shape that moves with the parameters.

    mpirun -n 2 python demos/demo_horn.py --parameters 5

A plane wave of frequency f enters a horn, and leaves through an absorbing far field. With the wave
number k = 2 pi f / c, the pressure p solves

    int grad p . grad v - k^2 p v dx + i k int_(inlet, far) p v ds + int_far p v / 2R ds
        = 2 i k int_inlet v ds.

Four control points bend the wall. The output is the reflection J = |mean inlet pressure - 1|. This
is the second problem of Jiang and Chen; the geometry and control points are from redbKIT
(F. Negri, EPFL).
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.io.gmsh import MeshData
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import dolfinx_rb as rb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "meshes"))
import horn

STRATEGIES = ["cg", "tsd", "ae", "sts", "h-tsd", "h-ae", "auto"]
SOUND_SPEED, RADIUS, INLET_HEIGHT = 340.0, 1.0, 0.05
MOVING = [(-0.375, 0.135), (-0.25, 0.21), (-0.125, 0.285), (0.0, 0.36)]
FIXED = [
    *[(x, 0) for x in (-1, -0.875, -0.75, -0.625, -0.5, -0.38, -0.25, -0.125, 0)],
    *[(x, 0) for x in (0.25, 0.5, 0.75, 1)],
    *[(x, y) for x in (-1, -0.75, -0.625, -0.5) for y in (0.05, 0.07)],
    *[(np.cos(t), np.sin(t)) for t in np.radians([30, 45, 60, 90, 120, 135, 150])],
    *[(-1, 0.025), (0, 0.06), (-0.5, 0.37)],
]


def require_complex_build() -> None:
    """Stop at once on a real PETSc build."""
    if not np.issubdtype(default_scalar_type, np.complexfloating):
        sys.exit(
            "The horn needs the complex PETSc build, and this one is real. Use `make demo-horn`, "
            "or install dolfinx_rb with its extra 'complex' in a new environment."
        )


def acoustic_horn(data: MeshData, parameters: int, **options: Any) -> rb.Problem:
    """Return the problem with the frequency and 0, 1 or 4 shape parameters."""
    # The forms are written on the physical domain, as if it did not move.
    msh = data.mesh
    ds = ufl.Measure("ds", msh, subdomain_data=data.facet_tags)
    V = fem.functionspace(msh, ("Lagrange", 1))
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = fem.Constant(msh, default_scalar_type(500))
    k = 2 * np.pi * f / SOUND_SPEED
    a = (inner(grad(p), grad(v)) - k**2 * inner(p, v)) * dx
    a += 1j * k * inner(p, v) * ds((horn.INLET, horn.FAR_FIELD))
    a += inner(p, v) / (2 * RADIUS) * ds(horn.FAR_FIELD)
    L = inner(2j * k, v) * ds(horn.INLET)
    named = [rb.Parameter("f", f, 50, 1000)]

    # The last control points move up and down, and the mesh follows them. No form separates on a
    # moving mesh, so each term is interpolated. The frequency is split off and stays exact.
    if parameters > 1:
        g = fem.Constant(msh, np.zeros(parameters - 1, dtype=default_scalar_type))
        lifts = [0] * (5 - parameters) + [g[i] for i in range(parameters - 1)]
        moves = ufl.as_matrix([[0, lift] for lift in lifts])
        options["deformation"] = rb.RBFDeformation(
            FIXED, MOVING, moves, kernel="gaussian", width=0.09
        )
        named.append(rb.Parameter("g", g, -0.03, 0.03))
    outputs = {"inlet": p / INLET_HEIGHT * ds(horn.INLET)}
    return rb.Problem(a, L, parameters=named, outputs=outputs, **options)


def reflection_figure(problem: rb.Problem, model: rb.Model, shape: np.ndarray) -> Figure:
    """Draw J against the frequency. Since ||x| - |y|| <= |x - y|, J has the output's bound."""
    sweep, few = np.linspace(50, 1000, 400), np.linspace(50, 1000, 20)
    answer = model.solve({"f": sweep, "g": shape})
    J, band = abs(answer.outputs["inlet"] - 1), answer.output_bounds["inlet"]
    truth = np.array([abs(problem.outputs([f, *shape])["inlet"] - 1) for f in few])
    reduced = abs(model.outputs({"f": few, "g": shape})["inlet"] - 1)

    figure = Figure(figsize=(6.4, 5.6), dpi=130, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    kind = "bound" if model.rigorous else "estimate"
    top.fill_between(sweep, J - band, J + band, alpha=0.3, label=f"error band ({kind})")
    top.plot(sweep, J, label=f"reduced, N = {model.size}")
    top.plot(few, truth, "ko", markersize=4, label="truth")
    top.set(ylabel="reflection J", title=f"g = {shape.tolist()}")
    bottom.semilogy(sweep, band, label="half-width of the band")
    bottom.semilogy(few, abs(truth - reduced), "ko", markersize=4, label="true error")
    bottom.set(xlabel="frequency (Hz)", ylabel="error in J")
    top.legend()
    bottom.legend(fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description="Train and check the acoustic horn.")
    parser.add_argument("--parameters", type=int, default=2, choices=[2, 5])
    parser.add_argument("--strategy", default="h-ae", choices=[*STRATEGIES, "all"])
    parser.add_argument("--tol", type=float, default=1e-4, help="on the relative bound, in H1")
    parser.add_argument("--n-train", type=float, default=10_000, help="training points")
    parser.add_argument("--n-test", type=int, default=200, help="test points")
    parser.add_argument("--mesh-size", type=float, default=0.01, help="cell width at the wall, m")
    parser.add_argument("--mesh", type=Path, help="a .msh file to use instead")
    parser.add_argument(
        "--stability",
        default="Calibrated",
        choices=["Calibrated", "Interpolated", "ResidualOnly", "NaturalNormSCM"],
    )
    parser.add_argument("--rigorous", action="store_true", help="prove the bounds instead")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    options = parser.parse_args()
    for name in ("tol", "n_train", "n_test", "mesh_size"):
        if not 0 < getattr(options, name) < np.inf:
            parser.error(f"--{name.replace('_', '-')} must be positive")
    return options


def main() -> None:
    """Train, check against the truth, and draw."""
    options, comm = parse_options(), MPI.COMM_WORLD
    require_complex_build()

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    try:
        data = (
            horn.read(comm, options.mesh) if options.mesh else horn.create(comm, options.mesh_size)
        )
    except ValueError as error:
        sys.exit(str(error))
    stability = None if options.rigorous else getattr(rb.stability, options.stability)()
    problem = acoustic_horn(data, options.parameters, stability=stability)
    training_set = problem.parameter_space.sample(options.n_train, method="lhs", seed=0)
    test_set = problem.parameter_space.sample(options.n_test, seed=1)
    options.output.mkdir(parents=True, exist_ok=True)

    results, rows = {}, []
    for strategy in STRATEGIES if options.strategy == "all" else [options.strategy]:
        say(f"\n{problem}\n{strategy} on {len(training_set):,} points; first the interpolation")
        result = results[strategy] = rb.train(
            problem,
            training_set,
            tol=options.tol,
            relative=True,
            strategy=strategy,
            progress=True,
            rigorous=options.rigorous,
        )
        say(repr(result))
        # True errors are against the deformed problem itself, not its interpolation.
        check = rb.error_analysis(problem, result.model, test_set, sizes=[result.model.size])
        effectivity = check.effectivities[-1]
        rows.append(
            f"{strategy:<9}{result.model.size:>3}{result.evaluations:>14,}"
            f"{result.timings['total']:>10.1f}{(check.errors / check.norms).max():>18.2e}"
            f"{effectivity.min():>18.2f}{np.median(effectivity):>8.2f}{effectivity.max():>8.2f}"
        )
    model = result.model
    say(f"\n{model}\n")
    say("strategy   N   evaluations  time (s)  worst rel. error  effectivity: min  median     max")
    say("\n".join(rows))

    name = options.output / f"horn{options.parameters}"
    shape = np.array([0.03, -0.03, 0.03, -0.03])[5 - options.parameters :]
    model.save(f"{name}.rb")
    pressure = problem.reconstruct(model, [900, *shape])
    with problem.at([900, *shape]):  # Inside, the mesh has its deformed shape.
        field = rb.plot.field(pressure, label="Re p")
    reflection = reflection_figure(problem, model, shape)
    if comm.rank == 0:
        field.axes[0].set_title("Reduced pressure at 900 Hz on the deformed horn")
        field.savefig(f"{name}_pressure.png")
        reflection.savefig(f"{name}_reflection.png")
        rb.plot.convergence(results).savefig(f"{name}_convergence.png")
    say(f"\nWrote {name}.rb and {name}_{{pressure,reflection,convergence}}.png")


if __name__ == "__main__":
    main()
