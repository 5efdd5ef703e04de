"""Arrays in the order in which the C routines read them."""

import numpy as np

from dolfinx_rb._support import Array

_CHUNK = 4  # As in assembly.h.
_GROUP, _BLOCK = 3, 4  # As in residual.h.
_ALIGNMENT = 64

_ANY, _HERMITIAN, _SKEW = range(3)
_MIRROR_FROM = 16  # With fewer such terms, to mirror their sum costs more than it saves.
_ROUND_OFF = 2e-15
_ROUND_OFF_OF_AN_ENTRY = 1e-12


def cholesky_tiles(matrices: Array, tile: int) -> Array:
    """Order the lower triangles' tiles for cholesky.h."""
    terms, n, _ = matrices.shape
    blocks = n // tile + 1
    padded = np.zeros((terms, blocks * tile, blocks * tile))
    padded[:, :n, :n] = matrices
    columns, rows = np.triu_indices(blocks)
    tiles = padded.reshape(terms, blocks, tile, blocks, tile)[:, rows, :, columns]
    return np.ascontiguousarray(tiles)


def residual_groups(array: Array) -> Array:
    """Cut the last axis into the groups of residual.h, and put the axis of the groups first."""
    *others, rank = array.shape
    groups = -(-rank // (_GROUP * _BLOCK)) * _BLOCK
    padded = np.zeros((*others, groups * _GROUP))
    padded[..., :rank] = array
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*others, groups, _GROUP), -2, 0))


def _symmetries(matrices: Array) -> Array:
    """Tell the terms that are Hermitian or skew-Hermitian up to round-off, if there are many.

    A small norm of A ∓ Aᴴ would overlook rows and columns of a far smaller scale than the others.
    So each entry of it must also be small against what the terms have in that place.
    """
    kinds = np.full(len(matrices), _ANY)
    if len(matrices) < _MIRROR_FROM:
        return kinds
    largest, norms = np.empty((2, len(matrices)))
    envelope = np.zeros(matrices.shape[1:])
    for q, matrix in enumerate(matrices):
        entries = np.abs(matrix)
        largest[q] = entries.max() or 1
        entries /= largest[q]
        norms[q] = np.linalg.norm(entries)
        np.maximum(envelope, entries, out=envelope)
    for q, matrix in enumerate(matrices):
        adjoint = np.conjugate(matrix.T, order="C")
        hermitian = np.vdot(adjoint, matrix).real >= 0
        gap = np.abs(matrix - adjoint if hermitian else matrix + adjoint) / largest[q]
        small = np.linalg.norm(gap) <= _ROUND_OFF * norms[q]
        if small and (gap <= _ROUND_OFF_OF_AN_ENTRY * envelope).all():
            kinds[q] = _HERMITIAN if hermitian else _SKEW
    return kinds if np.count_nonzero(kinds) >= _MIRROR_FROM else np.full_like(kinds, _ANY)


def _strips(matrix: Array, top: int, rows: int, lanes: int) -> Array:
    """Lay out a matrix from row ``top`` on as in strips.h: ``(strips, rows, parts, lanes)``."""
    n = len(matrix)
    padded = np.zeros((rows, (n // lanes + 1) * lanes), matrix.dtype)
    padded[top : top + n, -n - 1 : -1] = matrix
    return padded.view(np.float64).reshape(rows, n // lanes + 1, lanes, -1).transpose(1, 0, 3, 2)


def _chunks(matrix: Array, kind: int, lanes: int) -> Array:
    """Cut a term into chunks: all of it, or with a symmetry each of its upper tiles."""
    n, chunk = len(matrix), _CHUNK * lanes
    if kind == _ANY:
        pieces = _strips(matrix, 0, n | 1, lanes).reshape(1, -1)
    else:
        matrix = 0.5 * (np.add if kind == _HERMITIAN else np.subtract)(matrix, matrix.T.conj())
        strips = n // lanes + 1
        tiles = _strips(matrix, strips * lanes - n - 1, strips * lanes, lanes)
        pieces = tiles.reshape(strips, strips, -1)[np.tri(strips, dtype=bool)]
    if spare := -pieces.shape[1] % chunk:
        pieces = np.hstack([pieces, np.zeros((len(pieces), spare))])
    return pieces.reshape(-1, chunk)


def general_terms(matrices: Array, lanes: int) -> tuple[Array | slice, Array, Array]:
    """Sort the terms into the three groups of assembly.h.

    Returns:
        The order of the terms, the size of each group, and their entries, aligned for vectors.
    """
    kinds = _symmetries(matrices)
    counts = np.bincount(kinds, minlength=3).astype(np.int64)
    sizes = [
        count and count * _chunks(matrices[0], kind, lanes).size
        for kind, count in enumerate(counts)
    ]
    room = np.empty(sum(sizes) + _ALIGNMENT // 8)
    entries = room[-room.ctypes.data % _ALIGNMENT // 8 :][: sum(sizes)]
    for kind, group in enumerate(np.split(entries, np.cumsum(sizes[:-1]))):
        for k, q in enumerate(np.flatnonzero(kinds == kind)):
            group.reshape(-1, counts[kind], _CHUNK * lanes)[:, k] = _chunks(
                matrices[q], kind, lanes
            )
    return np.argsort(kinds, kind="stable") if kinds.any() else slice(None), counts, entries
