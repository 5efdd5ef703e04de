"""Make the time and the inputs further components of a point, and check how the forms use them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_rb._support import Array
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.parameters.timeline import SCHEMES, Timeline, as_times
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.affine.boundary import Unseparated
from dolfinx_rb.truth.affine.terms import SplitForms
from dolfinx_rb.truth.assembly.forms import ParametrisedForms
from dolfinx_rb.truth.assembly.parameters import Binding, Parameter
from dolfinx_rb.truth.assembly.validation import require_scalar_type


def _require_scalar_constant(subject: str, constant: Any) -> None:
    if not isinstance(constant, fem.Constant):
        raise TypeError(
            f"{subject} must be a dolfinx.fem.Constant, not a {type(constant).__name__}"
        )
    if constant.ufl_shape:
        raise ValueError(
            f"{subject} must be a scalar constant, but has the shape {constant.ufl_shape}"
        )
    require_scalar_type(subject, constant)


class Clock:
    """The constants for the time and the inputs.

    Args:
        time: None if no form reads the time.
    """

    def __init__(self, times: Any, time: Any, inputs: Any, scheme: Any) -> None:
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise ValueError(f"scheme must be one of {list(SCHEMES)}, not {scheme!r}")
        inputs = {} if inputs is None else inputs
        if not isinstance(inputs, Mapping) or not all(
            isinstance(k, str) and k.strip() for k in inputs
        ):
            raise TypeError("inputs must be a dict from names to the fem.Constant of each input")
        self.time, self.inputs = time, dict(inputs)
        self._roles = {f"Input {name!r}": constant for name, constant in inputs.items()}
        self._roles |= {} if time is None else {"time": time}
        for role, constant in self._roles.items():
            _require_scalar_constant(role, constant)
        self._times, self._scheme = as_times(times), scheme
        self._window = self._times[[0, 0]]

    def _nominal(self) -> Array:
        for name, constant in self.inputs.items():
            if constant.value.imag or not np.isfinite(constant.value):
                raise ValueError(f"Input {name!r} must be real and finite, not {constant.value}")
        return np.array([float(constant.value.real) for constant in self.inputs.values()])

    def timeline(self) -> Timeline:
        """Return the timeline, with the present values of the inputs as their nominal ones."""
        return Timeline(
            self._times, self._scheme, self._window, tuple(self.inputs), self._nominal()
        )

    def extend(self, binding: Binding, unused: fem.Constant, *, outputs_read_time: bool) -> Binding:
        """Return the binding of the extended points.

        Args:
            unused: Stands for the time, if there is no constant for it.
            outputs_read_time: If not, backward Euler needs no form at the first instant.
        """
        if shared := sorted(set(self.inputs) & set(binding.space.names)):
            raise ValueError(f"An input and a parameter have the same name, {shared[0]!r}")
        roles = {each.constant: f"parameter {each.name!r}" for each in binding.parameters}
        for role, constant in self._roles.items():
            if roles.setdefault(constant, role) != role:
                raise ValueError(f"{role} has the same constant as {roles[constant]}")
        if self.time is not None:
            first = int(SCHEMES[self._scheme] == 1 and not outputs_read_time)
            self._window = self._times[[first, -1]]
        space, own = self.timeline().extended(binding.space), binding.space
        constants = [unused if self.time is None else self.time, *self.inputs.values()]
        further = (
            space.names[len(own.names) :],
            constants,
            space.lower[own.dim :],
            space.upper[own.dim :],
        )
        extended = Binding([*binding.parameters, *map(Parameter, *further)])
        extended.space = replace(extended.space, constraints=own.constraints)
        return extended

    def require_absent(self, subject: str, read: Any, *, time_is_fine: bool = False) -> None:
        """Raise if some constants include an input, or the time."""
        for role, constant in self._roles.items():
            if constant in read and not (time_is_fine and constant is self.time):
                raise ValueError(f"{subject} must not depend on {role[0].lower()}{role[1:]}")

    def require_linear(self, forms: ParametrisedForms, split: SplitForms) -> None:
        """Raise unless each term is a fixed form, times a θ of degree at most one in the inputs."""
        names = {int(forms.binding.slots[c]): name for name, c in self.inputs.items()}
        terms = [
            (f"The form {label}", term.theta, set(term.components))
            for label, own in zip(forms.labels, split.terms, strict=True)
            for term in own
        ]
        for subject, own in (
            ("A Dirichlet value", split.boundary),
            ("The initial state", split.initial),
        ):
            for theta, values, _ in own:
                entries = values.entries if isinstance(values, Unseparated) else []
                read = [c for entry in entries for c in backend.extract_constants(entry)]
                terms.append((subject, theta, forms.binding.components(read)))
        for subject, theta, inside in terms:
            if inside & set(names) or _degree(theta, set(names)) > 1:
                read = [
                    repr(names[k])
                    for k in sorted(inside | expression.components(theta))
                    if k in names
                ]
                raise ValueError(
                    f"{subject} is not linear in the input {' and '.join(read)}. An input may only "
                    "multiply data that hold no other input: make the nonlinear function itself "
                    "the input"
                )


def _degree(theta: Expr, inputs: set[int]) -> float:
    """Bound the degree of an expression in some components: infinite if it is no polynomial."""
    if not expression.components(theta) & inputs:
        return 0
    if theta[0] == "mu":
        return 1
    degrees = [_degree(operand, inputs) for operand in theta[1:]]
    if theta[0] == "mul":
        return sum(degrees)
    linear = theta[0] in ("add", "real", "imag", "conj") or (theta[0] == "where" and not degrees[0])
    return max(degrees) if linear else np.inf
