"""The true outputs along a trajectory."""

from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.time.stepper import AlongTrajectory


class OutputRecorder:
    """Takes the outputs of one state after another, on a mesh in the trajectory's shape."""

    def __init__(self, forms: ParametrisedForms, points: Array) -> None:
        self._forms, self._points = forms, iter(points)
        self._values: dict[str, list[Any]] = {name: [] for name in forms.outputs}
        self._linear = {name: AlongTrajectory(forms, form) for name, form in forms.outputs.items()}

    def record(self, u: Array) -> None:
        """Add the outputs of the next instant. Collective."""
        forms, point = self._forms, next(self._points)
        for name, values in self._values.items():
            if name in forms.polynomials:
                with forms.binding.at(point):
                    values.append(forms.polynomials[name].value(forms.compile, u))
            else:
                state = u.conj() if name in forms.conjugating else u
                values.append(total(forms.comm, self._linear[name](point) @ state).item())

    def histories(self) -> dict[str, Array]:
        """Return the outputs so far, by name."""
        return {name: np.array(values) for name, values in self._values.items()}
