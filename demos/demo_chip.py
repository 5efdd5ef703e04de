"""A chip on a heat sink, under a power history that is chosen after the training.

    python demos/demo_chip.py

A silicon chip sits on a layer of paste, under a finned metal sink. Its temperature T obeys

    c dT/dt - div(k grad T) = P(t) / (the chip's volume) in the chip, and 0 elsewhere,

and the sink gives h (T - T_air) to the air. The metal, the paste and the fan's h are parameters.
The power P is an input: the model is trained for powers up to 20 W, and then takes any history.
All units are SI.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io, mesh
from matplotlib.figure import Figure
from ufl import grad, inner

import dolfinx_rb as rb

AIR, FULL_POWER = 293.15, 20.0
CHIP_VOLUME = 0.012 * 0.012 * 0.001
WIDTH = 0.036  # Of the sink: five fins and four gaps.
LEVELS = 1e-3 * np.array([0, 1, 1.2, 3, 5, 10, 16, 25])  # Chip, paste, base and fins.
CHIP, PASTE, METAL, COOLED = 1, 2, 3, 1
TIMES = np.linspace(0, 240, 121)
DESIGN = {"k_metal": 205.0, "c_metal": 2.43e6, "k_paste": 4.0, "h": 70.0}


def assembly(comm: MPI.Comm, fineness: int) -> mesh.Mesh:
    """Cut the three parts out of a box of hexahedra."""
    counts = [9 * fineness, 9 * fineness, (len(LEVELS) - 1) * fineness]
    corners = [np.zeros(3), np.array([WIDTH, WIDTH, len(LEVELS) - 1])]
    box = mesh.create_box(comm, corners, counts, mesh.CellType.hexahedron)
    box.geometry.x[:, 2] = np.interp(box.geometry.x[:, 2], range(len(LEVELS)), LEVELS)
    cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
    x, y, z = mesh.compute_midpoints(box, 3, cells).T
    under_chip = np.maximum(abs(x - WIDTH / 2), abs(y - WIDTH / 2)) < WIDTH / 6
    in_fin = (9 * x / WIDTH).astype(int) % 2 == 0
    kept = np.select([z < LEVELS[2], z < LEVELS[4]], [under_chip, True], in_fin)
    return mesh.create_submesh(box, 3, cells[kept])[0]


def chip(comm: MPI.Comm, fineness: int = 2) -> rb.TransientProblem:
    """Return the problem, with the chip's mean temperature as its output."""
    msh = assembly(comm, fineness)
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    heights = mesh.compute_midpoints(msh, 3, cells)[:, 2]
    parts = mesh.meshtags(msh, 3, cells, 1 + np.searchsorted(LEVELS[1:3], heights).astype(np.int32))
    cooled = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] > LEVELS[4] - 1e-9)
    dx = ufl.Measure("dx", msh, subdomain_data=parts)
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, np.sort(cooled), COOLED))

    V = fem.functionspace(msh, ("Lagrange", 1))
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k_metal, c_metal, k_paste, h = (fem.Constant(msh, default_scalar_type(1)) for _ in range(4))
    power = fem.Constant(msh, default_scalar_type(FULL_POWER))  # The size that is trained for.
    capacity = {CHIP: 1.66e6, PASTE: 2e6, METAL: c_metal}
    conductivity = {CHIP: 150.0, PASTE: k_paste, METAL: k_metal}

    # The three forms of m(dT/dt, v) + a(T, v) = L(v).
    m = sum(c * inner(T, v) * dx(part) for part, c in capacity.items())
    a = sum(k * inner(grad(T), grad(v)) * dx(part) for part, k in conductivity.items())
    a += h * inner(T, v) * ds(COOLED)
    L = inner(power / CHIP_VOLUME, v) * dx(CHIP) + inner(h * AIR, v) * ds(COOLED)
    return rb.TransientProblem(
        m,
        a,
        L,
        times=TIMES,
        initial=AIR,
        inputs={"power": power},
        parameters=[
            rb.Parameter("k_metal", k_metal, 120, 400),
            rb.Parameter("c_metal", c_metal, 2.3e6, 3.5e6),
            rb.Parameter("k_paste", k_paste, 1, 10, scale="log"),
            rb.Parameter("h", h, 30, 200, scale="log"),
        ],
        outputs={"chip": T / CHIP_VOLUME * dx(CHIP)},
        inner_product="energy",
    )


def workload(t: np.ndarray) -> np.ndarray:
    """Return the power of a start-up, some bursts, a pause and a swelling load."""
    bursts, swell = np.where(t % 20 < 8, 20.0, 4.0), 12 + 6 * np.sin(t / 6)
    return np.select([t < 40, t < 120, t < 160], [t / 4, bursts, 1.0], swell)


def draw(truth: np.ndarray, reduced: np.ndarray, bound: np.ndarray) -> Figure:
    """Plot the chip's temperature, and below it the model's error and its bound."""
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    celsius = reduced - 273.15
    upper.fill_between(TIMES, celsius - bound, celsius + bound, alpha=0.3)
    upper.plot(TIMES, celsius, label="reduced model, with its bound")
    upper.plot(TIMES, truth - 273.15, "k.", markersize=3, label="finite elements")
    upper.set(ylabel="temperature of the chip (°C)")
    lower.semilogy(TIMES[1:], bound[1:], "--", label="bound")
    lower.semilogy(TIMES[1:], abs(truth - reduced)[1:], "k", label="true error")
    lower.set(xlabel="time (s)", ylabel="K")
    for axes in (upper, lower):
        axes.legend()
    return figure


def main(folder: Path, fineness: int = 2) -> rb.Result:
    """Train, run one design under the workload, and write the picture and the fields."""
    comm = MPI.COMM_WORLD
    problem = chip(comm, fineness)
    designs = problem.parameter_space.sample(2000)
    result = rb.train(problem, designs, tol=0.05, output="chip", rigorous=True)  # In kelvin.

    inputs = {"power": workload(TIMES)}
    answer = result.model.solve(DESIGN, inputs=inputs)
    reduced, bound = answer.outputs["chip"], answer.output_bounds["chip"]
    truth = problem.outputs(DESIGN, inputs=inputs)["chip"]

    if comm.rank == 0:
        print(result, result.model, sep="\n\n")
        k, error = reduced.argmax(), abs(truth - reduced).max()
        print(f"\nThe chip peaks at {reduced[k]:.3f} ± {bound[k]:.3f} K, after {TIMES[k]:g} s.")
        print(
            f"The largest true error is {error:.1e} K, and the largest bound {bound.max():.1e} K."
        )
        folder.mkdir(parents=True, exist_ok=True)
        draw(truth, reduced, bound).savefig(folder / "chip.png")
    comm.Barrier()
    states = problem.reconstruct(result.model, DESIGN, inputs=inputs)
    with io.XDMFFile(comm, folder / "chip.xdmf", "w") as file:  # Open this in ParaView.
        file.write_mesh(problem.function_space.mesh)
        for t, state in zip(TIMES, states, strict=True):
            state.name = "temperature"
            file.write_function(state, t)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a model of a chip on a heat sink.")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    parser.add_argument("--fineness", type=int, default=2, help="cells across each fin")
    options = parser.parse_args()
    main(options.output, options.fineness)
