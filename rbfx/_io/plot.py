"""Pictures of values at nodes."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._geometry.domains.patches import unit
from .._geometry.mesh.triangulate import triangulate
from .._geometry.nodes.nodes import Nodes, check_nodes
from .._geometry.simplices import outer_facets
from .._runtime.archive import atomic_path
from .._runtime.checks import Data, as_real, check_finite, optional_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
else:
    Panel = TypeVar("matplotlib.axes.Axes")  # matplotlib is optional, and slow to import.


def plot_field(
    nodes: Nodes,
    values: Data,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: Panel | None = None,
) -> Panel:
    """Draw one value at each node: a curve, a coloured region with its holes open, or a solid.

    A solid shows its surface, and is cut open if the values vary mainly inside.

    Args:
        nodes: `Nodes` in one to three dimensions.
        values: Real values, shape `(N,)`; or vectors, shape `(N, d)`, which are drawn by their
            length, and in the plane with arrows.
        path: A picture to write, such as `"u.png"`. Without it, the figure is left with pyplot.
        ax: Matplotlib axes to draw on; in three dimensions, with `projection="3d"`.

    Returns:
        The axes.

    Raises:
        ValueError: If there is not one finite value a node, or the picture's format is unknown.

    Examples:
        >>> nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1) - rbfx.Ball((0, 0), 0.4), 0.1)
        >>> rbfx.plot_field(nodes, nodes.points[:, 0], "ring.png").get_xlabel()
        'x'
    """
    count, dimension = check_nodes(nodes, "plot_field").points.shape
    field = as_real(values, "values")
    if field.shape not in ((count,), (count, 1), (count, dimension)):
        raise ValueError(
            f"`values` has shape {field.shape}, and a picture needs one number or vector for each "
            f"of the {count} nodes. Pick one time or component."
        )
    check_finite(field, "values")
    if nodes.period is not None:
        nodes, field = nodes.period.closed, field[nodes.period.origins]
    vectors = field if field.size > len(field) else None
    field = field if vectors is None else np.linalg.norm(vectors, axis=1)
    if ax is None:
        module = optional_import(f"matplotlib.{'pyplot' if path is None else 'figure'}", "plot")
        figure = (module.figure if path is None else module.Figure)(layout="compressed")
        panel = figure.add_subplot(projection="3d" if dimension == 3 else None)
    elif (ax.name == "3d") != (dimension == 3):
        raise ValueError('`ax` must have projection="3d" for 3-D nodes, and only for those.')
    else:
        panel: Any = ax
    colours = (_curve, _region, _solid)[dimension - 1](panel, nodes, field.ravel())
    if vectors is not None and dimension == 2 and field.any():
        _arrows(panel, nodes.points, vectors / field.max())
    panel.set(**{f"{axis}label": axis for axis in "xyz"[:dimension]})
    if colours is not None:
        room = {"shrink": 0.7, "pad": 0.12} if dimension == 3 else {}
        panel.figure.colorbar(colours, ax=panel, **room)
    if path is not None:
        with atomic_path(path) as temporary:
            kind = Path(path).suffix[1:] or "png"
            panel.figure.figure.savefig(temporary, format=kind, dpi=110, bbox_inches="tight")
    return panel


def _arrows(ax: Any, points: np.ndarray, vectors: np.ndarray) -> None:
    """One arrow in each square of a coarse grid, at the node nearest to its centre."""
    extent = np.ptp(points, axis=0)
    side = max(np.sqrt(extent.prod() / 300), extent.max() / 60)
    squares, within = np.divmod(points - points.min(axis=0), side)
    order = np.argsort(np.linalg.norm(within - side / 2, axis=1))
    rows = order[np.unique(squares[order], axis=0, return_index=True)[1]]
    style = {
        "angles": "xy",
        "scale_units": "xy",
        "units": "xy",
        "pivot": "middle",
        "color": "white",
    }
    ax.quiver(*points[rows].T, *vectors[rows].T, scale=1.1 / side, width=side / 14, **style)


def _curve(ax: Any, nodes: Nodes, field: np.ndarray) -> None:
    x, order = nodes.points[:, 0], np.argsort(nodes.points[:, 0])
    joined = np.isin(order[1:], triangulate(nodes)[:, 1]) | (nodes.cells is not None)
    gaps = np.flatnonzero(~joined) + 1
    ax.plot(np.insert(x[order], gaps, np.nan), np.insert(field[order], gaps, np.nan))


def _region(ax: Any, nodes: Nodes, field: np.ndarray) -> Any:
    cells, extent = triangulate(nodes), np.ptp(nodes.points, axis=0)
    ax.set_aspect("equal" if extent.max() < 20 * extent.min() else "auto")
    ax.margins(0.01)
    if not len(cells):
        return ax.scatter(*nodes.points.T, c=field)
    return ax.tripcolor(*nodes.points.T, field, triangles=cells, shading="gouraud", rasterized=True)


def _solid(ax: Any, nodes: Nodes, field: np.ndarray) -> Any:
    points, cells = nodes.points, triangulate(nodes)
    extent = np.ptp(points, axis=0)
    ax.set_box_aspect(np.maximum(extent, 0.05 * extent.max()))
    ax.locator_params(nbins=4)
    if not len(cells):
        return ax.scatter(*points.T, c=field)
    surface = np.delete(field, nodes.interior)
    if len(surface) and np.ptp(surface) < 0.3 * np.ptp(field):
        cells = cells[points[cells, 1].max(axis=1) > points[:, 1].mean()]  # The viewer is at -y.
    facets = outer_facets(cells)[0]
    scale = optional_import("matplotlib.cm", "plot").ScalarMappable()
    scale.set_array(field)
    scale.autoscale()
    corners, colours = points[facets], scale.to_rgba(field[facets].mean(axis=1))
    normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    colours[:, :3] *= 0.7 + 0.3 * np.abs(normals @ [0.2, -0.55, 0.8])[:, None]  # Light shows shape.
    skin = ax.plot_trisurf(*points.T, triangles=facets, shade=False, antialiased=False)
    skin.set_facecolor(colours)
    return scale
