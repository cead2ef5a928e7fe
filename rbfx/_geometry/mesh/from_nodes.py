"""The mesh of any nodes: the one that they came with, the user's own cells, or Delaunay's."""

import numpy as np

from ..._runtime.types import Points, Rows
from ..nodes.nodes import Boundary, Nodes, boundary_mask, summed_normals
from ..proximity import build_tree, nearest
from ..simplices import (
    InCells,
    Simplices,
    all_facets,
    facet_normals,
    folded_facets,
    is_flat,
    jacobians,
    outer_facets,
    rounding_of,
    row_labels,
)
from ..vectors import dot
from .arcs import curved_mesh
from .delaunay import delaunay, intervals
from .mesh import Mesh


def mesh_of(nodes: Nodes) -> Mesh | None:
    """The mesh to integrate on, or `None` if the nodes have no cells that fill their domain."""
    if nodes.background is not None:
        return nodes.background()
    if nodes.cells is not None:
        return _mesh_from_cells(nodes, nodes.cells)
    if nodes.dimension > 1:
        return None
    # On a line, join each node to the next, provided that just the two ends are on a boundary.
    cells = intervals(nodes.points)
    unbroken = np.array_equal(nodes.interior, np.sort(cells[1:, 0]))
    return _mesh_from_cells(nodes, cells) if unbroken else None


def fitted_mesh(nodes: Nodes) -> Mesh | None:
    """For bare nodes, Delaunay's cells less those beyond a boundary.

    With no boundary representation, nothing can be recovered. So the result is `None` unless those
    cells happen to be bounded by a simple surface through exactly the boundary nodes.
    """
    points = nodes.points
    on_boundary = boundary_mask(nodes)
    if nodes.dimension not in (2, 3) or not on_boundary.any():
        return None
    cells = delaunay(points, enclosed=False).cells
    boundary = np.flatnonzero(on_boundary)
    centroids = points[cells].mean(axis=1)
    node = boundary[nearest(build_tree(points[boundary]), centroids).rows]
    in_front = dot(centroids - points[node], summed_normals(nodes)[node]) > 0
    outside = on_boundary[cells].all(axis=1) & in_front
    mesh = _mesh_from_cells(nodes, cells[~outside & ~is_flat(jacobians(points, cells))])
    if mesh is None:
        return None
    # A cell that bridges a notch makes the surface touch itself.
    facets_at_ridges = np.bincount(row_labels(all_facets(mesh.facets).vertices))
    fits = facets_at_ridges.max() == 2 and np.array_equal(np.unique(mesh.facets), boundary)
    return mesh if fits else None


def _mesh_from_cells(nodes: Nodes, cells: Simplices) -> Mesh | None:
    """The mesh of these cells, unless they do not tile a domain that has the nodes' boundaries."""
    points = nodes.points
    if nodes.dimension > 3 or not _is_tiling(points, cells):
        return None
    facets, opposite = outer_facets(cells)
    normals = facet_normals(points[facets])
    normals *= np.sign(dot(points[facets[:, 0]] - points[opposite], normals))[:, None]
    boundaries = {}
    for name, boundary in nodes.boundaries.items():
        boundaries[name] = _facets_on(boundary, facets, normals, len(points))
        # One node, or nodes with no normals, may also fix values in the interior.
        is_surface = boundary.normals is not None and len(boundary.indices) > 1
        covered_by_cells = not np.isin(boundary.indices, facets).all()
        if is_surface and (covered_by_cells or not len(boundaries[name])):
            return None
    regions = {
        name: np.flatnonzero(np.isin(cells, rows).all(axis=1))
        for name, rows in nodes.regions.items()
    }
    return curved_mesh(points, cells, facets, boundaries, regions)


def _is_tiling(points: Points, cells: Simplices) -> bool:
    """Whether the cells use every point, have volume, and meet face to face without overlap."""
    if len(np.unique(cells)) < len(points) or is_flat(jacobians(points, cells)).any():
        return False
    if len(folded_facets(points, cells)):
        return False
    centroids = points[outer_facets(cells).vertices].mean(axis=1)
    return bool(InCells(points, cells, rounding_of(points)).count(centroids).max() == 1)


def _facets_on(boundary: Boundary, facets: Simplices, normals: Points, node_count: int) -> Rows:
    """The facets whose vertices are all on a boundary, and that face the way one of them does."""
    slot = np.full(node_count, -1)
    slot[boundary.indices] = np.arange(len(boundary.indices))
    rows = np.flatnonzero((slot[facets] >= 0).all(axis=1))
    if boundary.normals is None:
        return rows
    cosines = dot(boundary.normals[slot[facets[rows]]], normals[rows, None])
    return rows[(cosines > 0.5).any(axis=1)]
