"""Spread nodes evenly over an area, a face or a volume whose rim already has its nodes.

Seeds of the right density come from a tree of cells that covers only the region, and repulsion
then evens them out. Both cost time in proportion to the number of nodes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.types import Lengths, Mask, Points
from ..domains.patches import norm, unit
from ..proximity import build_tree, nearest_within, neighbours_of, survivors
from .spacing import GROWTH, Spacing, check_count

DENSITY = 2 / math.sqrt(3)
"""Nodes in each square or cube of one spacing: that of a triangular lattice."""

_CLEARANCE = 0.56  # From the samples of the rim, in spacings; its true distance is a little less.


class Chart(NamedTuple):
    """A box of parameters with its map into space, which scales areas by `stretch` (at most 1)."""

    lower: np.ndarray
    upper: np.ndarray
    embed: Callable[[np.ndarray], np.ndarray] = np.asarray
    stretch: Callable[[np.ndarray], np.ndarray] | None = None


class Rim:
    """Close samples of a region's edge, with the spacing at each."""

    def __init__(self, points: Points, sizes: Lengths, inward: Points | None = None) -> None:
        self.points, self.sizes, self.inward = points, sizes, inward
        self.tree = build_tree(points)

    def near(self, points: Points, reach: Lengths) -> Mask:
        return np.isfinite(nearest_within(self.tree, points, reach)[0])

    def repel(self, points: Points, sizes: Lengths) -> Points:
        """Move the points that are too near the rim away from it."""
        points, rows = points.copy(), np.arange(len(points))
        for _ in range(3):
            distances, closest = nearest_within(self.tree, points[rows], _CLEARANCE * sizes[rows])
            near = np.isfinite(distances)
            rows, foot = rows[near], self.points[closest[near]]
            points[rows] = foot + 1.02 * _CLEARANCE * sizes[rows, None] * unit(points[rows] - foot)
        return points


class Region(NamedTuple):
    """What to fill. `project` returns points that have left a curved face to it."""

    charts: Sequence[Chart]
    inside: Callable[[np.ndarray], np.ndarray]
    rim: Rim
    project: Callable[[np.ndarray], np.ndarray] = np.asarray


def fill(region: Region, fixed: Points, spacing: Spacing) -> Points:
    """New nodes inside the region, evenly spread among the fixed nodes on its rim."""
    lattice = spacing.uniform is not None and region.charts[0].stretch is None
    seed = _lattice_seeds if lattice else _graded_seeds
    points = np.concatenate([seed(chart, region, spacing) for chart in region.charts])
    return settle(region, points, fixed, spacing, len(region.charts[0].lower), lattice)


def settle(
    region: Region,
    seeds: Points,
    fixed: Points,
    spacing: Callable[[Points], Lengths],
    dimension: int,
    lattice: bool = False,
) -> Points:
    """Even out seeds of the right density, in a region of this dimension."""
    points, sizes = _clear(seeds, region, spacing, 0.44)
    fixed_sizes, settled = spacing(fixed), points[:0]
    if lattice:  # It is already even, except along the rim.
        active, shell = (region.rim.near(points, depth * sizes) for depth in (3.0, 4.6))
        settled, anchors = points[~active], shell & ~active
        fixed, fixed_sizes = np.vstack([fixed, points[anchors]]), np.r_[fixed_sizes, sizes[anchors]]
        points, sizes = points[active], sizes[active]
    rounds = 3 if lattice else 5
    for turn in range(rounds):
        if turn == rounds - 1:
            extra = _gap_fillers(region, np.vstack([points, fixed]), spacing)
            points, sizes = np.vstack([points, extra]), np.r_[sizes, spacing(extra)]
        everything = np.vstack([points, fixed]), np.r_[sizes, fixed_sizes]
        moved = _repel(*everything, len(points), dimension)
        moved = region.project(region.rim.repel(region.project(moved), sizes))
        points = np.where(region.inside(moved)[:, None], moved, points)
        sizes = spacing(points)
    return np.vstack([settled, points[~region.rim.near(points, 0.5 * sizes)]])


def _clear(
    points: Points, region: Region, spacing: Callable[[Points], Lengths], gap: float
) -> tuple[Points, Lengths]:
    """The points that are inside and `gap` spacings from the rim, with their spacings."""
    points = points[region.inside(points)]
    sizes = spacing(points)
    clear = ~region.rim.near(points, gap * sizes)
    return points[clear], sizes[clear]


def _children(dimension: int) -> np.ndarray:
    """The corners of a unit cell, each next to the one before (a Gray code)."""
    index = np.arange(2**dimension)
    return ((index ^ (index >> 1))[:, None] >> np.arange(dimension)) & 1


def _lattice_seeds(chart: Chart, region: Region, spacing: Spacing) -> Points:
    """A triangular or body-centred cubic lattice, stretched a little to fit the chart."""
    extent = chart.upper - chart.lower
    dimension = len(extent)
    cell = [1.0, math.sqrt(3)] if dimension == 2 else [(2 / DENSITY) ** (1 / 3)] * 3
    halves = np.maximum(np.round(2 * extent / np.multiply(cell, spacing.uniform or 1) + 1e-3), 2)
    cell = 2 * extent / halves
    corners = np.zeros((1, dimension), np.int64)
    for level in range(math.ceil(math.log2(halves.max() / 2)) - 1, -1, -1):
        corners = (corners[:, None] + (_children(dimension) << level)).reshape(-1, dimension)
        corners = corners[(2 * corners < halves).all(axis=1)]
        if level:
            centres = chart.embed(chart.lower + (corners + 2.0 ** (level - 1)) * cell)
            keep = region.inside(centres)
            reach = np.full((~keep).sum(), 0.7 * 2.0**level * norm(cell))
            keep[~keep] = region.rim.near(centres[~keep], reach)
            corners = corners[keep]
            check_count(len(corners) * 2.0**dimension)
    return chart.embed(chart.lower + np.concatenate([corners, corners + 0.5]) * cell)


def _graded_seeds(chart: Chart, region: Region, spacing: Spacing) -> Points:
    """Split cells until each is due about one node, then deal nodes out along the cells' order."""
    dimension, side = len(chart.lower), float((chart.upper - chart.lower).max())
    offsets = _children(dimension) - 0.5
    centres = (chart.lower + chart.upper)[None] / 2
    sides, shares, pending = np.array([side]), np.array([np.inf]), np.array([True])
    while pending.any():
        check_count(len(centres) + pending.sum() * 2.0**dimension)
        side /= 2
        children = (centres[pending, None] + side * offsets).reshape(-1, dimension)
        copies = np.where(pending, len(offsets), 1)
        centres, sides, shares = (np.repeat(a, copies, axis=0) for a in (centres, sides, shares))
        fresh = np.repeat(pending, copies)
        centres[fresh], sides[fresh] = children, side
        sizes = _sizes_around(chart.embed(children), side * math.sqrt(dimension), region, spacing)
        stretch = 1.0 if chart.stretch is None else chart.stretch(children)
        shares[fresh] = DENSITY * stretch * (side / sizes) ** dimension
        # Coarse cells say too little about a spacing that changes quickly.
        pending = fresh & (shares > (1.0 if len(centres) > 200 else 0.0))
        keep = shares > 0
        centres, sides, shares, pending = centres[keep], sides[keep], shares[keep], pending[keep]
    chosen = np.diff(np.floor(np.cumsum(shares) + 0.5), prepend=0) > 0
    jitter = 0.3 * (scrambled(int(chosen.sum()), dimension) - 0.5)
    return chart.embed(centres[chosen] + jitter * sides[chosen, None])


def scrambled(count: int, dimension: int) -> np.ndarray:
    """Evenly spread points in the unit cube, from multiples of irrational numbers."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2.0, 3.0, 7.0])[:dimension]) % 1.0


def _sizes_around(centres: Points, diagonal: float, region: Region, spacing: Spacing) -> Lengths:
    """The spacing in each cell, or infinity if the cell misses the region.

    The user's function need not make sense outside, so there the rim's spacing is carried on.
    """
    inside = region.inside(centres)
    sizes = np.full(len(centres), np.inf)
    sizes[inside] = spacing(centres[inside])
    if len(region.rim.points):
        reach = np.full((~inside).sum(), 0.8 * diagonal)
        distances, rows = nearest_within(region.rim.tree, centres[~inside], reach)
        sizes[~inside] = region.rim.sizes[rows] + GROWTH * distances
    return sizes


def _gap_fillers(region: Region, nodes: Points, spacing: Callable[[Points], Lengths]) -> Points:
    """Nodes for the empty places beside the rim, as in a channel that the seeds missed."""
    rim = region.rim
    if rim.inward is None:
        return nodes[:0]
    points = rim.points + 0.58 * rim.sizes[:, None] * rim.inward
    points = points[np.isinf(nearest_within(build_tree(nodes), points, 0.74 * rim.sizes)[0])]
    points, sizes = _clear(points, region, spacing, 0.5)
    if len(points) < 2:
        return points
    distances, rows = neighbours_of(build_tree(points), points, 32)
    i, column = np.nonzero(distances < 0.9 * sizes[:, None])
    return points[survivors(len(points), i, rows[i, column])]


def _repel(points: Points, sizes: Lengths, count: int, dimension: int) -> Points:
    """Let the first `count` points slide under soft springs that only push."""
    neighbours = min(8 if dimension == 2 else 16, len(points) - 1)
    if not count or not neighbours:
        return points[:count]
    rows = neighbours_of(build_tree(points), points[:count], neighbours + 1)[1].T[1:].copy()
    # Offsets in units of the spacing need no more than single precision.
    own = sizes[:count]
    rest = (0.5 + 0.5 * sizes[rows] / own).astype(np.float32)
    ratio = 2 * rest - 1
    offsets = np.stack([((x[:count] - x[rows]) / own).astype(np.float32) for x in points.T])
    # Forces in proportion to the area between two nodes make the pressure the same everywhere.
    stiffness = (0.3 if dimension == 2 else 0.25) * rest ** (dimension - 2)
    reach = 1.35 * rest
    moves = np.zeros(points.T.shape, np.float32)
    for _ in range(7):
        apart = offsets + moves[:, None, :count] - ratio * moves.take(rows, axis=1)
        lengths = np.sqrt(np.einsum("dkn,dkn->kn", apart, apart)) + np.float32(1e-6)
        push = stiffness * np.maximum(reach / lengths - 1, 0)
        total = moves[:, :count] + np.einsum("dkn,kn->dn", apart, push)
        # No node goes far enough in one round to cross the rim.
        moves[:, :count] = total * (0.42 / np.maximum(norm(total.T), 0.42))
    return points[:count] + own[:, None] * moves[:, :count].T
