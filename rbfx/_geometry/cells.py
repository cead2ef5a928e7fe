"""Nodes from a mesh of simplices: its surface, its normals, and what lies inside it."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Int
from scipy.spatial import ConvexHull

from .._cache import sealed
from .._checks import Data, as_real, first_rows
from .._types import Lengths, Mask, Points, Rows
from .mesh_arcs import with_arcs
from .nodes import Boundary, Nodes
from .patches import dot, norm, unit
from .proximity import Balls
from .visibility import AbstractWalls, Crossings, Visibility


def row_labels(rows: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """Numbers from 0 that are equal for rows that hold the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels


def outer_facets(cells: np.ndarray) -> tuple[np.ndarray, Rows]:
    """The facets that belong to one cell only, and that cell's remaining corner."""
    corners = range(cells.shape[1])
    facets = np.concatenate([np.delete(cells, corner, axis=1) for corner in corners])
    labels = row_labels(facets)
    single = np.bincount(labels)[labels] == 1
    return facets[single], cells.T.ravel()[single]


def rounding_of(points: Points) -> float:
    """How far rounding may have moved a point computed from these."""
    return float(4e-14 * np.ptp(points, axis=0).max() + 4e-15 * np.abs(points).max())


def mesh_nodes(
    points: Points, cells: np.ndarray, groups: Mapping[str, np.ndarray], regions: dict[str, Rows]
) -> Nodes:
    """Nodes from simplices that use every point, named groups of facets, and rows of cells."""
    tolerance = rounding_of(points)
    facets, behind = outer_facets(cells)
    normals = facet_normals(points[facets])
    depth = dot(points[facets[:, 0]] - points[behind], normals)
    if not len(facets) or not depth.all():
        raise ValueError(
            "The mesh has cells of zero size on its surface, or no surface at all (at nodes "
            f"{first_rows(np.isin(np.arange(len(points)), facets[depth == 0]))}). Mesh it again."
        )
    points = _open_cracks(points, facets, normals * np.sign(depth)[:, None])
    corners = points[facets]
    normals = facet_normals(corners) * np.sign(depth)[:, None]
    labels = row_labels(np.concatenate([facets, *groups.values()]))
    own, *tagged = np.split(labels, np.cumsum([len(facets), *map(len, groups.values())])[:-1])
    members = {name: np.isin(own, tags) for name, tags in zip(groups, tagged, strict=True)}
    members = {name: mask for name, mask in members.items() if mask.any()}
    names = itertools.chain(["boundary"], (f"boundary{i}" for i in itertools.count(2)))
    rest = ~np.any([np.zeros(len(facets), bool), *members.values()], axis=0)
    if rest.any():
        members[next(name for name in names if name not in members)] = rest
    boundaries = {name: _boundary(points, facets[m], normals[m]) for name, m in members.items()}
    surface = points[np.unique(facets)]
    hollow = _faces_something(corners[:, 0], normals, surface, tolerance)
    contains = InCells(points, cells, tolerance)
    walls = MeshWalls(corners[hollow], normals[hollow], contains) if hollow.any() else None
    sizes = np.zeros(len(points))
    np.maximum.at(sizes, facets, norm(corners - np.roll(corners, 1, axis=1)))
    visible = walls and Visibility(walls, surface, sizes[np.unique(facets)])
    on_walls = {name: np.flatnonzero(mask) for name, mask in members.items()}
    parts = sealed((points, cells, facets, on_walls, regions))
    return Nodes(
        points,
        boundaries,
        cells=cells,
        visible=visible,
        contains=contains,
        regions={name: cells[rows] for name, rows in regions.items()},
        background=functools.partial(with_arcs, *parts),
    )


def _open_cracks(points: Points, facets: np.ndarray, normals: Points) -> Points:
    """Part nodes that coincide, as on the two faces of a crack, by 1e-7 of a cell."""
    _, place, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    doubled = counts[place.ravel()] > 1
    if not doubled.any():
        return points
    labels = row_labels(place.ravel()[facets])
    cracked = np.bincount(labels)[labels] > 1
    # Where parts touch only at a point or an edge, every facet there gives way.
    yields = cracked[:, None] | ~np.isin(facets, facets[cracked])
    # Move inward from the crack's faces, but along any other wall, so that it stays flat.
    gram, pull = np.zeros((*points.shape, points.shape[1])), np.zeros_like(points)
    np.add.at(gram, facets, (normals[:, :, None] * normals[:, None])[:, None])
    np.add.at(pull, facets, -normals[:, None] * yields[..., None])
    way = np.einsum("nij,nj->ni", np.linalg.pinv(gram[doubled], rcond=1e-6), pull[doubled])
    size = norm(points[facets[:, 0]] - points[facets[:, -1]])[doubled[facets].any(axis=1)].min()
    opened = points.copy()
    opened[doubled] += max(1e-7 * size, 1e-12 * np.abs(points).max()) * unit(way)
    return opened


def facet_normals(corners: np.ndarray) -> Points:
    """Unit normals of either sign."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 1:
        return np.ones((len(corners), 1))
    if corners.shape[2] == 2:
        return unit(edges[:, 0, ::-1] * [1.0, -1.0])
    return unit(np.cross(edges[:, 0], edges[:, 1]))


def _boundary(points: Points, facets: np.ndarray, normals: Points) -> Boundary:
    """Average facet normals at the nodes: exactly for circles and spheres, evenly at creases."""
    members, slot = np.unique(facets, return_inverse=True)
    slot, corners = slot.reshape(facets.shape), points[facets]
    one, other = (np.roll(corners, shift, axis=1) - corners for shift in (1, -1))
    angles = weights = np.ones(facets.shape)
    if points.shape[1] == 2:
        weights = 1 / norm(one)
    elif points.shape[1] == 3:
        angles = np.arctan2(norm(np.cross(one, other)), dot(one, other))
        weights = np.sin(angles) / (norm(one) * norm(other))

    def average(weights: np.ndarray) -> np.ndarray:
        total = np.zeros((len(members), points.shape[1]))
        np.add.at(total, slot, weights[..., None] * normals[:, None])
        return total

    even = average(angles)
    cancelled = norm(even)[slot] < 1e-5  # At a crack's tip, outward is along the crack.
    even[slot[cancelled]] = unit(one + other + 1e-9 * normals[:, None])[cancelled]
    creased = np.zeros(len(members), bool)
    creased[slot[dot(unit(even)[slot], normals[:, None]) < np.cos(np.radians(35))]] = True
    return Boundary(members, np.where(creased[:, None], even, average(weights)))


def _faces_something(origins: Points, normals: Points, points: Points, tolerance: float) -> Mask:
    """Which planes have points in front of them; on a huge surface, which might have."""
    if points.shape[1] > 1:
        points = points[ConvexHull(points - points[0], qhull_options="QJ").vertices]
    if len(points) * len(origins) > 2e8:
        return np.ones(len(origins), bool)
    parts = np.array_split(normals, 1 + len(points) * len(origins) // 2**20)
    furthest = np.concatenate([(part @ (points - points[0]).T).max(axis=1) for part in parts])
    return furthest - dot(origins - points[0], normals) > 100 * tolerance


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
        super().__init__(balls, normals, np.arange(len(corners)), contains, contains.tolerance)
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
