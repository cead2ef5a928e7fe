"""Incidence matrices, such as which vertex lies on which patch, and the graphs that they define."""

import numpy as np
from jaxtyping import Int
from scipy.sparse import csgraph, csr_array

from .._runtime.types import Mask, Rows


def incidence(rows: Rows, columns: Rows, shape: tuple[int, int]) -> csr_array:
    """The sparse Boolean matrix that is true at each (row, column)."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def entries(matrix: csr_array) -> tuple[Rows, Rows]:
    """The row and the column of each true entry."""
    rows, columns = matrix.nonzero()
    return rows.astype(np.int64), columns.astype(np.int64)


def is_incident(matrix: csr_array, rows: Rows, columns: Rows) -> Mask:
    """Whether the matrix is true at each (row, column)."""
    if not len(rows):
        return np.zeros(0, bool)
    return np.asarray(matrix[rows, columns])


def components(count: int, first: Rows, second: Rows) -> Rows:
    """The connected component of each vertex of the graph whose edges are (first, second)."""
    graph = incidence(first, second, (count, count))
    _, labels = csgraph.connected_components(graph, directed=False)
    return labels.astype(np.int64)


def first_of_each(labels: Rows) -> Rows:
    """The first row at which each distinct label occurs, in the order of the labels."""
    _, first = np.unique(labels, return_index=True)
    return first


def multiplicities(labels: Rows) -> Rows:
    """For each row, how many rows have its label. Labels count from 0."""
    return np.bincount(labels)[labels]


def common_patches(
    vertex_patches: csr_array, simplices: Int[np.ndarray, "_ corners"]
) -> tuple[Rows, Rows]:
    """Each (simplex, patch) such that all corners of the simplex lie on the patch.

    Vertices beyond the last row of `vertex_patches` lie on no patch.
    """
    on_a_patch = np.append(np.diff(vertex_patches.indptr) > 0, False)
    clipped = np.minimum(simplices, len(on_a_patch) - 1)
    candidates = np.flatnonzero(on_a_patch[clipped].all(axis=1))
    common = vertex_patches[simplices[candidates, 0]]
    for corner in simplices[candidates, 1:].T:
        common = common.multiply(vertex_patches[corner])
    candidate, patch = entries(common)
    return candidates[candidate], patch
