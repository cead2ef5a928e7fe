"""A solution and its gradient at any point, from the polynomial of the cell that holds it."""

from collections.abc import Callable

from jaxtyping import Float

from ..._core.operators import AbstractDifferential, AbstractOperator, Derivative, Identity, combine
from ..._runtime.types import Values
from .locate import basis_at
from .space import GalerkinSpace

# Coordinates are clipped to this, beyond which their fourth powers overflow.
_FAR = 1e75


def element_evaluator(
    space: GalerkinSpace, operator: AbstractOperator, values: Float[Values, "... dofs"]
) -> Callable[[Values], Float[Values, "... points"]]:
    """The function from points to an operator of first order, applied to the solution there."""
    locator = space.locator
    prolongation = space.prolongation

    def evaluate(points: Float[Values, "points dimension"]) -> Float[Values, "... points"]:
        basis = basis_at(locator, points.clip(-_FAR, _FAR))
        unit_weights: dict[AbstractDifferential, Values] = {}
        unit_weights[Identity()] = basis.values
        for axis in range(points.shape[1]):
            unit_weights[Derivative(axis)] = basis.gradients[:, axis]
        weights = combine(operator, unit_weights, points)
        return (weights * prolongation.apply(values, basis.connectivity)).sum(axis=-1)

    return evaluate
