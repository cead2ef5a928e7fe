"""Multifrontal LU factors, in the order of a nested dissection.

Each part of the dissection gets a dense *frontal matrix*, over its own unknowns (1) and its
*boundary* (2), the later unknowns to which they or their descendants are coupled. It sums the
part's rows and columns of A and its children's updates. Eliminating the own unknowns,

    [F₁₁  F₁₂]   [F₁₁  0] [I  F₁₁⁻¹F₁₂]
    [F₂₁  F₂₂] = [F₂₁  I] [0  U       ],      U = F₂₂ − F₂₁F₁₁⁻¹F₁₂,

leaves the *update* U for the parent. With wide stencils or several components the separators are
large, so nearly all the work is in a few such blocks, where LAPACK far outruns SuperLU.

Every product goes through SciPy's BLAS. NumPy has another, whose threads would compete with it.
"""

import ctypes
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.linalg.blas import dgemm, dgemv  # pyright: ignore[reportAttributeAccessIssue]
from scipy.linalg.lapack import dgetrf, dgetrs  # pyright: ignore[reportAttributeAccessIssue]
from scipy.sparse import csc_array

from .._runtime.machine import cores
from .._runtime.native import native_library
from .._runtime.types import Points
from .accuracy import HostVector
from .dissection import TreePath
from .symbolic import FrontPattern, analyse

# The bytes of factors that repay the start of a thread.
_BYTES_PER_THREAD = 2**21


class _Front(NamedTuple):
    """The factors of one frontal matrix, stored by columns. Unknowns count in elimination order.

    Attributes:
        lu, pivots: LAPACK's factors of F₁₁.
        upper: F₁₁⁻¹F₁₂.
        lower: F₂₁.
    """

    own: slice
    boundary: Int[np.ndarray, " boundary"]
    lu: Float[np.ndarray, "own own"]
    pivots: Int[np.ndarray, " own"]
    upper: Float[np.ndarray, "own boundary"]
    lower: Float[np.ndarray, "boundary own"]

    def _arrays(self) -> list[Shaped[np.ndarray, "..."]]:
        return [self.boundary, self.lu, self.pivots, self.upper, self.lower]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    def as_struct(self) -> list[int]:
        """The fields of `Front` in csrc/fronts.cc: three sizes, and the address of each array."""
        sizes = [self.own.start, len(self.pivots), len(self.boundary)]
        return sizes + [array.ctypes.data for array in self._arrays()]

    def solve_own(self, rhs: HostVector, transposed: bool) -> HostVector:
        """F₁₁⁻¹rhs, or the same with its transpose."""
        # SciPy shifts the pivots in place while it solves, so each thread needs a copy.
        solution, _ = dgetrs(self.lu, self.pivots.copy(), rhs, trans=transposed)
        return solution


def _extend_add(
    frontal: Float[np.ndarray, "size size"],
    slots: Int[np.ndarray, " child"],
    update: Float[np.ndarray, "child child"],
) -> None:
    """frontal[slots, slots] += update. Runs of consecutive rows go as slices, which is quicker."""
    run_starts = np.flatnonzero(np.diff(slots, prepend=-2) != 1)
    for start, stop in itertools.pairwise([*run_starts, len(slots)]):
        rows = slice(slots[start], slots[start] + stop - start)
        frontal[rows, slots] += update[start:stop]


def _eliminate(
    frontal: Float[np.ndarray, "size size"], pattern: FrontPattern
) -> tuple[_Front, Float[np.ndarray, "boundary boundary"]]:
    """The factors of a frontal matrix, and its update."""
    size = len(pattern.part.unknowns)
    lu, pivots, zero_pivot = dgetrf(frontal[:size, :size])
    if zero_pivot:
        raise RuntimeError("a pivot is zero")
    pivots = pivots.astype(np.int32)
    upper = frontal[:size, size:].copy("F")
    lower = frontal[size:, :size].copy("F")
    update = frontal[size:, size:]
    if len(update):
        upper, _ = dgetrs(lu, pivots, upper, overwrite_b=True)
        # BLAS writes by columns, and `_extend_add` reads by rows. So this computes Uᵀ.
        update = dgemm(-1.0, upper, lower, 1.0, update.T, trans_a=True, trans_b=True).T
    front = _Front(
        own=pattern.own, boundary=pattern.boundary, lu=lu, pivots=pivots, upper=upper, lower=lower
    )
    return front, update


def _factor(entries: Float[np.ndarray, " entries"], patterns: list[FrontPattern]) -> list[_Front]:
    """The front of each part that has unknowns, from the data of A."""
    fronts: list[_Front] = []
    updates: dict[TreePath, Float[np.ndarray, "boundary boundary"]] = {}
    for pattern in patterns:
        part = pattern.part
        size = len(pattern.unknowns)
        frontal = np.zeros((size, size))
        frontal.ravel()[pattern.targets] = entries[pattern.sources]
        for child, slots in pattern.slots.items():
            _extend_add(frontal, slots, updates.pop(child))
        if len(part.unknowns):
            front, updates[part.path] = _eliminate(frontal, pattern)
            fronts.append(front)
        else:  # The separator of two halves that were never coupled.
            updates[part.path] = frontal
    return fronts


def _substitute(fronts: list[_Front], x: HostVector) -> None:
    """x ← A⁻¹x, where there is no native library."""
    for front in fronts:
        x[front.own] = front.solve_own(x[front.own], transposed=False)
        if len(front.boundary):
            x[front.boundary] -= dgemv(1.0, front.lower, x[front.own])
    for front in reversed(fronts):
        if len(front.boundary):
            x[front.own] -= dgemv(1.0, front.upper, x[front.boundary])


def _substitute_transposed(fronts: list[_Front], x: HostVector) -> None:
    """x ← A⁻ᵀx, likewise."""
    for front in fronts:
        if len(front.boundary):
            x[front.boundary] -= dgemv(1.0, front.upper, x[front.own], trans=True)
    for front in reversed(fronts):
        if len(front.boundary):
            x[front.own] -= dgemv(1.0, front.lower, x[front.boundary], trans=True)
        x[front.own] = front.solve_own(x[front.own], transposed=True)


class MultifrontalLU:
    """The LU factors of a square matrix whose unknowns lie at these points.

    Pivots move only within each F₁₁, so the caller must check the residual.

    Raises:
        RuntimeError: If an F₁₁ is singular.
    """

    def __init__(self, matrix: csc_array, points: Points) -> None:
        analysis = analyse(matrix, points)
        self._order = analysis.order
        self._fronts = _factor(matrix.data, analysis.fronts)
        self.nbytes: int = sum(front.nbytes for front in self._fronts)

        self._structs = np.array([front.as_struct() for front in self._fronts])
        parts = [pattern.part for pattern in analysis.fronts]
        branches = [part.branch for part in parts if len(part.unknowns)]
        # The first front of each branch. The last of these serves as the trunk.
        self._first_fronts = np.array([branches.index(key) for key in dict.fromkeys(branches)])

    def solve(self, rhs: HostVector, transposed: bool = False) -> HostVector:
        """The solution with the matrix or its transpose."""
        x = rhs[self._order].astype(float, copy=False)
        library = native_library()
        if library is not None:
            self._substitute_natively(library, x, transposed)
        elif transposed:
            _substitute_transposed(self._fronts, x)
        else:
            _substitute(self._fronts, x)
        solution = np.empty_like(x)
        solution[self._order] = x
        return solution

    def _substitute_natively(self, library: ctypes.CDLL, x: HostVector, transposed: bool) -> None:
        branches = len(self._first_fronts) - 1
        threads = min(cores(), branches, self.nbytes // _BYTES_PER_THREAD)
        succeeded = library.RbfxSolveFronts(
            self._structs,
            len(self._structs),
            self._first_fronts,
            branches,
            transposed,
            threads,
            x,
            len(x),
        )
        if not succeeded:
            raise MemoryError(f"There is no room to solve for {len(x)} unknowns.")
