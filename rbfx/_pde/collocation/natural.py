"""The rows of the natural conditions. Each ghost has one, which holds at its parent:

    Σ_sides scale·(α·u + β·d·∇u) = Σ_sides scale·g.

The direction d is the normal n, or for a `Flux` the conormal kᵀn over n·k n. A corner satisfies the
sum of its sides' conditions. `scale` makes each side as large as a second derivative.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._core.operators import AbstractOperator, Derivative, Identity
from ..._runtime.tracing import namespace
from ..._runtime.types import Points, Values
from ..._stencil.weights import StencilRows
from ..equations import BoundaryData
from ..problem.assignment import Assignment, Sides
from ..problem.coefficients import NaturalFactors, conductivity
from .ghosts import GhostedNodes


class BoundaryScaling(eqx.Module):
    """Converts the values g that were read of the conditions to the right sides of the rows.

    Attributes:
        sides_of, scales: The sides in each ghost's row, padded with −1, and their factors.
    """

    dirichlet_alpha: Float[Values, " dirichlet"]
    sides_of: Int[Values, "ghosts sides"]
    scales: Float[Values, "ghosts sides"]

    def __call__(self, readings: list[Float[Values, " _"]]) -> BoundaryData:
        padding = np.zeros(1)
        values = namespace(self, readings).concatenate([*readings, padding])
        count = len(self.dirichlet_alpha)
        natural = (self.scales * values[count:][self.sides_of]).sum(axis=1)
        return BoundaryData(values[:count] / self.dirichlet_alpha, natural)


class BoundaryRows(NamedTuple):
    """The left sides of the natural conditions, and the way to all right sides."""

    factors: NaturalFactors
    scaling: BoundaryScaling


class _Derivatives(NamedTuple):
    """β and d for each side."""

    beta: Float[Values, " sides"]
    directions: Float[Values, "sides dimension"]


def _derivatives(operator: AbstractOperator, points: Points, sides: Sides) -> _Derivatives:
    if not sides.is_conormal.any():
        return _Derivatives(sides.beta, sides.normals)
    conormals = (sides.normals[:, None] @ conductivity(operator, points[sides.nodes]))[:, 0]
    across = (conormals * sides.normals).sum(axis=1)
    # Where k is 0, as on an axis of symmetry, nothing flows, and the condition is on ∂u/∂n.
    uses_conormal = sides.is_conormal & (across != 0)
    xp = namespace(conormals, sides.beta)
    directions = conormals / xp.where(uses_conormal, across, 1)[:, None]
    return _Derivatives(
        beta=xp.where(uses_conormal, across, sides.beta),
        directions=xp.where(uses_conormal[:, None], directions, sides.normals),
    )


def _depths(
    dofs: GhostedNodes, normals: Float[np.ndarray, "ghosts sides dimension"]
) -> Float[np.ndarray, " ghosts #sides"]:
    """How far each ghost lies beyond each side."""
    distances = np.linalg.norm(dofs.offsets, axis=1, keepdims=True)
    if not dofs.neighbourhoods.metric.on_grid:
        return distances
    # Sides then count by their area, as in a finite volume. That matters in flat cells.
    across = np.abs(np.sum(dofs.offsets[:, None] * normals, axis=2))
    return np.where(across > 0, across, distances)


def boundary_rows(
    operator: AbstractOperator, dofs: GhostedNodes, assignment: Assignment
) -> BoundaryRows:
    """For an operator of plain terms."""
    sides = assignment.sides
    derivatives = _derivatives(operator, dofs.points, sides)
    xp = namespace(sides.alpha, derivatives)
    # The padding of `sides_of` picks the entries appended here.
    sides_of = assignment.sides_of
    alpha = xp.append(sides.alpha, 0.0)[sides_of]
    beta = xp.append(derivatives.beta, 1.0)[sides_of]
    directions = xp.pad(derivatives.directions, ((0, 1), (0, 0)))[sides_of]
    depths = _depths(dofs, np.pad(sides.normals, ((0, 1), (0, 0)))[sides_of])

    signs = xp.where(sides_of < 0, 0, xp.where(beta < 0, -1, 1))
    scales = signs / (depths * (abs(alpha) * depths + abs(beta)))
    factors = NaturalFactors(
        of_value=(scales * alpha).sum(axis=1),
        of_gradient=((scales * beta)[:, :, None] * directions).sum(axis=1),
    )
    return BoundaryRows(factors, BoundaryScaling(assignment.dirichlet.alpha, sides_of, scales))


def natural_weights(
    factors: NaturalFactors, at_parents: StencilRows
) -> Float[Values, "ghosts size"]:
    """The rows with these factors."""
    by_differential = at_parents.by_differential()
    weights = factors.of_value[:, None] * by_differential[Identity()]
    if len(weights) == 0:  # The space then has no first derivatives.
        return weights
    for axis, factor in enumerate(factors.of_gradient.T):
        weights = weights + factor[:, None] * by_differential[Derivative(axis)]
    return weights
