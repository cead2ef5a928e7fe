"""The cells of a surface: triangles in space, or segments in the plane."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..._runtime.types import Lengths, Points, Rows
from ..domains.closed_surface import resolution
from ..incidence import components, first_of_each, multiplicities
from ..proximity import clusters
from ..simplices import Simplices, all_facets, jacobians, row_labels
from ..vectors import dot, format_point, norm, perpendicular, tangents, unit

# The least height of a triangle, over its longest edge.
_FLATTEST = 1e-5


def area_vectors(points: Points, cells: Simplices) -> Points:
    """Each cell's normal, by the order of its vertices, times its measure."""
    edges = jacobians(points, cells)
    if points.shape[1] == 2:
        return perpendicular(edges[:, 0])
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def longest_edges(points: Points, cells: Simplices) -> Lengths:
    return norm(points[cells] - np.roll(points[cells], 1, axis=1)).max(axis=1)


def at_vertices(cells: Simplices, vectors: Points, count: int) -> Points:
    """The sum over the cells at each vertex."""
    repeated = vectors.repeat(cells.shape[1], axis=0)
    return np.stack([np.bincount(cells.ravel(), part, count) for part in repeated.T], axis=1)


def first_copies(points: Points) -> Rows:
    """For each point, the first that equals it but for the rounding of a file."""
    cluster = clusters(points, min(resolution(points), 1e-6 * np.ptp(points, axis=0).max()) / 4)
    return first_of_each(cluster)[cluster]


def proper_rows(cells: Simplices) -> Rows:
    """The cells that repeat neither a vertex nor an earlier cell."""
    rows = np.sort(first_of_each(row_labels(cells)))
    return rows[(np.diff(np.sort(cells[rows]), axis=1) > 0).all(axis=1)]


def check_manifold(points: Points, cells: Simplices) -> None:
    facets = all_facets(cells).vertices
    is_shared = multiplicities(row_labels(facets)) > 2
    if is_shared.any():
        place = format_point(points[facets[is_shared.argmax()]].mean(axis=0))
        raise ValueError(
            f"Three or more faces share an edge at {place}, so the surface has no normal there. "
            "Remove the inner or overlapping faces, or pass the vertices alone."
        )


def unflattened(points: Points, cells: Simplices) -> Points:
    """A triangle with its corners in line closes the surface, so it is kept and opened a little."""
    if points.shape[1] == 2:
        return points
    sides = np.roll(points[cells], -1, axis=1) - np.roll(points[cells], 1, axis=1)
    apex = norm(sides).argmax(axis=1)
    bases = sides[np.arange(len(cells)), apex]
    rows = np.flatnonzero(norm(area_vectors(points, cells)) < 0.1 * _FLATTEST * dot(bases, bases))
    opened = points.copy()
    steps = _FLATTEST * norm(bases[rows])[:, None] * tangents(unit(bases[rows]))[0]
    opened[cells[rows, apex[rows]]] += steps
    return opened


def _agreeing_signs(points: Points, cells: Simplices) -> tuple[np.ndarray, Rows]:
    """±1 for each cell so that neighbours face one way, and the connected part of each.

    Signs pass along a spanning tree that avoids sharp bends, so a fault or a twist stays local.
    """
    count, corners = cells.shape
    facets = all_facets(cells).vertices
    induced = np.repeat((-1) ** np.arange(corners), count)
    induced = induced * np.where(facets[:, 0] > facets[:, -1], -1, 1)
    labels = row_labels(facets)
    order = np.argsort(labels, kind="stable")
    pairs = np.stack([order[:-1], order[1:]])[:, np.diff(labels[order]) == 0]
    one, other = pairs % count
    must_turn = induced[pairs[0]] == induced[pairs[1]]

    normals = unit(area_vectors(points, cells))
    costs = 2 - np.where(must_turn, -1, 1) * dot(normals[one], normals[other])
    graph = csr_array((costs, (one.astype(np.int32), other.astype(np.int32))), (count, count))
    in_tree = csgraph.minimum_spanning_tree(graph)[one, other] > 0 if len(one) else must_turn
    # Each cell has two sides, and an edge of the tree joins each to one of its neighbour's.
    ones = np.append(one, one + count)
    others = np.append(other + count * must_turn, other + count * ~must_turn)
    sheet = components(2 * count, ones[np.tile(in_tree, 2)], others[np.tile(in_tree, 2)])
    front, back = sheet.reshape(2, count)
    return np.where(front < back, 1, -1), np.minimum(front, back)


def oriented(points: Points, cells: Simplices, normals: Points | None) -> Simplices:
    """The cells facing along any given normals, and otherwise out of each part."""
    signs, part = _agreeing_signs(points, cells)
    centres = points[cells].mean(axis=1)
    areas = signs[:, None] * area_vectors(points, cells)
    if normals is None:
        sums = at_vertices(part[:, None], centres, int(part.max()) + 1)
        outward = centres - sums[part] / np.bincount(part)[part, None]
    else:
        outward = normals[cells].sum(axis=1)
    turns = signs * np.where(np.bincount(part, dot(areas, outward)) < 0, -1, 1)[part] < 0
    return np.where(turns[:, None], cells[:, ::-1], cells)
