"""Query the stored models. As a script, it checks an install that has no DOLFINx."""

import json
from pathlib import Path

import numpy as np

import dolfinx_rb as rb

DATA = Path(__file__).with_name("data")


def check_stored_answers(version, folder=DATA):
    """The files' answers are those recorded when they were written."""
    recorded = json.loads((DATA / f"answers_v{version}.json").read_text())
    if version >= 5:
        recorded |= json.loads((DATA / f"answers_transient_v{version}.json").read_text())
    for name, expected in recorded.items():
        model = rb.load(folder / name)
        answer = model.solve(expected["mus"], gradients=True, inputs=expected.get("inputs"))
        (output,) = answer.outputs
        assert np.allclose(abs(answer.outputs[output]), expected["size"], rtol=1e-10, atol=0)
        assert np.allclose(abs(answer.gradients[output]), expected["slopes"], rtol=1e-7, atol=0)
        assert np.allclose(answer.error_bound, expected["error_bound"], rtol=1e-6, atol=0)
        assert np.allclose(
            answer.output_bounds[output], expected["output_bound"], rtol=1e-6, atol=0
        )
        if "state_bound" in expected:
            assert np.allclose(answer.state_bound, expected["state_bound"], rtol=1e-6, atol=0)


if __name__ == "__main__":
    for version in (1, 2, 3, 4, 5):
        check_stored_answers(version)
    assert (Path(rb.__file__).parent / "py.typed").exists()
    assert (Path(rb.__file__).parent / "online" / "kernel" / "c" / "kernel.c").exists()
    try:
        rb.Problem  # noqa: B018
    except ImportError as error:
        assert "extra 'complex'" in str(error)  # noqa: PT017
    else:
        raise AssertionError("This environment has DOLFINx")
