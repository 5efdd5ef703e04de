"""Points whose columns have names: data frames, structured arrays, and single rows of them.

A frame is known by its attributes, so that pandas is never imported.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online.parameters import matching
from dolfinx_rb.online.parameters.cells import split_unit, tidy
from dolfinx_rb.online.parameters.space import ParameterSpace, real_array

_WHAT = "Parameter points"
_ADVICE = ". To take the columns by position, pass a plain array."


def select(
    names: Sequence[str], values: Sequence[Any], space: ParameterSpace, where: str, advice: str = ""
) -> tuple[list[str], list[Any]]:
    """Return the name and the values of each component, from named columns in any order.

    A column may hold a whole vector or tensor parameter, along its last axes.
    """
    shapes = {name.casefold(): shape for name, shape in zip(space.names, space.shapes, strict=True)}
    shapes |= dict(zip(space.names, space.shapes, strict=True))
    labels, columns = [], []
    for name, value in zip(names, values, strict=True):
        bare, unit = split_unit(tidy(name))
        shape = shapes.get(bare, shapes.get(bare.casefold()))
        if shape and np.shape(value)[-len(shape) :] == shape:
            for index in np.ndindex(shape):
                labels.append(bare + "".join(f"[{i}]" for i in index) + f" ({unit})" * bool(unit))
                columns.append(np.asarray(value)[(..., *index)])
        else:
            labels.append(name)
            columns.append(value)
    chosen = matching.resolve(labels, space, where, advice)
    return [labels[k] for k in chosen], [columns[k] for k in chosen]


def _name(label: Any) -> str:
    """Spell a label of two levels, such as a name above a unit, as one name."""
    if isinstance(label, tuple) and len(label) == 2:
        return f"{label[0]} ({label[1]})"
    return str(label)


def _named_columns(table: Any, space: ParameterSpace) -> tuple[list[str], list[Any]] | None:
    if fields := getattr(getattr(table, "dtype", None), "names", None):
        return list(fields), [table[field] for field in fields]
    if isinstance(table, tuple):  # A named tuple whose fields are no parameters is a plain one.
        fields = list(getattr(table, "_fields", ()))
        return (fields, list(table)) if any(matching.match(fields, space)) else None
    if hasattr(table, "iloc"):
        labels = list(table.axes[-1])
        if not any(isinstance(label, str | tuple) for label in labels):
            return None
        values = list(table) if table.ndim == 1 else [column for _, column in table.items()]
        return [_name(label) for label in labels], values
    names = list(getattr(table, "column_names", getattr(table, "columns", ())))  # Arrow, Polars.
    return (names, [table[name] for name in names]) if names else None


def to_array(table: Any, space: ParameterSpace) -> Array:
    """Return points with their columns in the parameters' order, by name where there are names."""
    named = _named_columns(table, space)
    if named is None:
        if isinstance(table, list | tuple) and table and _named_columns(table[0], space):
            table = [to_array(row, space) for row in table]
        return real_array(table, _WHAT)
    names, values = named
    if sorted(names) == sorted(space.labels):  # The usual case needs no pattern matching.
        names, values = list(space.labels), [values[names.index(name)] for name in space.labels]
    else:
        names, values = select(names, values, space, _WHAT, _ADVICE)
        matching.report_units(names, range(space.dim), space, _WHAT)
    columns = [real_array(x, f"Column {name!r}") for name, x in zip(names, values, strict=True)]
    if len({column.shape for column in columns}) > 1:
        shapes = {name: column.shape for name, column in zip(names, columns, strict=True)}
        raise ValueError(f"{_WHAT} need one number per point in each column; got shapes {shapes}")
    return np.stack(columns, axis=-1)
