"""The vertices of a domain's cells, with the curves and patches that they lie on."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from .._types import Lengths, Points, Rows
from .patches import dot, norm
from .proximity import Balls, build_tree, neighbours_of, survivors
from .shell import OUTSIDE, AbstractShell
from .tessellation import edge_keys

_OPENING = 0.02  # How far the faces of a slit are drawn apart, in lengths of an edge.


class Wire(NamedTuple):
    """The boundary of a 2-D domain, or the creases of a 3-D one, cut at its vertices.

    Attributes:
        at: The points of curves at parameters.
        ends: The vertices of each segment.
        curve: The curve that it lies on.
        span: The parameters of its ends.
        beside: Which patches it borders: a row for each segment.
    """

    at: Callable[[Rows, Lengths], Points]
    ends: Int[np.ndarray, "segments 2"]
    curve: Int[np.ndarray, " segments"]
    span: Float[np.ndarray, "segments 2"]
    beside: csr_array

    def take(self, rows: Rows) -> "Wire":
        return Wire(self.at, self.ends[rows], self.curve[rows], self.span[rows], self.beside[rows])

    @property
    def patches(self) -> int:
        return cast(tuple[int, int], self.beside.shape)[1]

    @property
    def middles(self) -> Points:
        return self.at(self.curve, self.span.mean(axis=1))

    def renumbered(self, vertex: Rows) -> "Wire":
        """With new numbers for the vertices. A face between segments that become one vanishes."""
        ends = vertex[self.ends]
        rows = np.flatnonzero(ends[:, 0] != ends[:, 1])
        _, first, slot = np.unique(edge_keys(ends[rows]), return_index=True, return_inverse=True)
        segment, patch = self.beside[rows].nonzero()
        pairs, counts = np.unique([slot[segment], patch], axis=1, return_counts=True)
        segment, patch = pairs[:, counts == 1]
        beside = incidence(segment, patch, (len(first), self.patches))
        return self._replace(ends=ends).take(rows[first])._replace(beside=beside)


def incidence(rows: Rows, columns: Rows, shape: tuple[int, int]) -> csr_array:
    """A table that is true at these places."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


class Armature(NamedTuple):
    """Vertices, the segments between them, and the (vertex, patch) of each inside a 3-D face."""

    points: Points
    wire: Wire
    faces: Int[np.ndarray, "_ 2"]

    @property
    def on(self) -> csr_array:
        """Which patches each vertex lies on."""
        segment, patch = self.wire.beside.nonzero()
        vertex = np.r_[self.wire.ends[segment].T.ravel(), self.faces[:, 0]]
        shape = len(self.points), self.wire.patches
        return incidence(vertex, np.r_[patch, patch, self.faces[:, 1]], shape)

    def clearance(self, patch: Rows, points: Points, rank: int = 1) -> Lengths:
        """The distance from each point to the nearest vertex of its patch, or the second."""
        vertex, own = self.on.nonzero()
        # One more coordinate keeps the patches apart in a single tree.
        apart = 4 * np.ptp(self.points, axis=0).max()
        tree = build_tree(np.c_[self.points[vertex], apart * own])
        return neighbours_of(tree, np.c_[points, apart * patch], rank)[0][:, -1]

    def opened(self, shell: AbstractShell) -> Points:
        """The points, with the faces of thin slits drawn apart so that rounding can tell them."""
        vertex, patch = self.on.nonzero()
        points = self.points[vertex]
        steps = _OPENING * self.clearance(patch, points, 2)[:, None] * shell.feet(patch, points)[1]
        # Rounding decides what lies along a crease, so probe from a little way inside the patch.
        feet = shell.feet(patch, self._inset(vertex, patch))[0]
        void = shell.sides(patch, feet) == OUTSIDE
        filled = [shell.materials(feet + reach * steps) != OUTSIDE for reach in (-3, 3)]
        inward = (1.0 * void[:, 0] - void[:, 1]) * (filled[0] & filled[1])
        moves = np.zeros_like(self.points)
        np.add.at(moves, vertex, inward[:, None] * steps)
        return self.points + moves

    def _inset(self, vertex: Rows, patch: Rows) -> Points:
        """Points a little way from vertices towards the nearest others of their patch."""
        points = self.points[vertex]
        lifted = np.c_[points, 4 * np.ptp(self.points, axis=0).max() * patch]
        rows = neighbours_of(build_tree(lifted), lifted, 4 * points.shape[1] - 6)[1]
        mine = (patch[rows] == patch[:, None])[..., None]
        return points + 0.05 * (mine * (points[rows] - points[:, None])).mean(axis=1)

    def split(self, segments: Rows, towards: Points) -> "Armature":
        """Cut segments opposite some points, or in the middle where that would be at an end."""
        segments, first = np.unique(segments, return_index=True)
        wire, old, share = self.wire, self.wire.take(segments), np.full(len(segments), 0.5)
        chords = np.diff(self.points[old.ends], axis=1)[:, 0]
        start, stop = old.span.T
        for _ in range(3):
            miss = towards[first] - wire.at(old.curve, start + share * (stop - start))
            share = np.clip(share + dot(miss, chords) / dot(chords, chords), 0, 1)
        t = start + np.where(np.abs(share - 0.5) < 0.499, share, 0.5) * (stop - start)
        fresh, count = len(self.points) + np.arange(len(t)), len(wire.ends)
        wire = wire.take(np.r_[np.arange(count), segments])
        wire.ends[segments, 1], wire.ends[count:, 0] = fresh, fresh
        wire.span[segments, 1], wire.span[count:, 0] = t, t
        return Armature(np.vstack([self.points, wire.at(old.curve, t)]), wire, self.faces)

    def with_feet(self, shell: AbstractShell, patch: Rows, feet: Points) -> "Armature":
        """Add vertices on 3-D patches. One that would crowd a segment cuts that segment instead."""
        ends = self.points[self.wire.ends]
        balls = Balls(ends.mean(axis=1), norm(ends[:, 1] - ends[:, 0]) / 2)
        foot, segment = balls.touching(feet, np.zeros(len(feet)))
        one, other = (ends[segment, end] - feet[foot] for end in (0, 1))
        crowds = dot(one, other) < -0.5 * norm(one) * norm(other)
        crowds &= self.wire.beside[segment].multiply(self._rows_of(patch[foot])).sum(axis=1) > 0
        foot, segment = foot[crowds], segment[crowds]
        room, sides = self.clearance(patch, feet), shell.sides(patch, feet)
        free = (sides[:, 0] != sides[:, 1]) & (room > 1e3 * shell.tolerance)
        rows = np.setdiff1d(np.flatnonzero(free), foot)
        rows = rows[spread_out(feet[rows], room[rows], patch[rows])]
        faces = np.vstack([self.faces, np.c_[len(self.points) + np.arange(len(rows)), patch[rows]]])
        grown = Armature(np.vstack([self.points, feet[rows]]), self.wire, faces)
        return grown.split(segment, feet[foot])

    def _rows_of(self, patch: Rows) -> csr_array:
        return incidence(np.arange(len(patch)), patch, (len(patch), self.wire.patches))


def spread_out(points: Points, room: Lengths, group: Rows) -> Rows:
    """The rows of some points that keep about their `room` from others of their group."""
    i, j = Balls(points, 0.35 * room).touching(points, 0.35 * room)
    same = group[i] == group[j]
    return np.flatnonzero(survivors(len(points), i[same], j[same]))
