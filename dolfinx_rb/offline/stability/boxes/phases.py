"""Choose a phase z, with |z| = 1, that puts some Rayleigh quotients / z far to the right of 0.

``quotients`` has a row for each of some matrices, and a column for each known vector.
"""

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.offline.stability.boxes.extent import ascending

_AXIAL = np.array([1, -1, 1j, -1j])
_FRACTIONS = np.linspace(-1, 1, 35)[1:-1]
_NEARLY_BEST = 0.7


def _candidates(quotients: Array) -> Array:
    """Return ±1 and ±i, and then a range of the z for which all quotients / z lie to the right."""
    angles = np.sort(np.angle(quotients.ravel()))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    widest = gaps.argmax()
    if gaps[widest] <= np.pi or not quotients.imag.any():
        return _AXIAL
    opposite = angles[widest] + gaps[widest] / 2 + np.pi
    turns = opposite + _FRACTIONS * (gaps[widest] - np.pi) / 2
    return np.append(_AXIAL, np.exp(1j * turns))


def own_phases(quotients: Array) -> tuple[Array, Array]:
    """Return for each matrix its best z, and the least Re (quotient / z) that it gives."""
    best, constants = [], []
    for row in quotients:
        phases = _candidates(row)
        values = (row * phases.conj()[:, None]).real.min(axis=1)
        best.append(phases[ascending(-values)[0]])
        constants.append(values.max())
    return np.array(best), np.array(constants)


def common_phase(quotients: Array, earlier: complex | None = None) -> tuple[complex, Array]:
    """Return the z that loses least beside any matrix's own, and what it gives each matrix.

    An earlier phase, or else one along an axis, is preferred: it lets proofs serve again.
    """
    phases = np.append([] if earlier is None else [earlier], _candidates(quotients))
    values = (quotients * phases.conj()[:, None, None]).real.min(axis=2)
    constants = own_phases(quotients)[1]
    shares = (values / np.where(constants > 0, constants, 1)).min(axis=1)
    preferred = shares[: len(_AXIAL) + (earlier is not None)] >= _NEARLY_BEST * shares.max()
    k = preferred.argmax() if preferred.any() else ascending(-shares)[0]
    return complex(phases[k]), values[k]
