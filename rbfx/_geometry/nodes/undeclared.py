"""Find the nodes that lie on the edge of a cloud, or of a hole in it, and on no named boundary.

Collocation imposes no condition there, so its solution is arbitrary. The test is that of an alpha
shape, with a local radius: a node is *exposed* if its neighbours lie to one side, and on the other
it touches an empty ball as wide as they reach. A narrower hole goes unnoticed: about 4 spacings, or
7 among random nodes. The rest of this module removes false alarms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..proximity import build_tree, in_chunks, nearest, neighbours_of, size_classes
from ..vectors import norm, unit
from .nodes import Nodes, boundary_mask


class _Exposed(NamedTuple):
    """Nodes, and the empty ball that each touches."""

    rows: Int[np.ndarray, " nodes"]
    centres: Float[np.ndarray, "nodes dimension"]
    radii: Float[np.ndarray, " nodes"]


def undeclared_boundary(nodes: Nodes) -> Rows:
    """The rows of the nodes that bound the cloud, and are on none of its boundaries."""
    declared = boundary_mask(nodes)
    if declared.all() or len(declared) < 3:
        return nodes.interior
    dimension = nodes.dimension
    tree = _evenest_tree(nodes.points, declared)
    points = tree.data
    neighbour_count = 1 + 3 * dimension
    if np.mean(_evenness(tree, points) < 0.3) > 0.01:
        # Among random nodes, each neighbour more makes a false alarm about 2.5 times rarer.
        neighbour_count += 16

    candidates = tree.indices[~declared[tree.indices]]  # The tree's own order searches fastest.
    parts = [_exposed(tree, rows, neighbour_count) for rows in in_chunks(candidates, 2**15)]
    rows = np.concatenate([part.rows for part in parts])
    centres = np.concatenate([part.centres for part in parts])
    radii = np.concatenate([part.radii for part in parts])

    certain = ~_behind_declared_nodes(points[declared], points[rows])
    certain[certain] = _is_void(tree, centres[certain], radii[certain], neighbour_count)
    # A boundary has many nodes, and a chance gap seldom exposes more than one.
    distances, _ = build_tree(points[rows[certain]]).query(points[rows], dimension)
    in_company = np.reshape(distances, (-1, dimension))[:, -1] < 3 * radii
    return np.sort(rows[in_company])


def _evenness(tree: KDTree, points: Points) -> Lengths:
    """At a sample of points, the nearest neighbour's distance over the 2d-th's: 1 on a grid."""
    sample = points[:: 1 + len(points) // 2000]
    distances = neighbours_of(tree, sample, 1 + 2 * tree.m).distances
    return distances[:, 1] / distances[:, -1]


def _evenest_tree(points: Points, declared: Mask) -> KDTree:
    """A tree of the most even of: the points, those scaled to a unit cube, and their ranks."""
    if points.shape[1] == 1:  # Ranks would close every hole.
        return build_tree(points)
    ranks = np.stack([np.unique(x, return_inverse=True)[1] for x in points.T], axis=1)
    versions = [points, _scaled_to_unit_cube(points), _scaled_to_unit_cube(ranks.astype(float))]
    trees = [build_tree(version) for version in versions]
    groups = [group for group in (declared, ~declared) if group.any()]
    scores = [
        sum(np.log(_evenness(tree, tree.data[group])).mean() for group in groups) for tree in trees
    ]
    preference = [0.1, 0.0, 0.0]  # The points stay as they are unless the gain is clear.
    return trees[np.argmax(np.add(scores, preference))]


def _scaled_to_unit_cube(points: Points) -> Points:
    extents = np.ptp(points, axis=0)
    return points / np.where(extents > 0, extents, 1)


def _exposed(tree: KDTree, rows: Rows, neighbour_count: int) -> _Exposed:
    """Those of the rows that touch an empty ball on one side only."""
    near = neighbours_of(tree, tree.data[rows], neighbour_count)
    centroids = np.stack([x[near.rows].mean(axis=1) for x in tree.data.T], axis=1)
    away = tree.data[rows] - centroids
    lopsided = norm(away) > 0.15 * near.distances[:, -1]
    rows = rows[lopsided]
    points = tree.data[rows]
    radii = near.distances[lopsided, -1]
    slack = 0.2 * near.distances[lopsided, 1]

    to_centre = radii[:, None] * unit(away[lopsided])
    empty = np.zeros(len(rows), bool)
    trying = np.arange(len(rows))
    for _ in range(4):  # Roll each ball about its node, off the other node that is deepest in it.
        centres = points[trying] + to_centre[trying]
        room, deepest = nearest(tree, centres)
        empty[trying] = room > (radii - slack)[trying]
        push = 2 * (radii[trying] - room)[:, None] * unit(centres - tree.data[deepest])
        to_centre[trying] = radii[trying, None] * unit(to_centre[trying] + push)
        trying = trying[~empty[trying] & (room > radii[trying] / 2)]

    # A line of nodes in a stretched grid has room on both sides, and is no boundary.
    room_behind = nearest(tree, (points - to_centre / 2)[empty]).distances
    empty[empty] = room_behind < 0.499 * radii[empty]
    return _Exposed(rows[empty], centres=(points + to_centre)[empty], radii=radii[empty])


def _behind_declared_nodes(declared: Points, points: Points) -> Mask:
    """Which points may just show through the gaps between the nodes of a declared boundary."""
    found = np.zeros(len(points), bool)
    dimension = points.shape[1]
    if len(declared) < 2 or dimension == 1 or not len(points):
        return found
    near = neighbours_of(build_tree(declared), declared, 12 * dimension)
    gaps = near.distances[:, 1][near.rows]
    # This is 1.5 gaps if they are even. Uneven ones may have a much wider one among them.
    radii = 5 * gaps.max(axis=1) - 3.5 * gaps.min(axis=1)
    for rows, largest in size_classes(radii):
        distances, slot = build_tree(declared[rows]).query(points, distance_upper_bound=largest)
        found |= distances < np.append(radii[rows], 0.0)[slot]  # A miss has the slot past the end.
    return found


def _is_void(tree: KDTree, centres: Points, radii: Lengths, neighbour_count: int) -> Mask:
    """Which empty balls are in a true void, and not just where the nodes get coarser.

    Each centre backs away from its nearest node again and again, and so meets the nodes all round
    it, or escapes from the cloud. Around a void, their neighbourhoods are small against the ball as
    it was at first, or as it has grown. In a coarse part of the cloud they are as large.
    """
    void = np.ones(len(centres), bool)
    largest_allowed = 1.5 * radii
    centres = centres.copy()
    extent = norm(tree.maxes - tree.mins)
    rows = np.arange(len(centres))
    for _ in range(40):
        distances, node = nearest(tree, centres[rows])
        largest_allowed[rows] = np.maximum(largest_allowed[rows], 0.7 * distances)
        distinct, slot = np.unique(node, return_inverse=True)
        reach = neighbours_of(tree, tree.data[distinct], neighbour_count).distances[slot, -1]
        void[rows] = reach < largest_allowed[rows]
        centres[rows] += 0.4 * (centres[rows] - tree.data[node])
        rows = rows[void[rows] & (distances < extent / 2)]
    return void
