"""Multifrontal LU factors, in the order of a nested dissection.

Each part of the dissection gets a dense *frontal matrix*, over its own unknowns (1) and its
*boundary* (2), the later unknowns to which they or their descendants are coupled. It sums the
part's rows and columns of A and its children's updates. Eliminating the own unknowns,

    [F₁₁  F₁₂]   [F₁₁  0] [I  F₁₁⁻¹F₁₂]
    [F₂₁  F₂₂] = [F₂₁  I] [0  U       ],      U = F₂₂ − F₂₁F₁₁⁻¹F₁₂,

leaves the *update* U for the parent. With wide stencils or several components the separators are
large, so nearly all the work is in a few such blocks, where LAPACK far outruns SuperLU.

Every product goes through SciPy's BLAS. NumPy has another, whose threads would compete with it.
"""

import ctypes
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.linalg.blas import dgemm, dgemv  # pyright: ignore[reportAttributeAccessIssue]
from scipy.linalg.lapack import dgetrf, dgetrs  # pyright: ignore[reportAttributeAccessIssue]
from scipy.sparse import csc_array, csr_array

from .._runtime.machine import cores
from .._runtime.native import native_library
from .._runtime.types import Points, Rows
from .accuracy import HostVector
from .csr import shape_of
from .dissection import Part, TreePath, dissect

# A leaf has at most this many unknowns, or twice a row's entries if that is more.
_LEAF_SIZE = 96
# The bytes of factors that repay the start of a thread.
_BYTES_PER_THREAD = 2**21


class _Front(NamedTuple):
    """The factors of one frontal matrix, stored by columns. Unknowns count in elimination order.

    Attributes:
        lu, pivots: LAPACK's factors of F₁₁.
        upper: F₁₁⁻¹F₁₂.
        lower: F₂₁.
    """

    own: slice
    boundary: Int[np.ndarray, " boundary"]
    lu: Float[np.ndarray, "own own"]
    pivots: Int[np.ndarray, " own"]
    upper: Float[np.ndarray, "own boundary"]
    lower: Float[np.ndarray, "boundary own"]

    def _arrays(self) -> list[Shaped[np.ndarray, "..."]]:
        return [self.boundary, self.lu, self.pivots, self.upper, self.lower]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    def as_struct(self) -> list[int]:
        """The fields of `Front` in csrc/fronts.cc: three sizes, and the address of each array."""
        sizes = [self.own.start, len(self.pivots), len(self.boundary)]
        return sizes + [array.ctypes.data for array in self._arrays()]

    def solve_own(self, rhs: HostVector, transposed: bool) -> HostVector:
        """F₁₁⁻¹rhs, or the same with its transpose."""
        # SciPy shifts the pivots in place while it solves, so each thread needs a copy.
        solution, _ = dgetrs(self.lu, self.pivots.copy(), rhs, trans=transposed)
        return solution


class _Dense(NamedTuple):
    """A frontal matrix or an update, over these unknowns in ascending order."""

    unknowns: Int[np.ndarray, " size"]
    matrix: Float[np.ndarray, "size size"]


class _Entries(NamedTuple):
    """The entries in some rows of a sparse matrix. `rows` counts from the first of those."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    values: Float[np.ndarray, " entries"]


def _uneliminated(matrix: csr_array, own: slice) -> _Entries:
    """The entries of these rows, apart from those in columns that were eliminated before them."""
    row_starts = matrix.indptr[own.start : own.stop + 1]
    stored = slice(row_starts[0], row_starts[-1])
    rows = np.repeat(np.arange(own.stop - own.start), np.diff(row_starts))
    columns = matrix.indices[stored]
    remains = columns >= own.start
    return _Entries(rows[remains], columns[remains], matrix.data[stored][remains])


def _extend_add(
    frontal: Float[np.ndarray, "size size"],
    slots: Int[np.ndarray, " child"],
    update: Float[np.ndarray, "child child"],
) -> None:
    """frontal[slots, slots] += update. Runs of consecutive rows go as slices, which is quicker."""
    run_starts = np.flatnonzero(np.diff(slots, prepend=-2) != 1)
    for start, stop in itertools.pairwise([*run_starts, len(slots)]):
        rows = slice(slots[start], slots[start] + stop - start)
        frontal[rows, slots] += update[start:stop]


def _assemble(matrix: csr_array, transpose: csr_array, own: slice, updates: list[_Dense]) -> _Dense:
    """The frontal matrix of these unknowns, from their entries and their children's updates."""
    in_rows = _uneliminated(matrix, own)
    in_columns = _uneliminated(transpose, own)

    is_in_front = np.zeros(shape_of(matrix).rows, bool)
    is_in_front[own] = True
    is_in_front[in_rows.columns] = True
    is_in_front[in_columns.columns] = True
    for update in updates:
        is_in_front[update.unknowns] = True
    unknowns = own.start + np.flatnonzero(is_in_front[own.start :])
    slot = np.empty(len(is_in_front), np.int64)
    slot[unknowns] = np.arange(len(unknowns))

    frontal = np.zeros((len(unknowns), len(unknowns)))
    frontal[in_rows.rows, slot[in_rows.columns]] = in_rows.values
    frontal.T[in_columns.rows, slot[in_columns.columns]] = in_columns.values
    for update in updates:
        _extend_add(frontal, slot[update.unknowns], update.matrix)
    return _Dense(unknowns, frontal)


def _eliminate(frontal: _Dense, own: slice) -> tuple[_Front, _Dense]:
    """The factors of a frontal matrix, and its update."""
    size = own.stop - own.start
    boundary = frontal.unknowns[size:]
    lu, pivots, zero_pivot = dgetrf(frontal.matrix[:size, :size])
    if zero_pivot:
        raise RuntimeError("a pivot is zero")
    pivots = pivots.astype(np.int32)
    upper = frontal.matrix[:size, size:].copy("F")
    lower = frontal.matrix[size:, :size].copy("F")
    update = frontal.matrix[size:, size:]
    if len(boundary):
        upper, _ = dgetrs(lu, pivots, upper, overwrite_b=True)
        # BLAS writes by columns, and `_extend_add` reads by rows. So this computes Uᵀ.
        update = dgemm(-1.0, upper, lower, 1.0, update.T, trans_a=True, trans_b=True).T
    front = _Front(own=own, boundary=boundary, lu=lu, pivots=pivots, upper=upper, lower=lower)
    return front, _Dense(boundary, update)


def _factor(matrix: csc_array, parts: list[Part]) -> list[_Front]:
    """The front of each part that has unknowns. The matrix is in the order of elimination."""
    by_rows = csr_array(matrix)
    transpose = matrix.T
    fronts: list[_Front] = []
    updates: dict[TreePath, _Dense] = {}
    own = slice(0, 0)
    for part in parts:
        own = slice(own.stop, own.stop + len(part.unknowns))
        frontal = _assemble(by_rows, transpose, own, [updates.pop(path) for path in part.children])
        if len(part.unknowns):
            front, updates[part.path] = _eliminate(frontal, own)
            fronts.append(front)
        else:  # The separator of two halves that were never coupled.
            updates[part.path] = frontal
    return fronts


def _permuted(matrix: csc_array, order: Rows) -> csc_array:
    """matrix[order][:, order], with a single copy."""
    new_number = np.argsort(order).astype(matrix.indices.dtype)
    permuted = csc_array(matrix[:, order])
    permuted.indices = new_number[permuted.indices]
    return permuted


def _symmetric_graph(matrix: csc_array) -> csr_array:
    ones = np.ones(matrix.nnz, np.float32)
    graph = csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
    return csr_array(graph + graph.T)


def _substitute(fronts: list[_Front], x: HostVector) -> None:
    """x ← A⁻¹x, where there is no native library."""
    for front in fronts:
        x[front.own] = front.solve_own(x[front.own], transposed=False)
        if len(front.boundary):
            x[front.boundary] -= dgemv(1.0, front.lower, x[front.own])
    for front in reversed(fronts):
        if len(front.boundary):
            x[front.own] -= dgemv(1.0, front.upper, x[front.boundary])


def _substitute_transposed(fronts: list[_Front], x: HostVector) -> None:
    """x ← A⁻ᵀx, likewise."""
    for front in fronts:
        if len(front.boundary):
            x[front.boundary] -= dgemv(1.0, front.upper, x[front.own], trans=True)
    for front in reversed(fronts):
        if len(front.boundary):
            x[front.own] -= dgemv(1.0, front.lower, x[front.boundary], trans=True)
        x[front.own] = front.solve_own(x[front.own], transposed=True)


class MultifrontalLU:
    """The LU factors of a square matrix whose unknowns lie at these points.

    Pivots move only within each F₁₁, so the caller must check the residual.

    Raises:
        RuntimeError: If an F₁₁ is singular.
    """

    def __init__(self, matrix: csc_array, points: Points) -> None:
        leaf_size = max(_LEAF_SIZE, 2 * matrix.nnz // len(points))
        parts = dissect(_symmetric_graph(matrix), points, leaf_size)
        self._order = np.concatenate([part.unknowns for part in parts])
        self._fronts = _factor(_permuted(matrix, self._order), parts)
        self.nbytes: int = sum(front.nbytes for front in self._fronts)

        self._structs = np.array([front.as_struct() for front in self._fronts])
        branches = [part.branch for part in parts if len(part.unknowns)]
        # The first front of each branch. The last of these serves as the trunk.
        self._first_fronts = np.array([branches.index(key) for key in dict.fromkeys(branches)])

    def solve(self, rhs: HostVector, transposed: bool = False) -> HostVector:
        """The solution with the matrix or its transpose."""
        x = rhs[self._order].astype(float, copy=False)
        library = native_library()
        if library is not None:
            self._substitute_natively(library, x, transposed)
        elif transposed:
            _substitute_transposed(self._fronts, x)
        else:
            _substitute(self._fronts, x)
        solution = np.empty_like(x)
        solution[self._order] = x
        return solution

    def _substitute_natively(self, library: ctypes.CDLL, x: HostVector, transposed: bool) -> None:
        branches = len(self._first_fronts) - 1
        threads = min(cores(), branches, self.nbytes // _BYTES_PER_THREAD)
        succeeded = library.RbfxSolveFronts(
            self._structs,
            len(self._structs),
            self._first_fronts,
            branches,
            transposed,
            threads,
            x,
            len(x),
        )
        if not succeeded:
            raise MemoryError(f"There is no room to solve for {len(x)} unknowns.")
