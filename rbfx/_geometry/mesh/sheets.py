"""Cuts a surface of triangles into smooth sheets along its creases, and finds their normals.

Index 3f + k stands for corner k of triangle f, and for the side from there to the next corner. A
*fan* is the corners about one vertex that no crease parts.
"""

import numpy as np
from scipy.sparse import coo_array, csgraph

from ..._runtime.types import Mask, Points, Rows
from ..domains.patches import dot, norm, tangents, unit
from ..simplices import facet_normals, row_labels

# A sharper turn is a corner: Gmsh's coarsest circle turns by 51°, and a hexagon by 60°.
CREASE = np.radians(55)
# A gentler turn is the rounding of coordinates that were saved with six or seven digits.
LEVEL = 1e-4


def sheets_of(
    points: Points, triangles: np.ndarray, names: Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges on creases, those inside curved sheets, and the normals at the ends of the latter.

    The border of a flat face is a crease however gentle, as is a change of `names` within one.
    """
    sides, vertex = np.arange(triangles.size), triangles.ravel()
    after = _next(sides)
    edges = np.stack([vertex, vertex[after]], axis=1)
    labels = row_labels(edges)
    paired = np.bincount(labels)[labels] == 2
    twin = np.where(paired, np.bincount(labels, sides)[labels] - sides, sides).astype(np.int64)
    normals = facet_normals(points[triangles]).repeat(3, axis=0)
    bends = 2 * np.arctan2(norm(normals - normals[twin]), norm(normals + normals[twin]))
    joined = (vertex[twin] == vertex[after]) & (bends < CREASE)
    steps = points[vertex[after]] - points[vertex]
    angles = np.arccos(np.clip(-dot(unit(steps), unit(steps[after[after]])), -1, 1))
    flat = _on_flat_faces(twin, joined, joined & (bends < LEVEL), angles)
    same = (bends < LEVEL) & (names[sides // 3] == names[twin // 3])
    joined &= same | ~(flat | flat[twin])
    once = np.unique(labels, return_index=True)[1]
    inner = once[joined[once] & ~flat[once]]
    fans = _fans(twin, joined)
    first = np.unique(fans, return_index=True)[1]
    rough, chords = np.zeros((2, len(first), 3))
    np.add.at(rough, fans, angles[:, None] * normals)
    links, rough = np.stack([fans, fans[after]]), unit(rough)
    # Where two creases meet, the one along which the sheet turns counts.
    turning = LEVEL + norm(rough[fans] - rough[fans[after]])
    np.add.at(chords, links[:, ~joined], (turning[:, None] * steps)[~joined])
    fitted = _fitted_normals(points[vertex[first]], links[:, ~flat], rough, chords)
    return edges[once[~joined[once]]], edges[inner], fitted[fans[np.c_[inner, after[inner]]]]


def _next(sides: Rows) -> Rows:
    return sides - sides % 3 + (sides + 1) % 3


def _components(count: int, first: Rows, second: Rows) -> Rows:
    links = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def _fans(twin: Rows, joined: Mask) -> Rows:
    return _components(len(twin), np.flatnonzero(joined), _next(twin[joined]))


def _on_flat_faces(twin: Rows, joined: Mask, level: Mask, angles: np.ndarray) -> Mask:
    """Which corners lie in a plane that is more than one strip of a cylinder or a cone.

    Such a plane surrounds a vertex or a triangle, or runs up to a bend along two edges in line.
    """
    sides, fans = np.arange(len(twin)), _fans(twin, joined)
    bent = np.isin(fans, fans[joined & ~level])
    total = np.where(bent, 0.0, np.bincount(fans, angles)[fans])
    in_line, after = total > np.pi - LEVEL, _next(sides)
    runs_up = ~joined & (in_line & bent[after] | in_line[after] & bent)
    seeds = (total > 2 * np.pi - LEVEL) | level.reshape(-1, 3).all(axis=1).repeat(3) | runs_up
    planes = _components(len(twin) // 3, sides[level] // 3, twin[level] // 3).repeat(3)
    return np.isin(planes, planes[seeds])


def _fitted_normals(points: Points, links: np.ndarray, normals: Points, chords: Points) -> Points:
    """Better normals for the fans, from a quadric through those within two links of each.

    Above a fan's tangent plane, z = a x + b y + (A x² + 2 B x y + C y² + κ z²) / 2. With κ the
    curvature that is not zero, that is exact for a sphere or a cylinder. Each round takes the plane
    and κ from the last. `chords` run along the creases, and are zero for a fan on none.
    """
    count = len(points)
    near = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count)).tocsr()
    near = (near + near.T).sign()
    pairs = (near + 1e-3 * (near @ near).sign()).tocoo()
    others = pairs.row != pairs.col
    i, j, trust = pairs.row[others], pairs.col[others], pairs.data[others]
    offsets = points[j] - points[i]
    scales = np.bincount(i, trust * norm(offsets), count) / np.bincount(i, trust, count).clip(1)
    offsets /= scales[i, None]
    squares = dot(offsets, offsets)
    weights = trust**0.5 / squares**2
    # Two rims with no vertex between them lie on a sphere as well as on a cylinder or a cone, so
    # such a strip is held straight across.
    on_crease = norm(chords) > 0
    strip = on_crease & (near @ ~on_crease == 0)
    penalty = 1e-13 * np.eye(5) + 1e6 * strip[:, None, None] * np.diag([0, 0, 0, 0, 1.0])
    excess = np.zeros(count)
    for _ in range(6):
        guide = np.where(on_crease[:, None], chords, tangents(normals)[0])
        across = unit(np.cross(normals, guide))
        along = np.cross(across, normals)
        x, y, z = (dot(offsets, axis[i]) for axis in (along, across, normals))
        # κ is (A + C) / 2, which keeps a sphere exact in any plane, and an excess.
        columns = [x, y, (x**2 + z**2 / 2) / 2, x * y, (y**2 + z**2 / 2) / 2]
        columns.append(z - excess[i] * z**2 / 2)
        sums = [[np.bincount(i, weights * p * q, count) for q in columns] for p in columns[:5]]
        gram = np.transpose(sums, (2, 0, 1))
        ridge = penalty * (1 + np.trace(gram, axis1=1, axis2=2))[:, None, None]
        a, b, xx, xy, yy = np.linalg.solve(gram[..., :5] + ridge, gram[..., 5:])[..., 0].T
        normals = unit(normals - a[:, None] * along - b[:, None] * across)
        mean, spread = (xx + yy) / 2, ((xx - yy) / 2) ** 2 + xy**2
        # tr S³ / tr S² - tr S / 2, for the matrix S of second derivatives
        excess = 2 * mean * spread / (mean**2 + spread + 1e-300)
    return normals
