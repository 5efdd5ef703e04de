"""What the rigorous stability bounds cost, and how sharp they are.

python benchmarks/stability.py [default] [saddle] [scm] [horn1] [horn2] [horn5]
    [--mesh FILE] [--max-anchors N]
mpirun -n 2 python benchmarks/stability.py horn-proof [--parameters 2|5] [--band LOW HIGH]
    [--mesh FILE] [--checkpoint FILE]
"""

import argparse
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import ufl
from common import WORLD, begin, race, table
from demo_convection import channel
from demo_elasticity import cantilever
from demo_horn import acoustic_horn, horn
from demo_thermal import thermal_block
from demo_vibration import plate
from dolfinx import default_scalar_type, fem, mesh
from saddle_points import SADDLE_POINTS
from ufl import ds, dx, grad, inner

import dolfinx_rb as rb
from dolfinx_rb.offline.checkpoint import Checkpoint
from dolfinx_rb.offline.job import Job
from dolfinx_rb.offline.points import Points
from dolfinx_rb.offline.progress import Progress
from dolfinx_rb.offline.stability.pointwise.cover import pointwise_proof
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.online.parameters.sampling import corners
from dolfinx_rb.truth.problem import discretisation_of


def sharpness(problem: rb.Problem, model: rb.Model, mus: np.ndarray, kind: str) -> str:
    """Return the least, median and largest lower/true at the first 30 points."""
    true = [problem.stability_constant(mu, kind=kind) for mu in mus[:30]]
    return ", ".join(
        f"{x:.2g}" for x in np.percentile(model.stability_bound(mus[:30]) / true, [0, 50, 100])
    )


def on_a_square(name: str) -> rb.Problem:
    """Return a problem on the unit square, which is fixed on the left."""
    msh = mesh.create_unit_square(WORLD, 32, 32)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)) if name == "beam" else ("Lagrange", 1))
    u, v, x, parameters = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), []

    def parameter(label: str, lower: float, upper: float) -> fem.Constant:
        constant = fem.Constant(msh, default_scalar_type(lower))
        parameters.append(rb.Parameter(label, constant, lower, upper))
        return constant

    if name == "beam":
        length, height = parameter("length", 0.5, 1), parameter("height", 0.05, 0.1)
        E, nu = parameter("E", 1e11, 2e11), parameter("nu", 0.2, 0.45)
        e, f = (
            ufl.sym(grad(w) * ufl.diag(ufl.as_vector([1 / length, 1 / height]))) for w in (u, v)
        )
        energy = inner(e, f) + nu / (1 - 2 * nu) * inner(ufl.tr(e), ufl.tr(f))
        a, L = E / (1 + nu) * energy * length * height * dx, inner(1.0, v[1]) * dx
    else:
        k, stiffness = parameter("k", 1, 10), inner(grad(u), grad(v))
        if name == "layers":
            layers = [parameter(label, 0.5, 2) for label in ("lower", "upper")]
            stiffness *= ufl.conditional(x[1] < 0.5, *layers)
        a, L = (stiffness - k**2 * inner(u, v)) * dx, inner(x[1], v) * dx
        if name != "undamped":
            a += 1j * k * parameter("admittance", 0.5, 2) * inner(u, v) * ds
    fixed = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
    return rb.Problem(a, L, parameters=parameters, bcs=[fixed])


def default(name: str, problem: rb.Problem) -> list[object]:
    """Train with the default stability bound, and look for gaps at fresh points."""
    space = problem.parameter_space
    result = rb.train(problem, space.sample(10_000), tol=1e-3, relative=True)
    model, fresh = result.model, space.sample(100_000, seed=1)[:]
    return [
        f"{name}; {space.dim}; {discretisation_of(problem).dofs.size:,}",
        model.info["stability"],
        f"{result.timings['stability']:.1f} of {result.timings['total']:.1f}",
        np.count_nonzero(np.isinf(model.solve(fresh).error_bound)),
        sharpness(problem, model, fresh, "inf-sup"),
    ]


def saddle(name: str, problem: rb.Problem) -> list[object]:
    """Make the default's proof for a saddle point, and compare it with SLEPc's constants."""
    space = problem.parameter_space
    result = rb.train(problem, space.sample(100), tol=1e-3, relative=True, max_size=1)
    model, fresh = result.model, space.sample(100_000, seed=1)[:]
    return [
        f"{name}; {space.dim}; {discretisation_of(problem).dofs.size:,}",
        model.info["stability"],
        f"{result.timings['stability']:.1f}",
        np.count_nonzero(model.stability_bound(fresh) <= 0),
        sharpness(problem, model, fresh, "inf-sup"),
        sharpness(problem, model, Probes(space).corners(16), "inf-sup"),
    ]


def scm(name: str, problem: rb.Problem) -> list[object]:
    """Compare the SCM's scan with min-theta's, or with a constant where that does not apply."""
    mus, results = problem.parameter_space.sample(20_000)[:], {}
    cheap = rb.stability.ResidualOnly() if name == "convection" else rb.stability.MinTheta()
    for label, method in (("cheap", cheap), ("scm", rb.stability.SCM())):
        truth = discretisation_of(problem)
        truth.settings = replace(truth.settings, stability=method)
        results[label] = rb.train(problem, mus, tol=1e-4)
    model = results["scm"].model
    us = race({k: (lambda r=r: r.model.solve(mus), len(mus)) for k, r in results.items()}, 5)
    scan = f"{us['scm']:.2f} / {us['cheap']:.2f} = {us['scm'] / us['cheap']:.2f}"
    seconds = f"{results['scm'].timings['stability']:.1f}"
    return [
        name,
        model.info["stability"],
        seconds,
        sharpness(problem, model, mus, "coercivity"),
        scan,
    ]


def natural_norm(parameters: int, mesh: Path | None, max_anchors: int) -> list[object]:
    """Cover 10,000 Latin hypercube points of the horn."""
    data = horn.read(WORLD, mesh) if mesh else horn.create(WORLD)
    problem = acoustic_horn(
        data, parameters, stability=rb.stability.NaturalNormSCM(max_anchors=max_anchors)
    )
    mus = problem.parameter_space.sample(10_000, method="lhs")[:]
    result = rb.train(
        problem, mus, tol=1e-3, relative=True, max_size=1 if parameters == 5 else None
    )
    model, seconds = result.model, f"{result.timings['stability']:.0f}"
    positive = model.stability_bound(mus) > 0
    ratios = sharpness(problem, model, mus[positive], "inf-sup")
    return [
        parameters,
        model.info["stability"],
        seconds,
        f"{positive.mean():.1%}",
        ratios,
        model.rigorous,
    ]


def horn_in_band(parameters: int, band: list[float], mesh: Path | None) -> rb.Problem:
    """Return the horn with another range of frequencies."""
    data = horn.read(WORLD, mesh) if mesh else horn.create(WORLD)
    truth = discretisation_of(acoustic_horn(data, parameters))
    (a, L, *_), (f, *shape) = truth.forms.sources, truth.forms.binding.parameters
    named = [rb.Parameter("f", f.constant, *band), *shape]
    return rb.Problem(a, L, parameters=named, deformation=truth.settings.deformation)


def horn_proof(problem: rb.Problem, path: Path | None) -> list[object]:
    """Make only the proof of ``rigorous=True``, and compare it with SLEPc's constants."""
    truth, space = discretisation_of(problem), problem.parameter_space
    wall, own = time.perf_counter(), time.process_time()
    with (
        closing(Checkpoint(path, truth, WORLD)) as checkpoint,
        closing(Progress(True, WORLD.rank)) as progress,
    ):
        job = Job(Points(space.sample(1), space, WORLD), checkpoint, progress, rigorous=True)
        bound, text, *_ = pointwise_proof(truth, job)
    seconds = f"{time.perf_counter() - wall:.0f}; {WORLD.allreduce(time.process_time() - own):.0f}"
    fresh, ratios = space.sample(100_000, seed=1)[:], []
    for mus in (fresh[:60], corners(space.lower, space.upper, 32)):
        shares = bound.lower(mus, mus) / [problem.stability_constant(mu) for mu in mus]
        ratios.append(", ".join(f"{x:.2g}" for x in np.percentile(shares, [0, 50, 100])))
    return [space.dim, text, seconds, np.count_nonzero(bound.lower(fresh, fresh) <= 0), *ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["default", "saddle", "scm", "horn1", "horn2"])
    parser.add_argument("--mesh", type=Path, help="a .msh file of the horn; default: our own")
    parser.add_argument("--max-anchors", type=int, default=300)
    parser.add_argument("--parameters", type=int, default=2, choices=[2, 5], help="of horn-proof")
    parser.add_argument("--band", type=float, nargs=2, default=[50, 1000], help="in Hz")
    parser.add_argument("--checkpoint", type=Path, help="keeps the boxes of horn-proof")
    options = parser.parse_args()
    begin()
    if "default" in options.parts:
        rows = [default(name, plate(WORLD, name)) for name in ("hysteretic", "rayleigh")]
        rows += [default(x, on_a_square(x)) for x in ("beam", "undamped", "absorbing", "layers")]
        heads = ["problem; parameters; dofs", "bound", "seconds", "infinite bounds", "lower/true"]
        table("The default", heads, rows)
    if "saddle" in options.parts:
        heads = ["problem; parameters; dofs", "bound", "seconds", "infinite bounds"]
        rows = [saddle(name, build()) for name, build in SADDLE_POINTS.items()]
        table("Saddle points", [*heads, "lower/true, at random", "at the corners"], rows)
    if "scm" in options.parts:
        builders = {"thermal block": thermal_block, "elasticity": cantilever, "convection": channel}
        heads = ["problem", "bound", "set-up (s)", "lower/true", "µs per point, against min-theta"]
        table("SCM", heads, [scm(name, build(WORLD)) for name, build in builders.items()])
    if "horn-proof" in options.parts:
        row = horn_proof(
            horn_in_band(options.parameters, options.band, options.mesh), options.checkpoint
        )
        heads = ["parameters", "bound", "seconds; of all ranks' CPUs", "gaps at 100,000 points"]
        table("The horn's proof", [*heads, "lower/true, at random", "at the corners"], [row])
    heads = [
        "parameters",
        "bound",
        "set-up (s)",
        "training points covered",
        "lower/true",
        "rigorous",
    ]
    for part in options.parts:
        if part.startswith("horn") and part != "horn-proof":
            table("Horn", heads, [natural_norm(int(part[4:]), options.mesh, options.max_anchors)])
