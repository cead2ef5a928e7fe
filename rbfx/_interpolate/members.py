"""Which points each local fit uses.

A patch holds every point of its support, so that the blend interpolates. The rest of its places go
to the surroundings, thinned in proportion to their distance. On even data those are simply the
nearest points. Beside a survey track or a cluster they reach across the gap to the next one.

A patch for kriging also keeps places for points at far wider spacings. They tell it of the field's
wide scales, which nearby points do not screen in a gap or under noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._runtime.machine import in_parallel
from .._runtime.types import Indices, Lengths, Points, Rows
from .._stencil.neighbours import nearest
from .._stencil.system import square_norm
from .._stencil.trees import SearchTree
from .replicates import cube_keys, leaders

# Points at a distance r are thinned to a spacing between r / _REACH and 2 r / _REACH.
_REACH = 9.0
# The spacings of the wide scales, as powers of two times a patch's radius.
WIDE_SCALES = (-1, 1, 3)
# Patches that one thread fills at once.
_BLOCK = 1024


class Balls(NamedTuple):
    """A ball around each patch's support."""

    centres: Points
    radii: Lengths


class _Subset(NamedTuple):
    """Some rows of the points, and their tree."""

    rows: Rows
    tree: SearchTree


def thin(points: Points, rows: Rows, spacing: float) -> Rows:
    """Of these rows, the one nearest to the middle of each cube of a lattice."""
    scaled = points.take(rows, axis=0) / spacing
    corners = np.floor(scaled)
    keys, cube = np.unique(cube_keys(corners), return_inverse=True)
    squares = square_norm(scaled - corners - 0.5)
    least = np.full(len(keys), np.inf)
    np.minimum.at(least, cube, squares)
    tied = np.flatnonzero(squares == least[cube])
    return rows[np.sort(tied[leaders(cube[tied])])]


def even_sample(points: Points, most: int) -> Rows:
    """Up to this many rows, at about one spacing wherever there are points."""
    points = points - points.min(axis=0)
    rows = np.arange(len(points))
    spacing = points.max() / most
    while len(rows) > most:
        rows = thin(points, rows, spacing)
        spacing *= 1.1
    return rows


def _ever_thinner(points: Points, levels: range) -> dict[int, _Subset]:
    """For each level k, the points at a spacing of 2ᵏ. Levels that hardly differ share a subset."""
    rows = np.arange(len(points))
    subset = _Subset(rows, SearchTree(points))
    subsets = {levels.start - 1: subset}
    for level in levels:
        rows = thin(points, rows, 2.0**level)
        if len(rows) < 0.9 * len(subset.rows):
            subset = _Subset(rows, SearchTree(points[rows]))
        subsets[level] = subset
    return subsets


def _joined(chosen: Indices, offers: Int[np.ndarray, "_ _"]) -> Indices:
    """`chosen`, with its free places (−1) filled by the first offers that are new."""
    both = np.concatenate([chosen, offers], axis=1).astype(np.int64)
    # One key sorts by the point, in its high bits, and then by the place.
    keys = np.sort(both << 16 | np.arange(both.shape[1]), axis=1)
    row, column = np.nonzero(np.diff(keys >> 16, axis=1) == 0)
    both[row, keys[row, column + 1] & 0xFFFF] = -1
    order = np.argsort(both < 0, axis=1, kind="stable")[:, : chosen.shape[1]]
    return np.take_along_axis(both, order, axis=1)


def _offer(
    chosen: Indices, patches: Rows, balls: Balls, subset: _Subset, count: int, reach: float
) -> None:
    """Fill these patches, in place, from the `count` nearest points of a subset within reach."""

    def fill(block: Rows) -> None:
        centres = balls.centres[block]
        near = nearest(subset.tree, centres, min(count, len(subset.rows)))
        squares = square_norm(subset.tree.points.take(near, axis=0) - centres[:, None])
        chosen[block] = _joined(chosen[block], np.where(squares < reach**2, subset.rows[near], -1))

    patches = patches[chosen[patches, -1] < 0]
    in_parallel(fill, [patches[start : start + _BLOCK] for start in range(0, len(patches), _BLOCK)])


def fill_patches(points: Points, chosen: Indices, balls: Balls, per_wide_scale: int) -> Indices:
    """Replace each −1 in `chosen` by a point from around that patch's ball."""
    if chosen.min() >= 0:
        return chosen
    chosen = chosen.copy()
    size = chosen.shape[1]
    finest = np.ceil(np.log2(balls.radii / _REACH)).astype(int)
    coarsest = max(finest.max(), int(np.ceil(np.log2(2 * np.ptp(points, axis=0).max() / _REACH))))
    levels = range(finest.min(), coarsest + 1)
    subsets = _ever_thinner(points, levels)

    for scale in WIDE_SCALES if per_wide_scale else ():
        wanted = np.minimum(np.ceil(np.log2(balls.radii)) + scale, coarsest)
        for level in levels:
            patches = np.flatnonzero(wanted == level)
            _offer(chosen, patches, balls, subsets[level], per_wide_scale, np.inf)
    for level in levels:
        patches = np.flatnonzero(finest <= level)
        _offer(chosen, patches, balls, subsets[level], size, _REACH * 2.0**level)
    # With few points in all, thinning leaves places free.
    for subset in reversed(subsets.values()):
        _offer(chosen, np.arange(len(chosen)), balls, subset, size, np.inf)
    return chosen


def pad_groups(groups: Rows, items: Rows, count: int, width: int) -> Indices:
    """A table with the items of each group in its row, padded with −1."""
    order = np.argsort(groups, kind="stable")
    groups = groups[order]
    sizes = np.bincount(groups, minlength=count)
    starts = np.cumsum(sizes) - sizes
    table = np.full((count, width), -1, np.int32)
    table[groups, np.arange(len(groups)) - starts[groups]] = items[order]
    return table
