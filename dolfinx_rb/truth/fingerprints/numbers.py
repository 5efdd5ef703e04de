"""The numbers that stand in a problem's data. They show changes that no assembled entry shows."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters.probes import Probes
from dolfinx_rb.truth import backend
from dolfinx_rb.truth.assembly.forms import ParametrisedForms

TOLERANCE = 1e-9  # Data that were themselves computed differ a little between partitions.
_MOST_MATERIALS = 64


def _materials(f: fem.Function) -> list[complex]:
    """Return the values of a function that is a table of materials, or nothing."""
    V = f.function_space
    if V.ufl_element().embedded_superdegree != 0:
        return []
    own = np.unique(f.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs])
    values = np.unique(np.concatenate(V.mesh.comm.allgather(own[: _MOST_MATERIALS + 1])))
    few = len(values) <= min(_MOST_MATERIALS, V.dofmap.index_map.size_global // 4)
    return values.tolist() if few else []


def of_forms(forms: ParametrisedForms, sources: Iterable[ufl.Form]) -> dict[str, Any]:
    """Return the outline of some forms, and the numbers in them.

    Between forms of one outline, these show a change too small for any assembled entry to show.
    """
    operators: Counter[str] = Counter()
    values: list[complex] = []
    for form in sources:
        for f in form.coefficients():
            values += (materials := _materials(f))
            operators["table"] += bool(materials)
        values += [
            x for c in form.constants() if c not in forms.binding.slots for x in c.value.flat
        ]
        for integral in form.integrals():
            for node in backend.unique_pre_traversal(integral.integrand()):
                if isinstance(node, ufl.classes.ScalarValue):
                    values.append(node.value())
                elif not isinstance(node, ufl.classes.Terminal):
                    operators[type(node).__name__] += 1
    return _listed(repr(sorted(operators.items())), values)


def _listed(outline: str, values: list[complex]) -> dict[str, Any]:
    parts = np.array(values, complex).view(float)
    return {"outline": outline, "values": np.unique(parts[parts != 0])}


def of_boundary_values(forms: ParametrisedForms) -> dict[str, Any]:
    """Return the Dirichlet values that are constants, or a few levels that several dofs share.

    Other values may be round-off about zero, which differs between partitions.
    """
    constants = [bc.g for bc in forms.bcs if not hasattr(bc.g, "x")]
    with forms.binding.at(Probes(forms.space).ends[0]):
        values = [x for c in constants for x in np.ravel(c.value).tolist()]
    own, counts = np.unique(forms.boundary_values(Probes(forms.space).ends[0]), return_counts=True)
    most = slice(_MOST_MATERIALS + 2)
    levels: Counter[complex] = Counter()
    for part in forms.comm.allgather(
        dict(zip(own[most].tolist(), counts[most].tolist(), strict=True))
    ):
        levels.update(part)
    del levels[0]
    few = len(levels) <= _MOST_MATERIALS and 1 not in levels.values() and not forms.dofs.orientation
    table = list(levels) if few else []
    return _listed(f"{len(values)} constants, {len(table)} levels", values + table)


def same(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Tell whether two lists hold the same numbers, or cannot be compared."""

    def all_near(x: Array, y: Array) -> bool:
        return bool(np.isclose(x[:, None], y, rtol=TOLERANCE, atol=0).any(axis=1).all())

    x, y = ours["values"], theirs["values"]
    return ours["outline"] != theirs["outline"] or (all_near(x, y) and all_near(y, x))
