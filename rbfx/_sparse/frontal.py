"""LU factors by nested dissection, for matrices whose unknowns have positions.

Wide stencils and several components make the cuts thick, so nearly all the work is in a few dense
*fronts*. LAPACK does that many times faster than SuperLU.
"""

import itertools
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse import csc_array, csr_array

from .._runtime.machine import cores
from .._runtime.native import native_library
from .._runtime.types import Points, Rows
from .dissection import dissect

# A part is not cut again once it has this many unknowns, or twice as many as its rows have entries.
_LEAF = 96
# The factors' bytes that repay the start of a thread.
_BYTES_PER_THREAD = 2**21
_lapack: Any = get_lapack_funcs(("getrf", "getrs"), dtype=float)
# Products go through SciPy too. NumPy has a BLAS of its own, whose threads would fight with these.
_blas: Any = get_blas_funcs(("gemm", "gemv"), dtype=float)
(_getrf, _getrs), (_gemm, _gemv) = _lapack, _blas


class _Front(NamedTuple):
    """The elimination of a run of unknowns, which the later ones in `border` feel.

    With A the run's own block, B its rows' other entries and C its columns', these are A's
    factors, A⁻¹B and C.
    """

    run: slice
    border: Rows
    lu: Float[np.ndarray, "own own"]
    pivots: Int[np.ndarray, " own"]
    right: Float[np.ndarray, "own border"]
    below: Float[np.ndarray, "border own"]

    def addresses(self) -> list[int]:
        """The front as the native library reads it."""
        sizes = self.run.start, len(self.pivots), len(self.border)
        arrays = self.border, self.lu, self.pivots, self.right, self.below
        return [*sizes, *(array.ctypes.data for array in arrays)]


def _add(front: np.ndarray, places: Rows, update: np.ndarray) -> None:
    """front[places, places] += update, in slices where the places run on."""
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    for start, stop in itertools.pairwise([*starts, len(places)]):
        front[places[start] : places[start] + stop - start, places] += update[start:stop]


def _substitute(fronts: list[_Front], x: np.ndarray, plain: bool) -> None:
    """Turn x into the solution, as the native library does.

    SciPy shifts the pivots in place while it solves, so each thread needs a copy.
    """
    for run, border, lu, pivots, right, below in fronts:
        if plain:
            x[run] = _getrs(lu, pivots.copy(), x[run])[0]
        if len(border):
            x[border] -= _gemv(1.0, below if plain else right, x[run], trans=not plain)
    for run, border, lu, pivots, right, below in reversed(fronts):
        if len(border):
            x[run] -= _gemv(1.0, right if plain else below, x[border], trans=not plain)
        if not plain:
            x[run] = _getrs(lu, pivots.copy(), x[run], trans=1)[0]


class Fronts:
    """The LU factors of a square matrix. Pivots move only within a front.

    Raises:
        RuntimeError: If a front is singular.
    """

    def __init__(self, matrix: csc_array, places: Points) -> None:
        marks = np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr
        graph = csr_array(marks, shape=matrix.shape)
        parts = dissect(graph + graph.T, places, max(_LEAF, 2 * matrix.nnz // len(places)))
        self._order = np.concatenate([part.rows for part in parts])
        rank = np.argsort(self._order).astype(matrix.indices.dtype)
        columns: Any = matrix[:, self._order]
        columns.indices = rank[columns.indices]
        rows, slot = columns.tocsr(), np.zeros(len(rank), np.int64)
        self._fronts, updates, stop = [], {}, 0
        for own, path, has_children in parts:
            start, stop, size = stop, stop + len(own), len(own)
            children = [updates.pop((*path, side)) for side in range(2 * has_children)]
            spans = [(x, slice(x.indptr[start], x.indptr[stop])) for x in (rows, columns)]
            felt = np.zeros(len(rank), bool)
            for near in [x.indices[span] for x, span in spans] + [near for near, _ in children]:
                felt[near] = True
            border = stop + np.flatnonzero(felt[stop:])
            slot[start:stop], slot[border] = np.arange(size), size + np.arange(len(border))
            front = np.zeros((size + len(border),) * 2)
            for view, (x, span) in zip((front, front.T), spans, strict=True):
                line = np.repeat(np.arange(size), np.diff(x.indptr[start : stop + 1]))
                late = x.indices[span] >= start
                view[line[late], slot[x.indices[span][late]]] = x.data[span][late]
            for near, update in children:
                _add(front, slot[near], update)
            del children
            update = front[size:, size:]
            if size:
                lu, pivots, singular = _getrf(front[:size, :size])
                if singular:
                    raise RuntimeError("a pivot is zero")
                pivots = pivots.astype(np.int32)
                right, below = front[:size, size:].copy("F"), front[size:, :size].copy("F")
                if len(border):
                    right = _getrs(lu, pivots, right, overwrite_b=True)[0]
                    update = _gemm(-1.0, right, below, 1.0, update.T, trans_a=1, trans_b=1).T
                self._fronts.append(_Front(slice(start, stop), border, lu, pivots, right, below))
            updates[path] = border, update
        self.nbytes = sum(array.nbytes for front in self._fronts for array in front[1:])
        self._table = np.array([front.addresses() for front in self._fronts])
        branches = [part.branch for part in parts if len(part.rows)]
        self._cuts = np.array([branches.index(key) for key in dict.fromkeys(branches)])

    def solve(self, vector: np.ndarray, side: Literal["N", "T"] = "N") -> np.ndarray:
        """The solution with the matrix ("N") or its transpose ("T")."""
        x, solution = vector[self._order].astype(float, copy=False), np.empty(len(vector))
        if (library := native_library()) is None:
            _substitute(self._fronts, x, side == "N")
        else:
            tree = self._table, len(self._table), self._cuts, len(self._cuts) - 1
            threads = min(cores(), len(self._cuts) - 1, self.nbytes // _BYTES_PER_THREAD)
            if not library.RbfxSolveFronts(*tree, side == "T", threads, x, len(x)):
                raise MemoryError(f"There is no room to solve for {len(x)} unknowns.")
        solution[self._order] = x
        return solution
