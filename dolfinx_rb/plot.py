"""Pictures, as matplotlib figures that need no screen. Save one with ``figure.savefig``."""

from collections.abc import Mapping as _Mapping
from typing import Any as _Any

import numpy as _np

try:
    from matplotlib.figure import Figure as _Figure
except ImportError as _error:
    raise ImportError("rb.plot needs matplotlib: pip install matplotlib") from _error

__all__ = ["convergence", "error_analysis", "field"]


def _canvas(height: float = 4.4) -> tuple[_Figure, _Any]:
    figure = _Figure(figsize=(6.4, height), dpi=130, layout="constrained")
    return figure, figure.subplots()


def convergence(results: _Any) -> _Figure:
    """Draw the bound at each pick against N, for one result of ``train`` or a dict of them."""
    if not isinstance(results, _Mapping):
        results = {results.model.info["strategy"]: results}
    if not results:
        raise ValueError("There are no results to draw")
    figure, axes = _canvas()
    for label, result in results.items():
        sizes = [*(step.size for step in result.history), result.model.size]
        bounds = [*(step.max_bound for step in result.history), result.max_error_bound]
        axes.semilogy(sizes, bounds, ".-", linewidth=1, markersize=4, label=label)
    model = result.model
    axes.axhline(model.info["tolerance"], color="k", linestyle=":", label="tolerance")
    kind = ("relative " if model.info["relative"] else "") + (
        "bound" if model.rigorous else "estimate"
    )
    axes.set(xlabel="basis size N", ylabel=f"largest {kind} in the scanned set")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def error_analysis(analysis: _Any) -> _Figure:
    """Draw the largest true errors and bounds of ``rb.error_analysis`` against N."""
    figure, axes = _canvas()
    curves = [("solution", analysis.errors, analysis.bounds)]
    curves += [(k, e, analysis.output_bounds[k]) for k, e in analysis.output_errors.items()]
    kind = "bound" if analysis.rigorous else "estimate"
    for k, (name, errors, bounds) in enumerate(curves):
        axes.semilogy(analysis.sizes, bounds.max(axis=1), f"C{k}--", label=f"{name}: {kind}")
        axes.semilogy(analysis.sizes, errors.max(axis=1), f"C{k}.-", label=f"{name}: true error")
    axes.set(xlabel="basis size N", ylabel=f"largest of {analysis.errors.shape[1]} points")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def field(function: _Any, *, label: str = "") -> _Figure:
    """Draw a function on a 2D mesh: its real part, or a vector's length.

    Collective over the mesh; rank 0's figure holds the picture.
    """
    msh = function.function_space.mesh
    if (msh.topology.dim, msh.geometry.dim) != (2, 2):
        raise ValueError("field draws 2D meshes; write others with dolfinx.io.VTXWriter")
    corners = 3 if msh.topology.cell_name() == "triangle" else 4
    count = msh.topology.index_map(2).size_local
    x = msh.geometry.x[msh.geometry.dofmaps[0][:count, :corners].ravel()]
    values = function.eval(x, _np.repeat(_np.arange(count, dtype=_np.int32), corners))
    values = values.real[:, 0] if values.shape[1] == 1 else _np.linalg.norm(values, axis=1)
    parts = msh.comm.gather(_np.column_stack([x[:, :2], values]))
    if parts is None:
        return _Figure()
    x, y, values = _np.vstack(parts).T
    halves = [[0, 1, 2], [1, 3, 2]][: corners - 2]
    triangles = (_np.arange(0, len(x), corners)[:, None, None] + halves).reshape(-1, 3)
    figure, axes = _canvas(min(6.4, 1 + 4.6 * _np.ptp(y) / _np.ptp(x)))
    top = _np.abs(values).max()
    signed = values.min() < -0.1 * top < 0.1 * top < values.max()
    colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {"cmap": "inferno"}
    picture = axes.tripcolor(x, y, triangles, values, shading="gouraud", **colours)
    figure.colorbar(picture, label=label, shrink=0.85)
    axes.set(aspect="equal", xlabel="x", ylabel="y", facecolor="0.6")
    axes.margins(0)
    return figure
