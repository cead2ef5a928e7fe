"""The vertices of a domain's cells, with the curves and patches that they lie on."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from ..._runtime.types import Lengths, Points, Rows
from ..domains.patches import dot, norm
from ..domains.shell import OUTSIDE, AbstractShell, is_wall, outward
from ..incidence import entries, holds, incidence
from ..proximity import Balls, build_tree, clusters, neighbours_of, survivors
from .delaunay import edge_keys

# How far the faces of a slit are drawn apart, in lengths of an edge: less where the solid is thin.
_OPENINGS = np.array([2e-2, 2e-3, 2e-4])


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


class Armature(NamedTuple):
    """Vertices, and the segments between them.

    Attributes:
        faces: Each vertex inside a 3-D face, and its patch.
        held: Vertices that `opened` moves ten times less, for each time that they are listed.
    """

    points: Points
    wire: Wire
    faces: Int[np.ndarray, "_ 2"]
    held: Rows = np.zeros(0, np.int64)

    @property
    def on(self) -> csr_array:
        """Which patches each vertex lies on."""
        segment, patch = self.wire.beside.nonzero()
        vertex = np.r_[self.wire.ends[segment].T.ravel(), self.faces[:, 0]]
        shape = len(self.points), self.wire.patches
        return incidence(vertex, np.r_[patch, patch, self.faces[:, 1]], shape)

    def around(self, nodes: Points, same: Rows) -> "Armature":
        """With some nodes as the first vertices. `same` is the node in each vertex's place, or -1.

        Several vertices in one place stay apart, as at the mouth of a slit, unless what joins them
        is a segment or a whole face of no size, as at its tip.
        """
        vertex, patch = entries(self.on)
        slot = np.unique([same[vertex], patch], axis=1, return_inverse=True)[1].ravel()
        alone = (same[vertex] < 0) | (np.bincount(slot)[slot] == 1)
        thin = ~np.isin(np.arange(self.wire.patches), patch[alone])
        joined = np.zeros(len(same), bool)
        joined[vertex[thin[patch]]] = True
        joined[self.wire.ends[np.diff(same[self.wire.ends])[:, 0] == 0]] = True
        extra = (same < 0) | ~(joined | (nodes[same] == self.points).all(axis=1))
        number = np.where(extra, len(nodes) + np.cumsum(extra) - 1, same)
        # Other curves that have the same ends need a vertex each.
        slot = np.unique(edge_keys(number[self.wire.ends]), return_inverse=True)[1]
        twins = np.flatnonzero((np.bincount(slot)[slot] > 1) & ~(self.wire.beside @ thin))
        twins = twins[np.diff(number[self.wire.ends[twins]])[:, 0] != 0]
        whole = self.split(twins, self.wire.middles[twins])
        number = np.r_[number, len(nodes) + extra.sum() + np.arange(len(twins))]
        extra = np.r_[extra, np.ones(len(twins), bool)]
        faces = np.c_[number[whole.faces[:, 0]], whole.faces[:, 1]]
        return Armature(
            np.vstack([nodes, whole.points[extra]]), whole.wire.renumbered(number), faces
        )

    @property
    def size(self) -> tuple[int, ...]:
        """Numbers of which one rises with every change."""
        return len(self.wire.ends), len(self.faces), len(self.points), len(self.held)

    def welded(self, count: int, reach: float) -> "Armature":
        """Replace vertices after the first `count` by earlier ones that are in the same place."""
        label = clusters(self.points, reach)
        first, rows = np.unique(label, return_index=True)[1][label], np.arange(len(label))
        stays = (rows < count) | (first == rows)
        number = (np.cumsum(stays) - 1)[np.where(stays, rows, first)]
        faces = np.unique(np.c_[number[self.faces[:, 0]], self.faces[:, 1]], axis=0)
        return Armature(self.points[stays], self.wire.renumbered(number), faces, self.held)

    def fellows(
        self, patch: Rows, points: Points, count: int
    ) -> Float[np.ndarray, "_ count dimension"]:
        """The steps from each point to the nearest vertices of its patch."""
        vertex, own = self.on.nonzero()
        # One more coordinate keeps the patches apart in a single tree.
        apart = 4 * np.ptp(self.points, axis=0).max()
        tree = build_tree(np.c_[self.points[vertex], apart * own])
        rows = neighbours_of(tree, np.c_[points, apart * patch], count)[1]
        return (self.points[vertex[rows]] - points[:, None]) * (own[rows] == patch[:, None])[
            ..., None
        ]

    def opened(self, shell: AbstractShell) -> Points:
        """The points, with the faces of thin slits drawn apart so that rounding can tell them."""
        vertex, patch = self.on.nonzero()
        points = self.points[vertex]
        around = self.fellows(patch, points, 4 * points.shape[1] - 5)
        # Rounding decides what lies along a crease, so probe from a little way inside the patch.
        feet, normals = shell.feet(patch, points + 0.05 * around.mean(axis=1))
        sides = shell.sides(patch, feet)
        normals, depths = outward(sides)[:, None] * normals, norm(around[:, 1:2]) * _OPENINGS
        probes = feet[:, None] + 3 * np.multiply.outer(
            [1, -1], depths[..., None] * normals[:, None]
        )
        before, behind = (
            shell.materials(probes.reshape(-1, feet.shape[1])).reshape(2, -1, 3) != OUTSIDE
        )
        depth = (depths * behind).max(axis=1) * (is_wall(sides) & before.any(axis=1))
        moves = np.zeros_like(self.points)
        np.add.at(moves, vertex, -depth[:, None] * normals)
        return self.points + moves * 0.1 ** np.bincount(self.held, minlength=len(moves))[:, None]

    def room(self, shell: AbstractShell, patch: Rows, feet: Points) -> Lengths:
        """How far points on patches are from their vertices; 0 where no vertex may go."""
        steps = self.fellows(patch, feet, 3)
        room = norm(steps[:, 0])
        # A patch that is cut away may still seem live along the lines where it grazes others.
        nudged = feet + 0.003 * steps.sum(axis=1) + 1e-5 * room[:, None] * np.sqrt([2, 3, 5])
        live = shell.live(patch, shell.feet(patch, nudged)[0])
        # Where it touches another patch at a vertex, it may seem dead, and yet needs that vertex.
        touches = neighbours_of(build_tree(self.points), feet, 1)[0][:, 0] < 100 * shell.tolerance
        return room * (
            live & (shell.live(patch, feet) | touches) & (room > 1e-3 * norm(steps[:, 2]))
        )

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
        return self._replace(points=np.vstack([self.points, wire.at(old.curve, t)]), wire=wire)

    def with_feet(self, shell: AbstractShell, patch: Rows, feet: Points) -> "Armature":
        """Add vertices on 3-D patches. One that would crowd a segment cuts that segment instead."""
        ends = self.points[self.wire.ends]
        balls = Balls(ends.mean(axis=1), norm(ends[:, 1] - ends[:, 0]) / 2)
        foot, segment = balls.touching(feet, np.zeros(len(feet)))
        one, other = (ends[segment, end] - feet[foot] for end in (0, 1))
        crowds = dot(one, other) < -0.5 * norm(one) * norm(other)
        crowds &= holds(self.wire.beside, segment, patch[foot])
        foot, segment = foot[crowds], segment[crowds]
        room = self.room(shell, patch, feet)
        rows = np.setdiff1d(np.flatnonzero(room), foot)
        rows = rows[_spread_out(feet[rows], room[rows], patch[rows])]
        faces = np.vstack([self.faces, np.c_[len(self.points) + np.arange(len(rows)), patch[rows]]])
        grown = self._replace(points=np.vstack([self.points, feet[rows]]), faces=faces)
        return grown.split(segment, feet[foot])

    def with_inner(self, shell: AbstractShell, points: Points) -> "Armature":
        """Add vertices on no patch, at those of some points that are in the domain."""
        points = points[shell.materials(points) != OUTSIDE]
        room = neighbours_of(build_tree(self.points), points, 1)[0][:, 0]
        points = points[_spread_out(points, room, np.zeros(len(room), np.int64))]
        return self._replace(points=np.vstack([self.points, points]))


def _spread_out(points: Points, room: Lengths, group: Rows) -> Rows:
    """The rows of some points that keep about their `room` from others of their group."""
    i, j = Balls(points, 0.35 * room).touching(points, 0.35 * room)
    same = group[i] == group[j]
    return np.flatnonzero(survivors(len(points), i[same], j[same]))
