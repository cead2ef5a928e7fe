"""LU factors with iterative refinement, x ← x + (LU)⁻¹(b − A x), and a test of the condition."""

import numpy as np
from scipy.sparse import csr_array

from .._runtime.types import Points
from .accuracy import (
    MAX_BACKWARD_ERROR,
    MAX_CONDITION,
    HostVector,
    Solved,
    SolveError,
    backward_error,
    equilibrate,
    max_norm,
)
from .csr import stored_bytes
from .multifrontal import MultifrontalLU
from .superlu import SuperLU

# Refinement ends at this backward error, or after this many substitutions.
_TARGET_BACKWARD_ERROR = 1e-13
_MAX_SUBSTITUTIONS = 4


def _has_weak_diagonal(equilibrated: csr_array) -> bool:
    """Whether so many diagonal entries are small that it is no use to try them as pivots."""
    return bool(np.mean(np.abs(equilibrated.diagonal()) < 1e-3) > 0.05)


def _inverse_norm(lu: SuperLU | MultifrontalLU, size: int) -> float:
    """A lower bound on ‖A⁻¹‖₂, by one step of inverse iteration with AᵀA.

    It is close if the smallest singular value stands apart, as in a nearly singular problem.
    """
    # The mean is not zero, because the most common null vector is the constant.
    start = np.random.default_rng(0).random(size) - 0.4
    with np.errstate(all="ignore"):
        halfway = lu.solve(start)
        halfway = halfway / np.linalg.norm(halfway)
        return float(np.linalg.norm(lu.solve(halfway, transposed=True)))


class Direct:
    """A solver for a square matrix, which it overwrites.

    Args:
        pivoted: Whether to search whole columns for pivots, which is stable but fills in more.
        points: The position of each unknown. With them, and unless `pivoted`, the factors are
            multifrontal. Otherwise they are SuperLU's.
    """

    def __init__(self, matrix: csr_array, pivoted: bool, points: Points | None = None) -> None:
        self._system = equilibrate(matrix)
        scaled = self._system.matrix
        self._pivoted = pivoted or (points is None and _has_weak_diagonal(scaled))
        # Both kinds of LU take a matrix by columns, so they get Ãᵀ, which needs no copy.
        try:
            if self._pivoted or points is None:
                self._lu = SuperLU(scaled.T, diagonal_pivots=not self._pivoted)
            else:
                self._lu = MultifrontalLU(scaled.T, points)
        except RuntimeError as error:
            # A singular F₁₁ does not make the whole matrix singular.
            fallback = None if self._pivoted or points is None else "pivoted"
            raise SolveError(f"the matrix is singular ({error})", fallback=fallback) from None
        # The scaled matrix has a norm of 1.
        self._condition = _inverse_norm(self._lu, len(self._system.scale))
        self.nbytes: int = stored_bytes(scaled) + self._lu.nbytes

    def solve(self, rhs: HostVector, transposed: bool = False) -> Solved:
        """The solution with the matrix or its transpose, or a `SolveError`."""
        with np.errstate(all="ignore"):
            rhs = self._system.scaled_rhs(rhs, transposed)
            solution = np.zeros_like(rhs)
            residual = rhs
            error = np.inf
            for _ in range(_MAX_SUBSTITUTIONS):
                solution += self._lu.solve(residual, transposed=not transposed)
                residual = self._system.residual(solution, rhs, transposed)
                error = backward_error(residual, solution, rhs)
                if error <= _TARGET_BACKWARD_ERROR:
                    break
            refusal = self._refusal(residual, rhs)
            if error <= MAX_BACKWARD_ERROR:
                return Solved(self._system.unscaled_solution(solution, transposed), error, refusal)
        if not self._pivoted:
            # The pivots may be at fault, and then the estimate of the condition means nothing.
            raise SolveError("the direct solver lost its accuracy", error, fallback="pivoted")
        raise refusal or SolveError("the direct solver lost its accuracy", error)

    def _refusal(self, residual: HostVector, rhs: HostVector) -> SolveError | None:
        if self._condition <= MAX_CONDITION:
            return None
        return SolveError(
            f"the matrix is singular or nearly so, with condition {self._condition:.1e}",
            max_norm(residual) / (max_norm(rhs) + 1e-300),
        )
