"""From points to the sparse RBF-FD matrix of an operator."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ._basis import Basis, as_basis
from ._checks import Data, as_points, as_real, check_distinct, require_x64
from ._operators import (
    AbstractOperator,
    check_operator,
    combine,
    differentials,
)
from ._shape.choice import ShapeChoice
from ._sparse.operator import AbstractSparseOperator
from ._stencil.neighbours import Neighbourhoods, nearest
from ._weights import stencil_weights


def _check_extent(points: Float[np.ndarray, "points dimension"]) -> None:
    offsets = np.ascontiguousarray(points.T) - points[0][:, None]
    offsets /= np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1e-300)
    rank = np.linalg.matrix_rank(np.einsum("an,bn->ab", offsets, offsets), rtol=1e-13)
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

    indices: Any
    weights: Any
    columns: int = eqx.field(static=True)
    choice: ShapeChoice

    @property
    def epsilon(self) -> Float[Array | np.ndarray, " rows"]:
        """The ε of each row's stencil."""
        return self.choice.epsilon

    @property
    def condition(self) -> Float[Array | np.ndarray, " rows"]:
        """The condition of each row's stencil."""
        return self.choice.condition

    def summary(self) -> str:
        """A few lines on ε, the conditions and the corrections."""
        return self.choice.summary()


class Rows:
    """The checked input of `discretize`, from which any rows can be computed."""

    def __init__(self, operator: Any, points: Data, at: Data | None, basis: Any) -> None:
        require_x64()
        points = as_points(points)
        count, dimension = points.shape
        if dimension > count:
            raise ValueError(
                f"`points` has shape {points.shape}: {count} nodes in {dimension} dimensions. "
                "Give one node a row; it may need transposing."
            )
        check_distinct(points)
        self.operator, self.basis = operator, as_basis(basis).resolve(dimension, count)
        check_operator(operator, dimension, self.basis.kernel)
        if operator.order > 0 or self.basis.degree > 0:
            _check_extent(points)
        self.neighbourhoods, self.centres, self.at = Neighbourhoods(points), np.arange(count), None
        if at is not None:
            at = as_real(at, "at")
            self.at = as_points(at[None] if at.shape in ((), (dimension,)) else at, "at")
            if self.at.shape[1] != dimension:
                raise ValueError(
                    f"`at` has shape {at.shape}, but `points` has shape {points.shape}. "
                    f"Give `at` as (M, {dimension})."
                )
            self.centres = nearest(points, self.at, 1)[:, 0]

    def take(self, rows: slice | np.ndarray) -> Discretization:
        """These rows of the matrix."""
        points, centres = self.neighbourhoods.points, self.centres[rows]
        at, needed = None if self.at is None else self.at[rows], differentials(self.operator)
        indices, weights, choice = stencil_weights(
            needed, self.neighbourhoods, centres, at, self.basis
        )
        known = dict(zip(needed, weights, strict=True))
        weights = combine(self.operator, known, points[centres] if at is None else at)
        return Discretization(indices, weights, len(points), choice)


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
    return Rows(operator, points, at, basis).take(slice(None))
