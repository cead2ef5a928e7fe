"""Cells that fill a domain exactly: Delaunay's, with vertices added until they follow its walls."""

import numpy as np

from ..._runtime.types import Points, Rows
from ..domains.patches import norm
from ..domains.shell import OUTSIDE, AbstractShell, is_wall
from ..nodes.spacing import format_point
from .arcs import along_curves
from .boundary_complex import Armature
from .boundary_recovery import with_folds_undone, with_segments_cut, with_tears_mended
from .delaunay import Tessellation, edge_ends, edge_keys, edges_of, find_edges, tessellate
from .mesh import Background
from .partition import (
    Panels,
    cell_materials,
    find_panels,
    folded_cells,
    torn_edges,
    walls_between,
)
from .slivers import least_jacobians, with_bent_layers, without_slivers

_ROUNDS = 60
# A polygon that turns by less than this at node after node is a sampled curve.
_SAMPLED = np.radians(9)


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
        try:
            result, armature = _refined(shell, armature.split(rows, armature.wire.middles[rows]))
        except ValueError:  # The cells so far conform, and were only to be improved.
            break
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
    edges = edges_of(mesh.cells[bound[mesh.cells].sum(axis=1) > 1]).reshape(-1, 2)
    lost = np.flatnonzero(find_edges(edges, wire.ends) < 0)
    if len(lost):
        return with_segments_cut(armature, lost), wire.middles[lost[0]]
    panels = find_panels(shell, armature, mesh)
    materials = cell_materials(shell, armature, mesh, panels)
    walls, stray = walls_between(mesh, panels, materials)
    torn, patch = torn_edges(armature, walls, stray)
    if len(torn):
        return with_tears_mended(shell, armature, mesh, torn, patch), points[torn[0, 0]]
    kept = materials != OUTSIDE
    unused = np.bincount(mesh.cells[kept].ravel(), minlength=len(points)) == 0
    if len(stray) or unused.any() or len(unused) > len(points):
        return armature, mesh.points[np.r_[stray.ravel(), np.flatnonzero(unused), 0][0]]
    folded = mesh.cells[folded_cells(points, mesh, kept)]
    if len(folded):
        return with_folds_undone(shell, armature, mesh.points, folded), points[folded[0, 0]]
    return _background(shell, armature, mesh, materials, walls)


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
    on_curves, middles = wire.beside @ shell.curved, wire.middles
    if points.shape[1] == 2:
        middles = middles + ~on_curves[:, None] * along_curves(points, wire.ends, _SAMPLED)
    middles = np.vstack([middles, shell.feet(patch, points[arcs].mean(axis=1))[0]])
    arcs = np.vstack([wire.ends, arcs])
    ends = points[arcs]
    # A name may change along a curve that lies in a plane.
    bent = norm(middles - ends.mean(axis=1)) > 1e-3 * norm(ends[:, 1] - ends[:, 0])
    bent |= np.r_[on_curves, np.ones(len(patch), bool)]
    result = Background(points, mesh.cells[kept], outer.facets, {}, {}, arcs[bent], middles[bent])
    result, materials = with_bent_layers(result, walls.facets), materials[kept]
    if points.shape[1] == 3:
        cells, materials = without_slivers(result, materials, edges_of(walls.facets))
        result = result._replace(cells=cells)
    named, regions = _groups(shell, outer.patch, materials)
    return result._replace(walls=named, regions=regions)
