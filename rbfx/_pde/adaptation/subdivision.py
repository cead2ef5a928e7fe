"""Splitting edges of a mesh, and with them all the cells and facets that hold those edges.

Each simplex splits its marked edges in one global order. So two cells divide the facet between them
alike, and the mesh stays conforming. The parts of a curved cell follow its map.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._geometry.edges import corner_pairs, edge_keys, edges_of, find_edges
from ..._geometry.mesh.mesh import Mesh
from ..._geometry.nodes.period import PeriodicBox
from ..._geometry.simplices import Simplices
from ..._geometry.vectors import dot, norm
from ..._runtime.types import Mask, Points, Rows
from .simplices import along_edges, curved_simplices, sagittas_of


class Subdivision(NamedTuple):
    """A mesh, and for each of its cells and facets the one of a coarser mesh that holds it.

    The coarser mesh's vertices come first, in their order.
    """

    mesh: Mesh
    cell_origins: Rows
    facet_origins: Rows

    def simplices(self, on_facets: bool) -> Simplices:
        return self.mesh.facets if on_facets else self.mesh.cells

    def origins(self, on_facets: bool) -> Rows:
        return self.facet_origins if on_facets else self.cell_origins

    def then(self, finer: "Subdivision") -> "Subdivision":
        """A subdivision of this one's mesh, traced back to the same coarser mesh."""
        cell_origins = self.cell_origins[finer.cell_origins]
        return Subdivision(finer.mesh, cell_origins, self.facet_origins[finer.facet_origins])


def undivided(mesh: Mesh) -> Subdivision:
    return Subdivision(mesh, np.arange(len(mesh.cells)), np.arange(len(mesh.facets)))


class Splits(NamedTuple):
    """Distinct edges, and the fraction of the way along each at which it is split."""

    ends: Int[np.ndarray, "splits 2"]
    fractions: Float[np.ndarray, " splits"]


class _Parts(NamedTuple):
    """Simplices, the row of the one that each is part of, and their corners' places in that."""

    vertices: Int[np.ndarray, "parts corners"]
    parents: Int[np.ndarray, " parts"]
    barycentric: Float[np.ndarray, "parts corners corners"]


def _chords(mesh: Mesh, ends: Int[np.ndarray, "*edges 2"]) -> Float[np.ndarray, "..."]:
    return mesh.points[ends[..., 1]] - mesh.points[ends[..., 0]]


def _lengths(mesh: Mesh, ends: Int[np.ndarray, "*edges 2"]) -> Float[np.ndarray, " *edges"]:
    """Relative to the mesh and in single precision, so that no rounding decides a tie."""
    extent = np.ptp(mesh.points, axis=0).max()
    return (norm(_chords(mesh, ends)) / extent).astype(np.float32)


def _rank_among(
    ordered: Int[np.ndarray, "_ 2"], ends: Int[np.ndarray, "*edges 2"]
) -> Int[np.ndarray, "*edges"]:
    """The place of each edge in a list. One that is not there comes after them all."""
    rows = find_edges(ordered, ends)
    return np.where(rows < 0, len(ordered), rows)


def _in_order(mesh: Mesh, splits: Splits, period: PeriodicBox | None) -> Splits:
    """The longest first. An edge on a periodic face brings its images, in the same place."""
    ends = splits.ends
    fractions = splits.fractions
    leader = np.arange(len(ends))
    if period is not None and mesh.points.shape[1] > 1:
        seam = edges_of(mesh.facets).reshape(-1, 2)
        seam = seam[np.unique(edge_keys(seam), return_index=True)[1]]
        originals = period.origin_rows(mesh.points[seam].mean(axis=1))
        row = _rank_among(ends, seam)
        leader_of = np.full(len(seam), len(ends))
        np.minimum.at(leader_of, originals, row)
        follows = leader_of[originals] < len(ends)
        leaders = leader_of[originals[follows]]
        images = seam[follows]
        is_reversed = dot(_chords(mesh, images), _chords(mesh, ends[leaders])) < 0
        images[is_reversed] = images[is_reversed, ::-1]
        others = np.setdiff1d(leader, row)
        leader = np.append(others, leaders)
        ends = np.vstack([ends[others], images])
    order = np.lexsort((leader, -_lengths(mesh, splits.ends)[leader]))
    return Splits(ends[order], fractions[leader[order]])


def _split_simplices(simplices: Simplices, splits: Splits, vertex_count: int) -> _Parts:
    """The k-th split makes the vertex `vertex_count + k`."""
    count, corners = simplices.shape
    pairs = corner_pairs(corners)
    is_end = np.zeros(vertex_count + len(splits.ends), bool)
    is_end[splits.ends] = True
    pending = _Parts(simplices, np.arange(count), np.tile(np.eye(corners), (count, 1, 1)))
    finished = []
    while True:
        near = np.flatnonzero(is_end[pending.vertices].sum(axis=1) > 1)
        ranks = _rank_among(splits.ends, edges_of(pending.vertices[near]))
        is_split = (ranks < len(splits.ends)).any(axis=1)
        finished.append(_Parts(*(np.delete(array, near[is_split], axis=0) for array in pending)))
        if not is_split.any():
            return _Parts(*map(np.concatenate, zip(*finished, strict=True)))

        vertices, parents, barycentric = (array[near[is_split]] for array in pending)
        split = ranks[is_split].min(axis=1)
        i, j = pairs[ranks[is_split].argmin(axis=1)].T
        rows = np.arange(len(split))
        t = splits.fractions[split]
        t = np.where(vertices[rows, i] == splits.ends[split, 0], t, 1 - t)[:, None]
        place = (1 - t) * barycentric[rows, i] + t * barycentric[rows, j]

        pending = _Parts(*(np.concatenate([x, x]) for x in (vertices, parents, barycentric)))
        replaced = np.arange(2 * len(rows)), np.append(i, j)
        pending.vertices[replaced] = np.tile(vertex_count + split, 2)
        pending.barycentric[replaced] = np.vstack([place, place])


def with_sagittas(mesh: Mesh, ends: Int[np.ndarray, "edges 2"], sagittas: Points) -> Mesh:
    """The mesh in which these distinct edges have these sagittas."""
    kept = find_edges(ends, mesh.arcs) < 0
    is_arc = norm(sagittas) > 1e-9 * norm(_chords(mesh, ends))
    middles = mesh.points[ends[is_arc]].mean(axis=1) + sagittas[is_arc]
    return mesh._replace(
        arcs=np.vstack([mesh.arcs[kept], ends[is_arc]]),
        middles=np.vstack([mesh.middles[kept], middles]),
    )


def _with_inherited_arcs(coarse: Mesh, fine: Mesh, cells: _Parts) -> Mesh:
    """Each new edge passes through the point to which its cell's parent maps its middle."""
    edges = edges_of(cells.vertices)
    is_new = edges.max(axis=2) >= len(coarse.points)
    may_be_curved = np.asarray(np.isin(coarse.cells, coarse.arcs).any(axis=1))
    part, edge = np.nonzero(is_new & may_be_curved[cells.parents, None])
    first = np.unique(edge_keys(edges[part, edge]), return_index=True)[1]
    part = part[first]
    edge = edge[first]
    parents = curved_simplices(coarse, coarse.cells[cells.parents[part]])
    rows = np.arange(len(part))
    i, j = corner_pairs(cells.vertices.shape[1])[edge].T
    start = cells.barycentric[part, i]
    end = cells.barycentric[part, j]
    at_ends = parents.displacements(rows, start) + parents.displacements(rows, end)
    sagittas = parents.displacements(rows, (start + end) / 2) - at_ends / 2
    return with_sagittas(fine, edges[part, edge], sagittas)


def _parts_of(groups: dict[str, Rows], parents: Rows) -> dict[str, Rows]:
    return {name: np.flatnonzero(np.isin(parents, rows)) for name, rows in groups.items()}


def split_edges(
    mesh: Mesh, splits: Splits, period: PeriodicBox | None
) -> tuple[Subdivision, Int[np.ndarray, "added 2"]]:
    """The finer mesh, and the edge on which each added vertex lies."""
    splits = _in_order(mesh, splits, period)
    ends = splits.ends
    count = len(mesh.points)
    starts = mesh.points[ends[:, 0]]
    t = splits.fractions[:, None]
    added = along_edges(starts, _chords(mesh, ends), sagittas_of(mesh, ends), t)[:, 0]
    cells = _split_simplices(mesh.cells, splits, count)
    facets = _split_simplices(mesh.facets, splits, count)
    is_whole = find_edges(ends, mesh.arcs) < 0
    fine = mesh._replace(
        points=np.vstack([mesh.points, added]),
        cells=cells.vertices,
        facets=facets.vertices,
        walls=_parts_of(mesh.walls, facets.parents),
        regions=_parts_of(mesh.regions, cells.parents),
        arcs=mesh.arcs[is_whole],
        middles=mesh.middles[is_whole],
        creases=_split_simplices(mesh.creases, splits, count).vertices,
        interface_creases=_split_simplices(mesh.interface_creases, splits, count).vertices,
    )
    fine = _with_inherited_arcs(mesh, fine, cells)
    return Subdivision(fine, cells.parents, facets.parents), ends


def _longest_edges(mesh: Mesh, simplices: Simplices) -> Int[np.ndarray, "simplices 2"]:
    edges = edges_of(simplices)
    longest = np.lexsort((edge_keys(edges), _lengths(mesh, edges)))[:, -1]
    return edges[np.arange(len(edges)), longest]


def halved_edges(mesh: Mesh, cells: Mask, facets: Mask) -> Splits:
    """The longest edge of each of these, and of each cell that is split on that account."""
    found = np.vstack(
        [_longest_edges(mesh, x) for x in (mesh.cells[cells], mesh.facets[facets]) if len(x)]
    )
    ends = found[:0]
    while len(found):
        found = found[np.unique(edge_keys(found), return_index=True)[1]]
        ends = np.vstack([ends, found])
        near = mesh.cells[np.isin(mesh.cells, found).sum(axis=1) > 1]
        is_split = (find_edges(found, edges_of(near)) >= 0).any(axis=1)
        found = _longest_edges(mesh, near[is_split])
        found = found[find_edges(ends, found) < 0]
    return Splits(ends, np.full(len(ends), 0.5))


def bisect(mesh: Mesh, cells: Mask, facets: Mask, period: PeriodicBox | None) -> Subdivision:
    return split_edges(mesh, halved_edges(mesh, cells, facets), period)[0]
