"""Checked solves with one SciPy matrix: SuperLU, multigrid or least squares."""

import threading
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from jaxtyping import Float

from .multigrid import Multigrid

Method: TypeAlias = Literal["auto", "direct", "multigrid"]
Vector: TypeAlias = Float[np.ndarray, " _"]

# Bounds on the residual over ‖A‖‖x‖ + ‖b‖, and on the condition, both with rows scaled to 1.
_GOOD_RESIDUAL = 1e-13
_WORST_RESIDUAL = 1e-11
_WORST_CONDITION = 1e14
# LU costs about the cube of the graph's width. These are the widths at which multigrid overtakes
# it for one right-hand side and for many.
_WIDTH_ONCE = 250
_WIDTH_REPEATED = 1500

# Pivots that leave the diagonal make the symmetric ordering fill in without bound. So none does,
# and the residual decides whether to start again with free pivoting.
_KEEP_DIAGONAL = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
_PIVOT_FREELY = {"permc_spec": "COLAMD"}


class SolveError(ValueError):
    """A sparse system has no solution that can be trusted."""

    def __init__(self, message: str, residual: float = np.inf) -> None:
        super().__init__(message)
        self.residual = residual


def _failure(reason: str, residual: float) -> SolveError:
    return SolveError(
        f"The sparse solve failed: {reason} (relative residual {residual:.1e}). Check that the "
        "problem has exactly one solution: every separate part of the domain needs a condition "
        "that fixes the level of u, the leading coefficient must not vanish, and a Helmholtz "
        "operator must not be at resonance.",
        residual,
    )


def _width(matrix: scipy.sparse.csr_array) -> float:
    """The mean size of the fronts of a breadth-first sweep through the matrix's graph."""
    start = depth = 0
    order = np.zeros(1, int)
    for _ in range(2):
        order, parents = scipy.sparse.csgraph.breadth_first_order(matrix, start)
        node, depth = order[-1], 1
        while node != start:
            node, depth = parents[node], depth + 1
        start = order[-1]
    return len(order) / depth


def _norm(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))


class Square:
    """Solves with a square matrix or its transpose, moving to a safer method when one fails."""

    def __init__(self, matrix: scipy.sparse.csr_array, method: Method, repeated: bool) -> None:
        """Takes `matrix` over, and scales it in place."""
        lengths = np.diff(matrix.indptr)
        self._empty = not lengths.all()
        self._scale = np.ones(len(lengths))
        if not self._empty:
            sums = np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
            self._scale = np.where(matrix.diagonal() < 0, -1.0, 1.0) / sums
            matrix.data *= np.repeat(self._scale, lengths)
        self._matrix = matrix
        limit = _WIDTH_REPEATED if repeated else _WIDTH_ONCE
        self._iterate = method == "multigrid" or (
            method == "auto" and len(lengths) > 8 * limit and _width(matrix) > limit
        )
        self._multigrid: Multigrid | None = None
        weak = np.abs(matrix.diagonal()) < 1e-3
        self._orderings = [_PIVOT_FREELY] if weak.mean() > 0.05 else [_KEEP_DIAGONAL, _PIVOT_FREELY]
        self._lu: Any = None
        self._condition = 0.0
        self._lock = threading.Lock()

    @property
    def method(self) -> str:
        """The method now in use."""
        return "multigrid" if self._iterate else "direct"

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        entries = self._matrix.nnz + (0 if self._lu is None else self._lu.nnz)
        return 12 * entries + getattr(self._multigrid, "nbytes", 0)

    def solve(self, vector: Vector, transposed: bool = False) -> tuple[Vector, float]:
        """The solution and its relative residual."""
        if self._empty:
            raise _failure("the matrix is singular, with a row of zeros", np.inf)
        with self._lock, np.errstate(all="ignore"):
            if transposed:
                solution, residual = self._solve_scaled(vector, True)
                return self._scale * solution, residual
            return self._solve_scaled(self._scale * vector, False)

    def _solve_scaled(self, vector: Vector, transposed: bool) -> tuple[Vector, float]:
        matrix = self._matrix.T if transposed else self._matrix

        def measure(solution: Vector) -> tuple[Vector, float]:
            remainder = vector - matrix @ solution
            return remainder, _norm(remainder) / (_norm(solution) + _norm(vector) + 1e-300)

        if self._iterate:
            self._multigrid = self._multigrid or Multigrid(self._matrix)
            for solution in self._multigrid.approximations(vector, transposed):
                residual = measure(solution)[1]
                if residual <= _WORST_RESIDUAL and _norm(solution) <= 1e10 * _norm(vector):
                    return solution, residual
            self._iterate, self._multigrid = False, None

        # SuperLU wants columns, so it holds the transpose of the CSR matrix.
        side = "N" if transposed else "T"
        while True:
            lu = self._lu or self._factorise()
            solution = lu.solve(vector, side)
            remainder, residual = measure(solution)
            for _ in range(3):
                if residual <= _GOOD_RESIDUAL:
                    break
                solution += lu.solve(remainder, side)
                remainder, residual = measure(solution)
            trusted = residual <= _WORST_RESIDUAL or len(self._orderings) == 1
            if trusted and not self._condition <= _WORST_CONDITION:
                raise _failure(
                    f"the matrix is singular or nearly so, with condition {self._condition:.1e}",
                    _norm(remainder) / (_norm(vector) + 1e-300),
                )
            if residual <= _WORST_RESIDUAL:
                return solution, residual
            if len(self._orderings) == 1:
                raise _failure("the direct solver lost its accuracy", residual)
            self._orderings, self._lu = self._orderings[1:], None

    def _factorise(self) -> Any:
        try:
            self._lu = scipy.sparse.linalg.splu(self._matrix.T, **self._orderings[0])
        except RuntimeError as error:
            raise _failure(f"the matrix is singular ({error})", np.inf) from None
        # One round of inverse iteration finds the smallest singular value if it stands apart.
        probe = self._lu.solve(np.random.default_rng(0).random(len(self._scale)) - 0.4)
        self._condition = float(np.linalg.norm(self._lu.solve(probe / np.linalg.norm(probe), "T")))
        return self._lu


class LeastSquares:
    """Applies the pseudo-inverse of a tall matrix of full rank, or its transpose."""

    method = "direct"

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._size = _norm(matrix.data) or 1.0
        self._matrix: Any = matrix / self._size
        self._normal: Square | None = Square(
            (self._matrix.T @ self._matrix).tocsr(), "direct", True
        )
        self._augmented: Square | None = None

    @property
    def nbytes(self) -> int:
        """Roughly the memory held."""
        parts = (self._normal, self._augmented)
        return 12 * self._matrix.nnz + sum(part.nbytes for part in parts if part)

    def solve(self, vector: Vector, transposed: bool = False) -> tuple[Vector, float]:
        """The least-squares solution, or the shortest one if transposed, and a residual."""
        if normal := self._normal:
            try:
                return self._solve_normal(normal, vector / self._size, transposed)
            except SolveError:
                self._normal = None
        return self._solve_augmented(vector / self._size, transposed)

    def _solve_normal(
        self, normal: Square, vector: Vector, transposed: bool
    ) -> tuple[Vector, float]:
        # Refinement against the matrix itself undoes the squaring of the condition.
        matrix = self._matrix
        solution = np.zeros(matrix.shape[0 if transposed else 1])
        for _ in range(8):
            if transposed:
                step, residual = normal.solve(vector - matrix.T @ solution)
                step = matrix @ step
            else:
                step, residual = normal.solve(matrix.T @ (vector - matrix @ solution))
            solution += step
            if _norm(step) <= 1e-10 * _norm(solution):
                return solution, residual
        raise SolveError("The normal equations did not converge.")

    def _solve_augmented(self, vector: Vector, transposed: bool) -> tuple[Vector, float]:
        rows, columns = self._matrix.shape
        if self._augmented is None:
            # The corner block is best near the smallest singular value, which is tiny here.
            blocks = [[1e-7 * scipy.sparse.eye_array(rows), self._matrix], [self._matrix.T, None]]
            self._augmented = Square(
                scipy.sparse.csr_array(scipy.sparse.block_array(blocks)), "direct", True
            )
        padded = np.pad(vector, (rows, 0) if transposed else (0, columns))
        solution, residual = self._augmented.solve(padded)
        return solution[:rows] if transposed else solution[rows:], residual
