"""The background of any nodes: the one that they came with, or one from the user's own cells."""

import numpy as np
from scipy.spatial import Delaunay, QhullError

from ..._runtime.types import Points, Rows
from ..domains.patches import dot
from ..nodes.nodes import Boundary, Nodes
from ..proximity import build_tree
from ..simplices import (
    InCells,
    facet_normals,
    folded_facets,
    is_flat,
    outer_facets,
    rounding_of,
    row_labels,
    spokes_of,
)
from .arcs import with_arcs
from .mesh import Background


def background_of(nodes: Nodes) -> Background | None:
    """Cells to integrate on, or `None` if the nodes have none that fill their domain."""
    if nodes.background is not None:
        return nodes.background()
    return _over(nodes, _intervals(nodes) if nodes.cells is None else nodes.cells)


def fitted_background(nodes: Nodes) -> Background | None:
    """Delaunay's cells less those beyond a boundary, if their rim is just the boundaries' nodes."""
    points, count = nodes.points, len(nodes.points)
    if nodes.dimension not in (2, 3) or len(nodes.interior) == count:
        return None
    try:
        cells = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:
        return None
    normals, inner = np.zeros(points.shape), np.isin(np.arange(count), nodes.interior)
    for boundary in nodes.boundaries.values():
        normals[boundary.indices] += 0.0 if boundary.normals is None else boundary.normals
    rim, centres = np.flatnonzero(~inner), points[cells].mean(axis=1)
    nearest = rim[build_tree(points[rim]).query(centres)[1]]
    beyond = ~inner[cells].any(axis=1) & (dot(centres - points[nearest], normals[nearest]) > 0)
    if (found := _over(nodes, cells[~beyond & ~is_flat(spokes_of(points, cells))])) is None:
        return None
    # A cell that bridges a notch makes the rim touch itself.
    ridges = np.concatenate([np.delete(found.facets, k, axis=1) for k in range(nodes.dimension)])
    simple = np.bincount(row_labels(ridges)).max() == 2
    return found if simple and np.array_equal(np.unique(found.facets), rim) else None


def _over(nodes: Nodes, cells: np.ndarray | None) -> Background | None:
    points = nodes.points
    if cells is None or nodes.dimension > 3 or not _tiles(points, cells):
        return None
    facets, behind = outer_facets(cells)
    normals = facet_normals(points[facets])
    normals *= np.sign(dot(points[facets[:, 0]] - points[behind], normals))[:, None]
    walls = {}
    for name, boundary in nodes.boundaries.items():
        walls[name] = _facets_on(boundary, facets, normals, len(points))
        if boundary.normals is not None and len(boundary.indices) > 1:
            covered = not np.isin(boundary.indices, facets).all()
            if covered or not len(walls[name]):
                return None
    regions = {
        name: np.flatnonzero(np.isin(cells, rows).all(axis=1))
        for name, rows in nodes.regions.items()
    }
    return with_arcs(points, cells, facets, walls, regions)


def _intervals(nodes: Nodes) -> np.ndarray | None:
    """The cells of one unbroken interval, whose ends are its only boundary nodes."""
    if nodes.dimension > 1:
        return None
    order = np.argsort(nodes.points[:, 0])
    unbroken = np.array_equal(nodes.interior, np.sort(order[1:-1]))
    return np.stack([order[:-1], order[1:]], axis=1) if unbroken else None


def _tiles(points: Points, cells: np.ndarray) -> bool:
    """Whether the cells use every point, have volume, and meet face to face without overlap."""
    if len(np.unique(cells)) < len(points) or is_flat(spokes_of(points, cells)).any():
        return False
    if len(folded_facets(points, cells)):
        return False
    centres = points[outer_facets(cells)[0]].mean(axis=1)
    return bool(InCells(points, cells, rounding_of(points)).count(centres).max() == 1)


def _facets_on(boundary: Boundary, facets: np.ndarray, normals: Points, count: int) -> Rows:
    """The facets whose vertices are all on a boundary, and that face the way one of them does."""
    slot = np.full(count, -1)
    slot[boundary.indices] = np.arange(len(boundary.indices))
    rows = np.flatnonzero((slot[facets] >= 0).all(axis=1))
    if boundary.normals is None:
        return rows
    agreement = dot(boundary.normals[slot[facets[rows]]], normals[rows, None])
    return rows[(agreement > 0.5).any(axis=1)]
