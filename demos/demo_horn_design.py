"""Shape the horn to reflect as little as possible over a band of frequencies.

    mpirun -n 2 python demos/demo_horn_design.py

The objective is the mean of J^2 = |s - 1|^2 over the band, where s is the mean inlet pressure. The
reduced model gives s and its gradient for the whole band in one call, so the optimiser never
touches the mesh. Truth solves then confirm what it found.

Only s matters here, so the tolerance applies to s and not to the field. The problem is complex
symmetric and s is a multiple of its load. Training finds that, and the error of s is then the
square of the field's, so a small basis will do.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from demo_horn import acoustic_horn, horn, require_complex_build
from dolfinx import mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize

import dolfinx_rb as rb

BAND = np.linspace(600, 1000, 17)
REACH = 0.03  # The optimiser's variables are the displacements over this.


def optimise(model: rb.Model) -> np.ndarray:
    """Return the best displacements of the four control points."""

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        answer = model.solve({"f": BAND, "g": REACH * x}, gradients=True)
        reflected = answer.outputs["inlet"] - 1
        slopes = 2 * (reflected.conj()[:, None] * answer.gradients["inlet"][:, 1:]).real
        return np.mean(abs(reflected) ** 2), REACH * slopes.mean(axis=0)

    found = minimize(objective, np.zeros(4), jac=True, bounds=[(-1, 1)] * 4, tol=1e-10)
    return REACH * found.x


def main(
    size: float, tol: float, n_train: int, folder: Path, confidence: float = 0.99
) -> dict[str, float]:
    """Train, optimise, confirm and draw; return the true root-mean-square J of both shapes."""
    require_complex_build()
    comm, data = MPI.COMM_WORLD, horn.create(MPI.COMM_WORLD, size)
    problem = acoustic_horn(data, 5, stability=rb.stability.Calibrated(confidence))
    training_set = problem.parameter_space.sample(n_train, method="lhs")
    model = rb.train(problem, training_set, tol=tol, output="inlet", progress=True).model
    if comm.rank == 0:
        print(model)

    figure = Figure(figsize=(10, 4), dpi=130, layout="constrained")
    outline, curves = figure.subplots(1, 2)
    wall = mesh.entities_to_geometry(data.mesh, 1, data.facet_tags.find(horn.WALL))
    sweep, reflection = np.linspace(BAND[0], BAND[-1], 200), {}
    shapes = {"before": np.zeros(4), "after": comm.bcast(optimise(model))}
    for k, (name, g) in enumerate(shapes.items()):
        truth = np.array([abs(problem.outputs([f, *g])["inlet"] - 1) for f in BAND])
        answer = model.solve({"f": BAND, "g": g})
        reflection[name] = float(np.sqrt(np.mean(truth**2)))
        with problem.at([BAND[0], *g]):
            edges = np.vstack(comm.allgather(data.mesh.geometry.x[wall]))
        outline.plot(edges[:, :, 0].T, edges[:, :, 1].T, f"C{k}")
        reduced = abs(model.outputs({"f": sweep, "g": g})["inlet"] - 1)
        curves.plot(sweep, reduced, f"C{k}", label=f"{name}: reduced")
        curves.plot(BAND, truth, f"C{k}o", markersize=4, label=f"{name}: truth")
        if comm.rank == 0:
            print(
                f"{name:<7}g = {np.round(g, 4)}, rms J = {reflection[name]:.4f}; the model is off "
                f"by {abs(abs(answer.outputs['inlet'] - 1) - truth).max():.1e} "
                f"(estimate {answer.output_bounds['inlet'].max():.1e})"
            )
    outline.set(aspect="equal", xlim=(-0.6, 0.05), xlabel="x (m)", ylabel="y (m)", title="The wall")
    curves.set(xlabel="frequency (Hz)", ylabel="reflection J", ylim=(0, None))
    curves.legend()
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "horn_design.png")
        print(f"Wrote {folder / 'horn_design.png'}")
    return reflection


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Optimise the shape of the horn.")
    parser.add_argument("--mesh-size", type=float, default=0.01, help="cell width at the wall, m")
    parser.add_argument("--tol", type=float, default=1e-4, help="on the mean inlet pressure")
    parser.add_argument("--n-train", type=int, default=10_000, help="training points")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    options = parser.parse_args()
    main(options.mesh_size, options.tol, options.n_train, options.output)
