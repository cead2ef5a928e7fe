"""Fill a domain with evenly spread nodes."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime.checks import Data
from ..._runtime.types import Lengths, Mask, Number, Points, Rows
from ..domains.closed_surface import ClosedSurface
from ..domains.faceting import Faceting, FacetWalls
from ..domains.outline import Curves, Outline
from ..domains.patches import dot, norm
from ..domains.shapes import AbstractDomain
from ..domains.shell import OUTSIDE, AbstractShell, is_wall, outward
from ..domains.visibility import AbstractWalls, DomainWalls, Visibility
from ..mesh.boundary_complex import Armature, Wire
from ..mesh.conform import conforming_cells, interval_cells
from ..mesh.mesh import Background
from ..proximity import Balls, build_tree, nearest_within, survivors
from .boundary_nodes import BoundaryNodes, divide_curves, sample_curves, surface_nodes
from .fill import DENSITY, Chart, Region, fill, scrambled
from .nodes import Nodes, gather_boundaries
from .periodic import alike_across, period_of, with_faces_alike, without_images
from .spacing import Spacing, as_spacing, check_count, format_point

_COINCIDENT = 1e-4  # In spacings. A narrower cell would cost more digits than it gains.
_NO_BOUNDARY = "The spacing is too coarse: no node fits on the boundary. Lower it."
_EMPTY = (
    "The domain is empty: nothing is left after its differences and intersections. Check the "
    "positions and sizes of its parts, and the order of the operands of `-`."
)


def scatter_nodes(domain: AbstractDomain, spacing: Number | Callable[..., Data]) -> Nodes:
    """Evenly spread nodes in a domain of one to three dimensions, and on its boundary.

    Corners get nodes, and interior nodes stay about half a spacing or more from the boundary. The
    result is deterministic, and takes time in proportion to the number of nodes.

    Args:
        domain: A `Box`, `Ball` or `Polygon`, a combination of them, `Regions`, or a surface from
            `read_surface`.
        spacing: The distance between neighbours: a number, or a function of one point of shape
            `(d,)`, written with `jax.numpy` or in plain Python. It is called only in the domain
            and on its boundary. Where a polygon's vertices are closer, the nodes follow them.

    Raises:
        ValueError: If the domain is empty, or the spacing is not positive, too coarse for a part
            of the domain, or so fine that the nodes would not fit in memory.

    Examples:
        >>> plate = rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), 0.2, name="hole")
        >>> nodes = rbfx.scatter_nodes(plate, spacing=0.05)
        >>> list(nodes.boundaries)
        ['xmin', 'xmax', 'ymin', 'ymax', 'hole']
        >>> nodes.points[nodes.boundaries["hole"].indices].shape
        (25, 2)
    """
    if not isinstance(domain, AbstractDomain):
        raise ValueError(
            f"`domain` is a {type(domain).__name__}. Give a Box, a Ball or a Polygon, or combine "
            "them with -, | and &."
        )
    if domain.dimension > 3:
        raise ValueError(
            f"scatter_nodes works in 1 to 3 dimensions, and the domain has {domain.dimension}. "
            "Use grid_nodes, or give your own points to Nodes."
        )
    sizes = as_spacing(spacing, domain.dimension, finest=2000 * domain.tolerance)
    _check_size(domain, sizes)
    if (period := period_of(domain)) is not None and sizes.function is not None:
        sizes = dataclasses.replace(sizes, function=partial(alike_across, sizes.requested, period))
    shell = Faceting(domain, sizes) if isinstance(domain, ClosedSurface) else Outline(domain)
    if isinstance(shell, Outline) and domain.dimension == 1:
        surface, interior = _intervals(shell, sizes)
        points = np.vstack([surface.points, interior])
        make = partial(interval_cells, shell, points, surface.patch)
    else:
        crowd, wire, rim, sizes = surface_nodes(shell, sizes)
        if not len(crowd.points):
            raise ValueError(_NO_BOUNDARY if domain.inside(_samples(domain)).any() else _EMPTY)
        if period is not None and isinstance(shell, Outline):
            crowd = with_faces_alike(crowd, wire.ends, shell, period)
        surface, same = _thinned(crowd, sizes(crowd.points), _walls(shell, crowd, sizes))
        chart = Chart(rim.points.min(axis=0), rim.points.max(axis=0))
        interior = fill(Region([chart], domain.inside, rim), surface.points, sizes)
        points = np.vstack([surface.points, interior])
        make = partial(_cells, shell, points, crowd, wire, same)
    _check_resolved(shell, surface, interior, sizes)
    walls = _walls(shell, surface, sizes)
    visible = walls and Visibility(walls, surface.points, sizes(surface.points))
    regions = _region_nodes(shell, surface, interior)
    surface = surface.only(is_wall(surface.sides))
    order = np.argsort(surface.patch, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(surface.patch[order])) + 1)
    boundaries = gather_boundaries(
        (str(shell.names[surface.patch[g[0]]]), surface.node[g], surface.normals[g]) for g in groups
    )
    contains = partial(_contains, domain, surface.points)
    background = partial(_with_walls, make, tuple(boundaries))
    nodes = Nodes(
        points,
        boundaries,
        visible=visible,
        contains=contains,
        regions=regions,
        background=background,
    )
    return without_images(nodes, period)


def _region_nodes(
    shell: AbstractShell, surface: BoundaryNodes, interior: Points
) -> dict[str, Rows]:
    """The nodes in each region and on its walls and interfaces."""
    if not shell.regions:
        return {}
    node = np.r_[np.repeat(surface.node, 2), len(surface.points) + np.arange(len(interior))]
    materials = np.r_[surface.sides.ravel(), shell.materials(interior)]
    regions = {name: node[materials == row] for row, name in enumerate(shell.regions)}
    for name, rows in regions.items():
        if not len(rows):
            raise ValueError(
                f"Nothing is left of region {name!r}: it is empty, cut away, or covered by the "
                "parts before it. Where parts overlap the earlier one wins, so list inner parts "
                "first."
            )
    return regions


def _with_walls(make: Callable[[], Background], names: tuple[str, ...]) -> Background:
    """The cells, with a wall for every boundary: even the tip of a slit, which has no facets."""
    cells = make()
    return cells._replace(walls={key: cells.walls.get(key, np.zeros(0, np.int64)) for key in names})


def _cells(
    shell: AbstractShell, nodes: Points, crowd: BoundaryNodes, wire: Wire, same: Rows
) -> Background:
    faces = np.c_[crowd.node, crowd.patch][~np.isin(crowd.node, wire.ends)]
    return conforming_cells(shell, Armature(crowd.points, wire, faces).around(nodes, same))


def _contains(domain: AbstractDomain, boundary: Points, points: Data) -> np.ndarray:
    """Like `domain.contains`, but sure of boundary nodes at even the sharpest corner."""
    found = domain.contains(points)
    flat, rows = np.reshape(points, (-1, domain.dimension)).astype(float), found.reshape(-1)
    rest = np.flatnonzero(~rows & np.isfinite(flat).all(axis=1))
    reach = np.full(len(rest), 4 * domain.tolerance)
    rows[rest] = np.isfinite(nearest_within(build_tree(boundary), flat[rest], reach)[0])
    return rows.reshape(found.shape)


def _samples(domain: AbstractDomain) -> Points:
    lower, upper = domain.bounds
    return lower + (upper - lower) * scrambled(2048, domain.dimension)


def _check_size(domain: AbstractDomain, spacing: Spacing) -> None:
    """Estimate the number of nodes before making any."""
    lower, upper = domain.bounds
    if (upper - lower <= 8 * domain.tolerance).any():
        raise ValueError(_EMPTY)
    points = _samples(domain)
    sizes = spacing.requested(points[domain.inside(points)])
    # A few samples may fall where a graded spacing is at its very finest.
    with np.errstate(over="ignore"):
        counts = np.sort(((upper - lower) / sizes[:, None]).prod(axis=1))[:-4]
    check_count(float(DENSITY * counts.sum() / len(points)))
    if spacing.constant is not None and spacing.constant < spacing.finest:
        raise ValueError(
            f"The spacing {spacing.constant:g} is too fine for float64 at these coordinates. Raise "
            f"it to {spacing.finest:.1e}, or move the domain to the origin."
        )


def _intervals(shell: Outline, spacing: Spacing) -> tuple[BoundaryNodes, Points]:
    """The boundary and interior nodes of a 1-D domain."""
    ends = shell.patches.origin
    sides = shell.sides(np.arange(len(ends)), ends)
    patch = np.argsort(ends[:, 0])
    patch = patch[outward(sides[patch]) != 0]
    if not len(patch):
        raise ValueError(_EMPTY)
    ends, sides = ends[patch], sides[patch]
    filled = np.flatnonzero(sides[:, 1] != OUTSIDE)
    left, right, zeros = ends[filled], ends[filled + 1], np.zeros(len(filled))
    curves = Curves(left, right - left, 0 * left, zeros, zeros + 1)
    curve, t = divide_curves(curves, sample_curves(curves, spacing))
    rows = np.arange(len(patch))
    surface = BoundaryNodes(ends, len(patch), rows, patch, outward(sides)[:, None], sides)
    return surface, curves.take(curve).at(t)


def _walls(
    shell: Outline | Faceting, surface: BoundaryNodes, spacing: Spacing
) -> AbstractWalls | None:
    """The walls that have some of the domain in front of them, if there are any."""
    if isinstance(shell, Faceting):
        centres = surface.points[surface.node]
        return (
            None if shell.convex else FacetWalls(shell, centres, spacing(centres), surface.normals)
        )
    surface = surface.only(is_wall(surface.sides))
    points, hollow = surface.points, np.zeros(len(surface.node), bool)
    patches = shell.patches.take(surface.patch)
    signs = np.sign(dot(surface.normals, patches.normals(points[surface.node])))
    for index in np.unique(surface.patch):
        heights, rows = shell.patches.take(index).heights(points), surface.patch == index
        front = np.where(signs[rows] > 0, heights.max(), -heights.min()) > 8 * shell.tolerance
        hollow[rows] = front | ((signs[rows] < 0) & (patches.radius[rows] > 0))
    if not hollow.any():
        return None
    centres, index = points[surface.node[hollow]], surface.patch[hollow]
    sizes, normals = spacing(centres), surface.normals[hollow]
    return DomainWalls(shell, index, centres, sizes, normals)


def _thinned(
    surface: BoundaryNodes, sizes: Lengths, walls: AbstractWalls | None
) -> tuple[BoundaryNodes, Rows]:
    """Drop boundary nodes that crowd an earlier one, as in a sharp wedge or at a slit's tip.

    The node that stays takes over the boundaries of a corner that goes, and of any node that
    all but coincides with it.

    Returns:
        The nodes that stay, and for each former node the one that is in its place, or -1.
    """
    points = surface.points
    i, j = Balls(points, 0.2 * sizes).touching(points, 0.2 * sizes)
    apart = norm(points[i] - points[j]) / sizes[j]
    same = apart < 0.02
    # Both faces of a thin layer keep their nodes, since they touch different materials.
    touches = np.zeros((len(points), surface.sides.max() + 2), bool)
    touches[surface.node[:, None], surface.sides] = True
    alike = (touches[i] == touches[j]).all(axis=1) | (apart < _COINCIDENT)
    crowded = (i < j) & (same | (j >= surface.corners)) & alike
    if walls is not None:
        crowded[crowded] = walls.clear(points[i[crowded]], points[j[crowded]])
    keep = survivors(len(points), i[crowded], j[crowded])
    heir = np.where(keep, np.cumsum(keep) - 1, -1)
    merged = crowded & same & keep[i] & ~keep[j]
    heir[j[merged]] = heir[i[merged]]
    node = heir[surface.node]
    in_place = (heir >= 0) & (norm(points[keep][heir] - points) < _COINCIDENT * sizes)
    corners = int(keep[: surface.corners].sum())
    thinned = surface._replace(points=points[keep], corners=corners, node=node).only(node >= 0)
    return thinned, np.where(in_place, heir, -1)


def _check_resolved(
    shell: AbstractShell, surface: BoundaryNodes, interior: Points, spacing: Spacing
) -> None:
    """Raise if a shape is smaller than the spacing, or a part of the domain has no interior."""
    sizes = spacing.requested(surface.points)[surface.node]
    points, width = surface.points[surface.node], shell.widths[surface.patch]
    served = np.isfinite(nearest_within(build_tree(interior), points, 4 * sizes)[0])
    small = (width < 0.999 * sizes) & (points.shape[1] > 1)
    starved: Mask = ~np.isin(surface.patch, surface.patch[served])
    for bad, cause in (
        (small, "is larger than the shape that it bounds"),
        (starved, "leaves no room for interior nodes beside it"),
    ):
        if bad.any():
            row = np.argmax(bad)
            raise ValueError(
                f"The spacing is too coarse for boundary {str(shell.names[surface.patch[row]])!r}:"
                f" {sizes[row]:g} at {format_point(points[row])} {cause}. Lower the spacing, or "
                "give a function that is finer there."
            )
