"""Where to add vertices when Delaunay's cells do not follow a boundary."""

import numpy as np
from scipy.sparse import csgraph

from ..._runtime.types import Points, Rows
from ..domains.patches import dot, norm
from ..domains.shell import AbstractShell
from ..incidence import entries, holds, incidence, shared_patches
from ..proximity import build_tree, neighbours_of
from ..simplices import is_flat, spokes_of
from .boundary_complex import Armature
from .delaunay import Tessellation, edges_of, find_edges

# Kinds of places for a vertex on a torn patch, the best first. The last three alone would be tried
# until the edges were as short as a slit is wide.
(
    _OPPOSITE,  # The foot of a vertex that all but lies on the patch, as across a slit.
    _PRESSED,  # The foot of another vertex near it.
    _HOLE,  # The centre of the tear.
    _TRIANGLE,  # The centre of a triangle at a torn edge.
    _EDGE,  # The middle of that edge.
    _NOWHERE,
) = range(6)


def with_segments_cut(armature: Armature, segments: Rows) -> Armature:
    """Cut each segment opposite the vertex that is nearest to its middle."""
    points, ends = armature.points, armature.wire.ends[segments]
    rows = neighbours_of(build_tree(points), points[ends].mean(axis=1), 3)[1]
    foreign = (rows[:, :, None] != ends[:, None]).all(axis=2)
    return armature.split(segments, points[rows[np.arange(len(rows)), np.argmax(foreign, axis=1)]])


def with_tears_mended(
    shell: AbstractShell, armature: Armature, mesh: Tessellation, torn: np.ndarray, patch: Rows
) -> Armature:
    """Add vertices about the edges at which these patches are torn."""
    count, dimension = armature.points.shape
    if dimension == 2:
        return with_segments_cut(armature, find_edges(armature.wire.ends, torn))
    cells = mesh.cells[np.isin(mesh.cells, torn).any(axis=1)]
    grown = armature.with_inner(shell, _hollows(armature, cells))
    if grown.size != armature.size:
        return grown
    graph = incidence(torn[:, 0], torn[:, 1], (count, count))
    tear = csgraph.connected_components(graph, directed=False)[1][torn[:, 0]].astype(np.int64)
    places = (
        _near_edges(shell, armature, cells, torn, patch),
        _in_tears(shell, armature, tear, torn, patch),
    )
    edge, feet, room, kind = map(np.concatenate, zip(*places, strict=True))
    kind[room == 0] = _NOWHERE
    # One vertex tears many edges, so each tear gets only its best kind, which may mend it all.
    best = np.full(count, _EDGE)
    np.minimum.at(best, tear[edge], kind)
    order = np.argsort(-room, kind="stable")
    rows = order[(kind == best[tear[edge]])[order]]
    return armature.with_feet(shell, patch[edge[rows]], feet[rows])


def _near_edges(
    shell: AbstractShell, armature: Armature, cells: np.ndarray, torn: np.ndarray, patch: Rows
) -> tuple[np.ndarray, ...]:
    """A place for each vertex around a torn edge: the edge, the place, its room and its kind."""
    points, edges = armature.points, edges_of(cells).reshape(-1, 2)
    edges = edges[edges[:, 1] < len(points)]
    links = incidence(edges.ravel(), edges[:, ::-1].ravel(), (len(points), len(points)))
    edge, vertex = entries(links[torn[:, 0]].multiply(links[torn[:, 1]]))
    own, ends = holds(armature.on, vertex, patch[edge]), points[torn[edge]]
    sources = np.where(own[:, None], (ends.sum(axis=1) + points[vertex]) / 3, points[vertex])
    feet = shell.feet(patch[edge], sources)[0]
    room = armature.room(shell, patch[edge], feet)
    # A slit is as wide as it has been opened.
    height = norm(sources - feet) + 0.02 * norm(sources[:, None] - ends).max(axis=1)
    kinds = [own, room > 2 * height, room > 0.7 * height], [_TRIANGLE, _OPPOSITE, _PRESSED]
    return edge, feet, room, np.select(*kinds, _NOWHERE)


def _in_tears(
    shell: AbstractShell, armature: Armature, tear: Rows, torn: np.ndarray, patch: Rows
) -> tuple[np.ndarray, ...]:
    """The same for the centre of each tear in each patch, and the middle of each edge."""
    _, first, hole, sizes = np.unique([tear, patch], True, True, True, axis=1)
    middles = armature.points[torn].mean(axis=1)
    centres = np.stack([np.bincount(hole, x) / sizes for x in middles.T], axis=1)
    radii = np.sqrt(np.bincount(hole, norm(middles - centres[hole]) ** 2) / sizes)
    edge = np.r_[first, np.arange(len(torn))]
    feet = shell.feet(patch[edge], np.vstack([centres, middles]))[0]
    room = armature.room(shell, patch[edge], feet)
    kind = np.where(room[: len(first)] > 0.7 * radii, _HOLE, _NOWHERE)
    return edge, feet, room, np.r_[kind, np.full(len(torn), _EDGE)]


def _hollows(armature: Armature, cells: np.ndarray) -> Points:
    """The centres of the empty spheres through those cells that have all corners on one patch.

    With no vertex inside it, a sphere has no Delaunay cells that are better than others.
    """
    points, cells = armature.points, cells[shared_patches(armature.on, cells)[0]]
    cells = cells[~is_flat(spokes_of(points, cells))]
    spokes = spokes_of(points, cells)
    radii = np.linalg.solve(spokes, dot(spokes, spokes)[..., None] / 2)[..., 0]
    centres = points[cells[:, 0]] + radii
    return centres[neighbours_of(build_tree(points), centres, 1)[0][:, 0] > 0.8 * norm(radii)]


def with_folds_undone(
    shell: AbstractShell, armature: Armature, opened: Points, cells: np.ndarray
) -> Armature:
    """Open a slit less where that folded some cells. Break up the others with their centres."""
    corners = armature.points[cells]
    moved = (opened[cells] != corners).any(axis=2)
    moved &= np.bincount(armature.held, minlength=len(opened))[cells] < 3
    grown = armature.with_inner(shell, corners[~moved.any(axis=1)].mean(axis=1))
    return grown._replace(held=np.r_[armature.held, np.unique(cells[moved])])
