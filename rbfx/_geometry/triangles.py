"""Rays and closest points among many triangles in space."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.types import Lengths, Mask, Points, Rows
from .box_tree import BoxTree
from .proximity import in_chunks
from .simplices import facet_normals
from .vectors import dot, norm, unit

# Near an axis, so that a ray meets few boxes, and yet along no face or edge that anyone draws.
_RAY = unit(np.array([1.0, np.sqrt(2) / 100, np.sqrt(3) / 100]))


class ClosestPoints(NamedTuple):
    """The closest point of a triangle to each query.

    Attributes:
        on_edge, on_corner: Where that point lies, if the query's projection onto the triangle's
            plane falls outside it. Edge k runs from corner k to the next.
    """

    points: Float[np.ndarray, "queries 3"]
    on_edge: Bool[np.ndarray, "queries 3"]
    on_corner: Bool[np.ndarray, "queries 3"]


class Triangles:
    """Triangles in space, none of them flat, indexed by their bounding boxes."""

    def __init__(self, corners: Float[np.ndarray, "triangles 3 3"], tolerance: float) -> None:
        self.corners = corners
        self.tolerance = tolerance
        self.normals = facet_normals(corners)
        self.lower = corners.min(axis=(0, 1))
        self.upper = corners.max(axis=(0, 1))
        self.boxes = BoxTree(corners.min(axis=1), corners.max(axis=1), tolerance)

    def crossings(self, a: Points, b: Points, margin: float = 0.0) -> tuple[Rows, Rows]:
        """Each (segment, triangle) that cross, by more than `margin` in every direction."""
        segments = []
        triangles = []
        for rows in in_chunks(np.arange(len(a))):
            row, triangle = self.boxes.pierced(a[rows], b[rows])
            segment = rows[row]
            hit = self._crosses_plane(triangle, a[segment], b[segment], margin)
            hit[hit] = self._line_meets(triangle[hit], a[segment[hit]], b[segment[hit]], margin)
            segments.append(segment[hit])
            triangles.append(triangle[hit])
        return np.concatenate(segments), np.concatenate(triangles)

    def _crosses_plane(self, triangle: Rows, a: Points, b: Points, margin: float) -> Mask:
        origins = self.corners[triangle, 0]
        normals = self.normals[triangle]
        start = dot(a - origins, normals)
        end = dot(b - origins, normals)
        return (np.minimum(start, end) < -margin) & (np.maximum(start, end) > margin)

    def _line_meets(self, triangle: Rows, a: Points, b: Points, margin: float) -> Mask:
        """Whether the line through a and b passes all three edges on the same side.

        Two triangles get exactly opposite triple products for their common edge, so no line slips
        through between them.
        """
        starts = self.corners[triangle] - a[:, None]
        ends = np.roll(starts, -1, axis=1)
        triple_products = dot(np.cross(starts, ends), unit(b - a)[:, None])
        least = margin * norm(ends - starts)
        all_left = (triple_products > least).all(axis=1)
        all_right = (triple_products < -least).all(axis=1)
        return np.asarray(all_left | all_right)

    def enclose(self, points: Points) -> Mask:
        """Which points have an odd number of triangles between them and infinity."""
        rows = np.flatnonzero(((points >= self.lower) & (points <= self.upper)).all(axis=1))
        ray = 2 * norm(self.upper - self.lower) * _RAY
        segment, _ = self.crossings(points[rows], points[rows] + ray)
        return np.bincount(rows[segment], minlength=len(points)) % 2 == 1

    def near(self, points: Points, reach: Lengths) -> Iterator[tuple[Rows, Rows]]:
        """Batches of each (point, triangle) such that the triangle's box is within reach."""
        for rows in in_chunks(np.arange(len(points))):
            row, triangle = self.boxes.within(points[rows], reach[rows])
            yield rows[row], triangle

    def closest(self, triangle: Rows, points: Points) -> ClosestPoints:
        """The closest point to each point on its own triangle."""
        corners = self.corners[triangle]
        normals = self.normals[triangle]
        edges = np.roll(corners, -1, axis=1) - corners
        offsets = points[:, None] - corners
        over_triangle = dot(np.cross(edges, offsets), normals[:, None]).min(axis=1) >= 0
        on_plane = points - dot(offsets[:, 0], normals)[:, None] * normals

        along = np.clip(dot(offsets, edges) / dot(edges, edges), 0, 1)[..., None] * edges
        on_edges = corners + along
        nearest_edge = np.argmin(norm(offsets - along), axis=1)
        on_nearest_edge = on_edges[np.arange(len(points)), nearest_edge]

        closest = np.where(over_triangle[:, None], on_plane, on_nearest_edge)
        on_edge = (norm(on_edges - closest[:, None]) <= self.tolerance) & ~over_triangle[:, None]
        return ClosestPoints(closest, on_edge, on_corner=on_edge & np.roll(on_edge, 1, axis=1))

    def distances(self, triangle: Rows, points: Points) -> Lengths:
        """The distance of each point from its own triangle."""
        return norm(self.closest(triangle, points).points - points)

    def touch(self, points: Points, reach: float) -> Mask:
        """Which points are within reach of some triangle."""
        found = np.zeros(len(points), bool)
        for row, triangle in self.near(points, np.full(len(points), reach)):
            found[row[self.distances(triangle, points[row]) <= reach]] = True
        return found
