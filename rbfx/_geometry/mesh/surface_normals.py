"""Cut a mesh's surface of triangles into smooth patches, and estimate their normals.

Index 3f + k stands for corner k of triangle f, and for the half-edge from there to the next corner.
A *fan* is the corners around one vertex that no sharp edge separates. Each fan has one normal, so a
vertex on a sharp edge has one for each side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

from ..._runtime.types import Lengths, Mask, Points, Rows
from ..creases import COPLANAR, SMOOTH_IN_MESH
from ..edges import half_edges
from ..incidence import components, first_of_each, multiplicities
from ..simplices import Simplices, facet_normals, row_labels
from ..vectors import dot, norm, tangents, unit
from .sampled_curves import samples_curve


class SurfaceEdges(NamedTuple):
    """The edges of a surface that may be curved.

    Attributes:
        sharp: Those between patches.
        smooth: Those inside curved patches.
        normals: The patch's normal at both ends of each smooth edge.
    """

    sharp: Int[np.ndarray, "sharp 2"]
    smooth: Int[np.ndarray, "smooth 2"]
    normals: Float[np.ndarray, "smooth 2 3"]


def classify_edges(
    points: Points, triangles: Simplices, names: Rows, entity_dimensions: Rows
) -> SurfaceEdges:
    """The edges of consistently oriented triangles, given a number for the name of each.

    The border of a flat face is sharp however gently it bends, as is a change of name within one.
    A patch that does not clearly sample a curved surface is a polyhedron, with every bend sharp.
    """
    ends = half_edges(triangles)
    half_edge = np.arange(len(ends))
    following = _next(half_edge)
    edge = row_labels(ends)
    twin = partners(edge)
    steps = points[ends[:, 1]] - points[ends[:, 0]]
    normals = facet_normals(points[triangles]).repeat(3, axis=0)
    bends = 2 * np.arctan2(norm(normals - normals[twin]), norm(normals + normals[twin]))
    corner_cosines = -dot(unit(steps), unit(steps[_next(following)]))
    corner_angles = np.arccos(np.clip(corner_cosines, -1, 1))

    has_twin = ends[twin, 0] == ends[:, 1]
    smooth = has_twin & (bends < SMOOTH_IN_MESH)
    coplanar = smooth & (bends < COPLANAR)
    flat = _on_flat_faces(twin, smooth, coplanar, corner_angles)
    same_name = names[half_edge // 3] == names[twin // 3]
    smooth &= (coplanar & same_name) | ~(flat | flat[twin])

    # A curve of the model through a vertex on a patch's border is that border, so no bend of the
    # patch that ends there is an edge of the model.
    on_border = np.isin(ends, ends[~smooth])
    inside_entity = (entity_dimensions[ends] == 2) | ((entity_dimensions[ends] == 1) & on_border)
    patch = components(len(triangles), half_edge[smooth] // 3, twin[smooth] // 3).repeat(3)
    bent = np.flatnonzero(smooth & ~coplanar & (half_edge < twin))
    is_curved = samples_curve(patch[bent], bends[bent], inside_entity[bent].any(axis=1))
    polyhedral = ~np.isin(patch, patch[bent[is_curved]])
    smooth &= coplanar | ~polyhedral
    flat |= polyhedral

    fan = _fans(twin, smooth)
    fan_points = points[ends[first_of_each(fan), 0]]
    links = np.stack([fan, fan[following]], axis=1)
    guesses = np.zeros_like(fan_points)
    np.add.at(guesses, fan, corner_angles[:, None] * normals)
    guesses = unit(guesses)
    # Where two sharp edges meet, the one along which the normal changes counts.
    changes = COPLANAR + norm(guesses[fan] - guesses[fan[following]])
    borders = np.zeros_like(fan_points)
    np.add.at(borders, links[~smooth].T, (changes[:, None] * steps)[~smooth])
    fan_normals = _fitted_normals(fan_points, links[~flat], guesses, borders)

    once = first_of_each(edge)
    sharp = once[~smooth[once]]
    curved = once[smooth[once] & ~flat[once]]
    return SurfaceEdges(ends[sharp], ends[curved], normals=fan_normals[links[curved]])


def partners(labels: Rows) -> Rows:
    """For each row, the other row with its label if there are exactly two; or else itself."""
    rows = np.arange(len(labels))
    others = np.bincount(labels, rows)[labels] - rows
    return np.where(multiplicities(labels) == 2, others, rows).astype(np.int64)


def _next(half_edge: Rows) -> Rows:
    """The next half-edge of the same triangle."""
    return half_edge - half_edge % 3 + (half_edge + 1) % 3


def _fans(twin: Rows, smooth: Mask) -> Rows:
    """The fan of each corner."""
    return components(len(twin), np.flatnonzero(smooth), _next(twin[smooth]))


def _on_flat_faces(twin: Rows, smooth: Mask, coplanar: Mask, corner_angles: Lengths) -> Mask:
    """Which corners lie in a plane that is more than one strip of a cylinder or a cone.

    Such a plane surrounds a vertex or a triangle, or runs up to a bend along two edges in line.
    """
    half_edge = np.arange(len(twin))
    following = _next(half_edge)
    fan = _fans(twin, smooth)
    bent = np.isin(fan, fan[smooth & ~coplanar])
    flat_angles = np.where(bent, 0.0, np.bincount(fan, corner_angles)[fan])

    surrounds_vertex = flat_angles > 2 * np.pi - COPLANAR
    surrounds_triangle = coplanar.reshape(-1, 3).all(axis=1).repeat(3)
    in_line = flat_angles > np.pi - COPLANAR
    runs_up = ~smooth & ((in_line & bent[following]) | (in_line[following] & bent))
    plane = components(len(twin) // 3, half_edge[coplanar] // 3, twin[coplanar] // 3).repeat(3)
    return np.isin(plane, plane[surrounds_vertex | surrounds_triangle | runs_up])


def _fitted_normals(points: Points, links: Simplices, normals: Points, borders: Points) -> Points:
    """Better normals for the fans, from a quadric through those within two links of each.

    Above a fan's tangent plane, z = a x + b y + (A x² + 2 B x y + C y² + κ z²) / 2. With κ the
    principal curvature that is not zero, that is exact for a sphere or a cylinder. Each round fits
    (a, b, A, B, C) by weighted least squares, and takes the plane and κ from the round before.

    Args:
        points, normals: The position of each fan, and a first guess of its normal.
        links: The pairs of fans that an edge joins.
        borders: The direction of the sharp edges at each fan, or zero if it has none.
    """
    count = len(points)
    adjacency = coo_array((np.ones(len(links)), (links[:, 0], links[:, 1])), (count, count)).tocsr()
    adjacency = (adjacency + adjacency.T).sign()
    # The second ring counts only where the first leaves the fit undetermined.
    pairs = (adjacency + 1e-3 * (adjacency @ adjacency).sign()).tocoo()
    # Two fans of one vertex may be in each other's second ring.
    distinct = (points[pairs.row] != points[pairs.col]).any(axis=1)
    i = pairs.row[distinct].astype(np.int64)
    j = pairs.col[distinct]
    closeness = pairs.data[distinct]
    offsets = points[j] - points[i]
    total_closeness = np.bincount(i, closeness, count).clip(1)
    scales = np.bincount(i, closeness * norm(offsets), count) / total_closeness
    offsets /= scales[i, None]
    weights = closeness**0.5 / dot(offsets, offsets) ** 2

    # Two circles with no vertex between them lie on a sphere as well as on a cylinder or a cone.
    # So on such a strip C is kept at zero: it is straight across.
    on_border = norm(borders) > 0
    on_strip = on_border & (adjacency @ ~on_border == 0)
    penalties = np.full((count, 5), 1e-13)
    penalties[on_strip, 4] += 1e6

    excess = np.zeros(count)  # κ − (A + C) / 2. Without it, a sphere is exact above any plane.
    for _ in range(6):
        first_tangents, _ = tangents(normals)
        y_axes = unit(np.cross(normals, np.where(on_border[:, None], borders, first_tangents)))
        x_axes = np.cross(y_axes, normals)
        x = dot(offsets, x_axes[i])
        y = dot(offsets, y_axes[i])
        z = dot(offsets, normals[i])
        basis = [x, y, (x**2 + z**2 / 2) / 2, x * y, (y**2 + z**2 / 2) / 2]
        heights = z - excess[i] * z**2 / 2
        a, b, A, B, C = _least_squares(i, weights, basis, heights, penalties).T
        normals = unit(normals - a[:, None] * x_axes - b[:, None] * y_axes)
        # κ = tr S³ / tr S² for the matrix S of second derivatives, whose eigenvalues are
        # mean ± √variance. That is exact if they are equal, or if one is zero.
        mean = (A + C) / 2
        variance = ((A - C) / 2) ** 2 + B**2
        excess = 2 * mean * variance / (mean**2 + variance + 1e-300)
    return normals


def _least_squares(
    fit: Rows,
    weights: Lengths,
    basis: list[Lengths],
    values: Lengths,
    penalties: Float[np.ndarray, "fits terms"],
) -> Float[np.ndarray, "fits terms"]:
    """Many ridge regressions, by their normal equations. Datum k belongs to fit `fit[k]`."""
    count, terms = penalties.shape
    gram = np.empty((count, terms, terms))
    moments = np.empty((count, terms, 1))
    for row, function in enumerate(basis):
        moments[:, row, 0] = np.bincount(fit, weights * function * values, count)
        for column, other in enumerate(basis):
            gram[:, row, column] = np.bincount(fit, weights * function * other, count)
    ridges = penalties * (1 + np.trace(gram, axis1=1, axis2=2))[:, None]
    return np.linalg.solve(gram + ridges[:, None] * np.eye(terms), moments)[..., 0]
