"""GMRES with an algebraic multigrid preconditioner."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.sparse import csr_array

from .operator import with_int32_indices
from .passes import Blocked, Kind, Pass, Passes, in_blocks
from .superlu import KEEP_DIAGONAL, Factors

_Map: TypeAlias = Callable[[np.ndarray], np.ndarray]

_RESTART = 50
_STRONG = 0.25
_LARGE_LEVELS = 3
_ERROR = 2e-13
# A sweep overshoots in a row whose diagonal is a smaller share of its norm than this.
_LEAST_DIAGONAL = 0.2


def _diffusion_like(matrix: csr_array) -> csr_array:
    """The M-matrix of each row's strong negative entries, with the same size of row sum.

    High-order weights change sign, which breaks multigrid's coarsening. This matrix acts much like
    theirs, has about a fifth of the entries, and halves the number of iterations.
    """
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths), dtype=matrix.indices.dtype), lengths)
    entries = np.where(matrix.indices == rows, 0.0, matrix.data)
    weakest = _STRONG * np.minimum(np.minimum.reduceat(entries, matrix.indptr[:-1]), 0)
    keep = np.flatnonzero(entries < weakest[rows])
    strong = csr_array((entries[keep], (rows[keep], matrix.indices[keep])), shape=matrix.shape)
    ones = np.ones(len(lengths))
    diagonal = np.abs(matrix @ ones) - strong @ ones
    return (strong + scipy.sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0))).tocsr()


class _Level(NamedTuple):
    """A matrix, the restriction from it, and the prolongation to it."""

    matrix: Blocked
    down: Blocked
    up: Blocked

    def transposed(self) -> "_Level":
        return _Level(*(in_blocks(x.matrix.T) for x in (self.matrix, self.up, self.down)))


def _polish(matrix: Blocked, x: np.ndarray, b: np.ndarray) -> list[Pass]:
    return [Pass(kind, matrix, x, x, b) for kind in (Kind.FORWARD, Kind.BACKWARD)]


def _smooths(matrix: Blocked) -> bool:
    """Whether Gauss–Seidel sweeps shrink a rough error. On very uneven nodes they blow one up."""
    error = np.cos(np.arange(len(matrix.matrix.indptr) - 1) ** 2.0)
    Passes(_polish(matrix, error, 0 * error))()
    return bool(np.mean(error**2) < 0.5)


class Multigrid:
    """An iterative solver for a matrix whose rows have a norm of 1 and a positive diagonal.

    If a `coarser` problem is known, it is the second level: its matrix, the restriction to it, and
    the prolongation from it. For a system that level is solved `exact`ly, because aggregation
    would have to know its soft modes, such as the turns of an elastic part.
    """

    def __init__(
        self, matrix: csr_array, coarser: tuple[Any, Any, Any] | None = None, exact: bool = False
    ) -> None:
        import pyamg

        if coarser is None:
            hierarchy: Any = pyamg.ruge_stuben_solver(
                with_int32_indices(_diffusion_like(matrix)),
                strength=("classical", {"theta": _STRONG, "norm": "min"}),
                CF=("RS", {"second_pass": True}),
                interpolation="direct",
                max_coarse=300,
            )
        else:
            last = coarser[0].shape[0] if exact else 300
            hierarchy = pyamg.smoothed_aggregation_solver(
                with_int32_indices(coarser[0]), max_coarse=last
            )
        *finer, last = hierarchy.levels
        self._matrix = in_blocks(matrix, _LEAST_DIAGONAL)
        self._levels = [] if coarser is None else [_Level(*map(in_blocks, (matrix, *coarser[1:])))]
        self._levels += [_Level(*map(in_blocks, (x.A, x.R, x.P))) for x in finer]
        self.nbytes = 30 * sum(level.A.nnz for level in hierarchy.levels)
        self._coarse, self._polishes = None, coarser is None and _smooths(self._matrix)
        try:
            lu = Factors(last.A.tocsc(), **(KEEP_DIAGONAL if exact else {}))
        except RuntimeError:
            return
        # A singular matrix shows on the coarsest level. The iteration would hide it.
        if np.abs(lu.solve(last.A.diagonal())).max() < 1e10:
            self._coarse = lu

    def _cycle(self, coarse: Factors, transposed: bool) -> tuple[_Map, _Map]:
        """The matrix's product, and one V-cycle from zero. They are for a single thread.

        It ends with two sweeps with the true matrix, for what its stand-in gets wrong.
        """
        matrix = in_blocks(self._matrix.matrix.T, _LEAST_DIAGONAL) if transposed else self._matrix
        given, result, product = np.zeros((3, len(matrix.matrix.indptr) - 1))
        b, x, descent, ascent = given, result, [], _polish(matrix, result, given) * self._polishes
        for depth, level in enumerate(self._levels):
            own, down, up = level.transposed() if transposed else level
            remainder, (coarser_b, coarser_x) = b, np.zeros((2, len(down.matrix.indptr) - 1))
            rise = Kind.PRODUCT
            # Before a polish, a first sweep on the large levels does not repay its cost.
            if not self._polishes or depth >= _LARGE_LEVELS:
                remainder, rise = np.zeros_like(b), Kind.ADD
                descent += [Pass(Kind.CLEAR, own, x), Pass(Kind.FORWARD, own, x, x, b)]
                descent.append(Pass(Kind.REMAINDER, own, remainder, x, b))
            descent.append(Pass(Kind.PRODUCT, down, coarser_b, remainder))
            ascent = [Pass(rise, up, x, coarser_x), Pass(Kind.BACKWARD, own, x, x, b), *ascent]
            b, x = coarser_b, coarser_x
        descend, ascend = Passes(descent), Passes(ascent)
        multiply = Passes([Pass(Kind.PRODUCT, matrix, product, given)])

        def times(vector: np.ndarray) -> np.ndarray:
            given[:] = vector
            multiply()
            return product

        def cycle(vector: np.ndarray) -> np.ndarray:
            given[:] = vector
            descend()
            x[:] = coarse.solve(b, "T" if transposed else "N")
            ascend()
            return result.copy()

        return times, cycle

    def approximations(
        self, vector: Float[np.ndarray, " rows"], transposed: bool
    ) -> Iterator[Float[np.ndarray, " rows"]]:
        """The converged solution and then one refinement of it; nothing if the iteration stalls."""
        if self._coarse is None:
            return
        times, cycle = self._cycle(self._coarse, transposed)
        # With the preconditioner on the left, the residual that GMRES sees is close to the error.
        linalg = cast(Any, scipy.sparse.linalg)
        system = linalg.LinearOperator((len(vector),) * 2, lambda x: cycle(times(x)), dtype=float)
        solution = np.zeros_like(vector)
        # Each round starts from the true residual, which clears the rounding of the one before.
        for done, (reduction, error) in enumerate([(1e-7, 0), (1e-9, _ERROR), (1e-3, 0)]):
            remainder, atol = cycle(vector - times(solution)), error * np.linalg.norm(solution)
            limits = {"rtol": reduction, "atol": atol, "restart": _RESTART, "maxiter": 3}
            step, stalled = linalg.gmres(system, remainder, **limits)
            if stalled:
                return
            solution = solution + step
            if done:
                yield solution
