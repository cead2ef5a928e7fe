"""Breadth-first search in a matrix's graph, which tells its width and narrows its band.

The search finds the unknowns in *level sets*, by their distance from the start. Each is coupled
only to the sets before and after it. A start at the far end of the graph makes them many and small.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from .._runtime.types import Rows
from .csr import shape_of


class _Search(NamedTuple):
    reached: Rows
    level_sets: int


def _search_from_far_end(matrix: csr_array) -> _Search:
    from_first_row = csgraph.breadth_first_order(matrix, 0, return_predecessors=False)
    start = from_first_row[-1]
    reached, parents = csgraph.breadth_first_order(matrix, start)
    row = reached[-1]
    level_sets = 1
    while row != start:
        row = parents[row]
        level_sets += 1
    return _Search(reached, level_sets)


def graph_width(matrix: csr_array) -> float:
    """The mean size of a level set."""
    search = _search_from_far_end(matrix)
    return len(search.reached) / search.level_sets


def bandwidth(matrix: csr_array) -> int:
    """The largest |i − j| of any entry."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    first_columns = np.minimum.reduceat(matrix.indices, matrix.indptr[rows])
    last_columns = np.maximum.reduceat(matrix.indices, matrix.indptr[rows])
    return int(np.maximum(rows - first_columns, last_columns - rows).max(initial=0))


def banded_order(matrix: csr_array) -> Rows:
    """All the rows, level set by level set, and then any that the search does not reach.

    SciPy's Cuthill–McKee order is hardly narrower, and takes quadratic time if one row is dense.
    """
    reached = _search_from_far_end(matrix).reached
    is_missed = np.bincount(reached, minlength=shape_of(matrix).rows) == 0
    return np.concatenate([reached, np.flatnonzero(is_missed)])
