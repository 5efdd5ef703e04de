"""Random solvers, stability methods, and ways to build a model."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

import dolfinx_rb as rb
from dolfinx_rb.truth.assembly import dofs
from dolfinx_rb.truth.spectra import proofs
from generator.grid import magnitude, pick

STRATEGIES = ("Auto", "CG", "TSD", "AE", "STS", "HybridTSD", "HybridAE")


def draw_solver(rng, operator, iterative):
    """Return PETSc options: none, for the default direct solver, or a loose or tight iteration."""
    if rng.random() >= iterative:
        return None
    if operator == "definite" and rng.random() < 0.5:
        options = {"ksp_type": "cg", "pc_type": pick(rng, "jacobi", "bjacobi")}
    else:
        preconditioner = pick(rng, "jacobi", *["bjacobi"] * (0 if operator == "saddle" else 3))
        options = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "pc_type": preconditioner}
    if options["pc_type"] == "bjacobi":  # ILU on each rank; its test for zero pivots is absolute.
        options["sub_pc_factor_zeropivot"] = 1e-300
    return options | {"ksp_rtol": pick(rng, 1e-2, 1e-4, 1e-7, 1e-11)}


def draw_stability(rng, operator):
    methods = rb.stability
    natural = methods.NaturalNormSCM(max_anchors=int(rng.integers(2, 7)))
    if rng.random() < 0.04:  # These must not come out as rigorous.
        return pick(rng, methods.ResidualOnly(), methods.Interpolated(max_points=20))
    if np.random.default_rng(rng.bit_generator.state["state"]["state"]).random() < 0.06:
        return methods.Calibrated(0.8)  # Drawn aside, so that the other seeds keep their problems.
    if operator == "definite":
        return pick(rng, None, None, None, methods.MinTheta(), methods.SCM(), natural)
    if operator == "coercive":
        return pick(rng, None, None, methods.SCM(max_constraints=20), natural)
    return pick(rng, None, natural, natural, natural)


@dataclass
class Recipe:
    """The arguments of `rb.Problem` beyond the forms, and the call that builds the model."""

    settings: dict
    method: str
    points: np.ndarray
    arguments: dict
    as_if_large: bool

    def __str__(self):
        call = f"{self.method} on {len(self.points)} points, {self.arguments}"
        return f"{self.settings}; {call}{'; as if large' * self.as_if_large}"

    @contextmanager
    def mesh_size(self):
        """If the mesh is to count as large, take the savings and lose the factors of small ones."""
        limits = proofs._SMALL, dofs._COARSE
        proofs._SMALL, dofs._COARSE = (0, 0) if self.as_if_large else limits
        try:
            yield
        finally:
            proofs._SMALL, dofs._COARSE = limits

    def build(self, problem):
        """Return the model, and the points whose solutions it should reproduce."""
        built = getattr(rb, self.method)(problem, self.points, **self.arguments)
        if self.method == "train":
            # The size limit may have left out the second half of a snapshot on a real basis.
            cut = built.model.size == self.arguments["max_size"]
            return built.model, built.selected[: -1 if cut else None]
        return built, self.points if self.method == "reduce" else self.points[:0]


def draw_recipe(case, typical):
    """`typical` is the truth at some point; it sets the scale of absolute tolerances."""
    rng = case.rng
    settings = {
        "petsc_options": draw_solver(rng, case.operator, case.iterative),
        "stability": draw_stability(rng, case.operator),
    }
    large, insist = (rng.spawn(1)[0].random(2) < (0.5, 0.2)).tolist()
    method = pick(rng, "reduce", "pod", "train", "train")
    if case.insist is not None and rng.random() < case.insist:
        method, insist, settings["stability"] = "train", True, None
    # Drawn aside too.
    aside = np.random.default_rng(rng.bit_generator.state["state"]["state"] + 1)
    projection = {"projection": pick(aside, None, None, None, "least-squares", "galerkin")}
    if method == "reduce":
        return Recipe(settings, method, case.random_points(rng.integers(1, 7)), projection, large)
    if method == "pod":
        arguments = pick(rng, {}, {"size": 3}, {"tol": magnitude(rng, -10, -1)}) | projection
        return Recipe(settings, method, case.random_points(rng.integers(2, 10)), arguments, large)
    output = pick(rng, None, pick(rng, *case.outputs))
    arguments = {
        "tol": magnitude(rng, -11, -1),
        "relative": pick(rng, False, True),
        "output": output,
        "dual": pick(rng, False, True),
        "max_size": int(rng.integers(2, 11)),
        "strategy": getattr(rb.greedy, pick(rng, *STRATEGIES))(),
        "progress": False,
        "rigorous": insist,
        **projection,
    }
    scale = typical.size if output is None else float(abs(typical.outputs[output][0]))
    if not arguments["relative"] and 0 < scale < np.inf:
        arguments["tol"] *= float(f"{scale:.0e}")  # One digit is the same on any rank count.
    return Recipe(settings, method, case.random_points(rng.integers(10, 50)), arguments, large)
