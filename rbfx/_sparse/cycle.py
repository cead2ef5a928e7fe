"""One multigrid V-cycle, x ≈ A⁻¹b, written as lists of passes.

On each level, from x = 0, with the restriction R, the prolongation P and the next level's matrix C:

    a forward Gauss–Seidel sweep;    x ← x + P C⁻¹ R (b − A x);    a backward sweep.

C⁻¹ is the same again, and LU on the coarsest level. So the cycle is one list of passes on the way
down, a solve with LU, and one list on the way up.
"""

from typing import NamedTuple

import numpy as np

from .accuracy import HostVector
from .csr import shape_of, stored_bytes
from .passes import BlockedMatrix, Kind, Pass, PassList
from .superlu import SuperLU


class Level(NamedTuple):
    """A matrix, the maps to and from the next level, and whether to sweep on the way down."""

    matrix: BlockedMatrix
    restriction: BlockedMatrix
    prolongation: BlockedMatrix
    presmooths: bool = True

    def transposed(self) -> "Level":
        return Level(
            matrix=self.matrix.transposed(),
            restriction=self.prolongation.transposed(),
            prolongation=self.restriction.transposed(),
            presmooths=self.presmooths,
        )


class Hierarchy(NamedTuple):
    """The levels of multigrid for one matrix.

    Attributes:
        matrix: A itself. The first level may have an approximation of it instead.
        levels: All but the coarsest, from the finest down.
        coarsest: That level's factors, or None if it is singular, when there is no cycle.
        final_sweeps: Whether two sweeps with A end the cycle, for what an approximation gets wrong.
        is_transposed: Whether the coarsest level is solved with the transpose of its factors.
    """

    matrix: BlockedMatrix
    levels: tuple[Level, ...]
    coarsest: SuperLU | None
    final_sweeps: bool = False
    is_transposed: bool = False

    def transposed(self) -> "Hierarchy":
        """The hierarchy for Aᵀ."""
        return self._replace(
            matrix=self.matrix.transposed(),
            levels=tuple(level.transposed() for level in self.levels),
            is_transposed=not self.is_transposed,
        )

    @property
    def nbytes(self) -> int:
        matrices = [self.matrix]
        for level in self.levels:
            matrices += [level.restriction, level.prolongation]
            if level.matrix is not self.matrix:
                matrices.append(level.matrix)
        factors = 0 if self.coarsest is None else self.coarsest.nbytes
        return factors + sum(stored_bytes(blocked.matrix) for blocked in matrices)


class Vectors(NamedTuple):
    """The unknowns and the right-hand side of one level."""

    x: HostVector
    b: HostVector


def _vectors_for_rows_of(blocked: BlockedMatrix) -> Vectors:
    rows = shape_of(blocked.matrix).rows
    return Vectors(x=np.zeros(rows), b=np.zeros(rows))


def _sweep(kind: Kind, matrix: BlockedMatrix, vectors: Vectors) -> Pass:
    return Pass(kind, matrix, out=vectors.x, x=vectors.x, b=vectors.b)


def symmetric_sweep(matrix: BlockedMatrix, vectors: Vectors) -> list[Pass]:
    return [
        _sweep(Kind.FORWARD_SWEEP, matrix, vectors),
        _sweep(Kind.BACKWARD_SWEEP, matrix, vectors),
    ]


def _way_down(level: Level, fine: Vectors, coarse: Vectors) -> list[Pass]:
    if not level.presmooths:  # Then x = 0, and the residual is b.
        return [Pass(Kind.PRODUCT, level.restriction, out=coarse.b, x=fine.b)]
    residual = np.zeros_like(fine.b)
    return [
        Pass(Kind.CLEAR, level.matrix, out=fine.x),
        _sweep(Kind.FORWARD_SWEEP, level.matrix, fine),
        Pass(Kind.RESIDUAL, level.matrix, out=residual, x=fine.x, b=fine.b),
        Pass(Kind.PRODUCT, level.restriction, out=coarse.b, x=residual),
    ]


def _way_up(level: Level, fine: Vectors, coarse: Vectors) -> list[Pass]:
    correct = Kind.ADD_PRODUCT if level.presmooths else Kind.PRODUCT
    return [
        Pass(correct, level.prolongation, out=fine.x, x=coarse.x),
        _sweep(Kind.BACKWARD_SWEEP, level.matrix, fine),
    ]


class VCycle:
    """The products with M⁻¹ and with A. It has working vectors, so each solve makes its own."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        assert hierarchy.coarsest is not None
        self._lu = hierarchy.coarsest
        self._is_transposed = hierarchy.is_transposed
        self._finest = _vectors_for_rows_of(hierarchy.matrix)

        down: list[Pass] = []
        up = symmetric_sweep(hierarchy.matrix, self._finest) if hierarchy.final_sweeps else []
        fine = self._finest
        for level in hierarchy.levels:
            coarse = _vectors_for_rows_of(level.restriction)
            down = down + _way_down(level, fine, coarse)
            up = _way_up(level, fine, coarse) + up
            fine = coarse
        self._coarsest = fine
        self._down = PassList(down)
        self._up = PassList(up)

        product = Pass(Kind.PRODUCT, hierarchy.matrix, out=self._finest.b, x=self._finest.x)
        self._product = PassList([product])

    def _cycle(self) -> HostVector:
        """M⁻¹ times the finest level's b."""
        self._down.run()
        np.copyto(self._coarsest.x, self._lu.solve(self._coarsest.b, self._is_transposed))
        self._up.run()
        return self._finest.x.copy()

    def _multiply(self, x: HostVector) -> HostVector:
        """A x, which is left in the finest level's b."""
        np.copyto(self._finest.x, x)
        self._product.run()
        return self._finest.b

    def preconditioned_product(self, x: HostVector) -> HostVector:
        """M⁻¹A x."""
        self._multiply(x)
        return self._cycle()

    def preconditioned_residual(self, x: HostVector, b: HostVector) -> HostVector:
        """M⁻¹(b − A x)."""
        np.copyto(self._finest.b, b - self._multiply(x))
        return self._cycle()
