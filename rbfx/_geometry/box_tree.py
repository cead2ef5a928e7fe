"""A bounding volume hierarchy: which of many boxes a segment or a ball meets.

All queries descend the tree together, one level at a time, so Python loops only over the levels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._runtime.types import Lengths, Points, Rows
from .vectors import norm


class _Level(NamedTuple):
    """The boxes of one level. The axis comes first, since segments are clipped axis by axis."""

    lower: Float[np.ndarray, "dimension boxes"]
    upper: Float[np.ndarray, "dimension boxes"]


class BoxTree:
    """Axis-aligned boxes in a complete binary tree, split at the median of their widest axis.

    Box j of one level encloses boxes 2j and 2j + 1 of the next. The last level is filled up to a
    power of two with boxes of NaN, which nothing meets.

    Attributes:
        order: The given box at each leaf.
        levels: From the root to the leaves.
    """

    def __init__(self, lower: Points, upper: Points, tolerance: float) -> None:
        depth = (len(lower) - 1).bit_length()
        padding = ((0, 2**depth - len(lower)), (0, 0))
        lower = np.pad(lower - 1e3 * tolerance, padding, constant_values=np.nan)
        upper = np.pad(upper + 1e3 * tolerance, padding, constant_values=np.nan)
        self.order = _median_split_order((lower + upper) / 2, depth)
        self.levels = [
            _enclosing_boxes(lower[self.order], upper[self.order], 2**level)
            for level in range(depth + 1)
        ]

    def pierced(self, a: Points, b: Points) -> tuple[Rows, Rows]:
        """Every (i, j) for which the segment from a[i] to b[i] meets box j, ordered by i.

        This is the slab test: a + t (b − a) lies between two opposite faces for an interval of t,
        and in the box where the intervals of all axes overlap within [0, 1].
        """
        starts = a.T.copy()
        inverse_steps = 1 / np.where(np.abs(b - a) < 1e-150, 1e-150, b - a).T.copy()
        row = np.arange(len(a))
        box = np.zeros(len(a), np.int64)
        for depth, level in enumerate(self.levels):
            if depth > 0:
                row, box = _descend(row, box)
            enters = 0.0
            leaves = 1.0
            for axis in range(len(starts)):
                start = starts[axis][row]
                inverse_step = inverse_steps[axis][row]
                at_lower = (level.lower[axis][box] - start) * inverse_step
                at_upper = (level.upper[axis][box] - start) * inverse_step
                enters = np.maximum(enters, np.minimum(at_lower, at_upper))
                leaves = np.minimum(leaves, np.maximum(at_lower, at_upper))
            met = np.flatnonzero(enters <= leaves)
            row = row[met]
            box = box[met]
        return row, self.order[box]

    def within(self, points: Points, reach: Lengths) -> tuple[Rows, Rows]:
        """Every (i, j) for which box j is within reach[i] of points[i], ordered by i."""
        row = np.arange(len(points))
        box = np.zeros(len(points), np.int64)
        for depth, level in enumerate(self.levels):
            if depth > 0:
                row, box = _descend(row, box)
            gaps = np.maximum(level.lower.T[box] - points[row], points[row] - level.upper.T[box])
            met = norm(np.maximum(gaps, 0)) <= reach[row]
            row = row[met]
            box = box[met]
        return row, self.order[box]


def _median_split_order(centres: Points, depth: int) -> Rows:
    """The order of the leaves: each group is sorted along its widest axis, and then halved."""
    order = np.arange(len(centres))
    for level in range(depth):
        groups = order.reshape(2**level, -1)
        widths = np.fmax.reduce(centres[groups], axis=1) - np.fmin.reduce(centres[groups], axis=1)
        keys = centres[groups, widths.argmax(axis=1)[:, None]]
        order = np.take_along_axis(groups, keys.argsort(axis=1), axis=1).ravel()
    return order


def _enclosing_boxes(lower: Points, upper: Points, count: int) -> _Level:
    """The boxes around `count` equal runs of consecutive boxes."""
    shape = (count, -1, lower.shape[1])
    return _Level(
        lower=np.fmin.reduce(lower.reshape(shape), axis=1).T.copy(),
        upper=np.fmax.reduce(upper.reshape(shape), axis=1).T.copy(),
    )


def _descend(row: Rows, box: Rows) -> tuple[Rows, Rows]:
    """Pair each query with both children of its box."""
    children = np.stack([2 * box, 2 * box + 1], axis=1)
    return row.repeat(2), children.ravel()
