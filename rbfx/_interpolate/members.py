"""Which points each local fit uses.

A patch holds every point of its support, so that the blend interpolates. The rest of its places go
to the surroundings, thinned in proportion to their distance. On even data those are simply the
nearest points. Beside a survey track or a cluster they reach across the gap to the next one.
"""

import numpy as np

from .._runtime.machine import in_parallel
from .._runtime.types import Indices, Lengths, Points, Rows
from .._stencil.neighbours import nearest
from .._stencil.system import square_norm
from .._stencil.trees import SearchTree
from .pooling import cube_keys, leaders

# Points at a distance r are thinned to a spacing between r / _REACH and 2 r / _REACH.
_REACH = 9.0
# Patches that one thread fills at once.
_BLOCK = 1024


def thin(points: np.ndarray, kept: np.ndarray, spacing: float) -> np.ndarray:
    """Of the rows `kept`, the one nearest to the middle of each cube of a lattice."""
    scaled = points.take(kept, axis=0) / spacing
    corners = np.floor(scaled)
    keys, cube = np.unique(cube_keys(corners), return_inverse=True)
    squares, least = square_norm(scaled - corners - 0.5), np.full(len(keys), np.inf)
    np.minimum.at(least, cube, squares)
    tied = np.flatnonzero(squares == least[cube])
    return kept[np.sort(tied[leaders(cube[tied])])]


def _append(chosen: np.ndarray, rows: np.ndarray, offers: np.ndarray) -> None:
    """Fill the free places (-1) of `chosen[rows]` with the first offers that are new."""
    size = chosen.shape[1]
    both = np.concatenate([chosen[rows], offers], axis=1).astype(np.int64)
    keys = np.sort(both << 16 | np.arange(both.shape[1]), axis=1)
    row, column = np.nonzero(np.diff(keys >> 16, axis=1) == 0)
    both[row, keys[row, column + 1] & 0xFFFF] = -1
    order = np.argsort(both < 0, axis=1, kind="stable")[:, :size]
    chosen[rows] = np.take_along_axis(both, order, axis=1)


def fill_patches(points: Points, chosen: Indices, centres: Points, radii: Lengths) -> Indices:
    """Replace each -1 in `chosen` by a point from around that patch's ball."""
    if chosen.min() >= 0:
        return chosen
    chosen, size = chosen.copy(), chosen.shape[1]

    def offer(tree: SearchTree, kept: np.ndarray, wanted: np.ndarray, reach: float) -> None:
        def fill(block: np.ndarray) -> None:
            near = nearest(tree, centres[block], min(size, len(kept)))
            squares = square_norm(tree.points.take(near, axis=0) - centres[block, None])
            _append(chosen, block, np.where(squares < reach**2, kept[near], -1))

        rows = np.flatnonzero(wanted & (chosen[:, -1] < 0))
        in_parallel(fill, [rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK)])

    def search(kept: np.ndarray) -> tuple[SearchTree, np.ndarray]:
        return SearchTree(points[kept]), kept

    first = np.ceil(np.log2(radii / _REACH)).astype(int)
    last = max(first.max(), int(np.ceil(np.log2(2 * np.ptp(points, axis=0).max() / _REACH))))
    kept = np.arange(len(points))
    searches = [search(kept)]
    for level in range(first.min(), last + 1):
        if chosen.min() >= 0:
            break
        kept = thin(points, kept, 2.0**level)
        if len(kept) < 0.9 * len(searches[-1][1]):
            searches.append(search(kept))
        offer(*searches[-1], first <= level, _REACH * 2.0**level)
    # With few points in all, thinning leaves places free.
    for tree, kept in reversed(searches):
        offer(tree, kept, np.ones(len(chosen), bool), np.inf)
    return chosen


def pad_groups(groups: Rows, items: Rows, count: int, width: int) -> Indices:
    """A table with the items of each group in its row, padded with -1."""
    order = np.argsort(groups, kind="stable")
    groups, sizes = groups[order], np.bincount(groups, minlength=count)
    table = np.full((count, width), -1, np.int32)
    table[groups, np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups]] = items[order]
    return table
