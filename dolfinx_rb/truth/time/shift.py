"""Choose the λ for which a + λ m is to be proven coercive.

The bounds grow like exp(λ t), so λ is 0 if the slowest mode of a decays noticeably within the
duration T. Else it is 1 / (2 T), as for an insulated body; or more, if solutions can grow. Samples
decide this, since the choice is no part of the proof.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.online.parameters.timeline import Timeline
from dolfinx_rb.truth.algebra import inertia
from dolfinx_rb.truth.algebra.operator import Operator, combine
from dolfinx_rb.truth.algebra.solver import SolveError, Solver
from dolfinx_rb.truth.assembly.forms import ParametrisedForms

_CORNERS, _INSIDE = 32, 4
# Of the least shift. One that is less than four times the slowest rate gains little, if anything:
# the coercivity constant in the norm of X often belongs to a fast mode.
_SLOW = 0.25
_GROWTH = 1.5
_LARGEST_EXPONENT = 12.0  # With more of λ T, a bound is of no use.
_LARGEST_STEP_SHARE = 0.8  # Of the 1 that 2 σ λ Δt must stay below.
_INVERSE_ITERATIONS = 3


def _slowest_rate(H: Operator, M: Operator, start: Array, solver: Solver) -> float:
    """Estimate the least κ with H w = κ M w, by inverse iteration with a shifted H."""
    w = start
    for _ in range(_INVERSE_ITERATIONS):
        w = solver(M(w))
    of_H, of_M = (H.comm.allreduce(np.vdot(w, each(w)).real) for each in (H, M))
    return float(of_H / of_M)


def choose_shift(
    forms: ParametrisedForms,
    timeline: Timeline,
    iterative_solver: Callable[[Operator], Solver] | None,
) -> float:
    """Return λ; or 0 if none will do. Collective.

    Args:
        iterative_solver: Given if the matrices are not to be factorised.
    """
    dofs, probes = forms.dofs, Probes(forms.space)
    limit = 1 / (2 * timeline.implicitness * timeline.steps.max())
    least = min(1 / timeline.duration, limit) / 2
    most = min(_LARGEST_EXPONENT / timeline.duration, _LARGEST_STEP_SHARE * limit)
    mus = [forms.space.centre, *probes.ends]
    if not dofs.fine:
        mus += [*probes.corners(_CORNERS), *probes.arcsine_points(np.arange(_INSIDE), stream=3)]
    shift = 0.0
    for mu in np.unique(mus, axis=0):
        with forms.at(mu):
            A, M = (dofs.restrict(forms.assemble(form)) for form in (forms.unshifted, forms.m))
        if not (forms.is_finite(A) and forms.is_finite(M)):
            continue
        H = A.hermitian_part()
        if iterative_solver is None:
            while not inertia.definite(combine([1, shift - _SLOW * least], [H, M])):
                if (shift := max(least, _GROWTH * shift)) > most:
                    return 0.0
            continue
        solver = iterative_solver(combine([1, least], [H, M]))
        try:
            if (
                _slowest_rate(H, M, 1 + dofs.random_vector(stream=4)[dofs.free], solver)
                < _SLOW * least
            ):
                return least
        except SolveError:
            return least
        finally:
            solver.destroy()
    return shift
