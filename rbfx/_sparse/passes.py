"""Products and Gauss–Seidel sweeps with sparse matrices, as lists that run in one native call."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.machine import cores
from .._runtime.native import native_library
from .ordering import bandwidth

# The entries that are worth a thread's while. Memory's speed leaves no use for many threads.
_BLOCK_ENTRIES, _MOST_THREADS = 2**15, 8


class Kind(enum.IntEnum):
    """What a pass with a matrix M does. In a sweep, `x` is `out`."""

    PRODUCT = 0  # out = M·x
    REMAINDER = 1  # out = b − M·x
    ADD = 2  # out += M·x
    FORWARD = 3  # A sweep towards M·x = b.
    BACKWARD = 4  # The same in the opposite order.
    CLEAR = 5  # out = 0


class Blocked(NamedTuple):
    """A matrix in blocks of rows. If it is square, a block is coupled to its neighbours alone."""

    matrix: csr_array
    block: int
    inverse_diagonal: np.ndarray | None = None


def is_banded(matrix: csr_array) -> bool:
    """Whether sweeps with it can use all the threads, and find their vector in the cache."""
    return bandwidth(matrix) * 2 * _MOST_THREADS <= len(matrix.indptr)


def in_blocks(given: Any, least_diagonal: float = -np.inf) -> Blocked:
    """The matrix, ready for passes. Native sweeps divide by no less than `least_diagonal`."""
    given = given.tocsr()
    arrays = [np.ascontiguousarray(x, np.int32) for x in (given.indices, given.indptr)]
    matrix = csr_array((np.ascontiguousarray(given.data, float), *arrays), shape=given.shape)
    rows, columns = given.shape
    block = 1 + _BLOCK_ENTRIES * rows // max(matrix.nnz, 1)
    if rows != columns:
        return Blocked(matrix, block)
    diagonal = np.maximum(matrix.diagonal(), least_diagonal)
    # Long blocks leave few rows that are swept out of their order.
    block = max(block, bandwidth(matrix), -(-rows // (2 * _MOST_THREADS)))
    return Blocked(matrix, block, np.divide(1, diagonal, out=0 * diagonal, where=diagonal != 0))


class Pass(NamedTuple):
    """The vectors are contiguous float64."""

    kind: Kind
    blocked: Blocked
    out: np.ndarray
    x: np.ndarray | None = None
    b: np.ndarray | None = None


def _row(step: Pass) -> list[int]:
    matrix, block, inverse = step.blocked
    arrays = matrix.indptr, matrix.indices, matrix.data, inverse, step.x, step.b, step.out
    return [step.kind, len(step.out), block, *(0 if x is None else x.ctypes.data for x in arrays)]


def _run_in_python(step: Pass) -> None:
    from pyamg.relaxation.relaxation import gauss_seidel

    kind, (matrix, _, _), out, x, b = step
    if kind in (Kind.FORWARD, Kind.BACKWARD):
        gauss_seidel(matrix, out, b, sweep=kind.name.lower())
    elif kind == Kind.CLEAR:
        out[:] = 0.0
    elif kind == Kind.ADD:
        out += matrix @ x
    else:
        out[:] = matrix @ x if kind == Kind.PRODUCT else b - matrix @ x


class Passes:
    """Passes that run in order, again and again. One thread at a time may call them."""

    def __init__(self, steps: Sequence[Pass]) -> None:
        self._steps, self._table = steps, np.array(list(map(_row, steps)), np.int64)
        entries = max((step.blocked.matrix.nnz for step in steps), default=0)
        self._threads = min(cores(), _MOST_THREADS, entries // (4 * _BLOCK_ENTRIES))

    def __call__(self) -> None:
        if (library := native_library()) is None:
            for step in self._steps:
                _run_in_python(step)
        elif not library.RbfxRunPasses(self._table, len(self._table), self._threads):
            raise MemoryError("There is no room for a multigrid cycle.")
