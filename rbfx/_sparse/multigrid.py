"""GMRES with an algebraic multigrid preconditioner."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

_RESTART = 50
_STRONG = 0.25
_ERROR = 2e-13


def _diffusion_like(matrix: Any) -> Any:
    """The M-matrix of each row's strong negative entries, with the same size of row sum.

    High-order weights change sign, which breaks multigrid's coarsening. This matrix acts much like
    theirs, has about a fifth of the entries, and halves the number of iterations.
    """
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths), dtype=matrix.indices.dtype), lengths)
    entries = np.where(matrix.indices == rows, 0.0, matrix.data)
    weakest = _STRONG * np.minimum(np.minimum.reduceat(entries, matrix.indptr[:-1]), 0)
    keep = np.flatnonzero(entries < weakest[rows])
    strong = scipy.sparse.csr_array(
        (entries[keep], (rows[keep], matrix.indices[keep])), shape=matrix.shape
    )
    ones = np.ones(len(lengths))
    diagonal = np.abs(matrix @ ones) - strong @ ones
    return (strong + scipy.sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0))).tocsr()


class Multigrid:
    """An iterative solver for a matrix whose rows are scaled to a positive diagonal."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        import pyamg

        hierarchy: Any = pyamg.ruge_stuben_solver(
            _diffusion_like(matrix),
            strength=("classical", {"theta": _STRONG, "norm": "min"}),
            CF=("RS", {"second_pass": True}),
            max_coarse=300,
        )
        self._matrix, self._levels = matrix, hierarchy.levels
        self._operators = {False: [level.A for level in self._levels]}
        self.nbytes = 30 * sum(level.A.nnz for level in self._levels)
        coarsest = self._levels[-1].A
        self._coarse: Any = None
        try:
            lu = scipy.sparse.linalg.splu(coarsest.tocsc())
        except RuntimeError:
            return
        # A singular matrix shows on the coarsest level. The iteration would hide it.
        if np.abs(lu.solve(coarsest.diagonal())).max() < 1e10:
            self._coarse = lu

    def _cycle(self, vector: np.ndarray, transposed: bool, depth: int = 0) -> np.ndarray:
        """One V-cycle from zero. pyamg's own also computes residual norms, at twice the cost."""
        from pyamg.relaxation.relaxation import gauss_seidel

        if depth == len(self._levels) - 1:
            return self._coarse.solve(vector, "T" if transposed else "N")
        level, operator = self._levels[depth], self._operators[transposed][depth]
        result = np.zeros_like(vector)
        gauss_seidel(operator, result, vector, sweep="forward")
        remainder = level.R @ (vector - operator @ result)
        result += level.P @ self._cycle(remainder, transposed, depth + 1)
        gauss_seidel(operator, result, vector, sweep="backward")
        return result

    def approximations(
        self, vector: Float[np.ndarray, " rows"], transposed: bool
    ) -> Iterator[Float[np.ndarray, " rows"]]:
        """The converged solution and then one refinement of it; nothing if the iteration stalls."""
        if self._coarse is None:
            return
        if transposed not in self._operators:
            self._operators[True] = [level.A.T.tocsr() for level in self._levels]
        matrix = self._matrix.T if transposed else self._matrix
        # With the preconditioner on the left, the residual that GMRES sees is close to the error.
        as_operator: Any = scipy.sparse.linalg.LinearOperator
        system = as_operator(
            matrix.shape, lambda x: self._cycle(matrix @ x, transposed), dtype=float
        )
        solution = np.zeros_like(vector)
        # Each round starts from the true residual, which clears the rounding of the one before.
        for done, (reduction, error) in enumerate([(1e-7, 0), (1e-9, _ERROR), (1e-3, 0)]):
            step, stalled = scipy.sparse.linalg.gmres(
                system,
                self._cycle(vector - matrix @ solution, transposed),
                rtol=reduction,
                atol=error * float(np.linalg.norm(solution)),
                restart=_RESTART,
                maxiter=3,
            )
            if stalled:
                return
            solution = solution + step
            if done:
                yield solution
