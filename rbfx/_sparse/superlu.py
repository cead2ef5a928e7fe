"""SuperLU's factors, held so that their memory comes back."""

import threading
import weakref
from concurrent.futures import Future
from typing import Any, Literal

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

# Pivots that leave the diagonal make the symmetric ordering fill in without bound. So none does,
# and the residual decides whether to start again with free pivoting.
KEEP_DIAGONAL = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
PIVOT_FREELY = {"permc_spec": "COLAMD"}


def _own(work: list, box: list, made: Future, released: threading.Event) -> None:
    try:
        box.append(work.pop()())
    except Exception as error:
        made.set_exception(error)
        return
    made.set_result(None)
    released.wait()
    box.clear()


def _release(released: threading.Event, owner: threading.Thread) -> None:
    released.set()
    if owner is not threading.current_thread():
        owner.join()


class Factors:
    """The LU factors of a matrix, which any thread may use.

    SciPy frees them only on the thread that made them, and XLA calls from threads that come and
    go. So each has a thread of its own, which makes them and sleeps until they are dropped.

    Raises:
        RuntimeError: If the matrix is singular.
    """

    def __init__(self, matrix: scipy.sparse.csc_array, **options: Any) -> None:
        self._box, made, released = [], Future(), threading.Event()
        work = [lambda: scipy.sparse.linalg.splu(matrix, **options)]
        owner = threading.Thread(target=_own, args=(work, self._box, made, released), daemon=True)
        owner.start()
        weakref.finalize(self, _release, released, owner)  # This also runs at exit.
        made.result()
        self.nbytes: int = 12 * self._box[0].nnz

    def solve(self, vector: np.ndarray, side: Literal["N", "T"] = "N") -> np.ndarray:
        """The solution with the matrix ("N") or its transpose ("T")."""
        return self._box[0].solve(vector, side)
