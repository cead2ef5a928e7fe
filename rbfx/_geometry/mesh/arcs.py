"""The curved walls and interfaces that a mesh's flat facets stand for.

Each end of an edge has its own estimate of the *bulge*, the step from the edge's midpoint to the
wall. The edge takes their van Leer mean, which is zero unless both bulge the same way.
"""

import itertools

import numpy as np

from ..._runtime.types import Points, Rows
from ..domains.patches import dot, norm, unit
from ..simplices import all_facets, row_labels, spokes_of
from .mesh import Background
from .sheets import CREASE, LEVEL, sheets_of


def with_arcs(
    points: Points,
    cells: np.ndarray,
    facets: np.ndarray,
    walls: dict[str, Rows],
    regions: dict[str, Rows],
) -> Background:
    """The background of these cells, with the edges on curved walls and interfaces as arcs."""
    edges, bulges = np.zeros((0, 2), np.int64), points[:0]
    if points.shape[1] == 2:
        edges = _surface(points, cells, regions)
        bulges = along_curves(points, edges)
    elif points.shape[1] == 3:
        surface = _surface(points, cells, regions)
        names = np.zeros(len(surface) + len(facets), np.int64)
        labels = row_labels(np.concatenate([surface, facets]))
        names[labels[len(surface) :]] = _kinds(len(facets), walls)
        creases, smooth, normals = sheets_of(points, surface, names[labels[: len(surface)]])
        edges = np.concatenate([creases, smooth])
        bulges = np.vstack([along_curves(points, creases), _on_sheets(points[smooth], normals)])
    ends = points[edges]
    curved = norm(bulges) > LEVEL / 16 * norm(ends[:, 1] - ends[:, 0])
    arcs = edges[curved]
    middles = ends[curved].mean(axis=1) + _unfolded(points, cells, arcs, bulges[curved])
    return Background(points, cells, facets, walls, regions, arcs, middles)


def _kinds(count: int, groups: dict[str, Rows]) -> Rows:
    """Numbers that are equal for rows that are in the same groups."""
    kinds = np.zeros(count, np.int64)
    for rows in groups.values():
        kinds[rows] += kinds.max() + 1
        kinds = np.unique(kinds, return_inverse=True)[1]
    return kinds


def _surface(points: Points, cells: np.ndarray, regions: dict[str, Rows]) -> np.ndarray:
    """The outer facets and those between regions, each sheet of them oriented one way."""
    facets, behind = all_facets(cells)
    labels, kinds = row_labels(facets), np.tile(_kinds(len(cells), regions), cells.shape[1])
    count, total = np.bincount(labels)[labels], np.bincount(labels, kinds)[labels]
    rows = (count == 1) | (2 * kinds < total)
    facets, behind = facets[rows], behind[rows]
    inward = np.linalg.det(spokes_of(points, np.column_stack([behind, facets]))) < 0
    return np.where(inward[:, None], facets[:, ::-1], facets)


def _limited(one: Points, other: Points) -> Points:
    first, second = norm(one)[:, None], norm(other)[:, None]
    mean = (second * one + first * other) / np.where(first > 0, first + second, 1.0)
    return mean * (dot(one, other) > 0)[:, None]


def along_curves(points: Points, edges: np.ndarray, crease: float = CREASE) -> Points:
    """The bulges of edges joined into curves, from the circle through three points in a row.

    A turn of `crease` or more is a corner.
    """
    # End 2e + k is end k of edge e. Where just two ends meet, each is the other's `across`.
    here, there, ends = edges.ravel(), edges[:, ::-1].ravel(), np.arange(edges.size)
    joined = np.bincount(here)[here] == 2
    across = np.where(joined, np.bincount(here, ends)[here] - ends, ends).astype(np.int64)
    ahead = points[there] - points[here]
    lengths, along = norm(ahead), unit(ahead)
    back, span = -ahead[across], ahead - ahead[across]
    turns = np.arctan2(norm(along + along[across]), norm(along - along[across])) * 2
    straight = (turns < LEVEL) | (turns < LEVEL)[ends ^ 1]
    smooth = joined & (turns < crease) & ~straight & ~straight[across]
    # The angle that the edge subtends at the point before it is half that of its arc.
    outward = back - dot(back, along)[:, None] * along
    curvatures = 2 * np.sin(turns) / np.where(smooth, norm(span), 1.0)
    tangents = norm(unit(span) - unit(back)) / np.where(smooth, norm(unit(span) + unit(back)), 1.0)
    bulges = (smooth * tangents * lengths / 2)[:, None] * unit(outward)
    # At a corner an edge has only its other end's estimate, which the curve beyond must bear out:
    # by a like curvature, or by a like length if it has just the one edge.
    beyond = across ^ 1
    own, next_ = np.where(smooth[beyond], [curvatures, curvatures[beyond]], [lengths, norm(back)])
    same_way = ~smooth[beyond] | (dot(bulges[across], bulges[beyond]) > 0)
    borne_out = (own < 1.5 * next_) & (next_ < 1.5 * own) & same_way
    bulges = np.where(smooth[:, None], bulges, (borne_out[:, None] * bulges)[ends ^ 1])
    return _limited(bulges[::2], bulges[1::2])


def _on_sheets(ends: np.ndarray, normals: np.ndarray) -> Points:
    """The bulges of edges from the normals at their ends, exact on spheres and cylinders."""
    step, total = ends[:, 1] - ends[:, 0], normals.sum(axis=1)
    way = unit(total) / (2 + norm(total))[:, None]
    return _limited(
        -dot(normals[:, :1], step[:, None]) * way, dot(normals[:, 1:], step[:, None]) * way
    )


def _unfolded(points: Points, cells: np.ndarray, arcs: np.ndarray, bulges: Points) -> Points:
    """The bulges, halved until they fold no cell, as they would the thin ones on a hole's wall."""
    cells = cells[np.isin(cells, arcs).sum(axis=1) > 1]
    if not len(cells):
        return bulges
    corners = cells.shape[1]
    pairs = np.array(list(itertools.combinations(range(corners), 2)))
    labels = row_labels(np.concatenate([arcs, cells[:, pairs].reshape(-1, 2)]))
    slots = np.full(len(labels), len(arcs))
    slots[labels[: len(arcs)]] = np.arange(len(arcs))
    slots = slots[labels[len(arcs) :]].reshape(len(cells), -1)
    # The slopes of each edge's bubble 4 λi λj, at the corners and the middles of the edges.
    places = np.vstack([np.eye(corners), np.eye(corners)[pairs].mean(axis=1)])
    gradients = np.vstack([-np.ones(corners - 1), np.eye(corners - 1)])
    slopes = 4 * np.einsum("qpk,pkr->qrp", places[:, pairs], gradients[pairs[:, ::-1]])
    bulges, edges = np.pad(bulges, ((0, 1), (0, 0))), spokes_of(points, cells)
    volumes, rows = np.linalg.det(edges), np.arange(len(cells))
    while len(rows):
        jacobians = [np.linalg.det(edges[rows] + slope @ bulges[slots[rows]]) for slope in slopes]
        halved = np.unique(slots[rows[(jacobians / volumes[rows]).min(axis=0) < 0.02]])
        bulges[halved] /= 2
        rows = np.flatnonzero(np.isin(slots, halved[halved < len(arcs)]).any(axis=1))
    return bulges[:-1]
