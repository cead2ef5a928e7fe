"""Boundary-value problems."""

import numbers

import numpy as np
from jaxtyping import Float

from .._basis import Basis
from .._checks import Data, Field, as_points, require_x64
from .._geometry.nodes import Nodes
from .._host import verified
from .._operators import AbstractOperator, combine, differentials
from .._sparse.operator import SparseOperator
from .._sparse.solver import Inverse
from .._tracing import known, namespace
from .._types import Values
from .conditions import Assignment, Conditions
from .equations import Equations, assemble, product, restrict, stack, with_weights
from .fields import Sites, as_field, sample
from .sampling import weights_at
from .solution import Solution, split_values
from .space import Space

# In least squares a flux condition weighs this much more than the PDE at one point.
_FLUX_WEIGHT = 10.0


def solve(
    operator: AbstractOperator,
    source: Field,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    basis: Basis | None = None,
    at: Data | Nodes | None = None,
    oversampling: float | int | None = None,
) -> Solution:
    """Solve operator(u) = source.

    It works under `jit`, `vmap` and `grad` with respect to the source, the conditions and the
    operator's coefficients. A repeated call reuses the stencils and, if the matrix is unchanged,
    its factorisation. If nothing fixes the level of u, as with Neumann conditions alone, the result
    is the solution whose mean over the nodes is zero.

    Args:
        operator: A linear operator of order 2 at most.
        source: A number, an array of shape `(N,)`, or a function of one point.
        nodes: The `Nodes`, or the `.space` of an earlier result, to reuse its stencils.
        conditions: One condition for the whole boundary, or a dict by boundary name in which
            `"*"` means the rest.
        basis: The local approximation. The default converges at about fourth order.
        at: More points in the domain, shape `(M, d)`, at which the equation should hold as well.
            It is then solved by least squares, and Dirichlet values stay exact.
        oversampling: Instead of `at`: about this many equations for each node.

    Raises:
        ValueError: If the input is malformed, a boundary has no condition, Neumann data are
            incompatible with the source, or the problem is singular. Under `jit`, a failure that
            depends on traced values makes the result NaN, and JAX raises a runtime error with the
            same message.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), (21, 21))
        >>> u = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, rbfx.Dirichlet(0.0))
        >>> print(f"{u([0.5, 0.5]):.3f}")
        0.074
    """
    require_x64()
    space, assignment, equations = assemble(operator, nodes, conditions, basis)
    free, unknowns = space.scaffold.free, space.scaffold.unknowns
    extra = _extra_points(space, at, oversampling)
    fixed, flux = equations.walls.values(assignment.values(sample))
    forcing = sample(source, Sites("source", assignment.points, free))
    given = equations.spread(np.zeros(0), fixed)
    matrix = stack(equations.interior, equations.flux)
    vector = namespace(forcing, flux).concatenate([forcing, flux])

    square, shift, floating = restrict(matrix, unknowns), 0.0, floats(operator, assignment)
    if may_float := bool(known(floating, True)):
        square, shift = _anchor(square, vector, space, floating)
        vector = vector - shift * (np.arange(len(vector)) < len(forcing))
    if extra is None:
        found = Inverse(square)(vector - product(matrix, given))
    else:
        more, values = _more_rows(operator, source, space, extra)
        matrix, vector = _weigh(equations, more, vector, values - shift, floating)
        found = Inverse(restrict(matrix, unknowns))(vector - product(matrix, given))
    values = equations.spread(found, fixed)
    if may_float:
        values = values - floating * values[: space.scaffold.count].mean()
    return Solution(*split_values(values, space), space)


def floats(operator: AbstractOperator, assignment: Assignment) -> Values:
    """Whether adding a constant to u changes no equation. It is as traced as the coefficients."""
    if len(assignment.fixed) or known(assignment.alpha, 0.0).any():
        return np.array(False)
    terms = [term for term in operator.terms() if term.differential.order == 0]
    level = sum((term.coefficients(assignment.points) for term in terms), np.zeros(1))
    alpha = assignment.alpha
    return namespace(level, alpha).asarray((level == 0).all() & (alpha == 0).all())


def _check_balance(terms: np.ndarray, total: np.ndarray, tolerance: float) -> None:
    if (imbalance := abs(terms.sum()) / (abs(terms).sum() + 1e-300)) > tolerance:
        shift = terms.sum() / total
        raise ValueError(
            "With only Neumann conditions the source and the flux through the boundary must "
            f"balance, and these are incompatible by {imbalance:.1%}. Subtract {shift:.6g} from "
            "the source, correct the flux (normals point outward), or put a Dirichlet or Robin "
            "condition on a part of the boundary."
        )


def _anchor(
    matrix: SparseOperator, vector: Float[Values, " rows"], space: Space, floating: Values
) -> tuple[SparseOperator, Values]:
    """A regular matrix in place of one with constants in its null space, and the source's excess.

    Changing one diagonal entry keeps the matrix sparse. Once the excess is taken off the source,
    the solution is zero at that node, and so solves the unchanged equations too. Where
    `floating` is false, nothing changes and there is no excess.
    """
    points, count = np.asarray(space.nodes.points), space.scaffold.count
    # The left null vector below is a quadrature rule, and must not vanish at this node. It is
    # safely positive away from the walls, so take the most central node with no ghost in reach.
    inner = np.flatnonzero((space.rows.indices < count).all(axis=1))
    inner = inner if len(inner) else space.scaffold.free
    node = inner[np.argmin(np.linalg.norm(points[inner] - points.mean(axis=0), axis=1))]
    unit = 1.0 * (np.arange(len(vector)) == node)
    diagonal = unit[:, None] * np.eye(1, matrix.indices.shape[1])
    anchored = with_weights(matrix, matrix.weights * (1 + floating * diagonal))

    quadrature = Inverse(anchored.transpose())(unit)
    total = namespace(quadrature, floating).where(floating, quadrature[:count].sum(), 1.0)
    # Discretisation alone upsets the balance, by about a layer of nodes if the data jump.
    tolerance = min(0.1, count ** (-1 / points.shape[1]))
    terms = verified(floating * quadrature * vector, _check_balance, total, tolerance)
    return anchored, namespace(terms).asarray(terms.sum() / total)


def _extra_points(
    space: Space, at: Data | Nodes | None, oversampling: float | int | None
) -> np.ndarray | None:
    scaffold = space.scaffold
    if at is not None and oversampling is not None:
        raise ValueError("Give `at` or `oversampling`, not both.")
    if at is not None:
        extra = as_points(at.points if isinstance(at, Nodes) else at, "at")
        if extra.shape[1] != scaffold.points.shape[1]:
            raise ValueError(
                f"`at` has shape {extra.shape}, and the nodes have {scaffold.points.shape[1]} "
                "dimension(s). Give one point a row."
            )
        return extra
    if oversampling is None:
        return None
    if not isinstance(oversampling, numbers.Real) or not 1 <= float(oversampling) <= 100:
        raise ValueError(f"`oversampling` must be a number from 1 to 100, not {oversampling!r}.")
    count = round((float(oversampling) - 1) * len(scaffold.free))
    if count == 0:
        return None
    # Each new point lies less than half way from a node to one of its nearest neighbours.
    sequence = np.arange(count)
    stencils = space.rows.indices[sequence * len(scaffold.free) // count]
    turn = 1 + sequence % min(2 * scaffold.points.shape[1], stencils.shape[1] - 1)
    ends = stencils[sequence, turn]
    ends = np.where(ends < scaffold.count, ends, stencils[:, 0])
    starts, shares = scaffold.points[stencils[:, 0]], 0.25 + 0.24 * (sequence * 0.618034 % 1)
    return starts + shares[:, None] * (scaffold.points[ends] - starts)


def _more_rows(
    operator: AbstractOperator, source: Field, space: Space, extra: np.ndarray
) -> tuple[SparseOperator, Values]:
    """The operator and the source at points that are not nodes."""
    indices, weights = weights_at(space, differentials(operator), extra)
    rows = SparseOperator(indices, combine(operator, weights, extra), len(space.scaffold.points))
    source = as_field(source, "source")
    if not callable(source) and source.size > 1:
        raise ValueError(
            "With `at` or `oversampling` the source is needed between the nodes too. Give a number "
            "or a function of one point, such as rbfx.interpolate(nodes.points, source)."
        )
    return rows, sample(source, Sites("source", extra, np.arange(len(extra))))


def _weigh(
    equations: Equations, more: SparseOperator, vector: Values, values: Values, floating: Values
) -> tuple[SparseOperator, Values]:
    """All the rows of the least-squares problem, scaled so that units and spacing do not matter."""
    matrix = stack(stack(equations.interior, equations.flux), more)
    xp = namespace(matrix, vector, values)
    scale = np.ones(len(matrix.indices))
    scale[len(equations.interior.indices) : len(vector)] = _FLUX_WEIGHT
    scale = scale / xp.sqrt((matrix.weights**2).sum(axis=1))
    matrix = with_weights(matrix, scale[:, None] * matrix.weights)
    vector = scale * xp.concatenate([vector, values])
    if known(floating, True):  # One more row holds the level.
        weights = floating * np.eye(1, matrix.indices.shape[1])
        level = SparseOperator(matrix.indices[:1], weights, matrix.columns)
        matrix, vector = stack(matrix, level), xp.append(vector, 0.0)
    return matrix, vector
