"""Rows of measurements, and what their repeats say about the noise."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._runtime.compiling import Effort, compiled
from .._runtime.tracing import take
from .._runtime.types import Mask, Points, Rows
from .backdrop import Variogram
from .blends import WithNugget
from .fits import smoothing_sign
from .methods import point_spacing
from .pooling import TIGHT, Pool, centroids, leaders, make_pool, number_groups, sites
from .scoring import Problem, Scored, make_problem

# More columns than this are mixed into this many.
MOST_COLUMNS = 8
_COVERAGE = 0.9


def standardised(columns: np.ndarray) -> np.ndarray:
    """The columns that vary, with unit variance in all; many are mixed into a few."""
    centred = columns - columns.mean(axis=0)
    centred = centred[:, np.ptp(columns, axis=0) > 4 * np.spacing(np.abs(columns).max(axis=0))]
    centred = centred / np.abs(centred).max(axis=0)
    centred /= centred.std(axis=0)
    if centred.shape[1] > MOST_COLUMNS:
        centred = centred @ np.random.default_rng(0).normal(size=(centred.shape[1], MOST_COLUMNS))
    return centred / (np.sqrt(centred.var(axis=0).sum()) or 1.0)


def covering(squares: np.ndarray) -> np.ndarray:
    """The variance whose 90% interval holds 90% of new errors like those with these squares."""
    level = min(_COVERAGE * (1 + 1 / len(squares)), 1.0)
    return np.quantile(squares, level, axis=0) / ndtri((1 + _COVERAGE) / 2) ** 2


class Readings(NamedTuple):
    """Rows of data: their points in the frame, real columns, and positive weights.

    The last two may be traced only for `pool`.
    """

    points: Points
    columns: Any
    weights: Any

    def among(self, used: Mask) -> "Readings":
        return take(self, np.flatnonzero(used))

    def without_copies(self) -> tuple["Readings", Rows]:
        """The rows, but for those that list an earlier one again; and each row's original."""
        keys = np.c_[sites(self.points, TIGHT), self.columns + 0.0]
        original = number_groups(np.unique(keys, axis=0, return_inverse=True)[1].ravel())
        return take(self, leaders(original)), original

    def pool(self, node: Rows, smoothing: float) -> Pool:
        return make_pool(node, smoothing / self.weights, self.columns)

    def is_searchable(self, node: Rows) -> bool:
        """Whether there are enough nodes, and values that differ, to compare candidates."""
        return bool(node.max() >= 3 and standardised(self.columns).size > 0)

    def problem(self, node: Rows, turn: np.ndarray) -> Problem:
        pool = self.pool(node, 1.0)
        values, weights = pool.mean(standardised(self.columns)), 1 / np.asarray(pool.smoothing)
        return make_problem(centroids(self.points, node) @ turn, values, weights)

    def variogram(self, turn: np.ndarray, best: Scored) -> Variogram:
        """The candidate's variogram.

        If repeated readings differ, but by much less than the noise that it assumes, most of that
        belongs to the sites. It then counts as signal, within a tiny distance of each.
        """
        kernel, noise, values = best.kernel, best.smoothing, standardised(self.columns)
        node = sites(self.points, TIGHT)
        counts, assumed = np.bincount(node)[node], best.error**2 * (1 - best.freedom)
        squares = np.square(values - self.pool(node, 1.0).mean(values)[node]).sum(axis=1)
        squares *= self.weights * counts / np.maximum(counts - 1, 1)
        differ = squares > 1e-20
        if len(np.unique(node[differ])) >= 10 and squares[differ].mean() < assumed / 4:
            nodes = centroids(self.points, node) @ turn
            spacing = point_spacing(nodes)
            radius = np.quantile(np.linalg.norm(self.points @ turn - nodes[node], axis=1), 0.9)
            if (width := max(100 * radius, 1e-5 * spacing)) < 1e-3 * spacing:
                share = max(covering(squares[counts > 1]) / assumed, 1e-8)
                sign = compiled(smoothing_sign, kernel, effort=Effort.QUERY)()
                height = float(sign) * noise * (1 - share)
                kernel, noise = (
                    WithNugget(kernel, float(height), float(width * best.epsilon)),
                    noise * share,
                )
        return Variogram(turn, kernel, np.array(best.epsilon), np.array(noise))
