"""The levels of algebraic multigrid, which pyamg builds, for a matrix with equilibrated rows.

Collocation gives only the entries, and takes classical (Ruge–Stüben) coarsening. The weak form
gives linear elements on its cells as a second level. One field takes smoothed aggregation from
there on. A system, such as elasticity, solves that level by LU.
"""

import numpy as np
import pyamg
from scipy.sparse import csc_array, csr_array, diags_array

from .csr import shape_of, with_int32_indices
from .cycle import Hierarchy, Level, Vectors, symmetric_sweep
from .passes import BlockedMatrix, PassList, in_blocks
from .superlu import SuperLU

# A negative entry is strong if it has at least this fraction of the size of its row's largest.
_STRENGTH = 0.25
# Coarsening ends at this many unknowns.
_COARSEST_SIZE = 300
# Where final sweeps follow, presmoothing on this many of the finest levels does not repay its cost.
_LARGE_LEVELS = 3
# A sweep overshoots in a row whose diagonal entry is a smaller fraction of its norm than this.
_LEAST_DIAGONAL = 0.2


def _levels_of(built: pyamg.MultilevelSolver) -> list[Level]:
    return [
        Level(
            matrix=in_blocks(csr_array(level.A)),
            restriction=in_blocks(csr_array(level.R)),
            prolongation=in_blocks(csr_array(level.P)),
        )
        for level in built.levels[:-1]
    ]


def _coarsest_factors(built: pyamg.MultilevelSolver, diagonal_pivots: bool) -> SuperLU | None:
    """None if the level is singular. A singular problem shows here, and GMRES would not tell."""
    matrix = csc_array(built.levels[-1].A)
    try:
        lu = SuperLU(matrix, diagonal_pivots)
    except RuntimeError:
        return None
    growth = np.abs(lu.solve(matrix.diagonal())).max()
    return lu if growth < 1e10 else None


def _m_matrix(matrix: csr_array) -> csr_array:
    """The M-matrix of each row's strong negative entries, with the same size of row sum.

    High-order weights change sign, which breaks classical coarsening. This matrix acts much like
    theirs, has about a fifth of the entries, and halves the number of iterations.
    """
    size = shape_of(matrix).rows
    rows = np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    off_diagonal = np.where(matrix.indices == rows, 0.0, matrix.data)
    most_negative = np.minimum(np.minimum.reduceat(off_diagonal, matrix.indptr[:-1]), 0)
    kept = np.flatnonzero(off_diagonal < (_STRENGTH * most_negative)[rows])
    strong = csr_array((off_diagonal[kept], (rows[kept], matrix.indices[kept])), shape=matrix.shape)
    ones = np.ones(size)
    diagonal = np.abs(matrix @ ones) - strong @ ones
    return csr_array(strong + diags_array(np.where(diagonal > 0, diagonal, 1.0)))


def _sweeps_converge(matrix: BlockedMatrix) -> bool:
    """Whether Gauss–Seidel shrinks a rough error. On very uneven nodes it blows one up."""
    size = shape_of(matrix.matrix).rows
    error = np.cos(np.arange(size) ** 2.0)  # Like noise, with a mean square of 1/2.
    PassList(symmetric_sweep(matrix, Vectors(x=error, b=np.zeros(size)))).run()
    return bool(np.mean(error**2) < 0.5)


def classical_hierarchy(matrix: csr_array) -> Hierarchy:
    """The levels of an M-matrix near this one, and final sweeps with this one if they help."""
    built = pyamg.ruge_stuben_solver(
        with_int32_indices(_m_matrix(matrix)),
        strength=("classical", {"theta": _STRENGTH, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        interpolation="direct",
        max_coarse=_COARSEST_SIZE,
    )
    levels = _levels_of(built)
    blocked = in_blocks(matrix, _LEAST_DIAGONAL)
    final_sweeps = _sweeps_converge(blocked)
    if final_sweeps:
        for depth, level in enumerate(levels[:_LARGE_LEVELS]):
            levels[depth] = level._replace(presmooths=False)
    return Hierarchy(
        matrix=blocked,
        levels=tuple(levels),
        coarsest=_coarsest_factors(built, diagonal_pivots=False),
        final_sweeps=final_sweeps,
    )


def aggregation_hierarchy(
    matrix: csr_array,
    coarse: csr_array,
    restriction: csr_array,
    prolongation: csr_array,
    two_levels: bool,
) -> Hierarchy:
    """A given second level, and under it smoothed aggregation or, with `two_levels`, just LU."""
    coarsest_size = shape_of(coarse).rows if two_levels else _COARSEST_SIZE
    built = pyamg.smoothed_aggregation_solver(with_int32_indices(coarse), max_coarse=coarsest_size)
    finest = Level(
        matrix=in_blocks(matrix),
        restriction=in_blocks(restriction),
        prolongation=in_blocks(prolongation),
    )
    return Hierarchy(
        matrix=finest.matrix,
        levels=(finest, *_levels_of(built)),
        coarsest=_coarsest_factors(built, diagonal_pivots=two_levels),
    )
