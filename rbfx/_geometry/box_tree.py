"""Finds the boxes that a segment passes through, without trying them all."""

import numpy as np

from .._runtime.types import Points, Rows


class BoxTree:
    """Boxes along the axes, halved again and again along the axis on which they spread most.

    Box j of one level holds boxes 2j and 2j + 1 of the next. Empty boxes, of NaN, fill the last.
    """

    def __init__(self, lower: Points, upper: Points, tolerance: float) -> None:
        lower, upper = lower - 1e3 * tolerance, upper + 1e3 * tolerance
        depth = (len(lower) - 1).bit_length()
        padding = ((0, 2**depth - len(lower)), (0, 0))
        lower, upper = (np.pad(x, padding, constant_values=np.nan) for x in (lower, upper))
        order, sums = np.arange(2**depth), lower + upper
        for level in range(depth):
            order = order.reshape(2**level, -1)
            spread = np.fmax.reduce(sums[order], axis=1) - np.fmin.reduce(sums[order], axis=1)
            keys = sums[order, spread.argmax(axis=1)[:, None]]
            order = np.take_along_axis(order, keys.argsort(axis=1), axis=1).ravel()
        self.order = order
        self.levels = [
            [
                pick.reduce(corner[order].reshape(2**level, -1, lower.shape[1]), axis=1).T.copy()
                for pick, corner in ((np.fmin, lower), (np.fmax, upper))
            ]
            for level in range(depth + 1)
        ]

    def pierced(self, a: Points, b: Points) -> tuple[Rows, Rows]:
        """Every (i, j) for which the segment from a[i] to b[i] meets box j, ordered by i."""
        starts, rates = a.T.copy(), 1 / np.where(np.abs(b - a) < 1e-150, 1e-150, b - a).T.copy()
        row, box = np.arange(len(a)), np.zeros(len(a), np.int64)
        for level, (lower, upper) in enumerate(self.levels):
            if level:
                row, box = row.repeat(2), np.stack([2 * box, 2 * box + 1], axis=1).ravel()
            first, last = 0.0, 1.0  # The share of the way at which it enters, and leaves.
            for axis in range(len(starts)):
                start, rate = starts[axis][row], rates[axis][row]
                one, other = (lower[axis][box] - start) * rate, (upper[axis][box] - start) * rate
                first = np.maximum(first, np.minimum(one, other))
                last = np.minimum(last, np.maximum(one, other))
            met = np.flatnonzero(first <= last)
            row, box = row[met], box[met]
        return row, self.order[box]
