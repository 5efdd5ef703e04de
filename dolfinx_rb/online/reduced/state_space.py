"""The reduced system in continuous time, from its inputs q to its outputs y.

The inputs give the loads F q, and the weights W q of the liftings. With the index g for the forms
at the liftings, their part of the solution has M ċ + A c = (F - A_g W) q - M_g W q̇. The state
x = c + Z q, with Z = M⁻¹ M_g W, is free of q̇:

    ẋ = -M⁻¹ A x + M⁻¹ (F - A_g W + A Z) q,        y = l x + (l_g W - l Z + d) q,

where d q is what the inputs add to the outputs' constant parts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.kernel.batch import assemble
from dolfinx_rb.online.reduced.histories import OutputHistory
from dolfinx_rb.online.reduced.polynomial import linear_part
from dolfinx_rb.online.reduced.solutions import Solutions
from dolfinx_rb.online.reduced.stepping import TimeStepping
from dolfinx_rb.online.reduced.system import columns
from dolfinx_rb.online.reduced.time_table import TimeTable


def _obstacle(
    table: TimeTable, system: TimeStepping, outputs: Mapping[str, OutputHistory]
) -> str | None:
    """Say why the map from inputs to outputs is not linear and time-invariant, if it is not."""
    timed, driven = table.reads
    if not (system.timeline.inputs and outputs):
        return f"its problem has no {'outputs' if system.timeline.inputs else 'inputs'}"
    if timed[slice(*system.a.terms)].any():
        return "the form a depends on time"
    if (timed & driven).any():
        return "an input is multiplied by a function of time"
    for name, each in outputs.items():
        if not each.is_affine or (timed | driven)[slice(*linear_part(each.output).terms)].any():
            return f"output {name!r} is not a fixed linear function of the state, plus a constant"
    return None


def state_space(
    table: TimeTable, system: TimeStepping, outputs: Mapping[str, OutputHistory], mu: Array
) -> Any:
    """Return the ``scipy.signal.StateSpace`` at a point."""
    from scipy.signal import StateSpace  # Slow to import, and seldom needed.

    if obstacle := _obstacle(table, system, outputs):
        raise ValueError(f"This model has no state-space form, since {obstacle}")
    timeline, N, J = system.timeline, system.size, system.fixed_count
    count = len(timeline.inputs)
    points = timeline.at_instants(np.tile(mu, (1 + count, 1)), 1)
    points[1:, -count:] = np.diag(timeline.sizes)
    rows = table.table(points)
    theta, by_inputs = rows[:1], (rows[1:] - rows[0]) / timeline.sizes[:, None]
    A, M = (assemble(columns(theta, x.terms), x.images[..., :N])[0].T for x in (system.a, system.m))
    A = A - system.shift * M
    (A_g, A), (M_g, M) = np.hsplit(A, [J]), np.hsplit(M, [J])
    F, W = (
        (columns(by_inputs, system.load) @ system.loads[:, :N]).T,
        columns(by_inputs, system.fixed).T.copy(),
    )
    W[J - system.initial_terms :] = 0
    Z = np.linalg.solve(M, M_g @ W)
    at_rest, C, D = Solutions(by_inputs, np.zeros((count, N)), np.zeros((count, J))), [], []
    for each in outputs.values():
        linear = linear_part(each.output)
        weights = columns(theta, linear.terms)[0]
        C.append(weights @ linear.vectors)
        D.append(weights @ linear.offsets @ W - C[-1] @ Z + each.value(at_rest))
    B = np.linalg.solve(M, F - A_g @ W + A @ Z)
    return StateSpace(-np.linalg.solve(M, A), B, np.array(C), np.array(D))
