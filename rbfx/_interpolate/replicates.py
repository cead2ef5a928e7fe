"""Rows of data that are averaged into one node: replicates at one place, or the rows of a bin.

Rows at one place, with values yᵢ and smoothing λᵢ, give the same fit as a single node with

    1 / λ = Σᵢ 1 / λᵢ,        y = λ Σᵢ yᵢ / λᵢ.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.proximity import clusters
from .._runtime.checks import first_rows
from .._runtime.host import verified
from .._runtime.tracing import detached, is_traced, namespace
from .._runtime.types import Lengths, Mask, Points, Rows, Same, Values
from .._stencil.neighbours import ranked_distance
from .._stencil.trees import rough_tree
from .frame import mean_spacing, principal_axes

# Points closer than this share of the data's width are one node: float64 cannot keep them apart
# in a stencil system.
_RESOLUTION = 2.0**-30
# Among evenly scattered points, this share has a neighbour as close as the rows of one site are.
_CHANCE = 0.01
_MOST_REPEATS = 32


class Replicates(eqx.Module):
    """How rows of data are averaged into nodes.

    Attributes:
        node: Each row's node.
        share: Each row's share in its node's value.
        is_used: False for a row that has no node. Its share is 0.
        smoothing: Each node's smoothing.
    """

    node: Int[Values, " points"]
    share: Float[Values, " points"]
    is_used: Bool[Values, " points"]
    smoothing: Float[Values, " nodes"]

    def mean(self, columns: Same) -> Same:
        """The values at the nodes."""
        if len(self.node) == len(self.smoothing):
            return columns
        used = namespace(self.is_used, columns).where(self.is_used[:, None], columns, 0.0)
        return totals_by(self.share[:, None] * used, self.node, len(self.smoothing))

    def among(self, is_used: Mask) -> "Replicates":
        """The same for more rows, of which the present ones are those that are marked."""
        own = np.maximum(np.cumsum(is_used) - 1, 0)
        return Replicates(self.node[own], self.share[own] * is_used, is_used, self.smoothing)

    def with_copies(self, original: Rows) -> "Replicates":
        """The same for more rows, each of which lists one of the present ones."""
        share = self.share / np.bincount(original)
        is_used = self.is_used[original]
        return Replicates(self.node[original], share[original], is_used, self.smoothing)

    def merged(self, group: Rows) -> "Replicates":
        """The same with the nodes of each group as one. Only lone nodes may be exact."""
        xp = namespace(self.smoothing)
        count = int(group.max()) + 1
        is_exact = self.smoothing == 0
        precisions = 1 / xp.where(is_exact, 1.0, self.smoothing)
        totals = totals_by(precisions, group, count)
        share = self.share * (precisions / totals[group])[self.node]
        smoothing = xp.where(is_exact[leaders(group)], 0.0, 1 / totals)
        return Replicates(group[self.node], share, self.is_used, smoothing)


def totals_by(rows: Any, node: Values, count: int) -> Any:
    """The sum of each node's rows."""
    if is_traced(rows, node):
        return jax.ops.segment_sum(rows, node, count)
    totals = np.zeros((count, *rows.shape[1:]))
    np.add.at(totals, np.asarray(node), np.asarray(rows))
    return totals


def cube_keys(cubes: Points) -> Rows:
    """A hash of each row of whole numbers."""
    mixers = np.random.default_rng(0).integers(2**62, size=cubes.shape[1]) * 2 + 1
    return cubes.astype(np.int64) @ mixers


def number_groups(keys: Rows) -> Rows:
    """Number the distinct keys in the order of their first appearance."""
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[groups].astype(np.int32)


def leaders(node: Rows) -> Rows:
    """The first row of each node."""
    return np.unique(node, return_index=True)[1]


def coincident(points: Points) -> Rows:
    """Each row's node, with one node for all rows that are equal but for rounding."""
    scaled = points / (_RESOLUTION * np.ptp(points, axis=0).max() or 1.0)
    node = number_groups(cube_keys(np.round(scaled)))
    return number_groups(clusters(scaled[leaders(node)], 1.0)[node])


def sites(nodes: Points) -> Rows:
    """Each node's site. Nodes that are far closer to each other than to any others share one."""
    first = np.arange(len(nodes))
    if len(nodes) < 3:
        return first
    ratio = _CHANCE ** (-1 / min(nodes.shape[1], 2))
    spacing = mean_spacing(nodes @ principal_axes(nodes))
    tree = rough_tree(nodes)
    rows = np.flatnonzero(ranked_distance(tree, nodes, 1) < spacing / ratio)
    if len(rows) == 0:
        return first
    distances, near = tree.search(nodes[rows], _MOST_REPEATS + 1)
    inner = distances[:, :-1]
    outer = np.minimum(distances[:, 1:], spacing)
    radii = np.where(ratio * inner < outer, inner, 0.0).max(axis=1)
    first[rows] = np.where(distances <= radii[:, None], near, len(nodes)).min(axis=1)
    return number_groups(first)


def centroids(points: Points, node: Rows, weights: Lengths | None = None) -> Points:
    """The mean position of each node's rows."""
    totals = np.bincount(node, weights)
    if len(totals) == len(points):
        return points
    first = points[leaders(node)]
    offsets = points - first[node]
    weighted = offsets if weights is None else weights[:, None] * offsets
    return first + totals_by(weighted, node, len(totals)) / totals[:, None]


def _disagree(columns: Values, node: Rows) -> Values:
    """Which rows belong to a node whose rows differ by more than rounding."""
    spread = abs(columns - columns[leaders(node)][node])
    differs = (spread > 1e-12 * abs(columns).max(axis=0)).any(axis=1)
    return totals_by(differs * 1.0, node, int(node.max()) + 1)[node] > 0


def make_replicates(node: Rows, smoothing: Values, columns: Values) -> Replicates:
    """For rows at these nodes. A reading that is merely listed twice counts once."""
    count = int(node.max()) + 1
    is_used = np.ones(len(node), bool)
    if count == len(node):
        return Replicates(node, np.ones(count), is_used, smoothing)
    columns = detached(columns)
    xp = namespace(smoothing, columns)
    is_exact = smoothing == 0
    has_exact_row = totals_by(is_exact * 1.0, node, count) > 0
    weight = xp.where(has_exact_row[node], is_exact, 1 / xp.where(is_exact, 1.0, smoothing))
    weight = weight / xp.where(_disagree(columns, node), 1, np.bincount(node)[node])
    total = totals_by(weight, node, count)
    return Replicates(node, weight / total[node], is_used, xp.where(has_exact_row, 0.0, 1 / total))


def agreed(points: Values, columns: Values, replicates: Replicates) -> Values:
    """The columns, once the rows at one point that must be met exactly are seen to agree."""
    if len(replicates.node) == len(replicates.smoothing):
        return columns
    return verified(columns, _check_agreement, points, replicates)


def _check_agreement(columns: np.ndarray, points: np.ndarray, replicates: Replicates) -> None:
    is_exact = (np.asarray(replicates.smoothing)[replicates.node] == 0) & (replicates.share > 0)
    rows = np.flatnonzero(is_exact)
    if len(rows) == 0:
        return
    groups = np.unique(np.asarray(points)[rows] + 0.0, axis=0, return_inverse=True)[1].ravel()
    bad = np.zeros(len(points), bool)
    bad[rows] = _disagree(columns[rows], groups)
    if bad.any():
        same = (points == points[np.argmax(bad)]).all(axis=1)
        raise ValueError(
            f"{bad.sum()} rows repeat a point with different values (rows {first_rows(bad)}; the "
            f"first such point is in rows {first_rows(same)}), so no function passes "
            'through them all. Pass smoothing="auto" or a positive smoothing, or average them.'
        )
