"""Simplices: their facets, their normals, and what lies inside them."""

import numpy as np
from jaxtyping import Int

from .._runtime.checks import Data, as_real
from .._runtime.types import Lengths, Mask, Points, Rows
from .box_tree import BoxTree
from .domains.patches import dot, norm, unit
from .domains.visibility import AbstractWalls, Crossings
from .proximity import Balls


def row_labels(rows: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """Numbers from 0 that are equal for rows that hold the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels


def all_facets(cells: np.ndarray) -> tuple[np.ndarray, Rows]:
    """The facets of every cell, where row i belongs to cell i % C, and the corners behind them."""
    corners = range(cells.shape[1])
    return np.concatenate([np.delete(cells, k, axis=1) for k in corners]), cells.T.ravel()


def outer_facets(cells: np.ndarray) -> tuple[np.ndarray, Rows]:
    """The facets that belong to one cell only, and that cell's remaining corner."""
    facets, behind = all_facets(cells)
    labels = row_labels(facets)
    single = np.bincount(labels)[labels] == 1
    return facets[single], behind[single]


def spokes_of(points: Points, cells: np.ndarray) -> np.ndarray:
    """The vectors from each simplex's first corner to its others."""
    return points[cells[:, 1:]] - points[cells[:, :1]]


def folded_facets(points: Points, cells: np.ndarray) -> np.ndarray:
    """The facets that have two cells on one side, among cells that are not flat."""
    facets, behind = all_facets(cells)
    facets = np.sort(facets, axis=1)
    above = np.linalg.det(spokes_of(points, np.column_stack([facets, behind]))) > 0
    sides = 2 * row_labels(facets) + above
    return facets[np.bincount(sides)[sides] > 1]


def rounding_of(points: Points) -> float:
    """How far rounding may have moved a point computed from these."""
    return float(4e-14 * np.ptp(points, axis=0).max() + 4e-15 * np.abs(points).max())


def facet_normals(corners: np.ndarray) -> Points:
    """Unit normals of either sign."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 1:
        return np.ones((len(corners), 1))
    if corners.shape[2] == 2:
        return unit(edges[:, 0, ::-1] * [1.0, -1.0])
    return unit(np.cross(edges[:, 0], edges[:, 1]))


def _enclosing_balls(corners: np.ndarray, tolerance: float) -> tuple[Points, Lengths]:
    centres = corners.mean(axis=1)
    return centres, norm(corners - centres[:, None]).max(axis=1) + tolerance


def _within(gradients: np.ndarray, offsets: Points, tolerance: float) -> Mask:
    """Whether no barycentric coordinate is negative, from their gradients (K, d, corners - 1)."""
    weights = np.einsum("kd,kdc->kc", offsets, gradients)
    slack = tolerance * np.abs(gradients).max(axis=(1, 2), initial=0.0)
    return (weights >= -slack[:, None]).all(axis=1) & (weights.sum(axis=1) <= 1 + slack)


class InCells:
    """Says which points lie in a mesh or on its surface."""

    def __init__(self, points: Points, cells: np.ndarray, tolerance: float) -> None:
        self.points, self.cells, self.tolerance = points, cells, tolerance
        self.balls = Balls(*_enclosing_balls(points[cells], tolerance))

    def __call__(self, points: Data) -> np.ndarray:
        query = as_real(points, "points").reshape(-1, self.points.shape[1])
        return self.count(query) > 0

    def count(self, query: Points) -> Rows:
        """How many cells each point lies in or on."""
        found, finite = np.zeros(len(query), int), np.flatnonzero(np.isfinite(query).all(axis=1))
        for rows in np.array_split(finite, 1 + len(finite) // 8192):
            i, cell = self.balls.touching(query[rows], np.zeros(len(rows)))
            cell, slot = np.unique(cell, return_inverse=True)
            corners = self.points[self.cells[cell]]
            edges = corners[:, 1:] - corners[:, :1]
            solid = ~is_flat(edges)
            edges[~solid] = np.eye(query.shape[1])
            offsets = query[rows[i]] - corners[slot, 0]
            hit = _within(np.linalg.inv(edges)[slot], offsets, self.tolerance)
            found[rows] = np.bincount(i[hit & solid[slot]], minlength=len(rows))
        return found


def is_flat(edges: np.ndarray) -> Mask:
    """Which simplices, given by the edges from one corner, have no volume."""
    return np.abs(np.linalg.det(unit(edges))) < 1e-11


class MeshWalls(AbstractWalls):
    """Facets of a mesh's surface."""

    def __init__(self, corners: np.ndarray, normals: Points, contains: InCells) -> None:
        balls = Balls(*_enclosing_balls(corners, contains.tolerance))
        boxes = BoxTree(corners.min(axis=1), corners.max(axis=1), contains.tolerance)
        super().__init__(balls, normals, boxes, contains, contains.tolerance)
        self.origins = corners[:, 0]
        frames = np.concatenate([corners[:, 1:] - corners[:, :1], normals[:, None]], axis=1)
        self.gradients = np.linalg.inv(frames)[..., :-1]

    def _heights(self, wall: Rows, points: Points) -> Lengths:
        return dot(points - self.origins[wall], self.normals[wall])

    def may_enter(self, wall: Rows, origins: Points) -> Mask:
        return self._heights(wall, origins) > self.tolerance

    def crossing(self, wall: Rows, a: Points, b: Points, leaving: bool) -> Crossings:
        start, end = (self._heights(wall, x) * (1 if leaving else -1) for x in (a, b))
        rows, share = self.through_plane(start, end)
        wall, step = wall[rows], share[:, None] * (b[rows] - a[rows])
        real = _within(self.gradients[wall], a[rows] - self.origins[wall] + step, self.tolerance)
        return rows[real], norm(step[real]), self.normals[wall[real]]
