"""The frequency response of a damped steel plate, with a proven bound through its resonances.

    mpirun -n 2 python demos/demo_vibration.py [--damping rayleigh]

The plate is clamped at one end and carries a mass at the other, where a harmonic force of 1 N
shakes its edge. Everything is in SI units. At the angular frequency w, the displacement
solves

    (1 + i eta) K u - w^2 M u = f                   with hysteretic damping, or
    K u + i w (alpha M + beta K) u - w^2 M u = f    with Rayleigh's.

Neither operator is coercive. But divided by i, the first has the Hermitian part eta K. The library
finds such a phase by itself, and with it a stability bound at every frequency, however sharp the
peaks. The energy norm spares us the choice of a norm in these units.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from demo_horn import require_complex_build
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from scipy.signal import find_peaks
from ufl import div, dx, grad, inner, sym

import dolfinx_rb as rb

LENGTH, WIDTH, THICKNESS = 0.4, 0.1, 0.01  # m
DENSITY, POISSON = 7850.0, 0.3
BAND = (10.0, 1000.0)  # Hz


def plate(
    comm: MPI.Comm, damping: str = "hysteretic", cells: int = 5, **options: Any
) -> rb.Problem:
    """Return the plate, with the frequency, Young's modulus, loss factor and mass as parameters."""
    msh = mesh.create_box(comm, [[0, 0, 0], [LENGTH, WIDTH, THICKNESS]], [4 * cells, cells, 1])
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    tip = np.sort(mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], LENGTH)))
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, tip, 1))(1)

    f, E, eta, load = (fem.Constant(msh, default_scalar_type(1)) for _ in range(4))
    parameters = [
        rb.Parameter("f", f, *BAND),
        rb.Parameter("E", E, 190e9, 220e9),
        rb.Parameter("eta", eta, 0.002, 0.05),
        rb.Parameter("mass", load, 0, 0.5),
    ]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear, lame = E / (2 * (1 + POISSON)), E * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
    stiffness = inner(2 * shear * sym(grad(u)) + lame * div(u) * ufl.Identity(3), sym(grad(v)))
    K, M = stiffness * dx, DENSITY * inner(u, v) * dx
    w = 2 * np.pi * f
    a = K - w**2 * M - w**2 * load / (WIDTH * THICKNESS) * inner(u, v) * ds
    if damping == "hysteretic":
        a += 1j * eta * K
    else:  # The loss factor alpha / w + beta w is eta at 50 Hz and at 1000 Hz.
        low, high = 2 * np.pi * 50, 2 * np.pi * 1000
        a += 1j * w * eta / (low + high) * (low * high * M + K)

    # The force grows across the edge, so it twists the plate as well as bending it.
    traction = 2 * ufl.SpatialCoordinate(msh)[1] / (WIDTH**2 * THICKNESS)
    return rb.Problem(
        a,
        inner(traction, v[2]) * ds,
        bcs=[fem.dirichletbc(np.zeros(3, dtype=default_scalar_type), clamped, V)],
        parameters=parameters,
        outputs={"receptance": traction * u[2] * ds},  # The displacement per force, in m/N.
        **{"inner_product": "energy", **options},
    )


def response_figure(problem: rb.Problem, model: rb.Model) -> tuple[Figure, float]:
    """Draw a sweep at the least damping; return the largest error over bound at its peaks."""
    others = {"E": 210e9, "eta": 0.002, "mass": 0.1}
    sweep = np.geomspace(*BAND, 50_000)
    answer = model.solve({"f": sweep, **others})
    size, bound = abs(answer.outputs["receptance"]), answer.output_bounds["receptance"]

    # A stability bound from samples would fail at the peaks, so the truth is solved there.
    peaks = find_peaks(size)[0]
    truth = np.array([problem.outputs({"f": sweep[k], **others})["receptance"] for k in peaks])
    errors = abs(truth - answer.outputs["receptance"][peaks])

    figure = Figure(figsize=(6.4, 5.6), dpi=130, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.fill_between(sweep, size - bound, size + bound, alpha=0.3, label="proven band")
    top.loglog(sweep, size, label=f"reduced, N = {model.size}")
    top.loglog(sweep[peaks], abs(truth), "ko", markersize=4, label="truth")
    top.set(ylabel="receptance (m/N)", title="Steel plate, loss factor 0.002, 0.1 kg at the tip")
    bottom.loglog(sweep, bound, label="half-width of the band")
    bottom.loglog(sweep[peaks], errors, "ko", markersize=4, label="true error")
    bottom.set(xlabel="frequency (Hz)", ylabel="error (m/N)")
    top.legend()
    bottom.legend(fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure, float((errors / bound[peaks]).max())


def main(folder: Path, damping: str = "hysteretic", cells: int = 5) -> tuple[rb.Result, float]:
    """Train, check at the peaks, and draw."""
    require_complex_build()
    comm = MPI.COMM_WORLD
    problem = plate(comm, damping, cells)
    training_set = problem.parameter_space.sample(100_000)
    result = rb.train(problem, training_set, tol=1e-3, relative=True, progress=True)
    figure, worst = response_figure(problem, result.model)
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "vibration.png")
        print(result, result.model, sep="\n\n")
        print(f"\nAt the peaks, the true error is at most {worst:.1e} of the bound.")
        print(f"Wrote {folder / 'vibration.png'}")
    return result, worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Sweep a damped plate through its resonances.")
    parser.add_argument("--damping", default="hysteretic", choices=["hysteretic", "rayleigh"])
    parser.add_argument("--cells", type=int, default=5, help="across the width")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    options = parser.parse_args()
    main(options.output, options.damping, options.cells)
