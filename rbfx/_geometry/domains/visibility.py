"""Which nodes may share a stencil: none that face each other across a slit or a thin gap.

A segment is barred if it leaves the domain through one wall and comes back through a wall that
faces the first. A chord of a smooth hole also leaves and returns, but through walls that are
nearly parallel, and so is allowed.
"""

import abc
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._runtime.checks import Data, as_real
from ..._runtime.types import Lengths, Mask, Points, Rows
from ..box_tree import BoxTree
from ..proximity import Balls, build_tree, expand, nearest_within
from .outline import Outline
from .patches import dot, norm, unit

_FACING = np.radians(100)  # The least angle between the normals of walls that face each other.
_BATCH = 2**14  # Segments whose searches are held at once.
Crossings: TypeAlias = tuple[Rows, Lengths, Points]


class AbstractWalls(abc.ABC):
    """The parts of a boundary that are not on its convex hull, covered by balls.

    The outward normal in ball i is `normals[i]`, and wall j lies in box j.
    """

    def __init__(
        self, balls: Balls, normals: Points, boxes: BoxTree, contains: Callable, tolerance: float
    ) -> None:
        self.balls, self.normals, self.boxes = balls, normals, boxes
        self.contains, self.tolerance = contains, tolerance

    @abc.abstractmethod
    def may_enter(self, wall: Rows, origins: Points) -> Mask:
        """Whether a ray from each origin could come into the domain through each wall."""

    @abc.abstractmethod
    def crossing(self, wall: Rows, a: Points, b: Points, leaving: bool) -> Crossings:
        """The rows whose segments leave (or enter) by their wall, how far on, and the normals."""

    def through_plane(self, start: Lengths, end: Lengths) -> tuple[Rows, Lengths]:
        """The rows in which a height rises through zero, and at what share of the way."""
        start, end = (np.where(np.abs(x) <= self.tolerance, 0.0, x) for x in (start, end))
        rows = np.flatnonzero((start <= 0) & (end >= 0) & (start < end))
        return rows, start[rows] / (start[rows] - end[rows])

    def clear(self, a: Points, b: Points) -> Mask:
        """Which segments pass between no two walls that face each other."""
        seen, suspects = np.ones(len(a), bool), self._suspects(a, b)
        for first in range(0, len(suspects), _BATCH):
            rows = suspects[first : first + _BATCH]
            seen[rows[self._barred(a[rows], b[rows])]] = False
        return seen

    def _barred(self, a: Points, b: Points) -> Rows:
        row, wall = self.boxes.pierced(a, b)
        rows = np.flatnonzero(self.may_enter(wall, a[row]))
        hit, far, inward = self.crossing(wall[rows], a[row[rows]], b[row[rows]], False)
        entering = row[rows[hit]]
        rows = np.flatnonzero(np.isin(row, entering))
        hit, near, outward = self.crossing(wall[rows], a[row[rows]], b[row[rows]], True)
        i, j = expand(*np.searchsorted(row[rows[hit]], [entering, entering + 1]))
        facing = dot(outward[j], inward[i]) < np.cos(_FACING)
        across = facing & (near[j] < far[i] - self.tolerance)
        row, halfway = entering[i[across]], (near[j] + far[i])[across, None] / 2
        # A segment along a wall, from corner to corner, never really leaves.
        return row[~self.contains(a[row] + halfway * unit(b[row] - a[row]))]

    def _suspects(self, a: Points, b: Points) -> Rows:
        """The segments that have walls within reach, unless those all point much the same way."""
        if not len(a):
            return np.zeros(0, np.int64)
        # The rows of one stencil share their origin, and so one search for walls.
        starts = np.flatnonzero(np.r_[True, (a[1:] != a[:-1]).any(axis=1)])
        reach, spread = np.maximum.reduceat(norm(b - a), starts), np.zeros(len(starts), bool)
        for part in np.array_split(np.arange(len(starts)), 1 + len(starts) // 4096):
            group, ball = self.balls.touching(a[starts[part]], reach[part])
            normals = self.normals[ball]
            mean = np.stack([np.bincount(group, n, len(part)) for n in normals.T], axis=1)
            spread[part[group[dot(normals, unit(1.0 * mean)[group]) < np.cos(_FACING / 2)]]] = True
        return np.flatnonzero(spread.repeat(np.diff(starts, append=len(a))))


class Visibility:
    """Says which nodes may share a stencil, given the walls and the nodes on them.

    Two of those that nearly coincide across a slit are *twins*. A node in line with the slit sees
    both, which would make its stencil nearly singular, so it is allowed neither.
    """

    def __init__(self, walls: AbstractWalls, points: Points, sizes: Lengths) -> None:
        i, j = Balls(points, 0.15 * sizes).touching(points, 0.15 * sizes)
        barred = ~walls.clear(points[i], points[j])
        i, first = np.unique(i[barred], return_index=True)
        self.walls, self.partners = walls, points[j[barred][first]]
        self.twins = build_tree(points[i]) if len(i) else None

    def __call__(self, a: Data, b: Data) -> np.ndarray:
        """Whether each point of `b` may be in the stencil of the same row of `a`."""
        walls, tree, dimension = self.walls, self.twins, self.partners.shape[1]
        pair = np.broadcast_arrays(as_real(a, "a"), as_real(b, "b"))
        a, b = (x.reshape(-1, dimension) for x in pair)
        seen = walls.clear(a, b)
        if tree is not None:
            rows = np.flatnonzero(seen & ((b >= tree.mins) & (b <= tree.maxes)).all(axis=1))
            distances, twin = nearest_within(tree, b[rows], np.full(len(rows), walls.tolerance))
            found = np.isfinite(distances)
            seen[rows[found]] = ~walls.clear(a[rows[found]], self.partners[twin[found]])
        return seen


class DomainWalls(AbstractWalls):
    """The exact planes and spheres of a domain, covered by balls about its boundary nodes."""

    def __init__(
        self, outline: Outline, index: Rows, points: Points, sizes: Lengths, normals: Points
    ) -> None:
        domain, patch = outline.domain, outline.patches
        signs = np.sign(dot(normals, patch.take(index).normals(points))).astype(np.int64)
        walls, wall = np.unique(2 * index + (signs > 0), return_inverse=True)
        lower, upper = (np.full((len(walls), points.shape[1]), x) for x in (np.inf, -np.inf))
        np.minimum.at(lower, wall, points - sizes[:, None])
        np.maximum.at(upper, wall, points + sizes[:, None])
        self.patch, self.signs = patch.take(walls // 2), 2.0 * (walls % 2) - 1
        lower, upper = np.maximum(lower, self.patch.lower), np.minimum(upper, self.patch.upper)
        boxes = BoxTree(lower, upper, 4 * domain.tolerance)
        super().__init__(Balls(points, sizes), normals, boxes, domain.closure, 4 * domain.tolerance)

    def may_enter(self, wall: Rows, origins: Points) -> Mask:
        patch = self.patch.take(wall)
        return (patch.radius > 0) | (self.signs[wall] * patch.heights(origins) > self.tolerance)

    def crossing(self, wall: Rows, a: Points, b: Points, leaving: bool) -> Crossings:
        patch, length, along = self.patch.take(wall), norm(b - a), unit(b - a)
        way = self.signs[wall] * (1 if leaving else -1)  # +1 to cross along the patch's normal
        start, end = way * patch.heights(a), way * patch.heights(b)
        flat, share = self.through_plane(start, end)
        on_plane = np.full(len(a), np.nan)
        on_plane[flat] = length[flat] * share
        closest = dot(patch.origin - a, along)
        square = patch.radius**2 - norm(a - patch.origin + closest[:, None] * along) ** 2
        on_sphere = closest + way * np.sqrt(np.maximum(square, 0))
        slack = 1e3 * self.tolerance
        round_ = (square > 0) & (on_sphere >= -slack) & (on_sphere <= length + slack)
        rows = np.flatnonzero(np.where(patch.radius > 0, round_, on_plane >= 0) & (length > 0))
        distance = np.where(patch.radius > 0, on_sphere, on_plane)[rows]
        patch = patch.take(rows)
        points = patch.project(a[rows] + distance[:, None] * along[rows])
        normals = self.signs[wall[rows], None] * patch.normals(points)
        real = patch.covers(points, self.tolerance)
        for side in (-1, 1):
            probes = points[real] + side * 2 * self.tolerance * normals[real]
            real[real] = self.contains(probes) == (side < 0)
        return rows[real], distance[real], normals[real]
