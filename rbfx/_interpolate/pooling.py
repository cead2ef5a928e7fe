"""Merging rows that stand at one place into a single node."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._checks import first_rows
from .._geometry.proximity import clusters
from .._host import verified
from .._tracing import detached, is_traced, namespace
from .._types import Points, Same, Values

# Points closer than this share of the data's width are one node: float64 cannot keep them apart
# in a stencil system.
_RESOLUTION = 2.0**-30


class Pool(eqx.Module):
    """How rows of data are averaged into nodes.

    A node with the harmonic sum of its rows' smoothing and their weighted mean value gives the
    same fit as the rows themselves.

    Attributes:
        node: Each row's node.
        share: Each row's share in its node's value.
        smoothing: Each node's smoothing.
    """

    node: Int[Values, " points"]
    share: Float[Values, " points"]
    smoothing: Float[Values, " nodes"]

    def mean(self, columns: Same) -> Same:
        """The values at the nodes."""
        if len(self.node) == len(self.smoothing):
            return columns
        return _totals(self.share[:, None] * columns, self.node, len(self.smoothing))


def _totals(rows: Any, node: Values, count: int) -> Any:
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


def _leaders(node: np.ndarray) -> np.ndarray:
    """The first row of each node."""
    return np.unique(node, return_index=True)[1]


def coincident(points: Points) -> Int[np.ndarray, " points"]:
    """Each row's node, with one node for all rows that are equal or nearly so."""
    scaled = points / (_RESOLUTION * np.ptp(points, axis=0).max() or 1.0)
    node = number_groups(cube_keys(np.round(scaled)))
    return number_groups(clusters(scaled[_leaders(node)], 1.0)[node])


def centroids(points: Points, node: Int[np.ndarray, " points"]) -> Points:
    """The mean position of each node's rows."""
    counts = np.bincount(node)
    if len(counts) == len(points):
        return points
    first = points[_leaders(node)]
    return first + _totals(points - first[node], node, len(counts)) / counts[:, None]


def _differing(columns: Values, node: np.ndarray) -> Values:
    """Which rows belong to a node whose rows disagree by more than rounding."""
    spread = abs(columns - columns[_leaders(node)][node])
    differs = (spread > 1e-12 * abs(columns).max(axis=0)).any(axis=1)
    return _totals(differs * 1.0, node, int(node.max()) + 1)[node] > 0


def make_pool(node: Int[np.ndarray, " points"], smoothing: Values, columns: Values) -> Pool:
    """The pool of these rows. A reading that is merely listed twice counts once."""
    count = int(node.max()) + 1
    if count == len(node):
        return Pool(node, np.ones(count), smoothing)
    columns = detached(columns)
    xp = namespace(smoothing, columns)
    exact = smoothing == 0
    pinned = _totals(exact * 1.0, node, count) > 0
    weight = xp.where(pinned[node], exact, 1 / xp.where(exact, 1.0, smoothing))
    weight = weight / xp.where(_differing(columns, node), 1, np.bincount(node)[node])
    total = _totals(weight, node, count)
    return Pool(node, weight / total[node], xp.where(pinned, 0.0, 1 / total))


def node_values(points: Values, columns: Values, pool: Pool) -> Values:
    """The values at the nodes. Rows at the very same point that must be met exactly must agree."""
    if len(pool.node) == len(pool.smoothing):
        return columns
    return pool.mean(verified(columns, _check_agreement, points, pool))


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
