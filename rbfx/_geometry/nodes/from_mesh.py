"""Nodes at the vertices of a given mesh, with their boundaries and normals."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull

from ..._runtime.cache import read_only
from ..._runtime.cautions import caution
from ..._runtime.checks import first_rows
from ..._runtime.types import Mask, Points, Rows, Vector
from ..creases import SMOOTH_IN_MESH
from ..domains.obstacles import FacetObstacles
from ..domains.visibility import Visibility
from ..incidence import multiplicities
from ..mesh.arcs import curved_mesh
from ..mesh.flat_cells import without_flat_cells
from ..mesh.mesh import Mesh
from ..names import check_name
from ..simplices import (
    InCells,
    Simplices,
    enclosing_balls,
    facet_normals,
    folded_facets,
    is_flat,
    jacobians,
    outer_facets,
    rounding_of,
    row_labels,
)
from ..vectors import angles_between, dot, norm, unit
from .nodes import Boundary, Nodes

NamingRule: TypeAlias = Callable[[Vector, Vector], str | None]
"""A facet's name from its centre and outward normal, or `None` for the default."""

_SMOOTH_TILT_IN_SPACE = np.radians(35)


def mesh_nodes(
    points: Points,
    cells: Simplices,
    groups: Mapping[str, Simplices],
    regions: dict[str, Rows],
    entity_dimensions: Rows | None = None,
    naming_rule: NamingRule | None = None,
) -> Nodes:
    """Nodes from cells that use every point, named groups of facets, and named rows of cells.

    `mesh.sampled_curves` explains the points' `entity_dimensions`. By default none is known.
    The `naming_rule` is asked about the outer facets that are in no group.
    """
    if entity_dimensions is None:
        entity_dimensions = np.zeros(len(points), np.int64)
    tolerance = rounding_of(points)
    facets, opposite = outer_facets(cells)
    normals = facet_normals(points[facets])
    depths = dot(points[facets[:, 0]] - points[opposite], normals)
    if not len(facets) or (depths == 0).any():
        raise ValueError(
            "The mesh has cells of zero size on its surface, or no surface at all (at nodes "
            f"{first_rows(np.isin(np.arange(len(points)), facets[depths == 0]))}). Mesh it again."
        )
    outward = np.sign(depths)[:, None]
    points = _with_cracks_opened(points, facets, outward * normals)
    normals = outward * facet_normals(points[facets])

    centres = points[facets].mean(axis=1)
    rule = naming_rule or (lambda centre, normal: None)
    named = named_facets(facets, groups, lambda row: rule(centres[row], normals[row].copy()))
    boundaries = {
        name: boundary_of(points, facets[own], normals[own]) for name, own in named.items()
    }
    contains = InCells(points, cells, tolerance)
    read_only([points, cells, facets, named, regions, entity_dimensions])
    deferred_mesh = functools.partial(
        _mesh, points, cells, facets, named, regions, entity_dimensions
    )
    return Nodes(
        points,
        boundaries,
        cells=cells,
        visible=visibility_of(points, facets, normals, contains),
        contains=contains,
        regions={name: cells[rows] for name, rows in regions.items()},
        background=None if _warn_of_overlap(points, cells) else deferred_mesh,
    )


def named_facets(
    facets: Simplices,
    groups: Mapping[str, Simplices],
    name_of: Callable[[int], str | None] | None = None,
) -> dict[str, Rows]:
    """The rows of the outer facets in each group that has any, and names for the rest.

    Those are what `name_of` says of a row, or else "boundary" if that is free.
    """
    lists = [facets, *groups.values()]
    ends = np.cumsum([len(part) for part in lists])
    labels, *group_labels = np.split(row_labels(np.concatenate(lists)), ends[:-1])
    named = {}
    unnamed = np.ones(len(facets), bool)
    for name, members in zip(groups, group_labels, strict=True):
        rows = np.flatnonzero(np.isin(labels, members))
        if len(rows):
            named[name] = rows
            unnamed[rows] = False
    rest = np.flatnonzero(unnamed)
    candidates = itertools.chain(["boundary"], (f"boundary{i}" for i in itertools.count(2)))
    default = next(name for name in candidates if name not in named)
    answers = [None] * len(rest) if name_of is None else map(name_of, rest.tolist())
    names = np.array([default if name is None else check_name(name) for name in answers])
    for name in sorted(dict.fromkeys(names.tolist()), key=lambda name: name == default):
        named[name] = np.union1d(named.get(name, rest[:0]), rest[names == name])
    return named


def _warn_of_overlap(points: Points, cells: Simplices) -> bool:
    """Whether cells overlap, with a warning if so."""
    folded = folded_facets(points, cells[~is_flat(jacobians(points, cells))])
    if len(folded):
        caution(
            f"The mesh has cells that overlap or are inside out, near {points[folded[0, 0]]}, so "
            "only collocation can use it. Mesh it again, finer there or with linear cells."
        )
    return len(folded) > 0


def _mesh(
    points: Points,
    cells: Simplices,
    facets: Simplices,
    boundaries: dict[str, Rows],
    regions: dict[str, Rows],
    entity_dimensions: Rows,
) -> Mesh:
    """The given mesh, without its flat cells and with its boundary curved."""
    repaired = without_flat_cells(points, cells, facets)
    return curved_mesh(
        repaired.points,
        cells=repaired.cells.simplices,
        facets=repaired.facets.simplices,
        boundaries={name: repaired.facets.cut_from(rows) for name, rows in boundaries.items()},
        regions={name: repaired.cells.cut_from(rows) for name, rows in regions.items()},
        entity_dimensions=np.pad(entity_dimensions, (0, len(repaired.points) - len(points))),
    )


def _with_cracks_opened(points: Points, facets: Simplices, normals: Points) -> Points:
    """Separate nodes that coincide, as on the two faces of a crack, by 1e-7 of a cell.

    A node moves along the least-squares solution v of n · v = −1 on the crack's facets and
    n · v = 0 on its other facets. So it backs away from the crack, and the other faces stay flat.
    """
    _, place = np.unique(points, axis=0, return_inverse=True)
    place = place.ravel()
    doubled = multiplicities(place) > 1
    if not doubled.any():
        return points
    on_crack = multiplicities(row_labels(place[facets])) > 1
    # Where parts touch only at a point or an edge, every facet there gives way.
    gives_way = on_crack[:, None] | ~np.isin(facets, facets[on_crack])

    count, dimension = points.shape
    gram = np.zeros((count, dimension, dimension))
    right_side = np.zeros((count, dimension))
    np.add.at(gram, facets, (normals[:, :, None] * normals[:, None])[:, None])
    np.add.at(right_side, facets, np.where(gives_way[..., None], -normals[:, None], 0.0))
    inverses = np.linalg.pinv(gram[doubled], rcond=1e-6)
    directions = np.einsum("nij,nj->ni", inverses, right_side[doubled])

    nearby = facets[doubled[facets].any(axis=1)]
    cell_size = norm(points[nearby[:, 0]] - points[nearby[:, -1]]).min()
    opened = points.copy()
    opened[doubled] += max(1e-7 * cell_size, 1e-12 * np.abs(points).max()) * unit(directions)
    return opened


def boundary_of(points: Points, facets: Simplices, normals: Points) -> Boundary:
    """The nodes of some facets, each with a weighted mean of the facets' normals.

    Where the boundary is smooth the weights are Max's, which are exact on circles and spheres:
    1 / |a| for an edge a, and sin θ / (|a| |b|) for a triangle with sides a and b at an angle θ. At
    a bend above `SMOOTH_IN_MESH` they are the angles θ, which bisect it however the facets are cut.
    """
    members, slot = np.unique(facets, return_inverse=True)
    slot = slot.reshape(facets.shape)
    corners = points[facets]
    a = np.roll(corners, 1, axis=1) - corners
    b = np.roll(corners, -1, axis=1) - corners
    angles = np.ones(facets.shape)
    smooth_weights = np.ones(facets.shape)
    if points.shape[1] == 2:
        smooth_weights = 1 / norm(a)
    elif points.shape[1] == 3:
        angles = angles_between(a, b)
        smooth_weights = np.sin(angles) / (norm(a) * norm(b))

    bisectors = _sum_at_nodes(slot, angles, normals)
    at_tip = norm(bisectors)[slot] < 1e-5  # At a crack's tip, outward is along the crack.
    bisectors[slot[at_tip]] = unit(a + b + 1e-9 * normals[:, None])[at_tip]
    # Two faces at a bend are each tilted from their bisector by half of it. Round a vertex of a
    # smooth surface, faces with no greater bends between them tilt further.
    smooth_tilt = _SMOOTH_TILT_IN_SPACE if points.shape[1] == 3 else SMOOTH_IN_MESH / 2
    tilted = dot(unit(bisectors)[slot], normals[:, None]) < np.cos(smooth_tilt)
    on_sharp_edge = np.isin(np.arange(len(members)), slot[tilted])
    smooth_normals = _sum_at_nodes(slot, smooth_weights, normals)
    return Boundary(members, np.where(on_sharp_edge[:, None], bisectors, smooth_normals))


def _sum_at_nodes(
    facets: Simplices, weights: Float[np.ndarray, "facets corners"], normals: Points
) -> Points:
    """At each node, the sum of its facets' normals times the weights of their corners there."""
    sums = np.zeros((facets.max() + 1, normals.shape[1]))
    np.add.at(sums, facets, weights[..., None] * normals[:, None])
    return sums


def visibility_of(
    points: Points, facets: Simplices, normals: Points, contains: InCells
) -> Visibility | None:
    """Which nodes may be in one stencil; or `None` if the mesh is convex."""
    corners = points[facets]
    on_boundary = np.unique(facets)
    off_hull = _has_points_in_front(corners[:, 0], normals, points[on_boundary], contains.tolerance)
    if not off_hull.any():
        return None
    obstacles = FacetObstacles(
        corners[off_hull],
        normals[off_hull],
        balls=enclosing_balls(corners[off_hull], contains.tolerance),
        normals=normals[off_hull],
        contains=contains,
        tolerance=contains.tolerance,
    )
    sizes = np.zeros(len(points))
    np.maximum.at(sizes, facets, norm(corners - np.roll(corners, 1, axis=1)))
    return Visibility(obstacles, points[on_boundary], sizes[on_boundary])


def _has_points_in_front(
    origins: Points, normals: Points, points: Points, tolerance: float
) -> Mask:
    """Which planes have points in front of them; on a huge surface, which might have."""
    if points.shape[1] > 1:
        points = points[ConvexHull(points - points[0], qhull_options="QJ").vertices]
    pairs = len(points) * len(origins)
    if pairs > 2e8:
        return np.ones(len(origins), bool)
    offsets = points - points[0]
    batches = np.array_split(normals, 1 + pairs // 2**20)
    furthest = np.concatenate([(batch @ offsets.T).max(axis=1) for batch in batches])
    return furthest - dot(origins - points[0], normals) > 100 * tolerance
