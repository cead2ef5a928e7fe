"""Nodes from a mesh of simplices: its boundaries, their normals, and its background."""

import functools
import itertools
import warnings
from collections.abc import Mapping

import numpy as np
from scipy.spatial import ConvexHull

from ..._runtime.cache import read_only
from ..._runtime.checks import first_rows
from ..._runtime.types import Mask, Points, Rows
from ..domains.patches import dot, norm, unit
from ..domains.visibility import Visibility
from ..mesh.arcs import with_arcs
from ..mesh.flat_cells import without_flat_cells
from ..mesh.mesh import Background
from ..simplices import (
    InCells,
    MeshWalls,
    facet_normals,
    folded_facets,
    is_flat,
    outer_facets,
    rounding_of,
    row_labels,
    spokes_of,
)
from .nodes import Boundary, Nodes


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
    parts = read_only((points, cells, facets, on_walls, regions))
    return Nodes(
        points,
        boundaries,
        cells=cells,
        visible=visible,
        contains=contains,
        regions={name: cells[rows] for name, rows in regions.items()},
        background=None if _folds(points, cells) else functools.partial(_background, *parts),
    )


def _folds(points: Points, cells: np.ndarray) -> bool:
    """Whether cells overlap, with a warning if so."""
    folded = folded_facets(points, cells[~is_flat(spokes_of(points, cells))])
    if len(folded):
        warnings.warn(
            f"The mesh has cells that overlap or are inside out, near {points[folded[0, 0]]}, so "
            "only collocation can use it. Mesh it again, finer there or with linear cells.",
            RuntimeWarning,
            stacklevel=4,
        )
    return len(folded) > 0


def _background(
    points: Points, cells: np.ndarray, facets: np.ndarray, *groups: dict[str, Rows]
) -> Background:
    """The background of a mesh, whose groups are its walls and its regions."""
    points, (cells, from_cells), (facets, from_facets) = without_flat_cells(points, cells, facets)
    walls, regions = (
        {name: np.flatnonzero(np.isin(origins, rows)) for name, rows in named.items()}
        for named, origins in zip(groups, (from_facets, from_cells), strict=True)
    )
    return with_arcs(points, cells, facets, walls, regions)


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
