"""Turn a model's records into a JSON tree and a list of arrays, and back.

The record and field names are part of the file format. A field that is renamed in the code keeps
its old name in files, by ``field(metadata={"stored_as": ...})``.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from dolfinx_rb._support import Array
from dolfinx_rb.files import migration
from dolfinx_rb.online.checks import least_squares, limits, on_mesh, polynomial, records, transient
from dolfinx_rb.online.checks import stability as stability_checks
from dolfinx_rb.online.checks.fields import Fields, brief, is_integer
from dolfinx_rb.online.coefficients.polynomial import Polynomial
from dolfinx_rb.online.coefficients.table import Coefficients, SampledEntries
from dolfinx_rb.online.kinds import evaluators
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.online.parameters.timeline import Timeline
from dolfinx_rb.online.reduced import stability
from dolfinx_rb.online.reduced.basis import StoredBasis
from dolfinx_rb.online.reduced.energy import Norms
from dolfinx_rb.online.reduced.histories import OutputHistory
from dolfinx_rb.online.reduced.on_mesh import MeshResidual, SparseTerms, SystemOnMesh
from dolfinx_rb.online.reduced.outputs import Dual, Output
from dolfinx_rb.online.reduced.partition import Partition
from dolfinx_rb.online.reduced.polynomial import OutputPart, PolynomialOutput
from dolfinx_rb.online.reduced.saddle import SaddleBound
from dolfinx_rb.online.reduced.stepping import ProjectedForm, TimeStepping
from dolfinx_rb.online.reduced.system import LeastSquares, ReducedSystem

# Each record's class, and the check of its fields.
_RECORDS: dict[str, tuple[Any, Callable[[Fields], None]]] = {
    "BoxBound": (stability.BoxBound, stability_checks.box_bound),
    "Coefficients": (Coefficients, records.coefficients),
    "Dual": (Dual, records.dual),
    "ExpressionBound": (stability.ExpressionBound, stability_checks.expression_bound),
    "InterpolatedBound": (stability.InterpolatedBound, stability_checks.interpolated_bound),
    "LeastSquares": (LeastSquares, least_squares.record),
    "MeshResidual": (MeshResidual, on_mesh.mesh_residual),
    "MinThetaBound": (stability.MinThetaBound, stability_checks.min_theta_bound),
    "Norms": (Norms, transient.norms),
    "Output": (Output, records.output),
    "OutputHistory": (OutputHistory, transient.output_history),
    "OutputPart": (OutputPart, polynomial.output_part),
    "ParameterSpace": (ParameterSpace, records.parameter_space),
    "Partition": (Partition, stability_checks.partition),
    "Polynomial": (Polynomial, records.polynomial),
    "PolynomialOutput": (PolynomialOutput, polynomial.polynomial_output),
    "ProgramBound": (stability.ProgramBound, stability_checks.program_bound),
    "ProjectedForm": (ProjectedForm, transient.projected_form),
    "ReducedSystem": (ReducedSystem, records.reduced_system),
    "SaddleBound": (SaddleBound, stability_checks.saddle_bound),
    "SampledEntries": (SampledEntries, records.sampled_entries),
    "SparseTerms": (SparseTerms, on_mesh.sparse_terms),
    "StoredBasis": (StoredBasis, records.stored_basis),
    "SystemOnMesh": (SystemOnMesh, on_mesh.system_on_mesh),
    "TimeStepping": (TimeStepping, transient.time_stepping),
    "Timeline": (Timeline, transient.timeline),
    **{kind.record: (kind, kind.check) for kind in evaluators()},
}
_NAMES = {record: name for name, (record, _) in _RECORDS.items()}


def _attributes(record: Any) -> dict[str, str]:
    """Map the stored name of each saved field of a record to its name in the code."""
    saved = (each for each in fields(record) if each.metadata.get("saved", True))
    return {each.metadata.get("stored_as", each.name): each.name for each in saved}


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
            values = {key: visit(getattr(node, name)) for key, name in _attributes(node).items()}
            return {"record": _NAMES[type(node)], "fields": values}
        return node.item() if isinstance(node, np.generic) else node

    return visit(content), arrays


def _build(name: Any, values: dict[str, Any], version: int) -> Any:
    if not isinstance(name, str) or name not in _RECORDS:
        raise ValueError(f"{brief(name)} is not a known record")
    values = migration.upgraded(name, values, version)
    (record, check), given = _RECORDS[name], Fields(name, values)
    check(given)
    given.require_no_others()
    return record(**{name: values[key] for key, name in _attributes(record).items()})


def decode(tree: Any, arrays: list[Array], version: int) -> Any:
    """Rebuild what ``encode`` took, checking each record; lists come back as tuples."""
    unused, count = dict(enumerate(arrays)), 0

    def take_array(number: Any) -> Array:
        if not is_integer(number, 0, len(arrays) - 1):
            raise ValueError(f"there is no array {brief(number)}")
        if number not in unused:  # Sharing would let a small file stand for a huge model.
            raise ValueError(f"array {number} is referred to more than once")
        return unused.pop(number)

    def visit(node: Any, depth: int) -> Any:
        nonlocal count
        if not isinstance(node, list | dict):
            return node
        if isinstance(node, list):
            items: Any = node
        elif node.keys() == {"array"}:
            return take_array(node["array"])
        else:
            items = node.get("dict", node.get("fields"))
            if node.keys() not in ({"dict"}, {"record", "fields"}) or not isinstance(items, dict):
                raise ValueError(f"{brief(node)} is not an array, a mapping or a record")
        count += len(items)
        limits.require_within(limits.HEADER_VALUES, count, "the number of values in the header")
        limits.require_within(limits.HEADER_DEPTH, depth, "the depth of nesting in the header")
        if isinstance(node, list):
            return tuple([visit(item, depth + 1) for item in items])
        values = {key: visit(value, depth + 1) for key, value in items.items()}
        return values if "dict" in node else _build(node["record"], values, version)

    return visit(tree, 1)
