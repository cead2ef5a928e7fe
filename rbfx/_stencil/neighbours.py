"""Nearest neighbours, in an order that rounding does not change.

Distances that differ by less than a relative 1e-9 are tied, and a tie goes to the lower index, so
that rounding in the coordinates of a grid does not change its stencils.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.machine import in_parallel
from .._runtime.types import Points
from .trees import SearchTree

_TIE = 1e-9
# Entries of a neighbour table that one thread searches for at once, which stay in cache.
_ENTRIES_PER_TASK = 2**17


def _are_apart(
    distances: Float[np.ndarray, "queries found"], count: int, extent: float
) -> Bool[np.ndarray, "queries found-1"]:
    """Whether each neighbour is farther than the one before it, and not tied with it."""
    reach = distances[:, count - 1 : count]
    # Far from the origin, the coordinates themselves are rounded by more than the tie.
    rounding = 8 * np.spacing(extent)
    apart = np.diff(distances, axis=1) > np.minimum(_TIE * reach + rounding, 1e-4 * reach)
    # A node leads its own stencil, however near the next one is.
    apart[:, :1] |= (distances[:, :1] == 0) & (distances[:, 1:2] > 0)
    return apart


def _nearest(
    tree: SearchTree, queries: Points, count: int, spare: int
) -> Int[np.ndarray, "queries count"]:
    """The nearest points with ties settled, from a search for `spare` more than are needed."""
    distances, indices = tree.search(queries, count + spare)
    apart = _are_apart(distances, count, tree.extent)
    tied = np.flatnonzero(~apart[:, :count].all(axis=1))
    if len(tied) == 0:
        return indices[:, :count]

    # One key sorts by the rank of the distance, in its high half, and then by the index.
    keys = indices[tied].astype(np.int64)
    keys[:, 1:] += np.cumsum(apart[tied], axis=1) << 32
    keys.sort(axis=1)
    indices[tied] = keys & 0xFFFFFFFF

    # If the last tie runs to the end of what was found, a lower index may lie beyond.
    unfinished = tied[~apart[tied, count - 1 :].any(axis=1)]
    if len(unfinished) > 0 and count + spare < len(tree.points):
        indices[unfinished, :count] = _nearest(tree, queries[unfinished], count, 4 * spare + 4)
    return indices[:, :count]


def _usual_spare(tree: SearchTree, queries: Points, count: int) -> int:
    """How many more neighbours it takes to see the end of a typical tie, from a sample."""
    if len(queries) <= 64:
        return 1
    sample = queries[:: len(queries) // 17]
    from_last = tree.search(sample, count + 12).distances[:, count - 1 :]
    tied = from_last <= from_last[:, :1] * (1 + _TIE)
    return int(np.median(np.count_nonzero(tied, axis=1)))


def _tree_of(points: Points | SearchTree) -> SearchTree:
    return points if isinstance(points, SearchTree) else SearchTree(points)


def _tasks(queries: Points, count: int) -> list[slice]:
    step = max(1, _ENTRIES_PER_TASK // (count + 8))
    return [slice(start, start + step) for start in range(0, len(queries), step)]


def nearest(
    points: Points | SearchTree, queries: Points, count: int
) -> Int[np.ndarray, "queries count"]:
    """The indices of the `count` points nearest to each query, nearest first."""
    tree = _tree_of(points)
    indices = np.empty((len(queries), count), np.int32)

    def fill(rows: slice) -> None:
        spare = _usual_spare(tree, queries[rows], count)
        indices[rows] = _nearest(tree, queries[rows], count, spare)

    in_parallel(fill, _tasks(queries, count))
    return indices


def ranked_distance(
    points: Points | SearchTree, queries: Points, rank: int
) -> Float[np.ndarray, " queries"]:
    """Each query's distance to its neighbour number `rank`, where the nearest is number 0."""
    tree = _tree_of(points)
    distances = np.empty(len(queries))

    def fill(rows: slice) -> None:
        distances[rows] = tree.search(queries[rows], rank + 1).distances[:, -1]

    in_parallel(fill, _tasks(queries, rank))
    return distances
