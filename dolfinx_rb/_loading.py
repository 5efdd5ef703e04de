"""Open a saved model, with or without its problem."""

import os
from typing import Any

from dolfinx_rb._model import Model, open_portable
from dolfinx_rb._support.collective import together
from dolfinx_rb.files import model_file


def load(path: str | os.PathLike[str], *, problem: Any = None) -> Model:
    """Open a saved model. This needs neither DOLFINx nor MPI.

    Args:
        path: A file written by ``model.save``.
        problem: The model's ``Problem``, which is checked against it. Only a model that is not
            portable needs this. Collective if given.

    Raises:
        ModelFileError: The file is not a model, is damaged or inconsistent, is past a limit, or
            comes from a newer release.
    """
    if problem is None:
        return open_portable(path)
    from dolfinx_rb.truth.problem import discretisation_of  # It imports DOLFINx.

    truth = discretisation_of(problem)
    with together(truth.comm):
        contents = model_file.read(path)
    return Model(*truth.adopt(contents))
