"""x = A⁺b for a tall matrix A of full rank.

The transposed solve, x = (Aᵀ)⁺b, is the solution of Aᵀx = b with the least norm. So these solvers
serve wide matrices too. Both divide A by its largest entry.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .accuracy import HostVector, Solved, SolveError, max_norm
from .csr import shape_of, stored_bytes
from .direct import Direct

_MAX_REFINEMENTS = 8
# Refinement ends with a step that is this small beside the solution.
_STEP_TOLERANCE = 1e-10
# δ is best near the smallest singular value, which is tiny wherever `Augmented` is needed.
_DELTA = 1e-7


class NormalEquations:
    """A⁺ = (AᵀA)⁻¹Aᵀ, by the LU factors of AᵀA.

    That squares the condition. Refinement with the residual of A itself wins the accuracy back.
    """

    def __init__(self, matrix: csr_array) -> None:
        self._largest_entry = max_norm(matrix.data) or 1.0
        self._matrix = csr_array(matrix / self._largest_entry)
        self._normal = Direct(csr_array(self._matrix.T @ self._matrix), pivoted=False)
        self.nbytes: int = stored_bytes(self._matrix) + self._normal.nbytes

    def solve(self, rhs: HostVector, transposed: bool = False) -> Solved:
        """The solution with the matrix or its transpose, or a `SolveError`."""
        matrix = self._matrix
        rhs = rhs / self._largest_entry
        rows, columns = shape_of(matrix)
        solution = np.zeros(rows if transposed else columns)
        for _ in range(_MAX_REFINEMENTS):
            if transposed:
                inner = self._normal.solve(rhs - matrix.T @ solution)
                step = matrix @ inner.solution
            else:
                inner = self._normal.solve(matrix.T @ (rhs - matrix @ solution))
                step = inner.solution
            solution += step
            if max_norm(step) <= _STEP_TOLERANCE * max_norm(solution):
                return Solved(solution, inner.backward_error)
        raise SolveError("the normal equations did not converge")


class Augmented:
    """The same through a larger square system, which does not square the condition.

        [δI  A] [y]   [b]
        [Aᵀ  0] [x] = [c]

    With c = 0, x = A⁺b. With b = 0, y = (Aᵀ)⁺c. Neither depends on δ but through rounding.
    """

    def __init__(self, matrix: csr_array) -> None:
        self._largest_entry = max_norm(matrix.data) or 1.0
        self._rows, self._columns = shape_of(matrix)
        scaled = matrix / self._largest_entry
        corner = _DELTA * scipy.sparse.eye_array(self._rows)
        augmented = scipy.sparse.block_array([[corner, scaled], [scaled.T, None]])
        self._augmented = Direct(csr_array(augmented), pivoted=True)
        self.nbytes: int = self._augmented.nbytes

    def solve(self, rhs: HostVector, transposed: bool = False) -> Solved:
        """The solution with the matrix or its transpose, or a `SolveError`."""
        rhs = rhs / self._largest_entry
        if transposed:
            both = self._augmented.solve(np.concatenate([np.zeros(self._rows), rhs]))
            return Solved(both.solution[: self._rows], both.backward_error)
        both = self._augmented.solve(np.concatenate([rhs, np.zeros(self._columns)]))
        return Solved(both.solution[self._rows :], both.backward_error)
