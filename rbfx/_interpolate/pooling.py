"""Merging rows that stand at one place into a single node."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._geometry.proximity import clusters
from .._runtime.checks import first_rows
from .._runtime.host import verified
from .._runtime.tracing import detached, is_traced, namespace
from .._runtime.types import Mask, Points, Same, Values
from .._stencil.neighbours import ranked_distance
from .._stencil.trees import SearchTree
from .frame import mean_spacing, principal_axes

# Points closer than this share of the data's width are one node: float64 cannot keep them apart
# in a stencil system.
_RESOLUTION = 2.0**-30
_MOST_REPEATS = 32
TIGHT = 1e-4
"""The `chance` of sites for a fit that honours each of them."""


class Pool(eqx.Module):
    """How rows of data are averaged into nodes.

    A node with the harmonic sum of its rows' smoothing and their weighted mean value gives the
    same fit as the rows themselves.

    Attributes:
        node: Each row's node.
        share: Each row's share in its node's value: 0 for a row that is left out.
        smoothing: Each node's smoothing.
    """

    node: Int[Values, " points"]
    share: Float[Values, " points"]
    smoothing: Float[Values, " nodes"]

    def mean(self, columns: Same) -> Same:
        """The values at the nodes."""
        if len(self.node) == len(self.smoothing):
            return columns
        return totals_by(self.share[:, None] * columns, self.node, len(self.smoothing))

    def among(self, used: Mask) -> "Pool":
        """The pool of more rows, of which this one's are those marked `used`."""
        own = np.maximum(np.cumsum(used) - 1, 0)
        return Pool(self.node[own], self.share[own] * used, self.smoothing)


def totals_by(rows: Any, node: Values, count: int) -> Any:
    """The sum of each node's rows."""
    if is_traced(rows, node):
        return jax.ops.segment_sum(rows, node, count)
    totals = np.zeros((count, *rows.shape[1:]))
    np.add.at(totals, np.asarray(node), np.asarray(rows))
    return totals


def cube_keys(cubes: Points) -> Int[np.ndarray, " points"]:
    """A hash of each row of whole numbers."""
    mixers = np.random.default_rng(0).integers(2**62, size=cubes.shape[1]) * 2 + 1
    return cubes.astype(np.int64) @ mixers


def number_groups(keys: Int[np.ndarray, " points"]) -> Int[np.ndarray, " points"]:
    """Number the distinct keys in the order of their first appearance."""
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[groups].astype(np.int32)


def leaders(node: np.ndarray) -> np.ndarray:
    """The first row of each node."""
    return np.unique(node, return_index=True)[1]


def coincident(points: Points) -> Int[np.ndarray, " points"]:
    """Each row's node, with one node for all rows that are equal or nearly so."""
    scaled = points / (_RESOLUTION * np.ptp(points, axis=0).max() or 1.0)
    node = number_groups(cube_keys(np.round(scaled)))
    return number_groups(clusters(scaled[leaders(node)], 1.0)[node])


def sites(points: Points, chance: float = 0.01) -> Int[np.ndarray, " points"]:
    """Each row's site. Rows that are far closer to each other than to any others share one.

    Among evenly scattered points, a share `chance` has so close a neighbour.
    """
    node = coincident(points)
    nodes, dimension = centroids(points, node), points.shape[1]
    ratio, usual = chance ** (-1 / min(dimension, 2)), mean_spacing(nodes @ principal_axes(nodes))
    tree = SearchTree(nodes)
    rows = np.flatnonzero(ranked_distance(tree, nodes, 1) < usual / ratio)
    if len(rows) == 0 or len(nodes) < 3:
        return node
    distances, near = tree.search(nodes[rows], _MOST_REPEATS + 1)
    inner, outer = distances[:, :-1], distances[:, 1:]
    within = np.where(ratio * inner < np.minimum(outer, usual), inner, 0.0).max(axis=1)
    first = np.arange(len(nodes))
    first[rows] = np.where(distances <= within[:, None], near, len(nodes)).min(axis=1)
    return number_groups(first[node])


def cells(points: Points, count: int) -> Int[np.ndarray, " points"]:
    """Each point's cell, when their box is halved until `count` cells hold some of them."""
    offsets, sides = (points - points.min(axis=0)).T.copy(), np.ptp(points, axis=0)
    cell, found, least = np.zeros(len(points), np.intp), 1, _RESOLUTION * sides.max() / 4
    while found < count and sides.max() > least:
        axis = np.argmax(sides > (1 - 1e-7) * sides.max())
        sides[axis] /= 2
        # The factor keeps the rows of a grid off the cuts, where rounding would decide.
        upper = offsets[axis] > sides[axis] * (1 + 1e-7)
        offsets[axis] -= upper * sides[axis]
        halves = np.bincount(2 * cell + upper, minlength=2 * found).reshape(-1, 2).min(axis=1)
        split = np.argsort(-halves, kind="stable")[: min(count - found, np.count_nonzero(halves))]
        numbers = np.arange(found)
        numbers[split] = found + np.arange(len(split))
        cell, found = np.where(upper, numbers[cell], cell), found + len(split)
    return number_groups(cell)


def centroids(points: Points, node: Int[np.ndarray, " points"]) -> Points:
    """The mean position of each node's rows."""
    counts = np.bincount(node)
    if len(counts) == len(points):
        return points
    first = points[leaders(node)]
    return first + totals_by(points - first[node], node, len(counts)) / counts[:, None]


def _differing(columns: Values, node: np.ndarray) -> Values:
    """Which rows belong to a node whose rows disagree by more than rounding."""
    spread = abs(columns - columns[leaders(node)][node])
    differs = (spread > 1e-12 * abs(columns).max(axis=0)).any(axis=1)
    return totals_by(differs * 1.0, node, int(node.max()) + 1)[node] > 0


def make_pool(node: Int[np.ndarray, " points"], smoothing: Values, columns: Values) -> Pool:
    """The pool of these rows. A reading that is merely listed twice counts once."""
    count = int(node.max()) + 1
    if count == len(node):
        return Pool(node, np.ones(count), smoothing)
    columns = detached(columns)
    xp = namespace(smoothing, columns)
    exact = smoothing == 0
    pinned = totals_by(exact * 1.0, node, count) > 0
    weight = xp.where(pinned[node], exact, 1 / xp.where(exact, 1.0, smoothing))
    weight = weight / xp.where(_differing(columns, node), 1, np.bincount(node)[node])
    total = totals_by(weight, node, count)
    return Pool(node, weight / total[node], xp.where(pinned, 0.0, 1 / total))


def agreed(points: Values, columns: Values, pool: Pool) -> Values:
    """The columns, once the rows at one point that must be met exactly are seen to agree."""
    if len(pool.node) == len(pool.smoothing):
        return columns
    return verified(columns, _check_agreement, points, pool)


def _check_agreement(columns: np.ndarray, points: np.ndarray, pool: Pool) -> None:
    rows = np.flatnonzero((np.asarray(pool.smoothing)[pool.node] == 0) & (pool.share > 0))
    if len(rows) == 0:
        return
    groups = np.unique(np.asarray(points)[rows] + 0.0, axis=0, return_inverse=True)[1].ravel()
    bad = np.zeros(len(points), bool)
    bad[rows] = _differing(columns[rows], groups)
    if bad.any():
        same = (points == points[np.argmax(bad)]).all(axis=1)
        raise ValueError(
            f"{bad.sum()} rows repeat a point with different values (rows {first_rows(bad)}; the "
            f"first such point is in rows {first_rows(same)}), so no function passes "
            'through them all. Pass smoothing="auto" or a positive smoothing, or average them.'
        )
