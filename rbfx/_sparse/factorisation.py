"""Checked solves with one SciPy matrix: SuperLU, multigrid or least squares.

No solver changes once it is made. One that fails names a safer method to try next.
"""

import abc
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse import csr_array

from .._runtime.blas import one_blas_thread
from .frontal import Fronts
from .multigrid import Multigrid
from .operator import Anatomy
from .ordering import banded_order, graph_width
from .passes import is_banded
from .superlu import KEEP_DIAGONAL, PIVOT_FREELY, Factors

Method: TypeAlias = Literal["auto", "direct", "multigrid"]
Stage: TypeAlias = Method | Literal["pivoted"]
_Vector: TypeAlias = Float[np.ndarray, " _"]
_Result: TypeAlias = tuple[_Vector, float]

# Bounds on the residual over ‖A‖‖x‖ + ‖b‖, and on the condition, both with rows scaled to 1.
_GOOD_RESIDUAL = 1e-13
_WORST_RESIDUAL = 1e-11
_WORST_CONDITION = 1e14
# LU costs about the cube of the graph's width. These are the widths at which multigrid overtakes
# it for one right-hand side and for many.
_WIDTH_ONCE = 250
_WIDTH_REPEATED = 1500
# Dense fronts overtake SuperLU once the rows across the graph have this many entries.
_ENTRIES_ACROSS = 4000
_UNKNOWN = Anatomy()


class SolveError(ValueError):
    """A sparse system has no solution that can be trusted, unless the `fallback` finds one."""

    def __init__(self, cause: str, residual: float = np.inf, fallback: Stage | None = None) -> None:
        super().__init__(
            f"The sparse solve failed: {cause} (relative residual {residual:.1e}). Check that the "
            "problem has exactly one solution: every separate part of the domain needs a condition "
            "that fixes the level of u, the leading coefficient must not vanish, and a Helmholtz "
            "operator must not be at resonance."
        )
        self.residual = residual
        self.fallback: Stage | None = fallback


def _norm(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))


class _AbstractSquare(abc.ABC):
    """Solves with a square matrix whose rows are scaled to a norm of 1 and a positive diagonal."""

    def __init__(self, matrix: csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        if not lengths.all():
            raise SolveError("the matrix is singular, with a row of zeros")
        sums = np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        self._scale = np.where(matrix.diagonal() < 0, -1.0, 1.0) / sums
        matrix.data *= np.repeat(self._scale, lengths)
        self._matrix = matrix

    @abc.abstractmethod
    def _solve_scaled(self, vector: _Vector, transposed: bool) -> _Result: ...

    def solve(self, vector: _Vector, transposed: bool = False) -> _Result:
        """The solution and its relative residual, or a `SolveError`."""
        with np.errstate(all="ignore"):
            if not transposed:
                return self._solve_scaled(self._scale * vector, False)
            solution, residual = self._solve_scaled(vector, True)
            return self._scale * solution, residual

    def _measure(self, solution: _Vector, vector: _Vector, transposed: bool) -> _Result:
        remainder = vector - (self._matrix.T if transposed else self._matrix) @ solution
        return remainder, _norm(remainder) / (_norm(solution) + _norm(vector) + 1e-300)


class Iterative(_AbstractSquare):
    """GMRES with multigrid, on unknowns that are ordered so that neighbours are close."""

    def __init__(self, matrix: csr_array, anatomy: Anatomy = _UNKNOWN) -> None:
        self._order = order = slice(None) if is_banded(matrix) else banded_order(matrix)
        super().__init__(matrix := matrix if isinstance(order, slice) else matrix[order][:, order])
        level = None
        if (coarser := anatomy.coarser()) is not None:
            coarse, up = coarser[0], coarser[1].tocsr()[order]
            sign = -1.0 if coarse.diagonal().sum() < 0 else 1.0
            level = sign * coarse, up.T @ scipy.sparse.diags_array(sign / self._scale), up
        self._multigrid = Multigrid(matrix, level, exact=anatomy.components > 1)
        self.nbytes = 12 * matrix.nnz + self._multigrid.nbytes

    def solve(self, vector: _Vector, transposed: bool = False) -> _Result:
        solution = np.empty_like(vector)
        with one_blas_thread():
            solution[self._order], residual = super().solve(vector[self._order], transposed)
        return solution, residual

    def _solve_scaled(self, vector: _Vector, transposed: bool) -> _Result:
        for solution in self._multigrid.approximations(vector, transposed):
            residual = self._measure(solution, vector, transposed)[1]
            if residual <= _WORST_RESIDUAL and _norm(solution) <= 1e10 * _norm(vector):
                return solution, residual
        raise SolveError("the iteration stalled", fallback="direct")


class Direct(_AbstractSquare):
    """LU factors with iterative refinement. SuperLU makes them, unless there are `places`."""

    def __init__(self, matrix: csr_array, pivoted: bool, places: np.ndarray | None = None) -> None:
        super().__init__(matrix)
        weak = places is None and np.mean(np.abs(matrix.diagonal()) < 1e-3) > 0.05
        self._pivoted = pivoted or weak
        try:  # SuperLU wants columns, so each holds the transpose of the CSR matrix.
            if places is None or pivoted:
                self._lu = Factors(matrix.T, **(PIVOT_FREELY if self._pivoted else KEEP_DIAGONAL))
            else:
                self._lu = Fronts(matrix.T, places)
        except RuntimeError as error:
            raise SolveError(f"the matrix is singular ({error})") from None
        # One round of inverse iteration finds the smallest singular value if it stands apart.
        with np.errstate(all="ignore"):
            probe = self._lu.solve(np.random.default_rng(0).random(len(self._scale)) - 0.4)
            self._condition = np.linalg.norm(self._lu.solve(probe / np.linalg.norm(probe), "T"))
        self.nbytes = 12 * matrix.nnz + self._lu.nbytes

    def _solve_scaled(self, vector: _Vector, transposed: bool) -> _Result:
        solution, remainder, residual = np.zeros_like(vector), vector, np.inf
        for _ in range(4):
            solution += self._lu.solve(remainder, "N" if transposed else "T")
            remainder, residual = self._measure(solution, vector, transposed)
            if residual <= _GOOD_RESIDUAL:
                break
        accurate = residual <= _WORST_RESIDUAL
        if (accurate or self._pivoted) and not self._condition <= _WORST_CONDITION:
            raise SolveError(
                f"the matrix is singular or nearly so, with condition {self._condition:.1e}",
                _norm(remainder) / (_norm(vector) + 1e-300),
            )
        if not accurate:
            fallback = None if self._pivoted else "pivoted"
            raise SolveError("the direct solver lost its accuracy", residual, fallback)
        return solution, residual


class NormalEquations:
    """Applies the pseudo-inverse of a tall matrix of full rank, or its transpose."""

    def __init__(self, matrix: csr_array) -> None:
        self._size = _norm(matrix.data) or 1.0
        self._matrix: Any = matrix / self._size
        self._normal = Direct(csr_array(self._matrix.T @ self._matrix), False)
        self.nbytes = 12 * matrix.nnz + self._normal.nbytes

    def solve(self, vector: _Vector, transposed: bool = False) -> _Result:
        # Refinement against the matrix itself undoes the squaring of the condition.
        matrix, vector = self._matrix, vector / self._size
        solution = np.zeros(matrix.shape[0 if transposed else 1])
        for _ in range(8):
            if transposed:
                step, residual = self._normal.solve(vector - matrix.T @ solution)
                step = matrix @ step
            else:
                step, residual = self._normal.solve(matrix.T @ (vector - matrix @ solution))
            solution += step
            if _norm(step) <= 1e-10 * _norm(solution):
                return solution, residual
        raise SolveError("the normal equations did not converge")


class Augmented:
    """The same through [[δI, A], [Aᵀ, 0]], which is slower but does not square the condition."""

    def __init__(self, matrix: Any) -> None:
        self._size, (self._rows, self._columns) = _norm(matrix.data) or 1.0, matrix.shape
        # δ is best near the smallest singular value, which is tiny where this solver is needed.
        corner, scaled = 1e-7 * scipy.sparse.eye_array(self._rows), matrix / self._size
        blocks = scipy.sparse.block_array([[corner, scaled], [scaled.T, None]])
        self._square = Direct(csr_array(blocks), True)
        self.nbytes = self._square.nbytes

    def solve(self, vector: _Vector, transposed: bool = False) -> _Result:
        padding = (self._rows, 0) if transposed else (0, self._columns)
        solution, residual = self._square.solve(np.pad(vector / self._size, padding))
        return solution[: self._rows] if transposed else solution[self._rows :], residual


Factorisation: TypeAlias = Iterative | Direct | NormalEquations | Augmented


def factorise(
    matrix: Any, stage: Stage, repeated: bool, anatomy: Anatomy = _UNKNOWN
) -> Factorisation:
    """The solver of this stage for a square or tall matrix, which it takes over."""
    rows, columns = matrix.shape
    if rows > columns:
        return Augmented(matrix) if stage == "pivoted" else NormalEquations(matrix)
    width = graph_width(matrix) if rows > 8 * _WIDTH_ONCE else 0.0
    limit = _WIDTH_REPEATED if repeated else _WIDTH_ONCE
    wide = stage == "auto" and anatomy.elliptic and rows > 8 * limit and width > limit
    if wide or stage == "multigrid":
        return Iterative(matrix, anatomy)
    dense = anatomy.thick or width * matrix.nnz > _ENTRIES_ACROSS * rows
    return Direct(matrix, stage == "pivoted", anatomy.places if dense else None)
