"""The default strategy against the six, on the small demos.

python benchmarks/strategies.py
"""

import numpy as np
from common import SIX, WORLD, begin, table
from demo_convection import channel
from demo_elasticity import cantilever
from demo_source import plate

import dolfinx_rb as rb

CASES = {
    "elasticity": (cantilever, 10_000, {"tol": 1e-5, "relative": True}),
    "convection": (channel, 20_000, {"tol": 1e-7, "output": "outflow", "dual": True}),
    "source": (plate, 10_000, {"tol": 1e-4, "relative": True}),
}
ROUNDS = 3

if __name__ == "__main__":
    begin()
    rows, names = [], ["auto", *SIX]
    for case, (build, points, options) in CASES.items():
        problem = build(WORLD)
        mus = problem.parameter_space.sample(points)
        rounds = [
            [rb.train(problem, mus, strategy=s, **options) for s in names] for _ in range(ROUNDS)
        ]
        seconds = np.min([[result.timings["total"] for result in each] for each in rounds], axis=0)
        rows.append(
            [case, *(f"{r.model.size}; {s:.2f}" for r, s in zip(rounds[0], seconds, strict=True))]
        )
    table(f"N; seconds, the best of {ROUNDS}", ["demo", *names], rows)
