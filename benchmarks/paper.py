"""The tables of Jiang and Chen, with ours beside theirs.

    mpirun -n 2 python benchmarks/paper.py [PART ...] [--quick] [--mesh FILE]

Each finished run is kept in a log, so the same command resumes.
"""

import argparse
import functools
import itertools
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import SIX, WORLD, begin, say, table
from demo_horn import acoustic_horn, horn
from demo_thermal import thermal_block

import dolfinx_rb as rb
from dolfinx_rb._model import contents_of
from dolfinx_rb.truth.problem import discretisation_of

type Run = dict[str, Any]

TOLERANCES = [1e-2, 1e-3, 1e-4]
# The paper's N, worst H1 error times 1e4, and relative time, at those tolerances.
THERMAL = {
    "cg": ["50; 1.34; 1", "60; 0.21; 1", "65; 0.009; 1"],
    "sts": ["52; 0.84; 0.103", "60; 0.09; 0.106", "66; 0.008; 0.097"],
    "tsd": [
        "50-51; 1.11-2.93; 0.055-0.057",
        "58-60; 0.08-0.44; 0.056-0.063",
        "64-66; 0.008-0.01; 0.052-0.053",
    ],
    "ae": [
        "50-51; 0.74-3.11; 0.061-0.068",
        "59-60; 0.11-0.31; 0.060-0.064",
        "65; 0.006-0.01; 0.058-0.063",
    ],
    "h-tsd": [
        "51; 1.04-1.40; 0.035-0.036",
        "59; 0.13-0.28; 0.035-0.036",
        "64-66; 0.008-0.01; 0.028-0.029",
    ],
    "h-ae": [
        "50-52; 1.46-2.94; 0.033-0.034",
        "59-61; 0.05-0.22; 0.031-0.032",
        "65-66; 0.006-0.008; 0.028-0.029",
    ],
}
# Its relative times at 1e-3 (midpoints), by K_damp = C_M, for subsets of 1/40, 1/20 and 1/10.
TUNING = {
    ("sts", 5): [0.129],
    ("sts", 10): [0.127],
    ("sts", 20): [0.106],
    ("tsd", 20): [0.044, 0.060, 0.095],
    ("ae", 20): [0.045, 0.062, 0.092],
    ("h-tsd", 5): [0.031, 0.037, 0.038],
    ("h-tsd", 10): [0.030, 0.037, 0.037],
    ("h-tsd", 20): [0.030, 0.036, 0.036],
    ("h-ae", 5): [0.031, 0.033, 0.036],
    ("h-ae", 10): [0.030, 0.032, 0.036],
    ("h-ae", 20): [0.030, 0.032, 0.035],
}
# Its N and seconds for the five-parameter horn at 1e-3, 5e-4 and 1e-4.
HORN = {
    "sts": "109, 130, 193; 33,849 to 78,998 s",
    "ae": "105, 127, 187; 33,779 to 114,030 s",
    "h-ae": "116, 135, 199; 27,522 to 51,003 s",
    "tsd": "fails",
    "h-tsd": "fails",
}


def tuned(name: str, subset: int, c_m: int, k_damp: int) -> Any:
    """Return a strategy with explicit tuning values."""
    return {
        "cg": rb.greedy.CG(),
        "sts": rb.greedy.STS(c_m, k_damp),
        "tsd": rb.greedy.TSD(subset),
        "ae": rb.greedy.AE(subset),
        "h-tsd": rb.greedy.HybridTSD(subset, c_m, k_damp),
        "h-ae": rb.greedy.HybridAE(subset, c_m, k_damp),
    }[name]


def spread(values: list[float], form: str) -> str:
    """Format a range."""
    return "-".join(dict.fromkeys(format(x, form) for x in (min(values), max(values))))


class Study:
    """Runs, or recalls from its log."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.points = 4000 if options.quick else 4_000_000
        self.seeds = 1 if options.quick else 5
        self.log = folder / "paper.jsonl"
        lines = self.log.read_text().split("\n")[:-1] if self.log.exists() else []
        self.known = dict(WORLD.bcast([json.loads(line) for line in lines if line.endswith("}]")]))

    @functools.cache  # noqa: B019 (One study lives as long as the script.)
    def problem(self, name: str) -> rb.Problem:
        """Return "thermal", "horn2" or "horn5"."""
        if name == "thermal":
            return thermal_block(WORLD)
        path, size = self.options.mesh, 0.05 if self.options.quick else 0.01
        data = horn.read(WORLD, path) if path else horn.create(WORLD, size)
        return acoustic_horn(data, int(name[-1]), stability=rb.stability.ResidualOnly())

    def run(self, name: str, strategy: Any, tol: float, seed: int = 0, verify: bool = False) -> Run:
        """Return the figures of one training run."""
        mesh = self.options.mesh.name if self.options.mesh and name != "thermal" else None
        key = f"{name} {mesh} {strategy!r} {tol} {seed} {verify} {WORLD.size}"
        if key not in self.known:
            self.known[key] = self._train(name, strategy, tol, seed, verify)
            say(f"{key}: N = {self.known[key]['N']}, {self.known[key]['seconds']:.1f} s")
            if WORLD.rank == 0:
                with open(self.log, "a") as log:
                    print("\n" + json.dumps([key, self.known[key]]), file=log)
        return self.known[key]

    def _train(self, name: str, strategy: Any, tol: float, seed: int, verify: bool) -> Run:
        problem, is_horn = self.problem(name), name != "thermal"
        space = problem.parameter_space
        mus = (
            space.sample(min(self.points, 10_000), method="lhs")
            if is_horn
            else space.sample(self.points)
        )
        # Horn runs to one tolerance share their MDEIM, through a checkpoint that holds just that.
        start = self._mdeim(name, tol) if is_horn else None
        result = rb.train(
            problem,
            mus,
            tol=tol,
            strategy=strategy,
            relative=is_horn,
            seed=seed,
            verify=verify,
            checkpoint=start,
        )
        model = result.model
        figures = {
            "N": model.size,
            "evaluations": result.evaluations,
            "seconds": result.timings["total"],
        }
        figures |= {"reason": result.reason, "steps": [vars(step) for step in result.history]}
        if is_horn and not verify:
            answer = model.solve(mus)
            excess = answer.error_bound / answer.norm / tol
            figures |= {"largest": excess.max(), "above": int((excess > 1).sum())}
        if not is_horn:  # One classical run holds the coarser tolerances' models too.
            tails = [[s.size for s in result.history[1:] if s.max_bound <= t] for t in TOLERANCES]
            sizes = [tail[0] for tail in tails if tail and strategy == rb.greedy.CG()] + [
                model.size
            ]
            errors = [self._worst_error(model.truncate(n)) for n in sizes]
            figures["errors"] = dict(zip(map(str, sizes), errors, strict=True))
        return figures

    def _mdeim(self, name: str, tol: float) -> Path:
        problem, kept, copy = self.problem(name), self.folder / f"{name}-{tol}", self.folder / "run"
        if name + str(tol) not in self.known:
            WORLD.Barrier()
            if WORLD.rank == 0:
                kept.unlink(missing_ok=True)
            first = problem.parameter_space.sample(1)
            rb.train(problem, first, tol=tol, relative=True, max_size=1, checkpoint=kept)
            self.known[name + str(tol)] = {}
        if WORLD.rank == 0:
            shutil.copy(kept, copy)
        return copy

    @functools.cached_property
    def _truth(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem("thermal")
        mus = problem.parameter_space.sample(20 if self.options.quick else 1000, seed=1)[:]
        return mus, np.array([discretisation_of(problem).solve(mu) for mu in mus])

    def _worst_error(self, model: rb.Model) -> float:
        problem, (mus, truth) = self.problem("thermal"), self._truth
        reduced = contents_of(model).basis.combine(
            model.solve(mus).coefficients, discretisation_of(problem).dofs
        )
        return float(discretisation_of(problem).X.norms(truth - reduced, full=True).max())

    def classical(self, tol: float) -> Run:
        """Return the classical greedy's figures, read off its run to the finest tolerance."""
        run = self.run("thermal", rb.greedy.CG(), TOLERANCES[-1])
        step = next((s for s in run["steps"][1:] if s["max_bound"] <= tol), None)
        return run if step is None else run | step | {"N": step["size"]}

    def compare(self, name: str, tol: float, share: int, damping: int, seeds: int) -> list[str]:
        """Return N, the error, and time and evaluations against the classical greedy's."""
        base, strategy = self.classical(tol), tuned(name, self.points // share, damping, damping)
        runs = (
            [base]
            if name == "cg"
            else [self.run("thermal", strategy, tol, k) for k in range(seeds)]
        )
        return [
            spread([run["N"] for run in runs], "d"),
            spread([1e4 * run["errors"][str(run["N"])] for run in runs], ".2g"),
            *(
                spread([run[k] / base[k] for run in runs], ".3f")
                for k in ("seconds", "evaluations")
            ),
        ]

    def thermal(self) -> None:
        """Six strategies at three tolerances."""
        rows = []
        for (k, tol), name in itertools.product(enumerate(TOLERANCES), SIX):
            ours = self.compare(name, tol, 20, 20, 1 if name == "sts" else self.seeds)
            rows.append([f"{tol:.0e}", name, *ours, THERMAL[name][k]])
        heads = [
            "tol",
            "strategy",
            "N",
            "error x 1e4",
            "time",
            "evaluations",
            "paper: N; error; time",
        ]
        table(
            f"Thermal block; the classical run took {self.classical(1e-4)['seconds']:.0f} s",
            heads,
            rows,
        )

    def tuning(self) -> None:
        """The tuning study at 1e-3."""
        rows = []
        for (name, damping), theirs in TUNING.items():
            cells = [
                "{}; {}; {} ({paper:.3f}); {}".format(
                    *self.compare(name, 1e-3, share, damping, 1), paper=paper
                )
                for share, paper in zip(
                    [20] if name == "sts" else [40, 20, 10], theirs, strict=True
                )
            ]
            rows.append([name, "" if name in ("tsd", "ae") else damping, *[*cells, "", ""][:3]])
        heads = [
            "strategy",
            "K = C",
            *(f"subset {self.points // share:,}" for share in (40, 20, 10)),
        ]
        table("Tuning, one seed: N; error x 1e4; time (the paper's); evaluations", heads, rows)

    def verified(self) -> None:
        """All seven with their defaults and verify=True; the classical run verifies itself."""
        runs: dict[str, list[Run]] = {name: [] for name in ["auto", *SIX]}
        for seed in range(self.seeds):  # In turns, so drift hits all alike.
            for name in [*SIX[1:], "auto"]:
                runs[name].append(self.run("thermal", name, 1e-4, seed, verify=True))
        runs["cg"].append(self.classical(1e-4))
        rows = []
        for name, each in runs.items():
            seconds = [run["seconds"] for run in each]
            rows.append(
                [
                    name,
                    spread([run["N"] for run in each], "d"),
                    spread([run["evaluations"] / self.points for run in each], ".2f"),
                    f"{np.median(seconds):.1f} ({spread(seconds, '.1f')})",
                ]
            )
        heads = ["strategy", "N", "evaluations per point", "seconds: median (range)"]
        table("Thermal block at 1e-4, verified", heads, rows)

    def _horn(self, name: str, tolerances: list[float]) -> None:
        rows, tolerances = [], [1e-1] if self.options.quick else self.options.tol or tolerances
        for strategy in [*SIX, "auto"]:
            chosen = strategy if strategy == "auto" else tuned(strategy, 2048, 10, 5)
            cells = []
            for tol in tolerances:
                run = self.run(name, chosen, tol, verify=True)
                failed = "" if run["reason"] == "tolerance" else f" ({run['reason']})"
                per_point = run["evaluations"] / min(self.points, 10_000)
                cells.append(f"{run['N']}; {per_point:.1f}; {run['seconds']:.0f}{failed}")
            rows.append([strategy, *cells, *[HORN.get(strategy, "")] * (name == "horn5")])
        heads = ["strategy", *(f"{tol:.0e}" for tol in tolerances), *["paper"] * (name == "horn5")]
        title = f"Horn, {name[-1]} parameters: N; evaluations per point; seconds after MDEIM"
        table(title, heads, rows)

    def unverified(self) -> None:
        """The decompositions on the horn, exactly as the paper lists them."""
        rows, tol = [], 1e-1 if self.options.quick else 1e-3
        for name, strategy in itertools.product(["horn2", "horn5"], ["tsd", "h-tsd"]):
            run = self.run(name, tuned(strategy, 512, 10, 5), tol)
            rows.append([name, strategy, run["N"], run["above"], f"{run['largest']:.2f}"])
        heads = ["problem", "strategy", "N", "points above the tolerance", "largest bound / tol"]
        table(f"The final model of verify=False, at {tol:g}", heads, rows)

    def horn2(self) -> None:
        """The two-parameter curves."""
        self._horn("horn2", [1e-3, 5e-4, 1e-4, 5e-5, 1e-5])

    def horn5(self) -> None:
        """The five-parameter table."""
        self._horn("horn5", [1e-3, 5e-4, 1e-4])


if __name__ == "__main__":
    everything = ["thermal", "verified", "tuning", "unverified", "horn2", "horn5"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {everything}; default: all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--mesh", type=Path, help="a .msh file of the horn; default: our own")
    parser.add_argument("--tol", type=float, nargs="+", help="for the horn, falling")
    parser.add_argument("--output", type=Path, default=Path("results/paper"), help="for the log")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(everything):
        parser.error(f"unknown parts {sorted(unknown)}")
    begin()
    with tempfile.TemporaryDirectory() as scratch:
        place = Path(WORLD.bcast(scratch)) if arguments.quick else arguments.output
        place.mkdir(parents=True, exist_ok=True)
        study = Study(arguments, place)
        for part in arguments.parts or everything:
            getattr(study, part)()
        WORLD.Barrier()
