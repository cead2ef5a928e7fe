"""Cells over any nodes, for pictures and export. No solver uses them, so they need not conform."""

import itertools

import numpy as np

from ..._runtime.types import Lengths, Mask
from ..nodes.nodes import Nodes, boundary_mask, summed_normals
from ..proximity import build_tree, neighbours_of
from ..simplices import Simplices, is_flat, jacobians
from ..vectors import dot, norm, unit
from .delaunay import delaunay, intervals


def display_cells(nodes: Nodes) -> Simplices:
    """The nodes' own cells; or else positively oriented ones that leave holes and slits open."""
    if nodes.cells is not None:
        return nodes.cells
    cells = _mesh_cells(nodes)
    if cells is None:
        cells = _trimmed_delaunay_cells(nodes)
    negative = np.linalg.det(unit(jacobians(nodes.points, cells))) < 0
    cells[negative, :2] = cells[negative, 1::-1]
    return cells


def _mesh_cells(nodes: Nodes) -> Simplices | None:
    """A copy of the cells of the nodes' mesh, if there is one and it has no other vertices."""
    if nodes.background is None:
        return None
    try:
        mesh = nodes.background()
    except ValueError:  # A picture need not follow a detail that defeats boundary recovery.
        return None
    return np.array(mesh.cells) if len(mesh.points) == len(nodes.points) else None


def _trimmed_delaunay_cells(nodes: Nodes) -> Simplices:
    """Delaunay's cells, less those that are flat, seem to lie outside, or cross a slit."""
    points = nodes.points
    spacings = neighbours_of(build_tree(points), points, 3).distances[:, -1]
    if nodes.dimension == 1:
        cells = intervals(points)
    elif nodes.visible is None:
        cells = delaunay(points, enclosed=False).cells
    else:  # Drawing the boundary in a little separates the two faces of a slit.
        opened = points - 0.02 * spacings[:, None] * summed_normals(nodes)
        cells = delaunay(opened, enclosed=False).cells

    keep = ~is_flat(jacobians(points, cells))
    on_boundary = boundary_mask(nodes)[cells]
    doubtful = np.flatnonzero(on_boundary.all(axis=1))
    keep[doubtful] &= _seem_inside(nodes, cells[doubtful], spacings)
    if nodes.visible is not None:
        doubtful = np.flatnonzero(on_boundary.any(axis=1))
        for i, j in itertools.combinations(range(nodes.dimension + 1), 2):
            a = points[cells[doubtful, i]]
            b = points[cells[doubtful, j]]
            keep[doubtful] &= nodes.visible(a, b) | nodes.visible(b, a)
    return cells[keep]


def _seem_inside(nodes: Nodes, cells: Simplices, spacings: Lengths) -> Mask:
    """Whether cells of boundary nodes are inside: by the domain's test, normals, or size."""
    corners = nodes.points[cells]
    centroids = corners.mean(axis=1)
    if nodes.contains is not None:
        return np.asarray(nodes.contains(centroids))
    offsets = centroids[:, None] - corners
    normals = summed_normals(nodes)[cells]
    behind = dot(offsets, normals).sum(axis=1) < 0
    small = norm(offsets).max(axis=1) <= spacings[cells].min(axis=1)
    return np.where(normals.any(axis=(1, 2)), behind, small)
