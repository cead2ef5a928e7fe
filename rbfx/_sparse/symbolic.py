"""The symbolic phase of a multifrontal LU: the order of elimination, and what each front holds.

It depends only on where the matrix has entries. The Jacobians of Newton's method and the matrices
of a run's steps all have them in the same places, and so share one analysis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import csc_array, csr_array

from .._runtime.cache import Cache, fingerprint
from .._runtime.types import Points, Rows
from .csr import shape_of
from .dissection import Part, TreePath, dissect

# A leaf has at most this many unknowns, or twice a row's entries if that is more.
_LEAF_SIZE = 96


class FrontPattern(NamedTuple):
    """How one frontal matrix is summed. Unknowns count in the order of elimination.

    Attributes:
        unknowns: Its own, and then those of its boundary, in ascending order.
        sources: The entries of A that it takes, by their places in A's data.
        targets: Their places in the flattened frontal matrix.
        slots: For each child, the rows to which its update is added.
    """

    part: Part
    own: slice
    unknowns: Int[np.ndarray, " size"]
    sources: Int[np.ndarray, " entries"]
    targets: Int[np.ndarray, " entries"]
    slots: dict[TreePath, Rows]

    @property
    def boundary(self) -> Int[np.ndarray, " boundary"]:
        return self.unknowns[len(self.part.unknowns) :]


class Analysis(NamedTuple):
    """The unknowns in the order of elimination, and the fronts with children before parents."""

    order: Rows
    fronts: list[FrontPattern]

    @property
    def nbytes(self) -> int:
        return sum(front.sources.nbytes + front.targets.nbytes for front in self.fronts)


_ANALYSES: Cache[Analysis] = Cache(entries=4, nbytes=2**27)


class _Entries(NamedTuple):
    """The entries in some rows of a sparse matrix. `rows` counts from the first of those."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    values: Int[np.ndarray, " entries"]


def _entries_from(matrix: csr_array, own: slice, first_column: int) -> _Entries:
    row_starts = matrix.indptr[own.start : own.stop + 1]
    stored = slice(row_starts[0], row_starts[-1])
    rows = np.repeat(np.arange(own.stop - own.start), np.diff(row_starts))
    columns = matrix.indices[stored]
    remains = columns >= first_column
    return _Entries(rows[remains], columns[remains], matrix.data[stored][remains])


def _front_pattern(
    places: csr_array,
    transpose: csr_array,
    part: Part,
    own: slice,
    boundaries: dict[TreePath, Rows],
) -> FrontPattern:
    """From the `places` of A's entries, and the `boundaries` of the part's children."""
    in_rows = _entries_from(places, own, own.start)
    in_columns = _entries_from(transpose, own, own.stop)

    is_in_front = np.zeros(shape_of(places).rows, bool)
    is_in_front[own] = True
    is_in_front[in_rows.columns] = True
    is_in_front[in_columns.columns] = True
    for boundary in boundaries.values():
        is_in_front[boundary] = True
    unknowns = own.start + np.flatnonzero(is_in_front[own.start :])
    size = len(unknowns)
    slot = np.empty(len(is_in_front), np.int64)
    slot[unknowns] = np.arange(size)

    of_rows = in_rows.rows * size + slot[in_rows.columns]
    of_columns = slot[in_columns.columns] * size + in_columns.rows
    return FrontPattern(
        part=part,
        own=own,
        unknowns=unknowns,
        sources=np.append(in_rows.values, in_columns.values),
        targets=np.append(of_rows, of_columns).astype(np.min_scalar_type(size**2)),
        slots={child: slot[boundary] for child, boundary in boundaries.items()},
    )


def _permuted_places(matrix: csc_array, order: Rows) -> csc_array:
    """matrix[order][:, order], with each entry's place in `matrix.data` for its value."""
    places = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
    numbered = csc_array((places, matrix.indices, matrix.indptr), shape=matrix.shape)
    new_number = np.argsort(order).astype(matrix.indices.dtype)
    permuted = csc_array(numbered[:, order])
    permuted.indices = new_number[permuted.indices]
    return permuted


def _symmetric_graph(matrix: csc_array) -> csr_array:
    ones = np.ones(matrix.nnz, np.float32)
    graph = csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
    return csr_array(graph + graph.T)


def _analysed(matrix: csc_array, points: Points) -> Analysis:
    leaf_size = max(_LEAF_SIZE, 2 * matrix.nnz // len(points))
    parts = dissect(_symmetric_graph(matrix), points, leaf_size)
    order = np.concatenate([part.unknowns for part in parts])
    by_columns = _permuted_places(matrix, order)
    by_rows = csr_array(by_columns)
    transpose = by_columns.T
    fronts: dict[TreePath, FrontPattern] = {}
    own = slice(0, 0)
    for part in parts:
        own = slice(own.stop, own.stop + len(part.unknowns))
        boundaries = {child: fronts[child].boundary for child in part.children}
        fronts[part.path] = _front_pattern(by_rows, transpose, part, own, boundaries)
    return Analysis(order, list(fronts.values()))


def analyse(matrix: csc_array, points: Points) -> Analysis:
    """That of a square matrix whose unknowns lie at these points."""
    key = fingerprint(matrix.indptr, matrix.indices, points)
    return _ANALYSES.get(key, lambda: _analysed(matrix, points), keep=0)
