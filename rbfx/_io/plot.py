"""`plot_field`: a picture of values at nodes."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import numpy as np
from jaxtyping import Float

from .._geometry.mesh.display import display_cells
from .._geometry.nodes.nodes import Nodes, check_drawable
from .._geometry.simplices import outer_facets
from .._geometry.vectors import unit
from .._runtime.archive import atomic_path
from .._runtime.checks import Data, as_real, check_finite, optional_import
from .._runtime.types import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.cm import ScalarMappable as ColourScale
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D as Panel3D
else:  # matplotlib is optional, and slow to import.
    Panel = TypeVar("matplotlib.axes.Axes")
    Panel3D = TypeVar("mpl_toolkits.mplot3d.Axes3D")
    ColourScale = TypeVar("matplotlib.cm.ScalarMappable")

NodalValues: TypeAlias = Float[np.ndarray, " nodes"]

_LIGHT = (0.2, -0.55, 0.8)  # The direction towards the lamp that shades a solid.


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
    count, dimension = check_drawable(nodes, "plot_field").points.shape
    field = as_real(values, "values")
    if field.shape not in ((count,), (count, 1), (count, dimension)):
        raise ValueError(
            f"`values` has shape {field.shape}, and a picture needs one number or vector for each "
            f"of the {count} nodes. Pick one time or component."
        )
    check_finite(field, "values")
    if ax is not None and (ax.name == "3d") != (dimension == 3):
        raise ValueError('`ax` must have projection="3d" for 3-D nodes, and only for those.')
    if nodes.period is not None:  # Show the nodes of a periodic side on both of its copies.
        field = field[nodes.period.origins]
        nodes = nodes.period.closed
    is_vector = field.size > len(field)
    scalars = np.linalg.norm(field, axis=1) if is_vector else field.ravel()

    panel = _new_panel(dimension, with_pyplot=path is None) if ax is None else ax
    if dimension == 1:
        _draw_curve(panel, nodes, scalars)
    elif dimension == 2:
        colours = _draw_region(panel, nodes, scalars)
        if is_vector and scalars.any():
            _draw_arrows(panel, nodes.points, field / scalars.max())
        panel.figure.colorbar(colours, ax=panel)
    else:
        colours = _draw_solid(cast("Panel3D", panel), nodes, scalars)
        panel.figure.colorbar(colours, ax=panel, shrink=0.7, pad=0.12)
    panel.set(**{f"{axis}label": axis for axis in "xyz"[:dimension]})

    if path is not None:
        figure = cast("Figure", panel.figure.figure)  # The panel may be in a subfigure.
        file_format = Path(path).suffix.removeprefix(".") or "png"
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=file_format, dpi=110, bbox_inches="tight")
    return panel


def _new_panel(dimension: int, with_pyplot: bool) -> Panel:
    """A figure that pyplot does not know needs no display, and is freed with its panel."""
    if with_pyplot:
        figure = optional_import("matplotlib.pyplot", "plot").figure(layout="compressed")
    else:
        figure = optional_import("matplotlib.figure", "plot").Figure(layout="compressed")
    return figure.add_subplot(projection="3d" if dimension == 3 else None)


def _draw_curve(panel: Panel, nodes: Nodes, field: NodalValues) -> None:
    """A line, which a NaN breaks wherever the domain has a gap."""
    x = nodes.points[:, 0]
    order = np.argsort(x)
    right_ends = display_cells(nodes)[:, 1]
    joined_to_previous = np.isin(order[1:], right_ends) | (nodes.cells is not None)
    gaps = 1 + np.flatnonzero(~joined_to_previous)
    panel.plot(np.insert(x[order], gaps, np.nan), np.insert(field[order], gaps, np.nan))


def _draw_region(panel: Panel, nodes: Nodes, field: NodalValues) -> ColourScale:
    extent = np.ptp(nodes.points, axis=0)
    panel.set_aspect("equal" if extent.max() < 20 * extent.min() else "auto")
    panel.margins(0.01)
    x, y = nodes.points.T
    cells = display_cells(nodes)
    if len(cells) == 0 or cells.shape[1] == 2:  # The latter are a curve's.
        return panel.scatter(x, y, c=field)
    return panel.tripcolor(x, y, field, triangles=cells, shading="gouraud", rasterized=True)


def _draw_arrows(panel: Panel, points: Points, vectors: Points) -> None:
    """One arrow in each of about 300 squares, at the node nearest to its centre."""
    extent = np.ptp(points, axis=0)
    side = max(np.sqrt(extent.prod() / 300), extent.max() / 60)
    squares, offsets = np.divmod(points - points.min(axis=0), side)
    nearest_first = np.argsort(np.linalg.norm(offsets - side / 2, axis=1))
    _, first_in_square = np.unique(squares[nearest_first], axis=0, return_index=True)
    rows = nearest_first[first_in_square]
    x, y = points[rows].T
    u, v = vectors[rows].T
    panel.quiver(
        x,
        y,
        u,
        v,
        scale=1.1 / side,
        width=side / 14,
        angles="xy",
        scale_units="xy",
        units="xy",
        pivot="middle",
        color="white",
    )


def _draw_solid(panel: Panel3D, nodes: Nodes, field: NodalValues) -> ColourScale:
    """The surface of a solid, or of its far half if the values vary mainly inside."""
    points = nodes.points
    x, y, z = points.T
    extent = np.ptp(points, axis=0)
    panel.set_box_aspect(np.maximum(extent, 0.05 * extent.max()))
    panel.locator_params(nbins=4)
    cells = display_cells(nodes)
    if len(cells) == 0:
        return panel.scatter(x, y, z, c=field)
    on_boundary = np.delete(field, nodes.interior)
    is_surface = cells.shape[1] == 3
    if not is_surface and len(on_boundary) and np.ptp(on_boundary) < 0.3 * np.ptp(field):
        cells = cells[y[cells].max(axis=1) > y.mean()]  # The viewer is at −y.
    facets = cells if is_surface else outer_facets(cells)[0]

    scale = optional_import("matplotlib.cm", "plot").ScalarMappable()
    scale.set_array(field)
    scale.autoscale()
    colours = scale.to_rgba(field[facets].mean(axis=1))
    corners = points[facets]
    normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    brightness = 0.7 + 0.3 * np.abs(normals @ _LIGHT)
    colours[:, :3] *= brightness[:, None]
    surface = panel.plot_trisurf(x, y, z, triangles=facets, shade=False, antialiased=False)
    surface.set_facecolor(colours)
    return scale
