"""The discrete equations of a problem, from its space and its coefficients."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._basis import Basis, as_basis
from .._cache import sealed
from .._geometry import Nodes
from .._operators import (
    AbstractDifferential,
    AbstractOperator,
    Derivative,
    Identity,
    check_operator,
    combine,
    differentials,
)
from .._sparse import SparseOperator
from .._tracing import Values, namespace
from .conditions import Assignment, Conditions, assign
from .ghosts import group_facets
from .scaffold import Roles, Scaffold
from .space import Space, check_serves, space_for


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


def boundary_values(
    shares: Float[Values, "ghosts sides"],
    sides: Int[Values, "ghosts sides"],
    divisors: Float[Values, " fixed"],
    parts: list[Values],
) -> tuple[Float[Values, " fixed"], Float[Values, " ghosts"]]:
    """The fixed values and the flux rows' right-hand side, from `Assignment.values`."""
    values = namespace(shares, sides, parts).concatenate([*parts, np.zeros(1)])
    count = len(divisors)
    return values[:count] / divisors, (shares * values[count:][sides]).sum(1)


class Equations(eqx.Module):
    """The rows of a problem, over the columns of all nodes and then the ghosts.

    Attributes:
        interior: The operator at each free node.
        flux: The condition at each ghost's parent. At a corner it is the sum of the sides'
            conditions, each scaled like a second derivative.
        sides, shares: The facets in each row of `flux`, and their scales.
        divisors: What a fixed node's value is divided by: alpha, if it is a Robin condition's.
        order: Puts (free, ghost, fixed) values in the order of the columns.
    """

    interior: SparseOperator
    flux: SparseOperator
    sides: Int[Values, "ghosts sides"]
    shares: Float[Values, "ghosts sides"]
    divisors: Float[Values, " fixed"]
    order: Int[Values, " columns"]

    def boundary(
        self, parts: list[Values]
    ) -> tuple[Float[Values, " fixed"], Float[Values, " ghosts"]]:
        """The fixed values and the right-hand side of `flux`, from `Assignment.values`."""
        return boundary_values(self.shares, self.sides, self.divisors, parts)

    def spread(
        self, unknowns: Float[Values, " unknowns"], fixed: Float[Values, " fixed"]
    ) -> Float[Values, " columns"]:
        """All values, from those of the free nodes, any ghosts (else 0), and the fixed nodes."""
        missing = np.zeros(len(self.order) - len(unknowns) - len(fixed))
        return namespace(self, unknowns, fixed).concatenate([unknowns, missing, fixed])[self.order]


def prepare(
    operator: AbstractOperator, nodes: Nodes | Space, conditions: Conditions, basis: Basis | None
) -> tuple[Assignment, Roles, Int[np.ndarray, "ghosts sides"], tuple[AbstractDifferential, ...]]:
    """Check a problem. Give its conditions, its nodes' roles, each ghost's facets, and the
    differentials that it needs."""
    assignment = assign(nodes.nodes if isinstance(nodes, Space) else nodes, conditions)
    parents, sides, normals = group_facets(assignment.facets, assignment.normals)
    roles, dimension = Roles(np.sort(assignment.fixed), parents, normals), normals.shape[1]
    if isinstance(nodes, Space):
        check_serves(nodes, roles, basis)
    check_operator(
        operator, dimension, (nodes.basis if isinstance(nodes, Space) else as_basis(basis)).kernel
    )
    if operator.order > 2:
        raise ValueError(
            f"The operator has order {operator.order}, and needs more than one condition on each "
            "boundary. Split it into second-order problems, or use rbfx.discretize and add the "
            "conditions yourself."
        )
    slopes = tuple(map(Derivative, range(dimension))) if len(sides) else ()
    return assignment, roles, sides, differentials(operator) + slopes


def flux_shares(
    scaffold: Scaffold, assignment: Assignment, sides: Int[np.ndarray, "ghosts sides"]
) -> tuple[Float[Values, "ghosts sides"], Float[Values, "ghosts terms"]]:
    """Each facet's scale, and each flux row's factors of u and of its first derivatives."""
    xp = namespace(assignment.alpha, assignment.beta)
    # The padding of `sides` picks the entries appended here.
    alpha, beta = xp.append(assignment.alpha, 0.0)[sides], xp.append(assignment.beta, 1.0)[sides]
    outward = np.pad(assignment.normals, ((0, 1), (0, 0)))[sides]
    offsets = (scaffold.points[scaffold.count :] - scaffold.points[scaffold.roles.parents])[:, None]
    depth = np.linalg.norm(offsets, axis=2)
    if scaffold.picker.metric.on_grid:
        # Sides count by their area, as in a finite volume. That matters in flat cells.
        across = np.abs(np.sum(offsets * outward, axis=2))
        depth = np.where(across > 0, across, depth)
    sign = (sides >= 0) * xp.where(beta < 0, -1.0, 1.0)
    shares = sign / (depth * (abs(alpha) * depth + abs(beta)))
    slopes = ((shares * beta)[:, :, None] * outward).sum(1)
    return shares, xp.concatenate([(shares * alpha).sum(1)[:, None], slopes], axis=1)


def flux_weights(
    factors: Float[Values, "ghosts terms"],
    parts: dict[AbstractDifferential, Values],
    rows: np.ndarray,
) -> Float[Values, "ghosts size"]:
    """The flux rows, from `flux_shares` and these rows of each differential's weights."""
    weights = factors[:, :1] * parts[Identity()][rows]
    for axis in range(factors.shape[1] - 1 if len(factors) else 0):
        weights = weights + factors[:, 1 + axis, None] * parts[Derivative(axis)][rows]
    return weights


def assemble(
    operator: AbstractOperator, nodes: Nodes | Space, conditions: Conditions, basis: Basis | None
) -> tuple[Space, Assignment, Equations]:
    """Plan a problem's space, and build its equations there."""
    assignment, roles, sides, needed = prepare(operator, nodes, conditions, basis)
    space = space_for(nodes, roles, basis, needed)
    scaffold, stencils, parts = space.scaffold, space.rows.indices, space.rows.by_differential()
    columns, rows = len(scaffold.points), np.searchsorted(scaffold.free, roles.parents)
    weights = combine(operator, parts, scaffold.points[scaffold.free])
    shares, factors = flux_shares(scaffold, assignment, sides)
    interior = SparseOperator(stencils, weights, columns)
    flux = SparseOperator(stencils[rows], flux_weights(factors, parts, rows), columns)
    order = np.argsort(np.concatenate([scaffold.unknowns, assignment.fixed]))
    return space, assignment, Equations(interior, flux, sides, shares, assignment.divisors, order)
