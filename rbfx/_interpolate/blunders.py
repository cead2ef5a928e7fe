"""Rows that are far off what their neighbours say, and that nothing else in the data resembles."""

from typing import NamedTuple

import numpy as np

from .._runtime.tracing import take
from .._runtime.types import Mask, Points, Rows
from .._stencil.neighbours import nearest
from .._stencil.trees import SearchTree
from .backdrop import Variogram
from .levels import trend
from .methods import point_spacing
from .pooling import centroids, sites, totals_by
from .readings import Readings
from .scoring import ROUGH
from .validation import kriged

_NEIGHBOURS = 16
# In standard deviations: of all the misses for a suspect, and of those around it for a blunder.
_BLUNDER = 8.0
# A blunder is this many times the largest miss that is not one. Heavy tails have no such step.
_STEP = 1.5
_LEAST_SITES, _ROUNDS = 12, 3


class _Judge(NamedTuple):
    """Guesses values from some nodes: their plane's slope, and what is left of their own values."""

    tree: SearchTree
    variogram: Variogram
    slope: np.ndarray
    rest: np.ndarray

    @classmethod
    def of(cls, nodes: Points, means: np.ndarray) -> "_Judge":
        kernel, length = ROUGH
        # The noise is the kernel's rise over a third of a spacing.
        epsilon, noise = 1 / (length * point_spacing(nodes)), (3 * length) ** -1.5
        variogram = Variogram(np.eye(nodes.shape[1]), kernel, np.array(epsilon), np.array(noise))
        slope = np.asarray(trend(nodes, means[:, None]))[:, 0]
        return cls(SearchTree(nodes), variogram, slope, means - nodes @ slope)

    def misses(self, x: Points, values: np.ndarray, skip: int) -> tuple[np.ndarray, ...]:
        """How far the values at x are from the guess; its spread; and the nodes used."""
        nodes, noise = self.tree.points, self.variogram.noise
        near = nearest(self.tree, x, min(_NEIGHBOURS + skip, len(nodes)))[:, skip:]
        weights, variance = kriged(self.variogram, nodes, np.full(len(nodes), noise), x, near)
        misses = values - x @ self.slope - np.sum(weights * self.rest[near], axis=1)
        return misses, np.sqrt(np.abs(variance) + noise), near


def _round(points: Points, values: np.ndarray, weights: np.ndarray, site: Rows) -> Mask:
    """The blunders that stand out now. They may hide smaller ones."""
    nodes, found = centroids(points, site), np.zeros(len(points), bool)
    total = totals_by(weights, site, len(nodes))
    means = totals_by(weights * values, site, len(nodes)) / total
    # A row that was declared noisy may be far off.
    sure = np.sqrt(np.minimum(weights / np.median(weights), 1.0))
    misses, spread, _ = _Judge.of(nodes, means).misses(nodes, means, 1)
    scores = np.abs(misses) / spread
    cleared = scores <= _BLUNDER * np.quantile(scores, 0.68)
    # Where nothing else varies, as among marks of 0 and 1, the suspects are all that was measured.
    if cleared.all() or np.ptp(means[cleared]) == 0:
        return found
    # A blunder casts suspicion on its neighbours, so the suspects are judged by the others alone.
    rows, others = np.flatnonzero(~cleared[site]), (nodes[cleared], means[cleared])
    judge = _Judge.of(*others)
    misses, spread, near = judge.misses(points[rows], values[rows], 0)
    asked, places = np.unique(near, return_inverse=True)
    ordinary = np.divide(*judge.misses(*take(others, asked), 1)[:2])
    usual = np.sqrt(np.square(ordinary)[places.reshape(near.shape)].mean(axis=1)) * spread
    sizes = np.abs(misses) * sure[rows]
    far = sizes > np.maximum(_BLUNDER * usual, others[1].std() / 4)
    # A real peak lifts the sites around it too, each by an amount of its own.
    lifts = np.zeros(len(nodes))
    lifts[site[rows]] = misses
    around = nearest(nodes, points[rows], min(2 * nodes.shape[1] + 3, len(nodes)))
    apart = (around != site[rows, None]) & ~np.isclose(means[around], values[rows, None], 1e-9, 0)
    far &= ~np.any(apart & (lifts[around] * np.sign(misses[:, None]) > sizes[:, None] / 5), axis=1)
    while (close := far & (sizes < _STEP * sizes[~far].max(initial=0))).any():
        far &= ~close
    found[rows] = far
    return found


def find_blunders(readings: Readings) -> Mask:
    """The rows with a blunder in any column."""
    points, columns, weights = readings
    found, site = np.zeros(len(points), bool), sites(points)
    for values in columns.T if site.max() + 1 >= _LEAST_SITES else ():
        kept = np.ones(len(points), bool)
        for _ in range(_ROUNDS):
            numbers = np.unique(site[kept], return_inverse=True)[1]
            if not (new := _round(points[kept], values[kept], weights[kept], numbers)).any():
                break
            kept[kept] = ~new
        found |= ~kept
    return found
