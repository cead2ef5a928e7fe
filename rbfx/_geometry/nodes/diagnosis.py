"""What makes collocation unsafe on a cloud of nodes, found without cells."""

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..domains.patches import dot, norm, unit
from ..proximity import build_tree, expand, neighbours_of, size_classes
from .nodes import Nodes


def open_rim(nodes: Nodes) -> Rows:
    """The nodes on the outer rim, or on that of a hole, that are on no boundary.

    Such a node has all its neighbours on one side, and on the other an empty ball as wide as they
    reach. A hole narrower than that goes unnoticed: about 4 spacings, or 7 among random nodes.
    """
    rows, free = nodes.interior, np.zeros(len(nodes.points), bool)
    if not len(rows) or len(free) < 3:
        return rows
    free[rows] = True
    tree = _evenest_tree(nodes.points, ~free)
    points, rows, dimension = tree.data, tree.indices[free[tree.indices]], nodes.dimension
    # Among random nodes, each neighbour more makes a false alarm about 2.5 times rarer.
    random = np.mean(_evenness(tree, points) < 0.3) > 0.01
    count = 1 + 3 * dimension + (16 if random else 0)
    parts = [_exposed(tree, part, count) for part in np.array_split(rows, 1 + len(rows) // 2**15)]
    rows, reach, centres = map(np.concatenate, zip(*parts, strict=True))
    sure = ~_in_gaps(points[~free], points[rows])
    sure[sure] = _is_void(tree, centres[sure], reach[sure], count)
    # A rim has many nodes, and a chance gap seldom exposes more than one.
    apart = build_tree(points[rows[sure]]).query(points[rows], dimension)[0]
    return np.sort(rows[np.reshape(apart, (-1, dimension))[:, -1] < 3 * reach])


def _evenness(tree: KDTree, points: Points) -> Lengths:
    """At a sample of points, the nearest neighbour's distance over the 2d-th's: 1 on a grid."""
    distances = neighbours_of(tree, points[:: 1 + len(points) // 2000], 1 + 2 * tree.m)[0]
    return distances[:, 1] / distances[:, -1]


def _evenest_tree(points: Points, declared: Mask) -> KDTree:
    """A tree of the points, or of them or their ranks in a unit cube if that undoes a stretch."""
    if points.shape[1] == 1:  # Ranks would close every hole.
        return build_tree(points)
    ranks = np.stack([np.unique(x, return_inverse=True)[1] for x in points.T], axis=1)
    extents = (np.ptp(points, axis=0), ranks.max(axis=0))
    cubes = (x / np.where(e > 0, e, 1) for x, e in zip((points, ranks), extents, strict=True))
    trees = [build_tree(x) for x in (points, *cubes)]
    parts = [rows for rows in (declared, ~declared) if rows.any()]
    scores = [sum(np.log(_evenness(t, t.data[rows])).mean() for rows in parts) for t in trees]
    return trees[np.argmax(np.add(scores, [0.1, 0.0, 0.0]))]


def _exposed(tree: KDTree, rows: Rows, count: int) -> tuple[Rows, Lengths, Points]:
    """The rows that touch an empty ball on one side only, with its radius and its centre."""
    points = tree.data[rows]
    distances, near = neighbours_of(tree, points, count)
    away = points - np.stack([x[near].mean(axis=1) for x in tree.data.T], axis=1)
    lopsided = norm(away) > 0.15 * distances[:, -1]
    rows, points, away, distances = (x[lopsided] for x in (rows, points, away, distances))
    reach, slack = distances[:, -1], 0.2 * distances[:, 1]
    step, empty = reach[:, None] * unit(away), np.zeros(len(rows), bool)
    trying = np.arange(len(rows))
    for _ in range(4):  # Roll the ball about its node, off the other node that is deepest in it.
        centres = points[trying] + step[trying]
        room, deepest = tree.query(centres)
        empty[trying] = room > (reach - slack)[trying]
        push = 2 * (reach[trying] - room)[:, None] * unit(centres - tree.data[deepest])
        step[trying] = reach[trying, None] * unit(step[trying] + push)
        trying = trying[~empty[trying] & (room > reach[trying] / 2)]
    # A line of nodes in a stretched grid has room on both sides.
    empty[empty] = tree.query((points - step / 2)[empty])[0] < 0.499 * reach[empty]
    return rows[empty], reach[empty], (points + step)[empty]


def _in_gaps(declared: Points, points: Points) -> Mask:
    """Which points may just show through the gaps between the nodes of a boundary."""
    found, dimension = np.zeros(len(points), bool), points.shape[1]
    if len(declared) < 2 or dimension == 1 or not len(points):
        return found
    distances, near = neighbours_of(build_tree(declared), declared, 12 * dimension)
    gaps = distances[:, 1][near]
    # Uneven gaps, as between random nodes, may have a much wider one among them.
    radii = 5 * gaps.max(axis=1) - 3.5 * gaps.min(axis=1)
    for rows, top in size_classes(radii):
        apart, nearest = build_tree(declared[rows]).query(points, distance_upper_bound=top)
        found |= apart < np.r_[radii[rows], 0.0][nearest]
    return found


def _is_void(tree: KDTree, centres: Points, radii: Lengths, count: int) -> Mask:
    """Which empty balls are not just where the nodes get coarser.

    Each backs away from its nearest node, and so meets those all round it, or escapes. In a void
    their neighbours reach little further than the ball did at first, or less far than it comes to.
    """
    void, allowed, centres = np.ones(len(centres), bool), 1.5 * radii, centres.copy()
    rows, extent = np.arange(len(centres)), norm(tree.maxes - tree.mins)
    for _ in range(40):
        distances, nearest = tree.query(centres[rows])
        allowed[rows] = np.maximum(allowed[rows], 0.7 * distances)
        met, slot = np.unique(nearest, return_inverse=True)
        reach = neighbours_of(tree, tree.data[met], count)[0][slot, -1]
        void[rows] = reach < allowed[rows]
        centres[rows] += 0.4 * (centres[rows] - tree.data[nearest])
        rows = rows[void[rows] & (distances < extent / 2)]
    return void


def inner_corners(nodes: Nodes) -> Rows:
    """The boundary nodes at a re-entrant corner or edge, or at the tip of a crack.

    Along a smooth hole, two neighbours rise equally far above each other's tangent planes. At a
    corner the next node rises above the corner's plane, while the corner stays in that node's.
    """
    walls = [(b.indices, b.normals) for b in nodes.boundaries.values() if b.normals is not None]
    if sum(len(indices) for indices, _ in walls) < 2:
        return np.zeros(0, np.int64)
    indices, normals = map(np.concatenate, zip(*walls, strict=True))
    order = np.argsort(indices, kind="stable")
    members, node = np.unique(indices[order], return_inverse=True)
    points, normals = nodes.points[members], normals[order]
    near = neighbours_of(build_tree(points), points, 4 * nodes.dimension)[1]
    offsets = points[near] - points[:, None]
    # Two nodes are adjacent if no clearly nearer one lies in the ball between them.
    squares = dot(offsets, offsets)[:, None]
    inside = (offsets @ offsets.mT > (1 - 1e-6) * squares) & (squares < 0.9 * squares.mT)
    adjacent = ~inside[node].any(axis=2)
    # Each normal of a node, against each of the normals of each node near it.
    towards, near = unit(offsets)[node], near[node]
    pair, other = expand(*np.searchsorted(node, [near.ravel(), near.ravel() + 1]))
    rise = dot(towards, normals[:, None])
    turns = dot(normals[pair // near.shape[1]], normals[other])
    backs = -dot(towards.reshape(near.size, -1)[pair], normals[other])
    starts = np.searchsorted(pair, np.arange(near.size))
    back, alike, unlike = (
        np.maximum.reduceat(x, starts).reshape(near.shape) for x in (backs, turns, -turns)
    )
    kink = (adjacent & (rise > 0.3) & (back < 0.1)).any(axis=1)
    # A corner between two nodes, or a hole of fewer than eight.
    unresolved = ((np.minimum(rise, back) > 0.4) & (unlike < 0.5))[:, :2].any(axis=1)
    # Only the tip of a crack or a narrow notch lies in the plane of the nearest opposite node.
    opposed = (unlike > 0.9) & towards.any(axis=2)
    first = np.arange(len(rise)), opposed.argmax(axis=1)
    tip = (opposed & (alike < 0) & (rise > -1e-6) & (np.abs(back) < 0.01))[first]
    return np.unique(members[node[kink | unresolved | tip]])
