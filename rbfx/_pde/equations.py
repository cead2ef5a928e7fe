"""The discrete equations of a problem, from its layout and its coefficients."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._checks import is_traced
from .._operators import Derivative, Identity, check_operator, combine, differentials
from .._sparse import SparseOperator
from .conditions import Assignment
from .fields import Values, namespace
from .ghosts import group_facets
from .space import Layout, find_layout


def product(matrix: SparseOperator, vector: Float[Values, " columns"]) -> Float[Values, " rows"]:
    """`matrix.mv(vector)`, in NumPy if nothing is traced."""
    if is_traced(matrix, vector):
        return matrix.mv(vector)
    return np.einsum("mn,mn->m", matrix.weights, np.asarray(vector)[matrix.indices])


def restrict(matrix: SparseOperator, columns: Int[np.ndarray, " kept"]) -> SparseOperator:
    """The matrix with only these columns, in this order."""
    place = np.full(matrix.columns, -1, np.int32)
    place[columns] = np.arange(len(columns))
    indices = place[matrix.indices]
    return SparseOperator(np.maximum(indices, 0), matrix.weights * (indices >= 0), len(columns))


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
    parts: list[Any],
) -> tuple[Float[Values, " fixed"], Float[Values, " ghosts"]]:
    """The fixed values and the flux rows' right-hand side, from `Assignment.values`."""
    values = namespace(shares, sides, parts).concatenate([*parts, np.zeros(1)])
    count = len(divisors)
    return values[:count] / divisors, (shares * values[count:][sides]).sum(1)


class System(eqx.Module):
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
        self, parts: list[Any]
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
    operator: Any, nodes: Any, conditions: Any, basis: Any
) -> tuple[Layout, Assignment, Int[np.ndarray, "ghosts sides"]]:
    """Check a problem and place its ghosts, with no weights yet; and list each ghost's facets."""
    assignment = Assignment(nodes, conditions)
    parents, sides, normals = group_facets(assignment.facets, assignment.normals)
    layout = find_layout(nodes, basis, assignment.fixed, parents, normals)
    check_operator(operator, nodes.dimension, layout.basis.kernel)
    if operator.order > 2:
        raise ValueError(
            f"The operator has order {operator.order}, and needs more than one condition on each "
            "boundary. Split it into second-order problems, or use rbfx.discretize and add the "
            "conditions yourself."
        )
    return layout, assignment, sides


def flux_shares(
    layout: Layout, assignment: Assignment, sides: Int[np.ndarray, "ghosts sides"]
) -> tuple[Float[Values, "ghosts sides"], Float[Values, "ghosts terms"]]:
    """Each facet's scale, and each flux row's factors of u and of its first derivatives."""
    xp = namespace(assignment.alpha, assignment.beta)
    # The padding of `sides` picks the entries appended here.
    alpha, beta = xp.append(assignment.alpha, 0.0)[sides], xp.append(assignment.beta, 1.0)[sides]
    outward = np.pad(assignment.normals, ((0, 1), (0, 0)))[sides]
    offsets = (layout.points[layout.count :] - layout.points[layout.parents])[:, None]
    depth = np.linalg.norm(offsets, axis=2)
    if layout.on_grid:
        # Sides count by their area, as in a finite volume. That matters in flat cells.
        across = np.abs(np.sum(offsets * outward, axis=2))
        depth = np.where(across > 0, across, depth)
    sign = (sides >= 0) * xp.where(beta < 0, -1.0, 1.0)
    shares = sign / (depth * (abs(alpha) * depth + abs(beta)))
    slopes = ((shares * beta)[:, :, None] * outward).sum(1)
    return shares, xp.concatenate([(shares * alpha).sum(1)[:, None], slopes], axis=1)


def assemble(
    operator: Any, nodes: Any, conditions: Any, basis: Any
) -> tuple[Layout, Assignment, System]:
    """Check a problem and build its equations. Only the coefficients may be traced."""
    layout, assignment, sides = prepare(operator, nodes, conditions, basis)
    columns = len(layout.points)
    slopes = tuple(map(Derivative, range(nodes.dimension))) if len(sides) else ()
    known = layout.weights(differentials(operator) + slopes)
    weights = combine(operator, known, layout.points[layout.free])
    interior = SparseOperator(layout.stencils, weights, columns)

    rows = np.searchsorted(layout.free, layout.parents)
    shares, factors = flux_shares(layout, assignment, sides)
    terms = [factors[:, i, None] * known[d][rows] for i, d in enumerate((Identity(), *slopes))]
    flux = SparseOperator(layout.stencils[rows], sum(terms[1:], terms[0]), columns)
    order = np.argsort(np.concatenate([layout.unknowns, assignment.fixed]))
    return layout, assignment, System(interior, flux, sides, shares, assignment.divisors, order)
