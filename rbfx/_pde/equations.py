"""The discrete equations of a problem, from its space and its coefficients."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._basis import Basis, as_basis
from .._cache import sealed
from .._geometry.nodes import Nodes
from .._operators import (
    AbstractDifferential,
    AbstractOperator,
    Derivative,
    Identity,
    check_operator,
    combine,
    differentials,
)
from .._sparse.operator import SparseOperator
from .._tracing import namespace, take
from .._types import Selection, Values
from .._weights import StencilRows
from .conditions import Assignment, Conditions, assign
from .scaffold import Scaffold
from .space import Space, space_for


def product(matrix: SparseOperator, vector: Float[Values, " columns"]) -> Float[Values, " rows"]:
    """`matrix.mv(vector)`, with no compilation if nothing is traced."""
    xp = namespace(matrix, vector)
    return xp.einsum("mn,mn->m", matrix.weights, xp.asarray(vector)[matrix.indices])


def with_weights(matrix: SparseOperator, weights: Float[Values, "rows size"]) -> SparseOperator:
    """The matrix with other weights, which it takes over."""
    return SparseOperator(matrix.indices, sealed(weights), matrix.columns)


def restrict(matrix: SparseOperator, columns: Int[np.ndarray, " kept"]) -> SparseOperator:
    """The matrix with only these columns, in this order."""
    place = np.full(matrix.columns, -1, np.int32)
    place[columns] = np.arange(len(columns))
    indices = place[matrix.indices]
    entries = np.maximum(indices, 0), matrix.weights * (indices >= 0)
    return SparseOperator(*sealed(entries), len(columns))


def stack(upper: SparseOperator, lower: SparseOperator) -> SparseOperator:
    """One matrix above the other."""
    if len(lower.indices) == 0:
        return upper
    indices = np.concatenate([upper.indices, lower.indices])
    weights = namespace(upper, lower).concatenate([upper.weights, lower.weights])
    return SparseOperator(indices, weights, upper.columns)


class Walls(eqx.Module):
    """The conditions as equations. At a corner, the flux row is the sum of its sides' conditions.

    Attributes:
        sides, shares: The facets in each flux row, and factors that give them a common scale.
        factors: Each flux row's factors of u and of its first derivatives.
        divisors: As in `Assignment`.
    """

    sides: Int[Values, "ghosts sides"]
    shares: Float[Values, "ghosts sides"]
    factors: Float[Values, "ghosts terms"]
    divisors: Float[Values, " fixed"]

    def __init__(self, scaffold: Scaffold, assignment: Assignment) -> None:
        xp, sides = namespace(assignment.alpha, assignment.beta), assignment.sides
        # The padding of `sides` picks the entries appended here.
        alpha = xp.append(assignment.alpha, 0.0)[sides]
        beta = xp.append(assignment.beta, 1.0)[sides]
        outward = np.pad(assignment.normals, ((0, 1), (0, 0)))[sides]
        offsets = scaffold.points[scaffold.count :] - scaffold.points[scaffold.roles.parents]
        depth = np.linalg.norm(offsets, axis=1, keepdims=True)
        if scaffold.picker.metric.on_grid:
            # Sides count by their area, as in a finite volume. That matters in flat cells.
            across = np.abs(np.sum(offsets[:, None] * outward, axis=2))
            depth = np.where(across > 0, across, depth)
        # Each side is scaled like a second derivative.
        signs = (sides >= 0) * xp.where(beta < 0, -1, 1)
        shares = signs / (depth * (abs(alpha) * depth + abs(beta)))
        slopes = ((shares * beta)[:, :, None] * outward).sum(1)
        self.factors = xp.concatenate([(shares * alpha).sum(1)[:, None], slopes], axis=1)
        self.sides, self.shares, self.divisors = sides, shares, assignment.divisors

    def values(self, parts: list[Values]) -> tuple[Values, Values]:
        """The fixed values and the flux rows' right-hand side, from `Assignment.values`."""
        values = namespace(self, parts).concatenate([*parts, np.zeros(1)])
        count = len(self.divisors)
        return values[:count] / self.divisors, (self.shares * values[count:][self.sides]).sum(1)

    def weights(self, ghosts: Selection, at_parents: StencilRows) -> Values:
        """The flux rows of these ghosts."""
        factors, parts = self.factors[ghosts], at_parents.by_differential()
        weights = factors[:, :1] * parts[Identity()]
        for axis in range(factors.shape[1] - 1 if len(factors) else 0):
            weights = weights + factors[:, 1 + axis, None] * parts[Derivative(axis)]
        return weights


class Equations(eqx.Module):
    """The rows of a problem, over the columns of all nodes and then the ghosts.

    Attributes:
        interior, flux: The operator at each free node, and the condition at each ghost's parent.
        order: Puts (free, ghost, fixed) values in the order of the columns.
    """

    interior: SparseOperator
    flux: SparseOperator
    walls: Walls
    order: Int[Values, " columns"]

    def spread(self, unknowns: Values, fixed: Float[Values, " fixed"]) -> Float[Values, " columns"]:
        """All values, from those of the free nodes, any ghosts (else 0), and the fixed nodes."""
        missing = np.zeros(len(self.order) - len(unknowns) - len(fixed))
        return namespace(self, unknowns, fixed).concatenate([unknowns, missing, fixed])[self.order]


def prepare(
    operator: AbstractOperator, nodes: Nodes | Space, conditions: Conditions, basis: Basis | None
) -> tuple[Assignment, tuple[AbstractDifferential, ...]]:
    """Check a problem, and give its conditions and the differentials that it needs."""
    nodes, basis = (nodes.nodes, nodes.basis) if isinstance(nodes, Space) else (nodes, basis)
    assignment = assign(nodes, conditions)
    check_operator(operator, nodes.dimension, as_basis(basis).kernel)
    if operator.order > 2:
        raise ValueError(
            f"The operator has order {operator.order}, and needs more than one condition on each "
            "boundary. Split it into second-order problems, or use rbfx.discretize and add the "
            "conditions yourself."
        )
    slopes = tuple(map(Derivative, range(nodes.dimension))) if len(assignment.sides) else ()
    return assignment, differentials(operator) + slopes


def assemble(
    operator: AbstractOperator, nodes: Nodes | Space, conditions: Conditions, basis: Basis | None
) -> tuple[Space, Assignment, Equations]:
    """Plan a problem's space, and build its equations there."""
    assignment, needed = prepare(operator, nodes, conditions, basis)
    space = space_for(nodes, assignment.roles, basis, needed)
    scaffold, rows, walls = space.scaffold, space.rows, Walls(space.scaffold, assignment)
    weights = combine(operator, rows.by_differential(), scaffold.points[scaffold.free])
    interior = SparseOperator(rows.indices, weights, len(scaffold.points))
    rim = take(rows, np.searchsorted(scaffold.free, scaffold.roles.parents))
    flux = SparseOperator(rim.indices, walls.weights(slice(None), rim), interior.columns)
    order = np.argsort(np.concatenate([scaffold.unknowns, assignment.fixed]))
    return space, assignment, Equations(interior, flux, walls, order)
