"""GMRES with an algebraic multigrid preconditioner."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

_STEPS = 60
# Two rounds, the second on the true residual of the first, leave an error near 1e-13.
_ROUNDS = (1e-7, 1e-6)


class Multigrid:
    """An iterative solver for a matrix whose rows are scaled to a positive diagonal."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        import pyamg

        self.matrix = matrix
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            self._hierarchy: Any = pyamg.ruge_stuben_solver(
                matrix,
                strength=("classical", {"theta": 0.25, "norm": "min"}),
                presmoother=("gauss_seidel", {"sweep": "forward"}),
                postsmoother=("gauss_seidel", {"sweep": "backward"}),
                max_coarse=200,
            )
        self.nbytes = 16 * sum(level.A.nnz for level in self._hierarchy.levels)

    def _cycle(self, vector: np.ndarray) -> np.ndarray:
        return self._hierarchy.aspreconditioner() @ vector

    def solve(self, vector: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"] | None:
        """The solution, or None if the iteration stalls."""
        # With the preconditioner on the left, the residual that GMRES sees is close to the error.
        as_operator: Any = scipy.sparse.linalg.LinearOperator
        system = as_operator(self.matrix.shape, lambda x: self._cycle(self.matrix @ x), dtype=float)
        solution = np.zeros_like(vector)
        with np.errstate(all="ignore"):
            for tolerance in _ROUNDS:
                error = self._cycle(vector - self.matrix @ solution)
                step, stalled = scipy.sparse.linalg.gmres(
                    system, error, rtol=tolerance, restart=_STEPS, maxiter=1
                )
                if stalled:
                    return None
                solution += step
        return solution
