"""A kind of problem is three new files: add a toy one to a copy of the package, and use it."""

import shutil

import pytest
from helpers import ROOT, run

DISCRETISATION = """
from dolfinx_rb.truth.assembly.assemble import Compiler
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.assembly.parameters import Binding
from dolfinx_rb.truth.kinds.steady import SteadyDiscretisation
from dolfinx_rb.truth.mdeim.settings import MDEIM
from dolfinx_rb.truth.problem import ProblemBase
from dolfinx_rb.truth.settings import Settings


class CelsiusDiscretisation(SteadyDiscretisation):
    kind = "celsius"

    def outputs(self, mu, solution):
        return {name: s - 273.15 for name, s in super().outputs(mu, solution).items()}


class CelsiusProblem(ProblemBase):
    def __init__(self, a, L, parameters, bcs, outputs):
        super().__init__()
        forms = ParametrisedForms(a, L, outputs, bcs, Binding(parameters), Compiler(None, None))
        self._truth = CelsiusDiscretisation(forms, Settings(None, None, None, MDEIM()), None, None)
"""
SURROGATE = """
from dolfinx_rb.offline.kinds.steady import SteadySurrogate
from dolfinx_rb.online.kinds.celsius import CelsiusEvaluator


class CelsiusSurrogate(SteadySurrogate):
    def evaluator(self):
        return CelsiusEvaluator(**vars(super().evaluator()), zero=273.15)


SURROGATE = CelsiusSurrogate
"""
EVALUATOR = """
from dataclasses import dataclass, replace

from dolfinx_rb.online.kinds.steady import SteadyEvaluator


@dataclass(frozen=True, eq=False)
class CelsiusEvaluator(SteadyEvaluator):
    record = "CelsiusEvaluator"
    zero: float

    def answer(self, mus, **options):
        kelvin = super().answer(mus, **options)
        return replace(kelvin, outputs={name: s - self.zero for name, s in kelvin.outputs.items()})

    @staticmethod
    def check(stored):
        SteadyEvaluator.check(stored)
        stored.magnitude("zero")


EVALUATOR = CelsiusEvaluator
"""
USE = """
from helpers import Square
from ufl import dx, inner

import dolfinx_rb as rb
from dolfinx_rb.truth.kinds.celsius import CelsiusProblem

s = Square(cells=5)
a = (s.stiffness + s.parameter("k", 0.1, 10) * s.x[0] * s.mass) * dx
problem = CelsiusProblem(a, inner(s.x[1], s.v) * dx, s.parameters, s.bcs, {"mean": s.u * dx})
mus = problem.parameter_space.sample(20)
rb.train(problem, mus, tol=1e-8, checkpoint="run").model.save("celsius.rb")
for model in (rb.load("celsius.rb", problem=problem), rb.pod(problem, mus)):
    analysis = rb.error_analysis(problem, model, [[3.0]], sizes=[1, model.size])
    assert (analysis.errors <= analysis.bounds).all()
    assert (analysis.output_errors["mean"] <= analysis.output_bounds["mean"] + 1e-13).all()
print(problem.outputs([3.0])["mean"])
"""


@pytest.mark.serial
def test_three_files_reach_training_files_and_the_command(tmp_path):
    package = shutil.copytree(ROOT / "dolfinx_rb", tmp_path / "dolfinx_rb")
    for folder, text in [("truth", DISCRETISATION), ("offline", SURROGATE), ("online", EVALUATOR)]:
        (package / folder / "kinds" / "celsius.py").write_text(text)
    (tmp_path / "points.csv").write_text("k\n3\n")
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": f"{tmp_path}:{ROOT / 'tests'}"}}
    trained = run("-c", USE, **options)
    assert trained.returncode == 0, trained.stderr
    solved = run("-m", "dolfinx_rb.cli", "solve", "celsius.rb", "points.csv", **options)
    mean = float(solved.stdout.splitlines()[1].split(",")[1])
    assert mean == pytest.approx(float(trained.stdout), abs=1e-7)
    assert -273.15 < mean < -272
