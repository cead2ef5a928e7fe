"""Cells that fill a domain exactly: Delaunay's, with vertices added until they follow its walls."""

import numpy as np

from .._types import Points, Rows
from .armature import Armature, incidence, spread_out
from .background import Background
from .partition import (
    Panels,
    cell_materials,
    find_panels,
    folded_cells,
    torn_edges,
    walls_between,
)
from .patches import norm
from .proximity import build_tree, neighbours_of
from .shell import OUTSIDE, AbstractShell, is_wall
from .spacing import format_point
from .tessellation import Tessellation, edge_ends, edge_keys, edges_of, tessellate

_ROUNDS = 40


def conforming_cells(shell: AbstractShell, armature: Armature) -> Background:
    """Cells over an armature's vertices and as few more as it takes.

    Raises:
        ValueError: If no cells are found that follow the walls.
    """
    limit, place = 4 * len(armature.points) + 1000, armature.points[0]
    for _ in range(_ROUNDS):
        result = _attempt(shell, armature)
        if isinstance(result, Background):
            return result
        grown, place = result
        if not len(armature.points) < len(grown.points) < limit:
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
    torn, patch = torn_edges(armature, walls)
    if len(torn):
        return _mended(shell, armature, edge_ends(edges), torn, patch), points[torn[0, 0]]
    kept = materials != OUTSIDE
    unused = np.bincount(mesh.cells[kept].ravel(), minlength=len(points)) == 0
    if len(stray) or unused.any() or len(unused) > len(points):
        return armature, mesh.points[np.r_[stray.ravel(), np.flatnonzero(unused), 0][0]]
    folded = mesh.cells[folded_cells(points, mesh, kept)]
    if len(folded):
        return _broken_up(shell, armature, folded), points[folded[0, 0]]
    return _background(shell, armature, mesh, materials, walls)


def _intruders(points: Points, ends: np.ndarray) -> Points:
    """The vertex nearest to the middle of each segment, apart from its ends."""
    rows = neighbours_of(build_tree(points), points[ends].mean(axis=1), 3)[1]
    foreign = (rows[:, :, None] != ends[:, None]).all(axis=2)
    return points[rows[np.arange(len(rows)), np.argmax(foreign, axis=1)]]


def _mended(
    shell: AbstractShell, armature: Armature, edges: np.ndarray, torn: np.ndarray, patch: Rows
) -> Armature:
    """Give a torn patch the feet of the vertices that press on it, or else halve the torn edges.

    Halving alone would go on until the edges were as short as a slit is wide.
    """
    points, on = armature.points, armature.on
    if points.shape[1] == 2:
        rows = np.flatnonzero(np.isin(edge_keys(armature.wire.ends), edge_keys(torn)))
        return armature.split(rows, _intruders(points, armature.wire.ends[rows]))
    edges = edges[edges[:, 1] < len(points)]
    links = incidence(edges.ravel(), edges[:, ::-1].ravel(), (len(points), len(points)))
    tear, vertex = (links[torn[:, 0]].multiply(links[torn[:, 1]])).nonzero()
    feet = shell.feet(patch[tear], points[vertex])[0]
    sides, room = shell.sides(patch[tear], feet), armature.clearance(patch[tear], feet)
    pressure = room / (
        norm(points[vertex] - feet) + 0.02 * norm(feet - points[torn[tear, 0]]) + shell.tolerance
    )
    rows = np.flatnonzero(
        (pressure > 0.7) & (sides[:, 0] != sides[:, 1]) & ~on[vertex, patch[tear]]
    )
    rows = rows[np.argsort(-pressure[rows], kind="stable")]
    rest = np.flatnonzero(~np.isin(torn, torn[tear[rows]]).any(axis=1))
    middles = shell.feet(patch[rest], points[torn[rest]].mean(axis=1))[0]
    return armature.with_feet(
        shell, np.r_[patch[tear[rows]], patch[rest]], np.vstack([feet[rows], middles])
    )


def _broken_up(shell: AbstractShell, armature: Armature, cells: np.ndarray) -> Armature:
    """Put a vertex at the centre of each of some cells, which then cannot recur."""
    centres = armature.points[cells].mean(axis=1)
    centres = centres[shell.materials(centres) != OUTSIDE]
    room = neighbours_of(build_tree(armature.points), centres, 1)[0][:, 0]
    centres = centres[spread_out(centres, room, np.zeros(len(room), np.int64))]
    return armature._replace(points=np.vstack([armature.points, centres]))


def _background(
    shell: AbstractShell, armature: Armature, mesh: Tessellation, materials: Rows, walls: Panels
) -> Background:
    points, wire, kept = armature.points, armature.wire, materials != OUTSIDE
    outer = walls.take(is_wall(walls.sides))
    named, regions = _groups(shell, outer.patch, materials)
    curved = walls.take(shell.curved[walls.patch])
    edges = edge_keys(edges_of(curved.facets))
    keys, first = np.unique(edges, return_index=True)
    inner = ~np.isin(keys, edge_keys(wire.ends))
    arcs, patch = edge_ends(keys[inner]), curved.patch[first[inner] // edges.shape[1]]
    middles = np.vstack([wire.middles, shell.feet(patch, points[arcs].mean(axis=1))[0]])
    arcs = np.vstack([wire.ends, arcs])
    bent = np.r_[wire.beside @ shell.curved, np.ones(len(patch), bool)]
    return Background(
        points, mesh.cells[kept], outer.facets, named, regions, arcs[bent], middles[bent]
    )
