"""The discrete equations of a problem, from its layout and its coefficients."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._checks import is_traced
from .._operators import AbstractOperator, Derivative, Identity, check_operator
from .._sparse import SparseOperator
from .conditions import Assignment
from .fields import Values, namespace
from .ghosts import group_facets
from .layout import Layout, find_layout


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


def combine(
    operator: AbstractOperator, weights: dict[Any, Any], points: Float[Values, "rows dimension"]
) -> Float[Values, "rows size"]:
    """The operator's weights at the points, from those of its differentials."""
    terms: list[Any] = [weights[term.differential] for term in operator.terms()]
    for i, term in enumerate(operator.terms()):
        if term.factors:
            terms[i] = term.coefficients(points)[:, None] * terms[i]
    return sum(terms[1:], terms[0])


def differentials(operator: AbstractOperator) -> tuple[Any, ...]:
    """The distinct differentials in an operator."""
    return tuple(dict.fromkeys(term.differential for term in operator.terms()))


class System(eqx.Module):
    """The rows of a problem, over the columns of all nodes and then the ghosts.

    Attributes:
        interior: The operator at each free node.
        flux: The condition at each ghost's parent. At a corner it is the sum of the sides'
            conditions, each scaled to order 1.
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
        values = namespace(self, parts).concatenate([*parts, np.zeros(1)])
        count = len(self.divisors)
        return values[:count] / self.divisors, (self.shares * values[count:][self.sides]).sum(1)

    def spread(
        self, unknowns: Float[Values, " unknowns"], fixed: Float[Values, " fixed"]
    ) -> Float[Values, " columns"]:
        """All values, from those of the free nodes, any ghosts (else 0), and the fixed nodes."""
        missing = np.zeros(len(self.order) - len(unknowns) - len(fixed))
        return namespace(self, unknowns, fixed).concatenate([unknowns, missing, fixed])[self.order]


def assemble(
    operator: Any, nodes: Any, conditions: Any, basis: Any
) -> tuple[Layout, Assignment, System]:
    """Check a problem and build its equations. Only the coefficients may be traced."""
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
    columns = len(layout.points)
    slopes = tuple(map(Derivative, range(nodes.dimension))) if len(parents) else ()
    known = layout.weights(differentials(operator) + slopes)
    weights = combine(operator, known, layout.points[layout.free])
    interior = SparseOperator(layout.stencils, weights, columns)

    rows = np.searchsorted(layout.free, parents)
    xp = namespace(assignment.alpha, assignment.beta)
    # The padding of `sides` picks the entries appended here.
    alpha, beta = xp.append(assignment.alpha, 0.0)[sides], xp.append(assignment.beta, 1.0)[sides]
    outward = np.concatenate([assignment.normals, np.zeros((1, nodes.dimension))])[sides]
    spacing = np.linalg.norm(layout.points[layout.count :] - layout.points[parents], axis=1)[
        :, None
    ]
    shares = (sides >= 0) * xp.where(beta < 0, -1.0, 1.0) / (abs(alpha) * spacing + abs(beta))
    flux = (shares * alpha).sum(1)[:, None] * known[Identity()][rows]
    for axis, slope in enumerate(slopes):
        along = (shares * beta * outward[:, :, axis]).sum(1)
        flux = flux + along[:, None] * known[slope][rows]
    order = np.argsort(np.concatenate([layout.unknowns, assignment.fixed]))
    flux = SparseOperator(layout.stencils[rows], flux, columns)
    return layout, assignment, System(interior, flux, sides, shares, assignment.divisors, order)
