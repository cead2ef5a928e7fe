"""A breadth-first walk through a matrix's graph, which tells its width and narrows its band."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from .._runtime.types import Rows


def _walk(matrix: csr_array) -> tuple[Rows, int]:
    """The rows that are reached from a far one, in that order, and the number of fronts."""
    start = depth = 0
    order = np.zeros(1, int)
    for _ in range(2):
        order, parents = csgraph.breadth_first_order(matrix, start)
        node, depth = order[-1], 1
        while node != start:
            node, depth = parents[node], depth + 1
        start = order[-1]
    return order, depth


def graph_width(matrix: csr_array) -> float:
    """The mean size of a front."""
    order, depth = _walk(matrix)
    return len(order) / depth


def bandwidth(matrix: csr_array) -> int:
    """How far from the diagonal the entries lie."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    ends = (f.reduceat(matrix.indices, matrix.indptr[rows]) for f in (np.minimum, np.maximum))
    return int(max(np.abs(end - rows).max(initial=0) for end in ends))


def banded_order(matrix: csr_array) -> Rows:
    """All the rows, front by front, and then any that the walk does not reach.

    SciPy's Cuthill–McKee order is hardly narrower, and takes quadratic time if one row is dense.
    """
    order = _walk(matrix)[0]
    missed = np.bincount(order, minlength=len(matrix.indptr) - 1) == 0
    return np.concatenate([order, np.flatnonzero(missed)])
