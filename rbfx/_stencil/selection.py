"""Which nodes make up each stencil: the nearest by a metric, among those that filters admit.

The distance from a centre xᵢ to a node xⱼ is

    ‖xᵢ − xⱼ‖              as a rule;
    counted in grid steps   on a full rectangular grid;
    ‖xᵢ − xⱼ‖ / hⱼ^0.75     where the spacing h changes quickly, if the caller asks for that.

In a table of stencils or candidates, each row holds indices of points, and starts with its centre.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.cache import read_only
from .._runtime.types import Indices, Mask, Points, Rows
from .neighbours import nearest, ranked_distance
from .trees import SearchTree

Admitted: TypeAlias = Bool[np.ndarray, "_ size"]
Filter: TypeAlias = Callable[[Indices, Admitted], Admitted]
"""From rows of candidates, and a mask of those that are still admitted, to a new mask."""
Around: TypeAlias = Callable[[Rows, int], Indices]
"""From centres and a size to their stencils."""

WIDER_SEARCHES = (3, 12, 48)
"""A search that finds too few nodes is repeated among these multiples of a stencil's size."""

# A stencil is picked again by the graded distance if it is both lopsided and graded.
_LOPSIDED = 0.12  # The distance from its centre to its centroid, over that to its last node.
_GRADED = 1.8  # The largest spacing within it, over the smallest.
_GRADED_SEARCH = 6  # The candidates for the second pick, over its size.
_SPACING_POWER = 0.75


@dataclasses.dataclass(frozen=True, eq=False)
class Metric:
    """How distance is counted.

    Attributes:
        positions: The points; on a full rectangular grid their indices along each axis, so that a
            stencil is a compact block whatever the cells' aspect ratio.
        spacing: If given, the spacing at each point. Where it changes quickly, distance counts in
            local spacings, since the nearest nodes would all lie on the fine side.
        ranks: On a line, in place of `spacing`, each point's place in their order. Counting nodes
            makes a stencil reach across any gap, which would otherwise cut the line in two.
    """

    positions: Points
    tree: SearchTree
    on_grid: bool
    spacing: Float[np.ndarray, " points"] | None = None
    ranks: Int[np.ndarray, " points"] | None = None

    @property
    def is_graded(self) -> bool:
        return self.spacing is not None or self.ranks is not None

    def graded_distances(self, candidates: Indices) -> Float[np.ndarray, "_ size"]:
        """The graded distance of each candidate from its centre."""
        centres = candidates[:, :1]
        if self.ranks is not None:
            return np.abs(self.ranks[candidates] - self.ranks[centres]).astype(float)
        assert self.spacing is not None
        offsets = self.positions[candidates] - self.positions[centres]
        return np.linalg.norm(offsets, axis=2) / self.spacing[candidates] ** _SPACING_POWER


def _grid_steps(points: Points) -> Points | None:
    """Each point's index along each axis, if the points are a full rectangular grid."""
    count, dimension = points.shape
    # On a grid, each coordinate of the first point recurs. That spares scattered points a sort.
    if dimension == 1 or any(np.count_nonzero(x == x[0]) == 1 for x in points.T):
        return None
    axes = [np.unique_inverse(x) for x in points.T]
    if np.prod([float(len(axis.values)) for axis in axes]) != count:
        return None
    return np.stack([axis.inverse_indices for axis in axes], axis=1).astype(float)


def metric_for(points: Points, *, graded: bool = False) -> Metric:
    """Grid steps for a grid, and otherwise plain or `graded` distance."""
    steps = _grid_steps(points)
    if steps is not None:
        return Metric(read_only(steps), SearchTree(steps), on_grid=True)
    tree = SearchTree(points)
    if not graded:
        return Metric(points, tree, on_grid=False)
    dimension = points.shape[1]
    if dimension == 1:
        ranks = np.argsort(np.argsort(points[:, 0]))
        return Metric(points, tree, on_grid=False, ranks=read_only(ranks))
    spacing = ranked_distance(tree, points, 3 * dimension)
    return Metric(points, tree, on_grid=False, spacing=read_only(spacing))


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Picks stencils among fixed points."""

    points: Points
    metric: Metric
    filters: tuple[Filter, ...] = ()

    def around(self, centres: Int[np.ndarray, " stencils"], size: int) -> Indices:
        """Each centre, then its nearest admitted nodes; others fill up where those run out."""
        stencils = self._nearest_admitted(centres, size)
        if not self.metric.is_graded:
            return stencils
        rows = np.flatnonzero(self._are_lopsided(stencils))
        if self.metric.spacing is not None:
            spacings = self.metric.spacing[stencils[rows]]
            rows = rows[spacings.max(axis=1) > _GRADED * spacings.min(axis=1)]
        candidates = self._nearest_admitted(centres[rows], _GRADED_SEARCH * size)
        distances = self.metric.graded_distances(candidates)
        costs = np.where(self._admitted(candidates), distances, np.inf)
        stencils[rows] = cheapest(candidates, costs, size)
        return stencils

    def _are_lopsided(self, stencils: Indices) -> Mask:
        centres = self.points[stencils[:, 0]]
        # One contiguous axis at a time is the fastest gather.
        axes = np.ascontiguousarray(self.points.T)
        centroids = np.stack([x.take(stencils).mean(axis=1) for x in axes], axis=1)
        reach = np.linalg.norm(self.points[stencils[:, -1]] - centres, axis=1)
        return np.linalg.norm(centroids - centres, axis=1) > _LOPSIDED * reach

    def _nearest(self, centres: Rows, count: int) -> Indices:
        count = min(count, len(self.points))
        return nearest(self.metric.tree, self.metric.positions[centres], count)

    def _nearest_admitted(self, centres: Rows, count: int) -> Indices:
        stencils = self._nearest(centres, count)
        count = stencils.shape[1]
        # Few entries are refused, so this is faster than a reduction along each short row.
        short = np.unique(np.flatnonzero(~self._admitted(stencils)) // count)
        for factor in WIDER_SEARCHES:
            if len(short) == 0:
                break
            candidates = self._nearest(centres[short], factor * count)
            admitted = self._admitted(candidates)
            admitted_first = np.argsort(~admitted, axis=1, kind="stable")
            stencils[short] = np.take_along_axis(candidates, admitted_first[:, :count], axis=1)
            short = short[np.count_nonzero(admitted, axis=1) < count]
        return stencils

    def _admitted(self, candidates: Indices) -> Admitted:
        admitted = np.ones(candidates.shape, bool)
        if len(candidates) > 0:
            for keep in self.filters:
                admitted = keep(candidates, admitted)
        return admitted


def neighbourhoods(points: Points) -> Neighbourhoods:
    """Those of bare points, which have no filter."""
    return Neighbourhoods(points, metric_for(points))


def in_sight(
    points: Points,
    visible: Callable[[Points, Points], Mask],
    candidates: Indices,
    admitted: Admitted,
) -> Admitted:
    """The filter that keeps what the centre can see, so that no stencil crosses a slit."""
    origins = np.repeat(points[candidates[:, 0]], candidates.shape[1], axis=0)
    seen = visible(origins, points[candidates.ravel()])
    return admitted & np.reshape(seen, candidates.shape)


def in_same_interval(
    points: Points, boundary: Points, candidates: Indices, admitted: Admitted
) -> Admitted:
    """The filter for a line, which keeps what no boundary point separates from the centre."""
    ends = np.unique(boundary)
    x = points[candidates, 0]
    # Along the line, open intervals get the even numbers and their ends the odd ones.
    pieces = np.searchsorted(ends, x, "left") + np.searchsorted(ends, x, "right")
    return admitted & (np.abs(pieces - pieces[:, :1]) <= 1)


def cheapest(
    candidates: Int[np.ndarray, "stencils candidates"],
    costs: Float[np.ndarray, "stencils candidates"],
    size: int,
) -> Indices:
    """In each row the `size` candidates of least cost, in the order that they had."""
    places = np.argsort(costs, axis=1, kind="stable")[:, :size]
    return np.take_along_axis(candidates, np.sort(places, axis=1), axis=1)
