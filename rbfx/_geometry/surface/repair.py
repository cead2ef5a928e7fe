"""Completing a triangulation where neighbouring points disagree. Such places are few."""

import cmath
import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from ..._runtime.types import Mask, Points
from ..incidence import components, first_of_each
from ..proximity import build_tree, nearest
from ..simplices import Simplices, outer_facets
from .heights import Frames

# A loop with no more edges than this is a hole, whatever its points say.
_SMALL_LOOP = 6


def _sector(points: Points, frames: Frames, vertex: int, cell: list[int]) -> tuple[float, float]:
    """The middle and half the width of the angle that a cell takes up at one of its vertices."""
    offsets = (points[[other for other in cell if other != vertex]] - points[vertex]) @ frames[
        vertex, :-1
    ].T
    angles = [cmath.phase(complex(*offset)) for offset in offsets.tolist()]
    if len(angles) == 1:
        return angles[0], math.pi / 2
    half = math.remainder(angles[1] - angles[0], math.tau) / 2
    return angles[0] + half, abs(half)


def with_disputed(
    points: Points, frames: Frames, agreed: Simplices, disputed: Simplices
) -> Simplices:
    """Each disputed cell in turn is taken, unless at one of its vertices it overlaps another."""
    taken = defaultdict(list)
    is_involved = np.isin(agreed, disputed)
    for row, corner in np.argwhere(is_involved).tolist():
        cell = agreed[row].tolist()
        taken[cell[corner]].append(_sector(points, frames, cell[corner], cell))

    accepted = []
    for cell in disputed.tolist():
        sectors = {vertex: _sector(points, frames, vertex, cell) for vertex in cell}
        overlaps = any(
            abs(math.remainder(middle - other_middle, math.tau)) < half + other_half - 1e-9
            for vertex, (middle, half) in sectors.items()
            for other_middle, other_half in taken[vertex]
        )
        if not overlaps:
            accepted.append(cell)
            for vertex, sector in sectors.items():
                taken[vertex].append(sector)
    return np.vstack([agreed, np.array(accepted, np.int64).reshape(-1, agreed.shape[1])])


def _filling(points: Points, edges: Simplices, beside: Simplices) -> list[tuple[int, ...]]:
    """Triangles for one hole, by cutting off the ear with the shortest new edge."""
    existing = {tuple(cell) for cell in np.sort(beside).tolist()}
    uses = Counter(edge for cell in existing for edge in itertools.combinations(cell, 2))
    around = defaultdict(set)
    for a, b in edges.tolist():
        around[a].add(b)
        around[b].add(a)
    added = []
    while True:
        ears = [
            (b not in around[a], len(ends), math.dist(points[a], points[b]), cell)
            for vertex, ends in around.items()
            for a, b in itertools.combinations(sorted(ends), 2)
            if uses[a, b] < 2 and (cell := tuple(sorted([a, b, vertex]))) not in existing
        ]
        if not ears:
            return added
        *_, cell = min(ears)
        added.append(cell)
        existing.add(cell)
        for a, b in itertools.combinations(cell, 2):
            uses[a, b] += 1
            around[a] ^= {b}
            around[b] ^= {a}


def with_holes_filled(points: Points, cells: Simplices, is_surrounded: Mask) -> Simplices:
    """A loop of open edges is a true rim if most of its points have neighbours on one side only."""
    edges = outer_facets(cells).vertices
    loop = components(len(points), edges[:, 0], edges[:, 1])[edges[:, 0]]
    beside = cells[np.isin(cells, edges).any(axis=1)]
    added = []
    for number in np.unique(loop):
        own = edges[loop == number]
        if len(own) <= _SMALL_LOOP or is_surrounded[own].mean() > 0.4:
            added += _filling(points, own, beside[np.isin(beside, own).any(axis=1)])
    return np.vstack([cells, np.array(added, np.int64).reshape(-1, 3)])


def with_orphans(points: Points, cells: Simplices) -> Simplices:
    """Each point that is in no triangle splits the nearest one in three."""
    orphans = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)) == 0)
    while len(orphans):
        hosts = nearest(build_tree(points[cells].mean(axis=1)), points[orphans]).rows
        now = first_of_each(hosts)
        parts = np.where(np.eye(3, dtype=bool), orphans[now, None, None], cells[hosts[now], None])
        cells = np.vstack([np.delete(cells, hosts[now], axis=0), parts.reshape(-1, 3)])
        orphans = np.delete(orphans, now)
    return cells
