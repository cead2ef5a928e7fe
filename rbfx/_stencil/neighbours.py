"""Nearest neighbours, in an order that rounding does not change.

Distances that differ by less than a relative 1e-9 are tied, and a tie goes to the lower index, so
that rounding in the coordinates of a grid does not change its stencils.
"""

import numpy as np
from jaxtyping import Float, Int

from .._runtime.machine import in_parallel
from .._runtime.types import Points
from .trees import SearchTree

_TIE = 1e-9
# Entries of a neighbour table that one thread searches for at once, which stay in cache.
_TASK = 2**17


def _nearest(tree: SearchTree, queries: np.ndarray, count: int, spare: int) -> np.ndarray:
    distances, indices = tree.search(queries, count + spare)
    # Far from the origin, the coordinates themselves are rounded by more than the tie.
    rounding = 8 * np.spacing(tree.extent)
    reach = distances[:, count - 1 : count]
    apart = np.diff(distances, axis=1) > np.minimum(_TIE * reach + rounding, 1e-4 * reach)
    apart[:, :1] |= (distances[:, :1] == 0) & (distances[:, 1:2] > 0)  # A node leads its stencil.
    tied = np.flatnonzero(~apart[:, :count].all(axis=1))
    if len(tied):
        keys = indices[tied].astype(np.int64)
        keys[:, 1:] += np.cumsum(apart[tied], axis=1) << 32
        keys.sort(axis=1)
        indices[tied] = keys & 0xFFFFFFFF
        unfinished = tied[~apart[tied, count - 1 :].any(axis=1)]
        if len(unfinished) and count + spare < len(tree.points):
            indices[unfinished, :count] = _nearest(tree, queries[unfinished], count, 4 * spare + 4)
    return indices[:, :count]


def _tree_of(points: Points | SearchTree) -> SearchTree:
    return points if isinstance(points, SearchTree) else SearchTree(points)


def _tasks(queries: Points, count: int) -> list[slice]:
    step = max(1, _TASK // (count + 8))
    return [slice(start, start + step) for start in range(0, len(queries), step)]


def nearest(
    points: Points | SearchTree, queries: Points, count: int
) -> Int[np.ndarray, "queries count"]:
    """The indices of the `count` points nearest to each query, nearest first."""
    tree, indices = _tree_of(points), np.empty((len(queries), count), np.int32)

    def fill(rows: slice) -> None:
        part, spare = queries[rows], 1
        if len(part) > 64:  # A sample tells how many spare neighbours a typical tie takes.
            sample = tree.search(part[:: len(part) // 17], count + 12)[0][:, count - 1 :]
            spare = int(np.median(np.sum(sample <= sample[:, :1] * (1 + _TIE), axis=1)))
        indices[rows] = _nearest(tree, part, count, spare)

    in_parallel(fill, _tasks(queries, count))
    return indices


def ranked_distance(
    points: Points | SearchTree, queries: Points, rank: int
) -> Float[np.ndarray, " queries"]:
    """Each query's distance to its neighbour number `rank`, where the nearest is number 0."""
    tree, distances = _tree_of(points), np.empty(len(queries))

    def fill(rows: slice) -> None:
        distances[rows] = tree.search(queries[rows], rank + 1)[0][:, -1]

    in_parallel(fill, _tasks(queries, rank))
    return distances
