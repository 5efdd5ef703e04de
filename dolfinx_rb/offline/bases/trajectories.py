"""Truth trajectories, compressed as they are computed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import total
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.bases.modes import Modes, in_batches, leading_modes
from dolfinx_rb.online.kinds.transient import TransientEvaluator
from dolfinx_rb.online.parameters.timeline import Timeline
from dolfinx_rb.truth.algebra.orthonormal import Orthonormal
from dolfinx_rb.truth.kinds.transient import TransientDiscretisation
from dolfinx_rb.truth.spectra.inner_product import InnerProduct

_ROUND_OFF = 1e-13  # Of the trajectory's norm.


class Compression(NamedTuple):
    """The POD of a weighted trajectory.

    Attributes:
        norm: That of the whole states, with the same weights.
        last: The last state, as a full vector.
    """

    modes: Modes
    norm: float
    last: Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The truth at a point, for ``(K + 1, inputs)`` values of the inputs. Collective.

    Attributes:
        evaluator: Gives the weights ω of the expansion's fixed functions g.
    """

    truth: TransientDiscretisation
    expansion: Expansion
    evaluator: TransientEvaluator
    mu: Array
    history: Array

    def compressed(
        self,
        weights: Array,
        *,
        beside: Orthonormal | None = None,
        most: int | None = None,
        record: Callable[[Array], None] | None = None,
    ) -> Compression:
        """Solve, and compress the free parts u_k - Σ ω_kj g_j of the states after the first.

        Args:
            weights: A factor for each of those.
            beside: A basis, whose projection error is compressed in their place.
            most: A limit on the modes that are kept.
            record: Is shown each state, the first too.
        """
        truth, X, dtype = self.truth, self.truth.X, self.expansion.dtype
        fixed = self.evaluator.fixed_weights(self.mu, self.history)[1:]
        squares, last = 0.0, np.zeros(0)

        def later(states: Iterator[Array]) -> Iterator[Array]:
            nonlocal last
            for k, last in enumerate(states):
                if record:
                    record(last)
                if k:
                    yield last

        def batches(states: Iterator[Array]) -> Iterator[tuple[Array, float]]:
            nonlocal squares
            for steps, rows in in_batches(later(states)):
                squares += float(X.norms(rows, full=True) ** 2 @ weights[steps] ** 2)
                free = (rows - fixed[steps] @ self.expansion.lifting.values)[:, truth.dofs.free]
                free = (free.real if dtype is float else free).astype(dtype, order="C")
                if beside is not None:
                    for _ in range(2):  # The second pass removes the round-off of the first.
                        beside.subtract(free, beside.test(X.matrix(free)))
                yield weights[steps, None] * free, _ROUND_OFF * squares**0.5

        with truth.states(self.mu, self.history) as states:
            modes = leading_modes(X, batches(states), dtype, most)
        return Compression(modes, squares**0.5, last)


def projection(
    X: InnerProduct, basis: Orthonormal, timeline: Timeline, amplitudes: Array, modes: Array
) -> tuple[Array, Array]:
    """Return the coordinates of the K + 1 free parts on a basis, and the norm of the rest.

    The first part is 0, and the others are ``amplitudes @ modes``.
    """
    amplitudes = np.pad(amplitudes, [(1, 0), (0, 0)])
    rest, of_modes = modes.copy(order="C"), basis.test(X.matrix(modes))
    basis.subtract(rest, of_modes)
    gram = total(X.comm, rest @ X.matrix(rest).conj().T)
    means = timeline.means(amplitudes[None])[0]
    norms = np.sqrt(np.abs(np.vecdot(means, means @ gram)))
    return amplitudes @ of_modes, timeline.integral_norm(norms)
