"""Which nodes may be in one stencil: none that face each other across a slit or a thin gap.

A segment is blocked if it leaves the domain where the outward normal is n₁, and comes back where it
is n₂, with more than 100° between the two. A short chord of a smooth hole also leaves and returns,
but its normals are nearly parallel, and so it is allowed.
"""

import numpy as np

from ..._runtime.checks import Data, as_real
from ..._runtime.types import Lengths, Mask, Points, Rows
from ..proximity import build_tree, in_chunks, matching_pairs, nearest_within, touching_pairs
from ..vectors import dot, norm, unit
from .obstacles import ENTERING, LEAVING, AbstractObstacles

_FACING = np.radians(100)  # The least angle between the normals of two sides of a gap.


def unblocked(obstacles: AbstractObstacles, a: Points, b: Points) -> Mask:
    """Which segments from a to b cross no gap between obstacles that face each other."""
    clear = np.ones(len(a), bool)
    suspects = _near_facing_obstacles(obstacles, a, b)
    if len(suspects):
        for rows in in_chunks(suspects, 2**14):
            clear[rows[_blocked(obstacles, a[rows], b[rows])]] = False
    return clear


def _blocked(obstacles: AbstractObstacles, a: Points, b: Points) -> Rows:
    """The rows of the blocked segments."""
    segment, obstacle = obstacles.boxes.pierced(a, b)

    # Every segment from a boundary node touches an obstacle, but few enter. So entries come first.
    pairs = np.flatnonzero(obstacles.may_enter(obstacle, a[segment]))
    entries = obstacles.crossings(obstacle[pairs], a[segment[pairs]], b[segment[pairs]], ENTERING)
    entering = segment[pairs[entries.rows]]

    pairs = np.flatnonzero(np.isin(segment, entering))
    exits = obstacles.crossings(obstacle[pairs], a[segment[pairs]], b[segment[pairs]], LEAVING)
    leaving = segment[pairs[exits.rows]]

    i, j = matching_pairs(entering, leaving)
    facing = dot(exits.normals[j], entries.normals[i]) < np.cos(_FACING)
    leaves_first = exits.distances[j] < entries.distances[i] - obstacles.tolerance
    across = facing & leaves_first
    rows = entering[i[across]]
    # A segment along the boundary, from corner to corner, never really leaves.
    halfway = (exits.distances[j] + entries.distances[i])[across, None] / 2
    return rows[~obstacles.contains(a[rows] + halfway * unit(b[rows] - a[rows]))]


def _near_facing_obstacles(obstacles: AbstractObstacles, a: Points, b: Points) -> Rows:
    """The segments that have obstacles within reach, unless those all point much the same way."""
    if not len(a):
        return np.zeros(0, np.int64)
    # The rows of one stencil have the same origin, and so need only one search.
    starts = np.flatnonzero(np.append(True, (a[1:] != a[:-1]).any(axis=1)))
    reach = np.maximum.reduceat(norm(b - a), starts)
    suspect = np.zeros(len(starts), bool)
    for stencils in in_chunks(np.arange(len(starts)), 4096):
        slot, ball = obstacles.balls.touching(a[starts[stencils]], reach[stencils])
        normals = obstacles.normals[ball]
        sums = [np.bincount(slot, component, len(stencils)) for component in normals.T]
        means = unit(np.stack(sums, axis=1, dtype=float))
        # Two normals that face each other cannot both be within half that angle of the mean.
        deviates = dot(normals, means[slot]) < np.cos(_FACING / 2)
        suspect[stencils[slot[deviates]]] = True
    return np.flatnonzero(suspect.repeat(np.diff(starts, append=len(a))))


class Visibility:
    """Says which nodes may be in one stencil.

    Two boundary nodes that nearly coincide across a slit are *twins*. A node in line with the slit
    sees both, which would make its stencil nearly singular, so it is allowed neither.

    Args:
        obstacles: What may be in the way.
        points, sizes: The boundary nodes, and the spacing at each.

    Attributes:
        twins, partners: A tree of the nodes that have a twin, if any do, and the twin of each.
    """

    def __init__(self, obstacles: AbstractObstacles, points: Points, sizes: Lengths) -> None:
        i, j = touching_pairs(points, 0.15 * sizes)
        blocked = ~unblocked(obstacles, points[i], points[j])
        twins, first = np.unique(i[blocked], return_index=True)
        self.obstacles = obstacles
        self.twins = build_tree(points[twins]) if len(twins) else None
        self.partners = points[j[blocked][first]]

    def __call__(self, a: Data, b: Data) -> Mask:
        """Whether each point of `b` may be in the stencil of the same row of `a`."""
        centres, others = np.broadcast_arrays(as_real(a, "a"), as_real(b, "b"))
        centres = centres.reshape(-1, self.partners.shape[1])
        others = others.reshape(centres.shape)
        seen = unblocked(self.obstacles, centres, others)
        if self.twins is None:
            return seen
        near_twins = ((others >= self.twins.mins) & (others <= self.twins.maxes)).all(axis=1)
        rows = np.flatnonzero(seen & near_twins)
        twin = nearest_within(
            self.twins, others[rows], np.full(len(rows), self.obstacles.tolerance)
        )
        rows = rows[twin.found]
        partners = self.partners[twin.rows[twin.found]]
        seen[rows] = ~unblocked(self.obstacles, centres[rows], partners)
        return seen
