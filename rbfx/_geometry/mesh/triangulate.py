"""Cells over any nodes, for pictures and export only: no solver needs them."""

import itertools

import numpy as np
from scipy.spatial import Delaunay, QhullError

from ..domains.patches import dot, norm, unit
from ..nodes.nodes import Nodes
from ..proximity import build_tree, neighbours_of
from ..simplices import is_flat, spokes_of


def triangulate(nodes: Nodes) -> np.ndarray:
    """The mesh's own cells; or else simplices over the nodes alone, with holes and slits open."""
    if nodes.cells is not None:
        return nodes.cells
    points, cells = nodes.points, _conforming(nodes)
    cells = _guessed(nodes) if cells is None else np.array(cells)
    inverted = np.linalg.det(unit(spokes_of(points, cells))) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def _conforming(nodes: Nodes) -> np.ndarray | None:
    """The cells of the background, if there is one and it needs no other vertices."""
    try:
        background = nodes.background and nodes.background()
    except ValueError:  # A picture need not follow a detail that defeats them.
        return None
    return background.cells if background and len(background.points) == len(nodes.points) else None


def _guessed(nodes: Nodes) -> np.ndarray:
    """Delaunay's cells, less those that seem to lie outside."""
    points, dimension = nodes.points, nodes.dimension
    outward, on_boundary = np.zeros_like(points), np.ones(len(points), bool)
    on_boundary[nodes.interior] = False
    for boundary in nodes.boundaries.values():
        if boundary.normals is not None:
            outward[boundary.indices] += boundary.normals
    gaps = neighbours_of(build_tree(points), points, 3)[0][:, -1]
    if dimension == 1:
        order = np.argsort(points[:, 0])
        cells = np.stack([order[:-1], order[1:]], axis=1)
    else:
        # Drawing the boundary in a little parts the two faces of a slit.
        shift = 0.0 if nodes.visible is None else 0.02 * gaps[:, None] * outward
        # A slight shear cuts all the cubes of a grid the same way, so that their faces match.
        shear = np.eye(dimension) - 1e-3
        try:
            cells = Delaunay((points - points.mean(axis=0) - shift) @ shear).simplices.astype(int)
        except (QhullError, ValueError):
            return np.zeros((0, dimension + 1), np.int64)
    corners = points[cells]
    centres, rim = corners.mean(axis=1), np.flatnonzero(on_boundary[cells].all(axis=1))
    keep = ~is_flat(corners[:, 1:] - corners[:, :1])
    if nodes.contains is not None:
        keep[rim] &= nodes.contains(centres[rim])
    else:
        offsets, normals = centres[rim, None] - corners[rim], outward[cells[rim]]
        wide = norm(offsets).max(axis=1) > gaps[cells[rim]].min(axis=1)
        behind = dot(offsets, normals).sum(axis=1) < 0
        keep[rim] &= np.where(normals.any(axis=(1, 2)), behind, ~wide)
    if nodes.visible is not None:
        near = np.flatnonzero(on_boundary[cells].any(axis=1))
        for i, j in itertools.combinations(range(dimension + 1), 2):
            a, b = corners[near, i], corners[near, j]
            keep[near] &= nodes.visible(a, b) | nodes.visible(b, a)
    return cells[keep]
