"""Bins for readings that are dense and noisy, so that a local fit reaches as far as it smooths.

The mean of a field over a bin of root-mean-square radius h differs from its value at the centroid
by a variance of about

    D(h) = 2 γ(h) − γ(√2 h),

in which a slope cancels. Readings are averaged where D is small beside the noise of their mean.
"""

import numpy as np

from .._core.kernels import AbstractKernel
from .._runtime.types import Lengths, Mask, Points, Rows
from .._stencil.neighbours import ranked_distance
from .._stencil.system import square_norm
from .._stencil.trees import rough_tree
from .fits import kernel_rises
from .replicates import number_groups

# The largest D, over the variance of a bin's mean.
_TOLERANCE = 0.1


def make_bins(points: Points, smoothing: Lengths, kernel: AbstractKernel, fewest: int) -> Rows:
    """Each point's bin, by halving their box. The points are in the kernel's units.

    No bin closes until there are `fewest` of them.
    """
    sides = np.ptp(points, axis=0)
    squares = np.geomspace(1e-20, 1, 128) * np.sum(sides**2)
    misfits = abs(2 * kernel_rises(kernel, squares) - kernel_rises(kernel, 2 * squares))
    log_misfits = np.log(np.maximum.accumulate(misfits) + 1e-300)
    precisions = 1 / np.maximum(smoothing, 1e-200)

    def are_close(spreads: Lengths | float, total_precisions: Lengths | float) -> Mask | np.bool_:
        misfit = np.exp(np.interp(np.log(spreads + 1e-300), np.log(squares), log_misfits))
        return misfit * total_precisions < _TOLERANCE

    step = np.median(ranked_distance(rough_tree(points), points[:: 1 + len(points) // 1000], 1))
    if not are_close(step**2 / 4, 2 * np.median(precisions)):  # Not even a usual pair is.
        return np.arange(len(points))

    # Of the points whose bin is still open: their rows, their cells, and their places in those.
    rows = np.arange(len(points))
    cell = np.zeros(len(points), np.intp)
    offsets = np.asfortranarray(points - points.min(axis=0))
    labels = np.empty(len(points), np.intp)
    cells_so_far = 0
    while len(rows):
        counts = np.bincount(cell)
        is_closed = counts == 1
        if len(counts) + len(points) - len(rows) >= fewest:
            means = np.stack([np.bincount(cell, axis) for axis in offsets.T], 1) / counts[:, None]
            spreads = np.bincount(cell, square_norm(offsets - means[cell])) / counts
            is_closed |= are_close(spreads, np.bincount(cell, precisions[rows]))
        labels[rows] = cells_so_far + cell
        cells_so_far += len(counts)

        is_open = ~is_closed[cell]
        rows = rows[is_open]
        offsets = np.asfortranarray(offsets[is_open])
        axis = np.argmax(sides > (1 - 1e-7) * sides.max())
        sides[axis] /= 2
        # The factor keeps the rows of a grid off the cuts, where rounding would decide.
        is_upper = offsets[:, axis] > sides[axis] * (1 + 1e-7)
        offsets[:, axis] -= is_upper * sides[axis]
        halves = 2 * cell[is_open] + is_upper
        cell = np.cumsum(np.bincount(halves) > 0)[halves] - 1
    return number_groups(labels)
