"""Products and Gauss–Seidel sweeps with sparse matrices, as lists that run in one native call.

A *pass* is one reading of a matrix. Multigrid spends nearly all its time in them, and SciPy and
pyamg make them on one core. csrc/passes.cc divides each among threads, by blocks of rows. If no
block is narrower than the matrix's band, each is coupled to its two neighbours alone. So a sweep
takes all the even blocks at once, and then all the odd ones. The blocks depend on the matrix and
not on the machine, so the number of threads changes no bit of a result.

Without the native library, the same lists run in SciPy and pyamg, whose sweeps go row by row.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel
from scipy.sparse import csr_array

from .._runtime.machine import cores
from .._runtime.native import native_library
from .accuracy import HostVector
from .csr import shape_of, with_int32_indices
from .ordering import bandwidth

# The entries that repay handing a block to a thread.
_BLOCK_ENTRIES = 2**15
# A pass is bound by the speed of memory, which leaves no use for more.
_MAX_THREADS = 8
# A sweep takes every other block, so this many keep all the threads busy.
_SWEEP_BLOCKS = 2 * _MAX_THREADS


class Kind(enum.IntEnum):
    """What a pass with a matrix A does. csrc/passes.cc has the same numbers."""

    PRODUCT = 0  # out = A x
    RESIDUAL = 1  # out = b − A x
    ADD_PRODUCT = 2  # out += A x
    FORWARD_SWEEP = 3  # xᵢ += (b − A x)ᵢ / Aᵢᵢ for each i in order, where `out` is x.
    BACKWARD_SWEEP = 4  # The same in the opposite order.
    CLEAR = 5  # out = 0


class BlockedMatrix(NamedTuple):
    """A matrix that is ready for passes.

    Attributes:
        block_size: The rows that a thread takes at a time.
        inverse_diagonal: What native sweeps multiply by, if the matrix is square.
    """

    matrix: csr_array
    block_size: int
    inverse_diagonal: HostVector | None = None

    def transposed(self) -> "BlockedMatrix":
        """A copy, because a pass goes by rows."""
        return in_blocks(csr_array(self.matrix.T))._replace(inverse_diagonal=self.inverse_diagonal)


def is_banded(matrix: csr_array) -> bool:
    """Whether sweeps with it can use all the threads, and find their vector in the cache."""
    return bandwidth(matrix) * _SWEEP_BLOCKS <= shape_of(matrix).rows


def in_blocks(matrix: csr_array, least_diagonal: float = -np.inf) -> BlockedMatrix:
    """The matrix, ready for passes. Native sweeps divide by no less than `least_diagonal`."""
    matrix = with_int32_indices(matrix)
    rows, columns = shape_of(matrix)
    block_size = 1 + _BLOCK_ENTRIES * rows // max(int(matrix.nnz), 1)
    if rows != columns:
        return BlockedMatrix(matrix, block_size)
    # Long blocks leave few rows that are swept out of their order.
    block_size = max(block_size, bandwidth(matrix), -(-rows // _SWEEP_BLOCKS))
    diagonal = np.maximum(matrix.diagonal(), least_diagonal)
    inverse_diagonal = np.divide(1, diagonal, out=np.zeros(rows), where=diagonal != 0)
    return BlockedMatrix(matrix, block_size, inverse_diagonal)


class Pass(NamedTuple):
    """One step of a `Kind`. The vectors are contiguous float64, and it overwrites `out`."""

    kind: Kind
    blocked: BlockedMatrix
    out: HostVector
    x: HostVector | None = None
    b: HostVector | None = None

    def as_struct(self) -> list[int]:
        """The fields of `Pass` in csrc/passes.cc: three numbers, and the address of each array."""
        matrix, block_size, inverse_diagonal = self.blocked
        arrays = [matrix.indptr, matrix.indices, matrix.data, inverse_diagonal]
        arrays += [self.x, self.b, self.out]
        addresses = [0 if array is None else array.ctypes.data for array in arrays]
        return [self.kind, len(self.out), block_size, *addresses]

    def run_in_python(self) -> None:
        matrix = self.blocked.matrix
        out = self.out
        match self.kind:
            case Kind.PRODUCT:
                out[:] = matrix @ self.x
            case Kind.RESIDUAL:
                out[:] = self.b - matrix @ self.x
            case Kind.ADD_PRODUCT:
                out += matrix @ self.x
            case Kind.FORWARD_SWEEP:
                gauss_seidel(matrix, out, self.b, sweep="forward")
            case Kind.BACKWARD_SWEEP:
                gauss_seidel(matrix, out, self.b, sweep="backward")
            case Kind.CLEAR:
                out[:] = 0.0


class PassList:
    """Passes that run in order, again and again on the same vectors, from one thread at a time."""

    def __init__(self, passes: Sequence[Pass]) -> None:
        self._passes = passes  # This keeps alive the arrays whose addresses the structs have.
        self._structs = np.array([step.as_struct() for step in passes], np.int64)
        most_entries = max((step.blocked.matrix.nnz for step in passes), default=0)
        self._threads = min(cores(), _MAX_THREADS, most_entries // (4 * _BLOCK_ENTRIES))

    def run(self) -> None:
        library = native_library()
        if library is None:
            for step in self._passes:
                step.run_in_python()
        elif not library.RbfxRunPasses(self._structs, len(self._structs), self._threads):
            raise MemoryError("There is no room for a multigrid cycle.")
