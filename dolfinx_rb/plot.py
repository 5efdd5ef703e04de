"""Pictures, as matplotlib figures that need no screen. Save one with ``figure.savefig``."""

from collections.abc import Mapping as _Mapping
from collections.abc import Sequence as _Sequence
from typing import Any as _Any

import numpy as _np

try:
    from matplotlib.collections import LineCollection as _Lines
    from matplotlib.figure import Figure as _Figure
except ImportError as _error:
    raise ImportError("rb.plot needs matplotlib: pip install matplotlib") from _error

__all__ = ["convergence", "error_analysis", "field"]


def _canvas() -> tuple[_Figure, _Any]:
    figure = _Figure(figsize=(6.4, 4.4), dpi=130, layout="constrained")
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
        axes.semilogy(analysis.sizes, [x.max() for x in bounds], f"C{k}--", label=f"{name}: {kind}")
        axes.semilogy(
            analysis.sizes, [x.max() for x in errors], f"C{k}.-", label=f"{name}: true error"
        )
    axes.set(xlabel="basis size N", ylabel=f"largest of {analysis.errors.shape[1]} points")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _at_corners(function: _Any) -> _Any:
    """Return on rank 0 ``(cells, corners, 3)``: x, y, and the real part or a vector's length."""
    msh = function.function_space.mesh
    corners, count = (
        msh.ufl_cell().num_vertices,
        msh.topology.index_map(msh.topology.dim).size_local,
    )
    x = msh.geometry.x[msh.geometry.dofmaps[0][:count, :corners].ravel()]
    values = function.eval(x, _np.repeat(_np.arange(count, dtype=_np.int32), corners))
    values = values.real[:, 0] if values.shape[1] == 1 else _np.linalg.norm(values, axis=1)
    parts = msh.comm.gather(_np.column_stack([x[:, :2], values]))
    return parts and _np.vstack(parts).reshape(-1, corners, 3)


def _draw(axes: _Any, cells: _Any, label: str) -> None:
    (x, y, values), corners = cells.reshape(-1, 3).T, cells.shape[1]
    top = _np.abs(values).max()
    signed = values.min() < -0.1 * top < 0.1 * top < values.max()
    colours = {"cmap": "RdBu_r", "clim": (-top, top)} if signed else {"cmap": "inferno"}
    if corners == 2:
        picture = _Lines(cells[..., :2], array=cells[..., 2].mean(axis=1), linewidths=4, **colours)
        axes.add_collection(picture)
        margin = 0.05 * max(_np.ptp(x), _np.ptp(y))
        axes.set(
            xlim=(x.min() - margin, x.max() + margin), ylim=(y.min() - margin, y.max() + margin)
        )
    else:
        halves = [[0, 1, 2], [1, 3, 2]][: corners - 2]
        triangles = (_np.arange(0, len(x), corners)[:, None, None] + halves).reshape(-1, 3)
        picture = axes.tripcolor(x, y, triangles, values, shading="gouraud", **colours)
        axes.margins(0)
    axes.figure.colorbar(picture, ax=axes, label=label, shrink=0.85)
    axes.set(aspect="equal", xlabel="x", ylabel="y", facecolor="0.6")


def field(function: _Any, *, label: str | _Sequence[str] = "") -> _Figure:
    """Draw a function on a 2D mesh, or on a submesh of one: its real part, or a vector's length.

    A list of functions, as a block problem gives, is drawn one above the other, and may have a
    label for each. Collective over the mesh; rank 0's figure holds the picture.
    """
    functions = list(function) if isinstance(function, list | tuple) else [function]
    labels = [label] * len(functions) if isinstance(label, str) else list(label)
    if not functions or len(labels) != len(functions):
        raise ValueError("field needs at least one function, and one label for all or for each")
    for msh in (each.function_space.mesh for each in functions):
        if msh.geometry.dim != 2 or not msh.topology.dim:
            raise ValueError("field draws 2D meshes; write others with dolfinx.io.VTXWriter")
    blocks = [_at_corners(each) for each in functions]
    if blocks[0] is None:
        return _Figure()
    extents = (_np.ptp(cells[..., :2], axis=(0, 1)) for cells in blocks)
    heights = [min(6.4, max(1.8, 1 + 4.6 * dy / max(dx, dy / 2))) for dx, dy in extents]
    figure = _Figure(figsize=(6.4, sum(heights)), dpi=130, layout="constrained")
    panels = figure.subplots(len(blocks), squeeze=False, height_ratios=heights)[:, 0]
    for axes, cells, text in zip(panels, blocks, labels, strict=True):
        _draw(axes, cells, text)
    return figure
