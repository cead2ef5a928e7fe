"""Nearest neighbours, in an order that rounding does not change.

Distances that differ by less than a relative 1e-9 are tied, and a tie goes to the lower index, so
that rounding in the coordinates of a grid does not change its stencils.
"""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from .._geometry.proximity import build_tree
from .._machine import cores, in_parallel
from .._types import Points

_TIE = 1e-9
# Entries of a neighbour table that one thread searches for at once, which stay in cache.
_TASK = 2**16
# Larger leaves suit a search for many neighbours.
stencil_tree = partial(build_tree, leafsize=16)


def _nearest(
    tree: Any, queries: np.ndarray, count: int, spare: int, bound: float = np.inf
) -> np.ndarray:
    width = min(count + spare, tree.n)
    found: Any = tree.query(queries, np.arange(1, width + 1), distance_upper_bound=bound)
    distances, indices = found
    beyond = np.flatnonzero(np.isinf(distances[:, -1]))
    if len(beyond):
        distances[beyond], indices[beyond] = tree.query(queries[beyond], np.arange(1, width + 1))
    # Far from the origin, the coordinates themselves are rounded by more than the tie.
    rounding = 8 * np.spacing(max(np.abs(tree.mins).max(), np.abs(tree.maxes).max()))
    reach = distances[:, count - 1 : count]
    apart = np.diff(distances, axis=1) > np.minimum(_TIE * reach + rounding, 1e-4 * reach)
    apart[:, :1] |= (distances[:, :1] == 0) & (distances[:, 1:2] > 0)  # A node leads its stencil.
    tied = np.flatnonzero(~apart[:, :count].all(axis=1))
    if len(tied):
        keys = indices[tied]
        keys[:, 1:] += np.cumsum(apart[tied], axis=1) << 32
        keys.sort(axis=1)
        indices[tied] = keys & 0xFFFFFFFF
        unfinished = tied[~apart[tied, count - 1 :].any(axis=1)]
        if len(unfinished) and width < tree.n:
            indices[unfinished, :count] = _nearest(tree, queries[unfinished], count, 4 * spare + 4)
    return indices[:, :count]


def nearest(
    points: Points | KDTree, queries: Points, count: int
) -> Int[np.ndarray, "queries count"]:
    """The indices of the `count` points nearest to each query, nearest first."""
    tree: Any = points if isinstance(points, KDTree) else stencil_tree(points)
    indices = np.empty((len(queries), count), np.int32)
    step = max(1, _TASK // count)

    def fill(start: int) -> None:
        part = queries[start : start + step]
        # A sample tells how many spare neighbours a typical tie takes, and how far most stencils
        # reach: a bound that prunes the search.
        sample: Any = tree.query(part[:: -(-len(part) // 17)], np.arange(count, count + 13))[0]
        spare = int(np.median(np.sum(sample <= sample[:, :1] * (1 + _TIE), axis=1)))
        bound = 1.15 * np.quantile(sample[:, min(spare, 12)], 0.8, method="lower")
        indices[start : start + step] = _nearest(tree, part, count, spare, bound)

    in_parallel(fill, range(0, len(queries), step))
    return indices


def ranked_distance(
    tree: Any, queries: Points, rank: int, slack: float = 0.0
) -> Float[np.ndarray, " queries"]:
    """Each point's distance to its neighbour number `rank`, up to a factor of 1 + `slack`."""
    workers = min(cores(), 1 + len(queries) // 2**11)  # A thread must repay its start.
    found = tree.query(queries, [min(rank + 1, tree.n)], eps=slack, workers=workers)
    return np.asarray(found[0])[:, 0]
