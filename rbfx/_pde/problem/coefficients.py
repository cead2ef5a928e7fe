"""An operator's coefficients as *jets*: one matrix J at each point, over (u, ∇u).

J[0, 0] multiplies u, J[0, 1:] its gradient, and J[1:, 1:] its second derivatives. An axis of
points has length 1 where J is the same at all of them.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..._core.operators import AbstractDifferential, AbstractOperator, Derivative, Laplacian, Term
from ..._runtime.types import Points, Values

Jets: TypeAlias = tuple[Values, ...]


def unit_jet(differential: AbstractDifferential, dimension: int) -> Float[np.ndarray, "jets jets"]:
    """The J of a plain differential."""
    if isinstance(differential, Laplacian):
        return np.diag([0.0] + [1.0] * dimension)
    jet = np.zeros((dimension + 1, dimension + 1))
    row, column = (-1, -1, *(differential.axes if isinstance(differential, Derivative) else ()))[
        -2:
    ]
    jet[row + 1, column + 1] = 1.0
    return (jet + jet.T) / 2 if differential.order == 2 else jet


def varies(term: Term) -> bool:
    return any(map(callable, term.factors))


def _sum(terms: list[Term], points: Points) -> Values:
    total = np.zeros((1, points.shape[1] + 1, points.shape[1] + 1))
    for term in terms:
        factor = term.product(points if varies(term) else points[:1])
        total = total + factor[:, None, None] * unit_jet(term.differential, points.shape[1])
    return total


def nodal_jets(operator: AbstractOperator, points: Points) -> Float[Values, "#points jets jets"]:
    """The J of an operator of plain terms."""
    return _sum(list(operator.terms()), points)


def conductivity(
    operator: AbstractOperator, points: Points
) -> Float[Values, "#points dimension dimension"]:
    """Only its second-order part, which need not be finite."""
    return _sum([t for t in operator.terms() if t.differential.order == 2], points)[:, 1:, 1:]
