"""Sparse tables of truth values, such as which vertex lies on which patch."""

import numpy as np
from scipy.sparse import csr_array

from .._runtime.types import Mask, Rows


def incidence(rows: Rows, columns: Rows, shape: tuple[int, int]) -> csr_array:
    """A table that is true at these places."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def entries(table: csr_array) -> tuple[Rows, Rows]:
    """The places at which a table is true."""
    rows, columns = table.nonzero()
    return rows.astype(np.int64), columns.astype(np.int64)


def holds(table: csr_array, rows: Rows, columns: Rows) -> Mask:
    """Whether a table is true at these places."""
    return np.asarray(table[rows, columns]) if len(rows) else np.zeros(0, bool)


def shared_patches(on: csr_array, simplices: np.ndarray) -> tuple[Rows, Rows]:
    """Each simplex and patch such that all its corners lie on it. Rows beyond `on` lie on none."""
    bound = np.r_[np.diff(on.indptr) > 0, False]
    rows = np.flatnonzero(bound[np.minimum(simplices, len(bound) - 1)].all(axis=1))
    common = on[simplices[rows, 0]]
    for corner in simplices[rows, 1:].T:
        common = common.multiply(on[corner])
    row, patch = entries(common)
    return rows[row], patch
