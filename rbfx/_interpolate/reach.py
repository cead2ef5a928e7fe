"""`outside="nan"`: how far from each node a value is kept."""

import math

import numpy as np

from .._runtime.types import Lengths, Points
from .frame import mean_spacing
from .methods import local_spacing


def _cell_diagonals(nodes: Points) -> Lengths:
    """For nodes that fill half a table or more, the diagonal of the largest cell at each one."""
    axes = [np.unique(column, return_inverse=True) for column in nodes.T]
    if len(axes) == 1 or math.prod(len(ticks) for ticks, _ in axes) > 2 * len(nodes):
        return np.zeros(len(nodes))
    squares = np.zeros(len(nodes))
    for ticks, index in axes:
        steps = np.pad(np.diff(ticks), 1)
        if len(ticks) > 2:  # A step far longer than those beside it is a hole.
            steps[1:-1] = np.minimum(steps[1:-1], 4 * np.maximum(steps[:-2], steps[2:]))
        squares += np.maximum(steps[:-1], steps[1:])[index] ** 2
    return np.sqrt(squares)


def make_reach(nodes: Points) -> Lengths:
    """About two point spacings, and enough to cover the cells of a table."""
    spacings = np.maximum(2 * mean_spacing(nodes), 1.5 * local_spacing(nodes))
    return np.maximum(spacings, 0.6 * _cell_diagonals(nodes))
