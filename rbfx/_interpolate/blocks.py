"""The blocks of nodes whose terms make up Vecchia's likelihood.

In a random order, the density of the values is the product of each one's density given those
before it. The first m nodes are an even sample with a wider spacing, so early terms tell of wide
scales and of gaps. A *block* is a compact part of the first m nodes, for m = N, N/4, N/16, ...,
and each of its nodes is conditioned on the earlier ones in the block. Of many blocks, a few are
taken at each scale.

Source: Vecchia, Estimation and model identification for continuous spatial processes (1988).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.types import Points, Rows, Values
from .._stencil.system import square_distances
from .frame import principal_axes

# The blocks at the finest scale. Each coarser scale has a quarter as many, and at least two.
_MOST_BLOCKS = 24
NEIGHBOURS = 8


class Blocks(NamedTuple):
    """Each block's nodes in their random order, and then padding.

    Attributes:
        is_term: False for a node whose term belongs to a coarser block.
        neighbours: For each node, 1 at its nearest predecessors.
    """

    nodes: Int[Values, "*blocks size"]
    is_real: Bool[Values, "*blocks size"]
    is_term: Bool[Values, "*blocks size"]
    neighbours: Float[Values, "*blocks size size"]


def block_size(dimension: int) -> int:
    return 64 if dimension <= 3 else 128


def _compact_parts(points: Points, rows: Rows, size: int, most: int) -> list[Rows]:
    """Up to `most` parts that fit in a block, by halving at the median of the widest axis."""
    if len(rows) <= size:
        return [np.sort(rows)]
    own = points[rows]
    widest = np.ptp(own, axis=0).argmax()
    halves = np.array_split(rows[np.argsort(own[:, widest], kind="stable")], 2)
    first = halves.pop(int(rows.sum()) % 2)  # Either will do, but not always the same side.
    parts = _compact_parts(points, first, size, -(-most // 2))
    return parts + (_compact_parts(points, halves[0], size, most // 2) if most > 1 else [])


def make_blocks(nodes: Points, size: int | None = None, most: int | None = None) -> Blocks:
    """The same blocks for any order, rotation or unit of the nodes.

    They have up to `size` nodes, and there are up to `most` at the finest scale.
    """
    centred = (nodes - nodes.mean(axis=0)) @ principal_axes(nodes)
    rounded = np.round(centred / (np.ptp(centred) or 1.0) * 2**24)
    order = np.random.default_rng(0).permutation(np.lexsort(rounded.T))
    points = rounded[order]

    size = size or block_size(nodes.shape[1])
    parts = []
    first_terms = []
    count = len(points)
    most = most or _MOST_BLOCKS * 64 // size
    while count:
        coarser = max(count // 4, size) if count > size else 0
        found = _compact_parts(points, np.arange(count), size, most)
        parts += found
        first_terms += [coarser] * len(found)
        count = coarser
        most = max(most // 4, 2)

    ranks = np.array([np.resize(part, size) for part in parts])
    places = np.arange(size)
    is_real = places < np.array([len(part) for part in parts])[:, None]
    # A block's first node only fixes the constant.
    is_earlier = (places < places[:, None]) & (places > 0)
    squares = np.where(is_earlier, square_distances(points[ranks]), np.inf)
    farthest = np.partition(squares, NEIGHBOURS - 1, axis=2)[..., NEIGHBOURS - 1, None]
    return Blocks(
        nodes=order[ranks],
        is_real=is_real,
        is_term=is_real & (ranks >= np.array(first_terms)[:, None]),
        neighbours=1.0 * (is_earlier & (squares <= farthest * 1.0001)),
    )
