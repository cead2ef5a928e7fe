"""Which nodes make up each stencil: the nearest by a metric that pass some filters."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.polynomials import exponents
from .._runtime.cache import read_only
from .._runtime.types import Indices, Mask, Points, Scalar, Stencil
from .chunks import map_stencils
from .neighbours import nearest, ranked_distance
from .system import normalise, undetermined
from .trees import SearchTree

Filter: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows of candidates, each led by its centre, and a mask of those still in, to a new mask."""
Around: TypeAlias = Callable[[np.ndarray, int], np.ndarray]
"""From centres and a size to their stencils."""

# A search that finds too few nodes is repeated among this many times a stencil's size.
_WIDER = (3, 12, 48)
# Entries of a neighbour table that are held at once.
_BATCH = 2**21
# A stencil is lopsided when its centroid is this share of its reach away from its centre, and
# graded when the spacing within it varies by this factor. One that is both is picked again, among
# _CANDIDATES times as many nodes, by distance / spacing^_POWER.
_LOPSIDED, _GRADED, _CANDIDATES, _POWER = 0.12, 1.8, 6, 0.75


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

    def steps(self, candidates: Indices) -> Float[np.ndarray, "stencils size"]:
        """The graded distance of each candidate from the first in its row."""
        if self.ranks is not None:
            return np.abs(self.ranks[candidates] - self.ranks[candidates[:, :1]]) * 1.0
        assert self.spacing is not None
        offsets = self.positions[candidates] - self.positions[candidates[:, :1]]
        return np.linalg.norm(offsets, axis=2) / self.spacing[candidates] ** _POWER


def metric_for(points: Points, *, graded: bool = False) -> Metric:
    """Grid steps for a grid, and otherwise plain or `graded` distance."""
    count, dimension = points.shape
    if dimension > 1 and all((column == column[0]).sum() > 1 for column in points.T):
        ticks, steps = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
        if np.prod([float(len(t)) for t in ticks]) == count:
            positions = read_only(np.stack(steps, axis=1) * 1.0)
            return Metric(positions, SearchTree(positions), True)
    tree = SearchTree(points)
    if graded and dimension == 1:
        return Metric(points, tree, False, ranks=read_only(np.argsort(np.argsort(points[:, 0]))))
    spacing = ranked_distance(tree, points, 3 * dimension) if graded else None
    return Metric(points, tree, False, read_only(spacing))


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Picks stencils among fixed points."""

    points: Points
    metric: Metric
    filters: tuple[Filter, ...] = ()

    def around(self, centres: Int[np.ndarray, " stencils"], size: int) -> Indices:
        """Each centre, then its nearest admitted nodes; others fill up where those run out."""
        stencils, spacing = self._nearest(centres, size), self.metric.spacing
        if spacing is None and self.metric.ranks is None:
            return stencils
        origins = self.points[centres]
        centroids = np.stack([x.take(stencils).mean(axis=1) for x in self.points.T.copy()], axis=1)
        reach = np.linalg.norm(self.points[stencils[:, -1]] - origins, axis=1)
        rows = np.flatnonzero(np.linalg.norm(centroids - origins, axis=1) > _LOPSIDED * reach)
        if spacing is not None:
            rows = rows[spacing[stencils[rows]].max(1) > _GRADED * spacing[stencils[rows]].min(1)]
        wider = self._nearest(centres[rows], _CANDIDATES * size)
        steps = np.where(self._admitted(wider), self.metric.steps(wider), np.inf)
        stencils[rows] = _lowest(wider, steps, size)
        return stencils

    def _nearest(self, centres: np.ndarray, size: int) -> Indices:
        def candidates(centres: np.ndarray, width: int) -> np.ndarray:
            return nearest(self.metric.tree, self.metric.positions[centres], width)

        size = min(size, len(self.points))
        stencils = candidates(centres, size)
        rows = np.unique(np.flatnonzero(~self._admitted(stencils)) // size)
        for factor in _WIDER if len(rows) else ():
            wider = candidates(centres[rows], min(factor * size, len(self.points)))
            admitted = self._admitted(wider)
            order = np.argsort(~admitted, axis=1, kind="stable")[:, :size]
            stencils[rows] = np.take_along_axis(wider, order, axis=1)
            rows = rows[admitted.sum(axis=1) < size]
        return stencils

    def _admitted(self, candidates: Indices) -> Bool[np.ndarray, "stencils size"]:
        admitted = np.ones(candidates.shape, bool)
        for keep in self.filters if len(candidates) else ():
            admitted = keep(candidates, admitted)
        return admitted


def neighbourhoods(points: Points) -> Neighbourhoods:
    """The picker for bare points, which has no filter."""
    return Neighbourhoods(points, metric_for(points))


def in_sight(
    points: Points, visible: Callable[..., np.ndarray], candidates: Indices, admitted: np.ndarray
) -> np.ndarray:
    """The filter that keeps what the centre can see."""
    origins = np.repeat(points[candidates[:, 0]], candidates.shape[1], axis=0)
    return admitted & np.reshape(visible(origins, points[candidates.ravel()]), candidates.shape)


def between_walls(
    points: Points, walls: Points, candidates: Indices, admitted: np.ndarray
) -> np.ndarray:
    """The filter for a line, which keeps what lies on the centre's side of every wall."""
    ends, x = np.unique(walls), points[candidates, 0]
    parts = np.searchsorted(ends, x, "left") + np.searchsorted(ends, x, "right")  # Odd on a wall.
    return admitted & (np.abs(parts - parts[:, :1]) <= 1)


def _lowest(candidates: np.ndarray, costs: np.ndarray, size: int) -> Indices:
    """In each row the `size` candidates of least cost, in the order that they had."""
    order = np.sort(np.argsort(costs, axis=1, kind="stable")[:, :size], axis=1)
    return np.take_along_axis(candidates, order, axis=1)


def _determines(degree: int, tolerance: Scalar, stencil: Stencil) -> Bool[Array, ""]:
    return ~undetermined(jnp.asarray(normalise(stencil)[0]), degree, tolerance).any()


def determines(
    stencils: Float[np.ndarray, "stencils size dimension"], degree: int, margin: float = 10.0
) -> Bool[np.ndarray, " stencils"]:
    """Which stencils determine the polynomials `margin` times better than they must."""
    if len(stencils) == 0:
        return np.zeros(0, bool)
    # Even on good nodes, lower degrees match a monomial about three times better with each degree.
    test = eqx.Partial(_determines, degree, np.array(margin * 2e-5 * 0.3**degree))
    return map_stencils(test, stencils, size=stencils.shape[1])


def widened(points: Points, around: Around, stencils: Indices, degree: int) -> tuple[Indices, Mask]:
    """The stencils, with far nodes in place of near ones so that they determine the polynomials.

    The mask tells where that failed.
    """
    stencils, size, failed = stencils.copy(), stencils.shape[1], np.ones(len(stencils), bool)
    for factor in _WIDER:
        width, rows = min(factor * size, len(points)), np.flatnonzero(failed)
        step = max(1, _BATCH // (width * size))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            candidates = around(stencils[part, 0], width)
            stencils[part] = _lowest(candidates, ~_telling(points[candidates], degree), size)
        failed[rows] = ~determines(points[stencils[rows]], degree)
    failed[failed] = ~determines(points[stencils[failed]], degree, margin=1.0)
    return stencils, failed


def _telling(candidates: np.ndarray, degree: int) -> np.ndarray:
    """Mark one candidate for each monomial, to determine as many as they can.

    Gram–Schmidt on the rows of P takes, at each step, the first candidate that adds a fair share
    of what the best one would.
    """
    offsets = candidates - candidates[:, :1]
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
    powers = exponents(degree, candidates.shape[2])
    table = offsets[..., None] ** np.arange(degree + 1)
    residual = np.prod([table[:, :, axis, p] for axis, p in enumerate(powers.T)], axis=0)
    rows, marked = np.arange(len(candidates)), np.zeros(candidates.shape[:2], bool)
    for _ in powers:
        lengths = np.sqrt(np.einsum("skq,skq->sk", residual, residual))
        pick = np.argmax(lengths >= 0.02 * lengths.max(axis=1, keepdims=True), axis=1)
        marked[rows, pick] = True
        direction = residual[rows, pick] / np.maximum(lengths[rows, pick], 1e-300)[:, None]
        residual -= (residual @ direction[:, :, None]) * direction[:, None]
    return marked
