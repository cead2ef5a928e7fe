"""Which nodes make up each stencil.

Distances that differ by less than a relative 1e-9 are tied, and a tie goes to the lower index, so
that rounding in the coordinates of a grid does not change its stencils.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .._polynomials import exponents
from .chunks import in_parallel

Visible: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TIE = 1e-9
# Entries of a neighbour table that are held at once.
_BATCH = 2**21
# And those that one thread searches for at once, which stay in cache.
_TASK = 2**16


def build_tree(points: Float[np.ndarray, "points dimension"]) -> Any:
    """A tree for `nearest`, to be reused between calls."""
    return KDTree(points, leafsize=16, balanced_tree=False, compact_nodes=False)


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
    points: Float[np.ndarray, "points dimension"] | KDTree,
    queries: Float[np.ndarray, "queries dimension"],
    count: int,
) -> Int[np.ndarray, "queries count"]:
    """The indices of the `count` points nearest to each query, nearest first."""
    tree: Any = points if isinstance(points, KDTree) else build_tree(points)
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


def _grid_positions(points: np.ndarray) -> np.ndarray | None:
    """Each point's index along each axis, if the points form a full rectangular grid."""
    if points.shape[1] == 1 or not all((column == column[0]).sum() > 1 for column in points.T):
        return None
    ticks = [np.unique(column) for column in points.T]
    if np.prod([float(len(t)) for t in ticks]) != len(points):
        return None
    return np.stack([np.searchsorted(t, x) for t, x in zip(ticks, points.T, strict=True)], 1) * 1.0


class Neighbourhoods:
    """Finds stencils among fixed points.

    On a rectangular grid, distance is counted in grid steps, so that a stencil is a compact block
    whatever the cells' aspect ratio.
    """

    def __init__(
        self, points: Float[np.ndarray, "points dimension"], visible: Visible | None = None
    ) -> None:
        self.points, self.visible = points, visible
        grid = _grid_positions(points)
        self.positions = points if grid is None else grid
        self.tree = build_tree(self.positions)

    def around(
        self, centres: Int[np.ndarray, " stencils"], size: int
    ) -> Int[np.ndarray, "stencils size"]:
        """Each centre, then its nearest visible nodes; hidden ones fill up where those run out."""
        stencils = nearest(self.tree, self.positions[centres], size)
        if self.visible is None:
            return stencils
        rows = np.flatnonzero(~self._seen(centres, stencils).all(axis=1))
        for factor in (3, 12, 48):
            width = min(factor * size, len(self.points))
            candidates = nearest(self.tree, self.positions[centres[rows]], width)
            seen = self._seen(centres[rows], candidates)
            order = np.argsort(~seen, axis=1, kind="stable")[:, :size]
            stencils[rows] = np.take_along_axis(candidates, order, axis=1)
            rows = rows[seen.sum(axis=1) < size]
        return stencils

    def _seen(
        self, centres: np.ndarray, candidates: np.ndarray
    ) -> Bool[np.ndarray, "stencils size"]:
        if self.visible is None or len(centres) == 0:
            return np.ones(candidates.shape, bool)
        origins = np.repeat(self.points[centres], candidates.shape[1], axis=0)
        return self.visible(origins, self.points[candidates.ravel()]).reshape(candidates.shape)

    def widened(
        self, stencils: Int[np.ndarray, "stencils size"], degree: int
    ) -> tuple[Int[np.ndarray, "stencils size"], Bool[np.ndarray, " stencils"]]:
        """The stencils, with far nodes in place of near ones where that fixes more polynomials.

        The mask tells which now determine them all; the others come back as they were.
        """
        stencils, size = stencils.copy(), stencils.shape[1]
        rows = np.arange(len(stencils))
        for factor in (1, 3, 12, 48):
            width = min(factor * size, len(self.points))
            mended = np.zeros(len(rows), bool)
            step = max(1, _BATCH // (width * size))
            for start in range(0, len(rows), step):
                part = rows[start : start + step]
                candidates = self.around(stencils[part, 0], width)
                needed, complete = _unisolvent(self.points[candidates], degree)
                order = np.sort(np.argsort(~needed, axis=1, kind="stable")[:, :size], axis=1)
                stencils[part[complete]] = np.take_along_axis(candidates, order, axis=1)[complete]
                mended[start : start + step] = complete
            rows = rows[~mended]
        return stencils, ~np.isin(np.arange(len(stencils)), rows)


def _unisolvent(candidates: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark early candidates that determine the polynomials, and say where there are enough.

    Gram–Schmidt on the rows of P takes, at each step, the first candidate that adds a fair share
    of what the best one would.
    """
    offsets = candidates - candidates[:, :1]
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
    powers = exponents(degree, candidates.shape[2])
    table = offsets[..., None] ** np.arange(degree + 1)
    residual = np.prod([table[:, :, axis, p] for axis, p in enumerate(powers.T)], axis=0)
    rows = np.arange(len(candidates))
    needed = np.zeros(candidates.shape[:2], bool)
    complete = np.ones(len(candidates), bool)
    for _ in powers:
        lengths = np.sqrt(np.einsum("skq,skq->sk", residual, residual))
        best = lengths.max(axis=1)
        complete &= best > 1e-3 * 0.3**degree
        pick = np.argmax(lengths >= 0.02 * best[:, None], axis=1)
        needed[rows, pick] = True
        direction = residual[rows, pick] / np.maximum(lengths[rows, pick], 1e-300)[:, None]
        residual -= (residual @ direction[:, :, None]) * direction[:, None]
    return needed, complete
