"""From points to the sparse RBF-FD matrix of an operator.

For L = Σⱼ aⱼ(x) Dⱼ, row i is Σⱼ aⱼ(xᵢ) wᵢⱼ, where wᵢⱼ are the weights of the plain derivative Dⱼ on
the stencil of xᵢ. The weights depend on geometry alone, and the coefficients may be traced.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._core.basis import Basis, ResolvedBasis, as_basis, for_operators, kernel_of
from .._core.operators import AbstractOperator, check_operator, combine, differentials, plain
from .._runtime.checks import Data, as_points, as_real, check_distinct, require_jax
from .._runtime.tracing import take
from .._runtime.types import Points, Selection, Values
from .._shape.choice import ShapeChoice
from .._sparse.operator import AbstractSparseOperator
from .neighbours import nearest
from .selection import Neighbourhoods, neighbourhoods
from .weights import check_conditions, stencil_rows


def _check_extent(points: Points) -> None:
    """Raise if the points all lie on one line or plane."""
    offsets = np.ascontiguousarray(points.T) - points[0][:, None]
    offsets /= np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1e-300)
    gram = np.einsum("an,bn->ab", offsets, offsets)
    rank = np.linalg.matrix_rank(gram, rtol=1e-13)
    if rank < points.shape[1]:
        raise ValueError(
            f"The nodes span only {rank} of their {points.shape[1]} dimensions, so they cannot "
            "determine what happens across the rest. Give coordinates within their line or plane."
        )


class Discretization(AbstractSparseOperator):
    """An RBF-FD matrix: a lineax operator with `.mv(u)` and `.to_scipy()`.

    Attributes:
        indices: The nodes of each row's stencil, of shape `(M, size)`.
        weights: Their weights.
        choice: How each row's ε was chosen.
    """

    indices: Int[Values, "rows size"]
    weights: Float[Values, "rows size"]
    columns: int = eqx.field(static=True)
    choice: ShapeChoice

    @property
    def epsilon(self) -> Float[Values, " rows"]:
        """The ε of each row's stencil."""
        return self.choice.epsilon

    @property
    def condition(self) -> Float[Values, " rows"]:
        """The condition of each row's stencil."""
        return self.choice.condition

    def summary(self) -> str:
        """A few lines on ε, the conditions and the corrections."""
        return self.choice.summary()


@dataclasses.dataclass(frozen=True, eq=False)
class RowPlan:
    """Where each row of a matrix is centred, from which any of the rows can be computed.

    Attributes:
        centres: The node whose stencil each row uses.
        at: The point at which each row evaluates, if that is not its centre.
    """

    neighbours: Neighbourhoods
    basis: ResolvedBasis
    centres: Int[np.ndarray, " rows"]
    at: Points | None

    def apply(self, operator: AbstractOperator, rows: Selection) -> Discretization:
        """These rows of the operator's matrix."""
        points = self.neighbours.points
        centres = self.centres[rows]
        at = take(self.at, rows)
        operator = plain(operator, points.shape[1])
        wanted = differentials(operator)
        solved = stencil_rows(wanted, points, self.neighbours.around, centres, at, self.basis)
        check_conditions(solved.choice, self.basis)
        weights = combine(operator, solved.by_differential(), points[centres] if at is None else at)
        return Discretization(
            indices=solved.indices, weights=weights, columns=len(points), choice=solved.choice
        )


def _as_row_points(at: Data, points: Points) -> Points:
    """A user's `at` as rows. It may be a single point."""
    dimension = points.shape[1]
    given = as_real(at, "at")
    rows = as_points(given[None] if given.shape in ((), (dimension,)) else given, "at")
    if rows.shape[1] != dimension:
        raise ValueError(
            f"`at` has shape {given.shape}, but `points` has shape {points.shape}. "
            f"Give `at` as (M, {dimension})."
        )
    return rows


def plan_rows(
    operator: AbstractOperator, points: Data, at: Data | None, basis: Basis | None
) -> RowPlan:
    """Check the input of `discretize`, and find each row's centre."""
    require_jax()
    points = as_points(points)
    count, dimension = points.shape
    if dimension > count:
        raise ValueError(
            f"`points` has shape {points.shape}: {count} nodes in {dimension} dimensions. "
            "Give one node a row; it may need transposing."
        )
    check_distinct(points)
    basis = as_basis(basis)
    check_operator(operator, dimension, kernel_of(basis))
    basis = for_operators(basis, dimension, count, operator.order)
    if operator.order > 0 or basis.degree > 0:
        _check_extent(points)
    at = None if at is None else _as_row_points(at, points)
    centres = np.arange(count) if at is None else nearest(points, at, 1)[:, 0]
    return RowPlan(neighbours=neighbourhoods(points), basis=basis, centres=centres, at=at)


def discretize(
    operator: AbstractOperator, points: Data, *, at: Data | None = None, basis: Basis | None = None
) -> Discretization:
    """The sparse matrix from values at `points` to an operator's values at `at`.

    Args:
        operator: A linear differential operator. Its coefficients may be traced.
        points: The nodes, `(N, d)`, or `(N,)` in one dimension.
        at: Where to evaluate, `(M, d)`; by default the nodes. Each row comes from the stencil of
            the nearest node.
        basis: The local approximation; by default `Basis()`.

    Raises:
        ValueError: For wrong shapes, NaN, repeated nodes, or too few nodes for the basis.

    Examples:
        >>> x = np.linspace(0, 1, 50)
        >>> slope = rbfx.discretize(rbfx.Derivative(0), x)
        >>> np.allclose(slope.mv(np.sin(x)), np.cos(x), atol=1e-7)
        True
    """
    return plan_rows(operator, points, at, basis).apply(operator, slice(None))
