"""Cutting cells along the surfaces on which a signal jumps.

Each edge that crosses such a surface is split there, and the edges between the new vertices are
bent onto it. Flat faces come first, one plane at a time.

The two faces of a curved layer are cut in turn. The second is then cut in cells that are bent along
the first already, so the layer may be far thinner than a cell, and than the bulge of an arc.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._geometry.edges import corner_pairs, edge_keys, edges_of, find_edges
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.nodes.period import PeriodicBox
from ..._geometry.vectors import norm
from ..._runtime.tracing import concatenated, take
from ..._runtime.types import Lengths, Mask, Points, Rows
from .bending import bent, follows_jump, rigid_facets
from .jumps import Edges, Jumps, find_jumps
from .planes import Plane, find_planes
from .signals import Signal
from .simplices import along_edges, sagittas_of
from .subdivision import Splits, Subdivision, split_edges, undivided
from .survey import SNAP

# An edge has the first of these numbers of samples that leaves two in every layer.
_SAMPLES = 16, 64, 256, 1024
# More samples are taken only while all edges together have fewer than this.
_MOST_SAMPLES = 2**20
# An edge is read this fraction of the way toward the centre of its simplex.
_INSIDE = 1e-7
# It tells the faces of a layer apart, by the sign of their normals along it.
_GENERIC_DIRECTION = np.array([0.83, 0.47, 0.29])


class Search(NamedTuple):
    """Where a signal's jumps are looked for. The arrays run over the simplices of an uncut mesh.

    Attributes:
        suspects: Where the search starts. It follows the jumps that it finds.
        normals: What the signal takes for the normal.
        negligible: In each channel, the height of a jump that does not matter.
    """

    signal: Signal
    support: Bool[np.ndarray, " simplices"]
    suspects: Bool[np.ndarray, " simplices"]
    normals: Float[np.ndarray, "simplices dimension"]
    negligible: Float[np.ndarray, " channels"]


class _Cut(NamedTuple):
    """A mesh that is being cut.

    Attributes:
        normals: That of the jump at each vertex, or 0 if it is on none.
        planes: Those along which it was cut.
    """

    parts: Subdivision
    normals: Points
    planes: tuple[Plane, ...]
    period: PeriodicBox | None


class _Found(NamedTuple):
    """Jumps, with the ends of each one's edge, and the size of the uncut simplex around it."""

    jumps: Jumps
    ends: Int[np.ndarray, "jumps 2"]
    sizes: Float[np.ndarray, " jumps"]


def _snaps(mesh: Mesh, ends: Int[np.ndarray, "edges 2"], sizes: Lengths) -> Lengths:
    """The fraction of each edge within which a jump counts as being at an end."""
    return SNAP * sizes / norm(mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]])


def _sides(cut: _Cut, corners: Int[np.ndarray, "edges corners"]) -> tuple[Rows, Points]:
    """Rows of these edges, and the shift with which each is read. One in a plane is read twice."""
    points = cut.parts.mesh.points[corners]
    shifts = _INSIDE * (points.mean(axis=1) - points[:, :2].mean(axis=1))
    in_plane = np.zeros(len(corners), bool)
    for plane in cut.planes:
        lies_in = plane.holds(points[:, :2]).all(axis=1)
        shifts[lies_in] = (
            2 * plane.tolerance * plane.normal + shifts[lies_in] * in_plane[lies_in, None]
        )
        in_plane |= lies_in
    rows = np.append(np.arange(len(corners)), np.flatnonzero(in_plane))
    return rows, np.vstack([shifts, -shifts[in_plane]])


def _find_all(search: Search, cut: _Cut, suspects: Mask, sizes: Lengths, samples: int) -> _Found:
    """The jumps on the edges of these simplices, and of all that those jumps lead into."""
    mesh = cut.parts.mesh
    simplices = cut.parts.simplices(search.signal.on_facets)
    origins = cut.parts.origins(search.signal.on_facets)
    count = simplices.shape[1]
    orders = np.array([[*pair, *np.delete(np.arange(count), pair)] for pair in corner_pairs(count)])
    # Reading a little past a vertex finds a jump that passes through it.
    may_pass = np.asarray(~cut.normals.any(axis=1))
    may_pass[rigid_facets(mesh)] = False

    unvisited = search.support[origins]
    searched = np.zeros(0, np.int64)
    no_jumps = Jumps(searched, np.zeros(0), mesh.points[:0], np.zeros(0, bool))
    parts = [_Found(no_jumps, np.zeros((0, 2), np.int64), np.zeros(0))]
    rows = np.flatnonzero(suspects & unvisited)
    while len(rows):
        unvisited[rows] = False
        listed = simplices[rows][:, orders].reshape(-1, count)
        keys, first = np.unique(edge_keys(listed[:, :2]), return_index=True)
        origin = origins[rows[first // len(orders)]]
        ends = listed[first, :2]
        snaps = _snaps(mesh, ends, sizes[origin])
        is_done = np.isin(keys, searched) | follows_jump(mesh, cut.normals, ends)
        due = np.flatnonzero(~is_done & (snaps < 0.1))
        searched = np.append(searched, keys)
        if not len(due):
            break
        sides, shifts = _sides(cut, listed[first[due]])
        due = due[sides]
        spans = [0, 1] + np.where(may_pass[ends[due]], -1, 1) * snaps[due, None] * [1, -1]
        edges = Edges(listed[first[due]], search.normals[origin[due]], spans, shifts)
        jumps = find_jumps(search.signal, mesh, edges, samples, search.negligible)
        parts.append(_Found(jumps, ends[due[jumps.edge]], sizes[origin[due[jumps.edge]]]))
        rows = np.flatnonzero(unvisited & np.isin(simplices, parts[-1].ends).any(axis=1))
    return concatenated(parts)


def _split_and_bend(cut: _Cut, splits: Splits, normals: Points, at_vertices: Points) -> _Cut:
    """Given the normal at each split, and at all the vertices that there are already."""
    parts = cut.parts
    if len(splits.ends):
        finer, halved = split_edges(parts.mesh, splits, cut.period)
        parts = parts.then(finer)
        added = np.pad(normals, ((0, 1), (0, 0)))[find_edges(splits.ends, halved)]
        at_vertices = np.vstack([at_vertices, added])
    is_new = np.asarray(at_vertices.any(axis=1))
    is_new[: len(cut.normals)] &= ~cut.normals.any(axis=1)
    mesh = bent(parts.mesh, at_vertices, is_new, cut.period)
    return cut._replace(parts=parts._replace(mesh=mesh), normals=at_vertices)


def _cut_at(cut: _Cut, found: _Found) -> _Cut:
    """A jump at a vertex gives it its normal, and the first jump inside an edge splits it."""
    fractions = found.jumps.fractions
    snaps = _snaps(cut.parts.mesh, found.ends, found.sizes)
    is_inside = np.minimum(fractions, 1 - fractions) > snaps
    nearer_end = np.where(fractions < 0.5, found.ends[:, 0], found.ends[:, 1])
    at_vertices = cut.normals.copy()
    at_vertices[nearer_end[~is_inside]] = found.jumps.normals[~is_inside]
    found = take(found, is_inside)
    found = take(found, np.unique(edge_keys(found.ends), return_index=True)[1])
    splits = Splits(found.ends, found.jumps.fractions)
    return _split_and_bend(cut, splits, found.jumps.normals, at_vertices)


def _cut_at_plane(cut: _Cut, plane: Plane, simplices: Int[np.ndarray, "_ corners"]) -> _Cut:
    """Cut these simplices. The cut passes the face's edge, so its vertices keep no normal."""
    mesh = cut.parts.mesh
    sides = plane.sides(mesh.points)
    ends = edges_of(simplices).reshape(-1, 2)
    ends = ends[sides[ends].prod(axis=1) < 0]
    ends = ends[np.unique(edge_keys(ends), return_index=True)[1]]
    at_vertices = np.zeros_like(cut.normals)
    at_vertices[simplices[sides[simplices] == 0]] = plane.normal
    splits = Splits(ends, plane.crossings(mesh, ends))
    bare = cut._replace(normals=np.zeros_like(cut.normals))
    parts = _split_and_bend(bare, splits, np.tile(plane.normal, (len(ends), 1)), at_vertices).parts
    normals = np.pad(cut.normals, ((0, len(parts.mesh.points) - len(mesh.points)), (0, 0)))
    return _Cut(parts, normals, (*cut.planes, plane), cut.period)


def _cut_at_planes(search: Search, cut: _Cut, found: _Found, most_cells: int) -> _Cut:
    on_facets = search.signal.on_facets
    before = cut.parts
    points = before.mesh.points
    simplices = before.simplices(on_facets)
    if simplices.shape[1] == 2 or not len(found.ends):
        return cut
    starts = points[found.ends[:, 0]]
    chords = points[found.ends[:, 1]] - starts
    sagittas = sagittas_of(before.mesh, found.ends)
    places = along_edges(starts, chords, sagittas, found.jumps.fractions[:, None])[:, 0]
    rank = simplices.shape[1] - 2
    for plane, members in find_planes(places, found.jumps.normals, found.sizes, rank):
        if len(cut.parts.mesh.cells) > most_cells:
            break
        is_near = np.zeros(len(search.support), bool)
        touching = np.isin(simplices, found.ends[members]).any(axis=1)
        is_near[before.origins(on_facets)[touching]] = True
        origins = cut.parts.origins(on_facets)
        rows = np.flatnonzero((is_near & search.support)[origins])
        near = cut.parts.simplices(on_facets)[rows]
        normals = search.normals[origins[rows]]
        on_face = plane.meets_jump(search.signal, cut.parts.mesh, near, normals)
        cut = _cut_at_plane(cut, plane, near[on_face])
    return cut


def _cut_along(search: Search, cut: _Cut, uncut: Mesh, most_cells: int) -> _Cut:
    on_facets = search.signal.on_facets
    dimension = uncut.points.shape[1]
    sizes = norm(np.ptp(uncut.points[uncut.facets if on_facets else uncut.cells], axis=1))
    suspects = search.suspects[cut.parts.origins(on_facets)]
    # The few edges of a short search can afford more samples from the start.
    samples, *more = _SAMPLES[1:] if suspects.sum() < 256 else _SAMPLES
    found = _find_all(search, cut, suspects, sizes, samples)
    while more and found.jumps.is_narrow.any():
        if 3 * more[0] * max(len(found.ends), suspects.sum()) > _MOST_SAMPLES:
            break
        samples = more.pop(0)
        found = _find_all(search, cut, suspects, sizes, samples)

    # Turn 0 is for the planes. After it, the two ways that a face can look take turns.
    for turn in range(1 + (32 >> dimension)):
        if not len(found.ends) or len(cut.parts.mesh.cells) > most_cells:
            break
        count = len(cut.normals)
        if turn == 0:
            cut = _cut_at_planes(search, cut, found, most_cells)
            if len(cut.normals) == count:
                continue
        else:
            rises = found.jumps.normals @ _GENERIC_DIRECTION[:dimension] > 0
            is_due = rises == (turn % 2 == 1)
            cut = _cut_at(cut, take(found, is_due if is_due.any() else ~is_due))
        is_near = np.arange(len(cut.normals)) >= count
        is_near[found.ends] = True
        suspects = is_near[cut.parts.simplices(on_facets)].sum(axis=1) > 1
        found = _find_all(search, cut, suspects, sizes, samples)
    return cut


def cut_at_jumps(
    mesh: Mesh, searches: list[Search], most_cells: int, period: PeriodicBox | None
) -> Subdivision:
    """The mesh, cut along the jumps of each signal. It gives up once it has too many cells."""
    cut = _Cut(undivided(mesh), np.zeros_like(mesh.points), (), period)
    for search in searches:
        if search.suspects.any():
            cut = _cut_along(search, cut, mesh, most_cells)
    return cut.parts
