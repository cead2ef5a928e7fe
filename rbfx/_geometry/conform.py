"""Cells that fill a domain exactly: Delaunay's, with vertices added until they follow its walls."""

import numpy as np
from scipy.sparse import csgraph

from .._types import Points, Rows
from .armature import Armature
from .background import Background
from .cells import is_flat
from .partition import (
    Panels,
    cell_materials,
    find_panels,
    folded_cells,
    torn_edges,
    walls_between,
)
from .patches import dot, norm
from .proximity import build_tree, neighbours_of
from .shell import OUTSIDE, AbstractShell, is_wall
from .slivers import least_jacobians, with_bent_layers, without_slivers
from .spacing import format_point
from .tables import incidence, shared_patches
from .tessellation import Tessellation, edge_ends, edge_keys, edges_of, find_edges, tessellate

_ROUNDS = 60


def conforming_cells(shell: AbstractShell, armature: Armature) -> Background:
    """Cells over an armature's vertices and as few more as it takes.

    Raises:
        ValueError: If no cells are found that follow the walls.
    """
    result, armature = _refined(shell, armature)
    for _ in range(3 if armature.points.shape[1] == 2 else 0):
        # Half an arc bends a quarter as far.
        folded = result.cells[least_jacobians(result, result.cells)[1] < 0.1]
        arcs = result.arcs[np.isin(edge_keys(result.arcs), edge_keys(edges_of(folded)))]
        rows = np.flatnonzero(find_edges(arcs, armature.wire.ends) >= 0)
        if not len(rows):
            break
        result, armature = _refined(shell, armature.split(rows, armature.wire.middles[rows]))
    return result


def _refined(shell: AbstractShell, armature: Armature) -> tuple[Background, Armature]:
    limit, place = 4 * len(armature.points) + 1000, armature.points[0]
    for _ in range(_ROUNDS):
        result = _attempt(shell, armature)
        if isinstance(result, Background):
            return result, armature
        grown, place = result[0].welded(len(armature.points), 100 * shell.tolerance), result[1]
        if grown.size == armature.size or len(grown.points) > limit:
            break
        armature = grown
    raise ValueError(
        f"No cells could be fitted to the boundary near {format_point(place)}, where the domain "
        "has a detail far finer than the spacing. Lower the spacing there, remove the detail, or "
        'solve with form="strong".'
    )


def interval_cells(shell: AbstractShell, points: Points, patch: Rows) -> Background:
    """Cells between the nodes of a 1-D domain, whose first nodes lie on these patches."""
    order = np.argsort(points[:, 0])
    cells = np.stack([order[:-1], order[1:]], axis=1)
    materials = shell.materials(points[cells].mean(axis=1))
    ends = np.flatnonzero(is_wall(shell.sides(patch, points[: len(patch)])))
    groups = _groups(shell, patch[ends], materials)
    straight = np.zeros((0, 2), np.int64), points[:0]
    return Background(points, cells[materials != OUTSIDE], ends[:, None], *groups, *straight)


def _groups(
    shell: AbstractShell, patch: Rows, materials: Rows
) -> tuple[dict[str, Rows], dict[str, Rows]]:
    """The facets on each boundary, and the cells in each region, of those in the domain."""
    names, inner = shell.names[patch], materials[materials != OUTSIDE]
    walls = {str(key): np.flatnonzero(names == key) for key in np.unique(names)}
    return walls, {key: np.flatnonzero(inner == row) for row, key in enumerate(shell.regions)}


def _attempt(shell: AbstractShell, armature: Armature) -> Background | tuple[Armature, np.ndarray]:
    """The cells if they conform, or else an armature with more vertices and a place that failed."""
    points, wire = armature.points, armature.wire
    mesh = tessellate(armature.opened(shell))
    unused = np.bincount(mesh.cells.ravel(), minlength=len(points))[: len(points)] == 0
    if unused.any():
        return armature, points[np.argmax(unused)]
    bound = np.zeros(len(mesh.points), bool)
    bound[armature.on.nonzero()[0]] = True
    edges = np.unique(edge_keys(edges_of(mesh.cells[bound[mesh.cells].any(axis=1)])))
    lost = np.flatnonzero(~np.isin(edge_keys(wire.ends), edges))
    if len(lost):
        return armature.split(lost, _intruders(points, wire.ends[lost])), wire.middles[lost[0]]
    panels = find_panels(shell, armature, mesh)
    materials = cell_materials(shell, armature, mesh, panels)
    walls, stray = walls_between(mesh, panels, materials)
    torn, patch = torn_edges(armature, walls, stray)
    if len(torn):
        grown = armature.with_inner(shell, _hollows(armature, mesh.cells, torn))
        if grown.size == armature.size:
            grown = _mended(shell, armature, edge_ends(edges), torn, patch)
        return grown, points[torn[0, 0]]
    kept = materials != OUTSIDE
    unused = np.bincount(mesh.cells[kept].ravel(), minlength=len(points)) == 0
    if len(stray) or unused.any() or len(unused) > len(points):
        return armature, mesh.points[np.r_[stray.ravel(), np.flatnonzero(unused), 0][0]]
    folded = mesh.cells[folded_cells(points, mesh, kept)]
    if len(folded):
        return _unfolded(shell, armature, mesh.points, folded), points[folded[0, 0]]
    return _background(shell, armature, mesh, materials, walls)


def _intruders(points: Points, ends: np.ndarray) -> Points:
    """The vertex nearest to the middle of each segment, apart from its ends."""
    rows = neighbours_of(build_tree(points), points[ends].mean(axis=1), 3)[1]
    foreign = (rows[:, :, None] != ends[:, None]).all(axis=2)
    return points[rows[np.arange(len(rows)), np.argmax(foreign, axis=1)]]


def _mended(
    shell: AbstractShell, armature: Armature, edges: np.ndarray, torn: np.ndarray, patch: Rows
) -> Armature:
    """Add vertices to torn patches, by the first of these means that applies to each tear.

    1. The feet of vertices that all but lie on the patch, as across a slit.
    2. The feet of others that press on it.
    3. The centres of the triangles at the torn edges, or else their middles. These alone would go
       on until the edges were as short as a slit is wide.
    """
    points, on, count = armature.points, armature.on, len(armature.points)
    if points.shape[1] == 2:
        rows = np.flatnonzero(np.isin(edge_keys(armature.wire.ends), edge_keys(torn)))
        return armature.split(rows, _intruders(points, armature.wire.ends[rows]))
    edges = edges[edges[:, 1] < count]
    links = incidence(edges.ravel(), edges[:, ::-1].ravel(), (count, count))
    edge, vertex = links[torn[:, 0]].multiply(links[torn[:, 1]]).nonzero()
    own, corners = on[vertex, patch[edge]] if len(edge) else np.zeros(0, bool), points[torn]
    graph = incidence(torn[:, 0], torn[:, 1], (count, count))
    tear = csgraph.connected_components(graph, directed=False)[1][torn[:, 0]]
    _, first, hole = np.unique([tear, patch], axis=1, return_index=True, return_inverse=True)
    middles = corners.mean(axis=1)
    centres = (
        np.stack([np.bincount(hole, x) for x in middles.T], axis=1) / np.bincount(hole)[:, None]
    )
    radii = np.sqrt(np.bincount(hole, norm(middles - centres[hole]) ** 2) / np.bincount(hole))
    near = np.where(own[:, None], (2 * middles[edge] + points[vertex]) / 3, points[vertex])
    source = np.r_[edge, first, np.arange(len(torn))]
    feet = shell.feet(patch[source], np.vstack([near, centres, middles]))[0]
    room = armature.room(shell, patch[source], feet)
    mine, centred = np.split(room, [len(edge), len(edge) + len(first)])[:2]
    height = norm(near - feet[: len(edge)]) + 0.02 * norm(near - corners[edge, 0])
    means = np.r_[
        np.select([own, mine > 2 * height, mine > 0.7 * height], [4, 1, 2], 6),
        np.where(centred > 0.7 * radii, 3, 6),
        np.full(len(torn), 5),
    ]
    means[room == 0] = 6
    best = np.full(count, 5)
    np.minimum.at(best, tear[source], means)
    order = np.argsort(-room, kind="stable")
    rows = order[(means == best[tear[source]])[order]]
    return armature.with_feet(shell, patch[source[rows]], feet[rows])


def _unfolded(
    shell: AbstractShell, armature: Armature, opened: Points, cells: np.ndarray
) -> Armature:
    """Open a slit less where that folded some cells. Break up the others with their centres."""
    corners = armature.points[cells]
    moved = (opened[cells] != corners).any(axis=2)
    moved &= np.bincount(armature.held, minlength=len(opened))[cells] < 3
    grown = armature.with_inner(shell, corners[~moved.any(axis=1)].mean(axis=1))
    return grown._replace(held=np.r_[armature.held, np.unique(cells[moved])])


def _hollows(armature: Armature, cells: np.ndarray, torn: np.ndarray) -> Points:
    """The centres of empty spheres at torn edges whose cells have all their corners on one patch.

    With no vertex inside it, a sphere has no Delaunay cells that are better than others.
    """
    cells = cells[np.isin(cells, torn).any(axis=1)]
    corners = armature.points[cells[shared_patches(armature.on, cells)[0]]]
    edges = corners[:, 1:] - corners[:, :1]
    corners, edges = corners[~is_flat(edges)], edges[~is_flat(edges)]
    radii = np.linalg.solve(edges, dot(edges, edges)[..., None] / 2)[..., 0]
    centres = corners[:, 0] + radii
    return centres[
        neighbours_of(build_tree(armature.points), centres, 1)[0][:, 0] > 0.8 * norm(radii)
    ]


def _background(
    shell: AbstractShell, armature: Armature, mesh: Tessellation, materials: Rows, walls: Panels
) -> Background:
    points, wire, kept = armature.points, armature.wire, materials != OUTSIDE
    outer = walls.take(is_wall(walls.sides))
    curved = walls.take(shell.curved[walls.patch])
    edges = edge_keys(edges_of(curved.facets))
    keys, first = np.unique(edges, return_index=True)
    inner = ~np.isin(keys, edge_keys(wire.ends))
    arcs, patch = edge_ends(keys[inner]), curved.patch[first[inner] // edges.shape[1]]
    middles = np.vstack([wire.middles, shell.feet(patch, points[arcs].mean(axis=1))[0]])
    arcs = np.vstack([wire.ends, arcs])
    ends = points[arcs]
    # A name may change along a curve that lies in a plane.
    bent = norm(middles - ends.mean(axis=1)) > 1e-3 * norm(ends[:, 1] - ends[:, 0])
    bent |= np.r_[wire.beside @ shell.curved, np.ones(len(patch), bool)]
    result = Background(points, mesh.cells[kept], outer.facets, {}, {}, arcs[bent], middles[bent])
    result, materials = with_bent_layers(result, walls.facets), materials[kept]
    if points.shape[1] == 3:
        cells, materials = without_slivers(result, materials, edges_of(walls.facets))
        result = result._replace(cells=cells)
    named, regions = _groups(shell, outer.patch, materials)
    return result._replace(walls=named, regions=regions)
