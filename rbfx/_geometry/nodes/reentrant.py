"""Find re-entrant corners and crack tips from boundary nodes and their normals, with no mesh.

Let e be the unit vector from a node with normal n to a neighbour with normal n′. Then

    rise = e · n,    rise back = −e · n′

are the sines of the angles at which each lies above the other's tangent plane. Along a smooth hole
the two are equal. At a re-entrant corner the neighbour rises above the corner's plane by the whole
bend, while the corner stays in the neighbour's plane.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._runtime.types import Mask, Points, Rows
from ..creases import RISE_AT_CORNER
from ..proximity import build_tree, matching_pairs, neighbours_of
from ..vectors import dot, unit
from .nodes import Nodes

_IN_PLANE = 0.1  # A smaller rise may be the error of an estimated normal.


class _Comparison(NamedTuple):
    """Each normal of a node against each node near it. Of that one's normals, the extreme counts.

    Attributes:
        least_cosine, greatest_cosine: The extremes of n · n′.
    """

    rise: Float[np.ndarray, "normals neighbours"]
    rise_back: Float[np.ndarray, "normals neighbours"]
    least_cosine: Float[np.ndarray, "normals neighbours"]
    greatest_cosine: Float[np.ndarray, "normals neighbours"]


def find_reentrant_corners(nodes: Nodes) -> Rows:
    """The boundary nodes at a re-entrant corner or edge, or at the tip of a crack."""
    indices = []
    normals = []
    for boundary in nodes.boundaries.values():
        if boundary.normals is not None:
            indices.append(boundary.indices)
            normals.append(boundary.normals)
    if sum(len(rows) for rows in indices) < 2:
        return np.zeros(0, np.int64)
    rows = np.concatenate(indices)
    order = np.argsort(rows, kind="stable")
    members, node = np.unique(rows[order], return_inverse=True)  # `node` has one entry a normal.
    points = nodes.points[members]
    near = neighbours_of(build_tree(points), points, 4 * nodes.dimension).rows
    offsets = points[near] - points[:, None]
    pairs = _compare(node, np.concatenate(normals)[order], near[node], unit(offsets)[node])

    bends = (pairs.rise > RISE_AT_CORNER) & (pairs.rise_back < _IN_PLANE)
    at_corner = (bends & _adjacent(offsets)[node]).any(axis=1)
    found = at_corner | _beside_unresolved_corner(pairs) | _at_tip(pairs)
    return np.unique(members[node[found]])


def _adjacent(
    offsets: Float[np.ndarray, "nodes neighbours dimension"],
) -> Bool[np.ndarray, "nodes neighbours"]:
    """The Gabriel neighbours: no clearly nearer node lies in the ball between the two."""
    squares = dot(offsets, offsets)[:, None]
    # Node k is in the ball whose diameter is offset j if offset j · offset k > |offset k|².
    in_ball = offsets @ offsets.mT > (1 - 1e-6) * squares
    nearer = squares < 0.9 * squares.mT
    return np.asarray(~(in_ball & nearer).any(axis=2))


def _compare(
    node: Rows,
    normals: Points,
    near: Int[np.ndarray, "normals neighbours"],
    directions: Float[np.ndarray, "normals neighbours dimension"],
) -> _Comparison:
    """Compare the normals, which are ordered by their `node`, with those of the nodes `near`."""
    pair, other = matching_pairs(near.ravel(), node)
    cosines = dot(normals[pair // near.shape[1]], normals[other])
    rises_back = -dot(directions.reshape(near.size, -1)[pair], normals[other])
    starts = np.searchsorted(pair, np.arange(near.size))
    return _Comparison(
        rise=dot(directions, normals[:, None]),
        rise_back=np.maximum.reduceat(rises_back, starts).reshape(near.shape),
        least_cosine=np.minimum.reduceat(cosines, starts).reshape(near.shape),
        greatest_cosine=np.maximum.reduceat(cosines, starts).reshape(near.shape),
    )


def _beside_unresolved_corner(pairs: _Comparison) -> Mask:
    """A node and its nearest both rise steeply: a corner between, or a hole of under 8 nodes."""
    steep = np.minimum(pairs.rise, pairs.rise_back) > 0.4
    across_gap = pairs.least_cosine <= -0.5
    return np.asarray((steep & ~across_gap)[:, :2].any(axis=1))  # Itself, and its nearest.


def _at_tip(pairs: _Comparison) -> Mask:
    """Only the tip of a crack or a narrow notch lies in the plane of the nearest opposite node."""
    opposite = pairs.least_cosine < -0.9
    opposite[:, 0] = False  # The nearest node is the node itself.
    in_plane = (pairs.rise > -1e-6) & (np.abs(pairs.rise_back) < 0.01)
    at_tip = opposite & (pairs.greatest_cosine < 0) & in_plane
    return at_tip[np.arange(len(at_tip)), opposite.argmax(axis=1)]
