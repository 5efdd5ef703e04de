"""Turn a model's records into a JSON tree and a list of arrays, and back.

The record and field names are part of the file format: renaming one takes a migration.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.online import stability
from dolfinx_rb.online.basis import StoredBasis
from dolfinx_rb.online.coefficients import Coefficients, SampledEntries
from dolfinx_rb.online.evaluator import Evaluator
from dolfinx_rb.online.outputs import Dual, Output
from dolfinx_rb.online.polynomial import Polynomial
from dolfinx_rb.online.space import ParameterSpace
from dolfinx_rb.online.system import ReducedSystem

_RECORDS: dict[str, Any] = {
    "Coefficients": Coefficients,
    "Dual": Dual,
    "Evaluator": Evaluator,
    "ExpressionBound": stability.ExpressionBound,
    "InterpolatedBound": stability.InterpolatedBound,
    "MinThetaBound": stability.MinThetaBound,
    "Output": Output,
    "ParameterSpace": ParameterSpace,
    "Polynomial": Polynomial,
    "ProgramBound": stability.ProgramBound,
    "ReducedSystem": ReducedSystem,
    "SampledEntries": SampledEntries,
    "StoredBasis": StoredBasis,
}
_NAMES = {record: name for name, record in _RECORDS.items()}


def encode(content: Any) -> tuple[Any, list[Array]]:
    """Return the tree, and the arrays that it refers to by position."""
    arrays: list[Array] = []

    def visit(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            arrays.append(node)
            return {"array": len(arrays) - 1}
        if isinstance(node, dict):
            return {"dict": {key: visit(value) for key, value in node.items()}}
        if isinstance(node, tuple | list):
            return [visit(item) for item in node]
        if type(node) in _NAMES:
            names = [each.name for each in fields(node) if each.metadata.get("saved", True)]
            values = {name: visit(getattr(node, name)) for name in names}
            return {"record": _NAMES[type(node)], "fields": values}
        return node.item() if isinstance(node, np.generic) else node

    return visit(content), arrays


def decode(node: Any, arrays: list[Array]) -> Any:
    """Rebuild what ``encode`` took; lists come back as tuples."""
    if isinstance(node, list):
        return tuple(decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    items = node["dict"] if "dict" in node else node["fields"]
    values = {key: decode(value, arrays) for key, value in items.items()}
    return values if "dict" in node else _RECORDS[node["record"]](**values)
