"""The element matrices of several forms, added up entity by entity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.truth.assembly import elements
from dolfinx_rb.truth.assembly.assemble import CompiledForm


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some cells of the parent mesh, or some pairs of cells.

    Attributes:
        cells: ``(entities, sides)``.
        parts: For each form, its patches here, with the entity that each of their rows adds to.
    """

    cells: Array
    forms: Sequence[CompiledForm]
    parts: list[list[tuple[elements.Patch, Array]]]

    def matrices(self, number: int) -> tuple[Array, Array]:
        """Return the entities that one form has, and its matrices in the reference orientation."""
        form, parts = self.forms[number], self.parts[number]
        rows = np.unique(np.concatenate([np.zeros(0, int), *(place for _, place in parts)]))
        width = self.cells.shape[1] * form.dofs.width
        total: Array = np.zeros((len(rows), width, width))
        for patch, place in parts:
            matrices, at = elements.matrices(patch, form), np.searchsorted(rows, place)
            total = total.astype(np.result_type(total, matrices), copy=False)
            if (np.diff(at) > 0).all():  # No entity twice, as among cells.
                total[at] += matrices
            else:
                np.add.at(total, at, matrices)
        return rows, total


def chunks_of(forms: Sequence[CompiledForm]) -> Iterator[Chunk]:
    """Yield the cells of some forms, then the pairs of cells at their interior facets.

    Integrals over a cell's boundary facets and vertices count towards the cell, and so do those
    over the cells of submeshes that it holds.
    """
    patches = [(k, patch) for k, form in enumerate(forms) for patch in elements.patches(form)]
    for sides in (1, 2):
        chosen = [(k, patch) for k, patch in patches if patch.cells.shape[1] == sides]
        if not chosen:
            continue
        cells = np.vstack([patch.cells for _, patch in chosen])
        labels = (cells[:, 0].astype(np.int64) << 32) + cells[:, -1]
        _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
        places = np.split(inverse, np.cumsum([len(x.cells) for _, x in chosen[:-1]], dtype=int))
        step = max(1, elements.CHUNK_ENTRIES // chosen[0][1].width ** 2)
        for start in range(0, len(firsts), step):
            chunk = Chunk(cells[firsts[start : start + step]], forms, [[] for _ in forms])
            for (k, patch), place in zip(chosen, places, strict=True):
                (rows,) = ((place >= start) & (place < start + step)).nonzero()
                if len(rows):
                    chunk.parts[k].append((patch.take(rows), place[rows] - start))
            yield chunk
