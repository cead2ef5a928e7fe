"""Rays and nearest points among many triangles."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.types import Lengths, Mask, Points, Rows
from .box_tree import BoxTree
from .domains.patches import dot, norm, unit

# Near an axis, so that a ray meets few boxes, and yet along no face or edge that anyone draws.
_RAY = unit(np.array([1.0, np.sqrt(2) / 100, np.sqrt(3) / 100]))


def _chunks(count: int) -> Iterator[Rows]:
    yield from np.array_split(np.arange(count), 1 + count // 8192)


class Triangles:
    """Triangles in space, none of them flat, indexed by their boxes."""

    def __init__(self, corners: Float[np.ndarray, "triangles 3 3"], tolerance: float) -> None:
        self.corners, self.tolerance = corners, tolerance
        self.normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        self.lower, self.upper = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self.boxes = BoxTree(corners.min(axis=1), corners.max(axis=1), tolerance)

    def crossings(self, a: Points, b: Points, margin: float = 0.0) -> tuple[Rows, Rows]:
        """Each segment and triangle that cross, by more than `margin` in every direction."""
        found = [np.zeros((2, 0), np.int64)]
        for rows in _chunks(len(a)):
            row, triangle = self.boxes.pierced(a[rows], b[rows])
            row, origins, normals = rows[row], self.corners[triangle, 0], self.normals[triangle]
            low, high = np.sort([dot(x[row] - origins, normals) for x in (a, b)], axis=0)
            row, triangle = (x[(low < -margin) & (high > margin)] for x in (row, triangle))
            offsets = self.corners[triangle] - a[row, None]
            # Two triangles get opposite turns for the edge between them, so no ray slips through.
            ahead = np.roll(offsets, -1, axis=1)
            turns = dot(np.cross(offsets, ahead), unit(b[row] - a[row])[:, None])
            least = margin * norm(ahead - offsets)
            hit = (turns > least).all(axis=1) | (turns < -least).all(axis=1)
            found.append(np.stack([row, triangle])[:, hit])
        row, triangle = np.concatenate(found, axis=1)
        return row, triangle

    def enclose(self, points: Points) -> Mask:
        """Which points have an odd number of triangles between them and infinity."""
        rows = np.flatnonzero(((points >= self.lower) & (points <= self.upper)).all(axis=1))
        row = self.crossings(points[rows], points[rows] + 2 * norm(self.upper - self.lower) * _RAY)[
            0
        ]
        return np.bincount(rows[row], minlength=len(points)) % 2 == 1

    def near(self, points: Points, reach: Lengths) -> Iterator[tuple[Rows, Rows]]:
        """Batches of each point and triangle whose box is within reach."""
        for row in _chunks(len(points)):
            box = np.zeros(len(row), np.int64)
            for level, (lower, upper) in enumerate(self.boxes.levels):
                if level:
                    row, box = row.repeat(2), (2 * box[:, None] + [0, 1]).ravel()
                gaps = np.maximum(lower.T[box] - points[row], points[row] - upper.T[box])
                met = norm(np.maximum(gaps, 0)) <= reach[row]
                row, box = row[met], box[met]
            yield row, self.boxes.order[box]

    def closest(self, triangle: Rows, points: Points) -> tuple[Points, Bool[np.ndarray, "_ 6"]]:
        """The nearest point of each point's triangle, and the edges and corners that held it back.

        Edge k runs from corner k to the next.
        """
        corners, normals = self.corners[triangle], self.normals[triangle]
        edges, offsets = np.roll(corners, -1, axis=1) - corners, points[:, None] - corners
        within = dot(np.cross(edges, offsets), normals[:, None]).min(axis=1) >= 0
        along = np.clip(dot(offsets, edges) / dot(edges, edges), 0, 1)[..., None] * edges
        edge, rows = np.argmin(norm(offsets - along), axis=1), np.arange(len(points))
        above = dot(offsets[:, 0], normals)[:, None] * normals
        feet = np.where(within[:, None], points - above, (corners + along)[rows, edge])
        held = norm(corners + along - feet[:, None]) <= self.tolerance
        return feet, np.c_[held, held & np.roll(held, 1, axis=1)] & ~within[:, None]

    def touch(self, points: Points, reach: float) -> Mask:
        """Which points are within reach of a triangle."""
        found = np.zeros(len(points), bool)
        for row, triangle in self.near(points, np.full(len(points), reach)):
            found[row[norm(self.closest(triangle, points[row])[0] - points[row]) <= reach]] = True
        return found


def half_edges(faces: Int[np.ndarray, "triangles 3"]) -> Int[np.ndarray, "_ 2"]:
    """The ends of edge k of triangle t, in row 3t + k."""
    return np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2)
