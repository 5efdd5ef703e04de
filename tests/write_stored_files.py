"""Write the files in ``data`` for a new format version. Those of a released one never change.

Run it in the complex build.
"""

import json
from unittest.mock import patch

import numpy as np
from helpers import DATA, mixed_bag
from stored_problems import cavity, damped, edges, graded, oven, plate, reaction, waves

import dolfinx_rb as rb
from dolfinx_rb.files.archive import FORMAT_VERSION
from dolfinx_rb.offline import ingredients
from dolfinx_rb.offline.bases import on_mesh


def answers(model):
    mus = model.parameter_space.sample(2, seed=3)[:]
    inputs = {name: np.cos((1 + k) * model.times) for k, name in enumerate(model.input_names)}
    answer = model.solve(mus, gradients=True, inputs=inputs)
    (output,) = answer.outputs
    values = {
        "mus": mus,
        "size": abs(answer.outputs[output]),
        "slopes": abs(answer.gradients[output]),
        "error_bound": answer.error_bound,
        "output_bound": answer.output_bounds[output],
    }
    recorded = {key: array.tolist() for key, array in values.items()}
    if inputs:
        recorded["inputs"] = {name: history.tolist() for name, history in inputs.items()}
        recorded["state_bound"] = answer.state_bound.tolist()
    return recorded


def proven():
    """A model whose residual is on the mesh, as if it had many terms."""
    problem = graded()[1]
    with patch.object(ingredients, "_MANY_TERMS", 0), patch.object(on_mesh, "_BREAK_EVEN", 1e-9):
        return rb.train(problem, problem.parameter_space.sample(50), tol=1e-3, rigorous=True).model


def write_transient(suffix):
    if any(DATA.glob(f"*transient*{suffix}*")):
        raise SystemExit(f"There are transient {suffix} files already")
    problem, checkpoint = oven()[1], DATA / f"transient_checkpoint{suffix}"
    mus, options = problem.parameter_space.sample(50), {"tol": 1e-2, "strategy": "cg"}
    models = {"transient": rb.train(problem, mus, checkpoint=checkpoint, **options).model}
    problem = oven(stability=rb.stability.Calibrated(0.5))[1]
    models["calibrated_transient"] = rb.train(problem, mus, tol=1e-2, max_size=2).model
    for name, model in models.items():
        model.save(DATA / f"{name}{suffix}.rb")
    recorded = {f"{name}{suffix}.rb": answers(model) for name, model in models.items()}
    (DATA / f"answers_transient{suffix}.json").write_text(json.dumps(recorded, indent=1) + "\n")


def write(suffix):
    if any(DATA.glob(f"*{suffix}*")):
        raise SystemExit(f"There are {suffix} files already")
    problem, checkpoint = mixed_bag()[1], DATA / f"checkpoint{suffix}"
    options = {"tol": 1e-4, "strategy": "cg", "dual": True, "checkpoint": checkpoint}
    models = {
        "model": rb.train(problem, problem.parameter_space.sample(300), **options).model,
        "min_theta": rb.reduce(plate()[1], [[0.1], [10.0]]),
        "interpolated": rb.reduce(waves()[1], [[4.0], [6.0]]),
        "boxes": rb.reduce(reaction()[1], [[1.0, -4], [1.0, -1]]),
        "proven": proven(),
        "scm": rb.reduce(mixed_bag(stability=rb.stability.SCM())[1], [[1.0, 0, 1]]),
    }
    problem = damped(stability=rb.stability.Calibrated(0.9))[1]
    options = {"tol": 1e-3, "output": "s", "checkpoint": DATA / f"calibrated_checkpoint{suffix}"}
    models["calibrated"] = rb.train(problem, problem.parameter_space.sample(100), **options).model
    problem, checkpoint = cavity()[1], DATA / f"cavity_checkpoint{suffix}"
    options = {"tol": 1e-6, "max_size": 4, "strategy": "cg", "checkpoint": checkpoint}
    models["cavity"] = rb.train(problem, problem.parameter_space.sample(50), **options).model
    for name, model in models.items():
        model.save(DATA / f"{name}{suffix}.rb")
    problem = plate(cells=72)[1]  # So fine that the residual's coordinates omit something.
    models["omitting"] = rb.train(problem, problem.parameter_space.sample(100), tol=1e-2).model
    models["omitting"].save(DATA / f"omitting{suffix}.rb", basis=False)
    recorded = {f"{name}{suffix}.rb": answers(model) for name, model in models.items()}
    (DATA / f"answers{suffix}.json").write_text(json.dumps(recorded, indent=1) + "\n")
    rb.reduce(edges()[1], [[0.2], [0.8]]).save(DATA / f"edges{suffix}.rb")
    write_transient(suffix)


if __name__ == "__main__":
    write(f"_v{FORMAT_VERSION}")
