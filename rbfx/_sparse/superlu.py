"""SciPy's SuperLU factors, kept so that their memory comes back.

SciPy frees a factorisation only if it is dropped on the thread that made it, and XLA calls from
threads that come and go. So each has a thread of its own, which makes it, sleeps until it is no
longer wanted, and drops it.
"""

import threading
import weakref
from concurrent.futures import Future

import numpy as np
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.sparse import csc_array

# A value of 8 bytes and an index of 4.
_BYTES_PER_ENTRY = 12


def _splu(matrix: csc_array, diagonal_pivots: bool) -> scipy.sparse.linalg.SuperLU:
    if not diagonal_pivots:
        return scipy.sparse.linalg.splu(matrix, permc_spec="COLAMD")
    # Under this ordering, pivots that left the diagonal would cause fill without bound.
    return scipy.sparse.linalg.splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


class _Owner(threading.Thread):
    """The thread of one factorisation. Its list `factors` is the only lasting reference to that.

    It is a daemon, or else the interpreter would wait for it before running any finaliser.
    """

    def __init__(self, matrix: csc_array, diagonal_pivots: bool) -> None:
        super().__init__(name="rbfx SuperLU", daemon=True)
        self._matrix = [matrix]  # Emptied when used, so that the thread does not keep it alive.
        self._diagonal_pivots = diagonal_pivots
        self._released = threading.Event()
        self.made: Future[None] = Future()
        self.factors: list[scipy.sparse.linalg.SuperLU] = []

    def run(self) -> None:
        try:
            self.factors.append(_splu(self._matrix.pop(), self._diagonal_pivots))
        except Exception as error:
            self.made.set_exception(error)
            return
        self.made.set_result(None)
        self._released.wait()
        self.factors.clear()

    def release(self) -> None:
        """Have the factors dropped, and wait for that."""
        self._released.set()
        if self is not threading.current_thread():  # The garbage collector runs on any thread.
            self.join()


class SuperLU:
    """The LU factors of a square matrix, which any thread may use.

    Args:
        diagonal_pivots: Whether to keep the pivots on the diagonal, under a minimum degree ordering
            of A + Aᵀ. That fills in less than partial pivoting, but the caller must check the
            residual.

    Raises:
        RuntimeError: If the matrix is singular.
    """

    def __init__(self, matrix: csc_array, diagonal_pivots: bool = False) -> None:
        self._owner = _Owner(matrix, diagonal_pivots)
        self._owner.start()
        # This also runs at exit, once every thread that is no daemon has ended.
        release = weakref.finalize(self, self._owner.release)
        if self._owner.made.exception() is not None:
            release()  # Or it would keep the error alive, and through its traceback this object.
        self._owner.made.result()
        self.nbytes: int = _BYTES_PER_ENTRY * self._owner.factors[0].nnz

    def solve(
        self, rhs: Float[np.ndarray, " rows *sides"], transposed: bool = False
    ) -> Float[np.ndarray, " rows *sides"]:
        """The solution with the matrix or its transpose."""
        return self._owner.factors[0].solve(rhs, "T" if transposed else "N")
