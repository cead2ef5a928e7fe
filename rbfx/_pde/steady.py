"""Boundary-value problems."""

import functools
import numbers
from typing import Any

import numpy as np
from jaxtyping import Float

from .._checks import Data, as_points, is_traced, require_x64
from .._operators import AbstractOperator, combine, differentials
from .._sparse import SparseOperator
from .._sparse.solver import Inverse
from .conditions import Assignment
from .equations import System, assemble, product, restrict, stack
from .fields import Values, as_data, namespace, sample, verify
from .solution import Solution
from .space import Layout

# In least squares a flux condition weighs this much more than the PDE at one point.
_FLUX_WEIGHT = 10.0


def solve(
    operator: Data,
    source: Data,
    nodes: Data,
    conditions: Data,
    *,
    basis: Data = None,
    at: Data = None,
    oversampling: Data = None,
) -> Solution:
    """Solve operator(u) = source.

    It works under `jit`, `vmap` and `grad` with respect to the source, the conditions and the
    operator's coefficients. A repeated call reuses the stencils and, if the matrix is unchanged,
    its factorisation. If nothing fixes the level of u, as with Neumann conditions alone, the result
    is the solution whose mean over the nodes is zero.

    Args:
        operator: A linear operator of order 2 at most.
        source: A number, an array of shape `(N,)`, or a function of one point.
        nodes: The `Nodes`.
        conditions: One condition for the whole boundary, or a dict by boundary name in which
            `"*"` means the rest.
        basis: The local approximation. The default converges at about fourth order.
        at: More points in the domain, shape `(M, d)`, at which the equation should hold as well.
            It is then solved by least squares, and Dirichlet values stay exact.
        oversampling: Instead of `at`: about this many equations for each node.

    Raises:
        ValueError: If the input is malformed, a boundary has no condition, Neumann data are
            incompatible with the source, or the problem is singular. Under `jit`, an error that
            depends on traced values is JAX's runtime error, with the same message.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), (21, 21))
        >>> u = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, rbfx.Dirichlet(0.0))
        >>> print(f"{u([0.5, 0.5]):.3f}")
        0.074
    """
    require_x64()
    layout, assignment, system = assemble(operator, nodes, conditions, basis)
    extra = _extra_points(layout, at, oversampling)
    fixed, flux = system.boundary(assignment.values(sample))
    forcing = sample(source, "source", layout.points[: layout.count], layout.free)
    known = system.spread(np.zeros(0), fixed)
    matrix = stack(system.interior, system.flux)
    vector = namespace(forcing, flux).concatenate([forcing, flux])

    floating, shift = floats(operator, layout, assignment), 0.0
    square = restrict(matrix, layout.unknowns)
    if floating:
        square, shift = _anchor(square, vector, layout)
        vector = vector - shift * (np.arange(len(vector)) < len(forcing))
    if extra is None:
        unknowns = Inverse(square)(vector - product(matrix, known))
    else:
        more, values = _more_rows(operator, source, layout, extra)
        matrix, vector = _weigh(system, more, vector, values - shift, floating)
        unknowns = Inverse(restrict(matrix, layout.unknowns))(vector - product(matrix, known))
    values = system.spread(unknowns, fixed)
    if floating:
        values = values - values[: layout.count].mean()
    return Solution.of(values, layout)


def floats(operator: AbstractOperator, layout: Layout, assignment: Assignment) -> bool:
    """Whether adding a constant to u changes no equation."""
    if len(assignment.fixed):
        return False
    levels = [assignment.alpha] + [
        term.coefficients(layout.points[layout.free])
        for term in operator.terms()
        if term.differential.order == 0
    ]
    return not is_traced(levels) and not any(np.any(level) for level in levels)


def _check_balance(tolerance: float, shift: np.ndarray, imbalance: np.ndarray) -> None:
    if imbalance > tolerance:
        raise ValueError(
            "With only Neumann conditions the source and the flux through the boundary must "
            f"balance, and these are incompatible by {imbalance:.1%}. Subtract {shift:.6g} from "
            "the source, correct the flux (normals point outward), or put a Dirichlet or Robin "
            "condition on a part of the boundary."
        )


def _anchor(
    matrix: SparseOperator, vector: Float[Values, " rows"], layout: Layout
) -> tuple[SparseOperator, Any]:
    """A regular matrix in place of one with constants in its null space, and the source's excess.

    Changing one diagonal entry keeps the matrix sparse. Once the excess is taken off the source,
    the solution is zero at that node, and so solves the unchanged equations too.
    """
    points = layout.points[: layout.count]
    # The node deepest inside, as far as a sample can tell, has a safely nonzero quadrature weight.
    inner = np.flatnonzero((layout.stencils < layout.count).all(axis=1))
    inner = inner if len(inner) else layout.free
    node = inner[np.argmin(np.linalg.norm(points[inner] - points.mean(axis=0), axis=1))]
    unit = 1.0 * (np.arange(len(vector)) == node)
    centre = np.arange(matrix.indices.shape[1]) == 0
    doubled = matrix.weights * (1 + unit[:, None] * centre)
    anchored = SparseOperator(matrix.indices, doubled, matrix.columns)

    # This is the left null vector: a quadrature rule over the domain and its boundary.
    quadrature = Inverse(anchored.transpose())(unit)
    excess = (quadrature * vector).sum()
    shift = excess / quadrature[: layout.count].sum()
    # Discretisation alone upsets the balance, by about a layer of nodes if the data jump.
    tolerance = min(0.1, layout.count ** (-1 / points.shape[1]))
    imbalance = abs(excess) / (abs(quadrature * vector).sum() + 1e-300)
    verify(functools.partial(_check_balance, tolerance), shift, imbalance)
    return anchored, shift


def _extra_points(layout: Layout, at: Data, oversampling: Data) -> np.ndarray | None:
    if at is not None and oversampling is not None:
        raise ValueError("Give `at` or `oversampling`, not both.")
    if at is not None:
        extra = as_points(getattr(at, "points", at), "at")
        if extra.shape[1] != layout.points.shape[1]:
            raise ValueError(
                f"`at` has shape {extra.shape}, and the nodes have {layout.points.shape[1]} "
                "dimension(s). Give one point a row."
            )
        return extra
    if oversampling is None:
        return None
    if not isinstance(oversampling, numbers.Real) or not 1 <= float(oversampling) <= 100:
        raise ValueError(f"`oversampling` must be a number from 1 to 100, not {oversampling!r}.")
    count = round((float(oversampling) - 1) * len(layout.free))
    if count == 0:
        return None
    # Each new point lies less than half way from a node to one of its nearest neighbours.
    sequence = np.arange(count)
    stencils = layout.stencils[sequence * len(layout.free) // count]
    turn = 1 + sequence % min(2 * layout.points.shape[1], stencils.shape[1] - 1)
    ends = stencils[sequence, turn]
    ends = np.where(ends < layout.count, ends, stencils[:, 0])
    starts = layout.points[stencils[:, 0]]
    return starts + (0.25 + 0.24 * (sequence * 0.618034 % 1))[:, None] * (
        layout.points[ends] - starts
    )


def _more_rows(
    operator: AbstractOperator, source: Data, layout: Layout, extra: np.ndarray
) -> tuple[SparseOperator, Any]:
    """The operator and the source at points that are not nodes."""
    indices, weights = layout.weights_at(differentials(operator), extra)
    rows = SparseOperator(indices, combine(operator, weights, extra), len(layout.points))
    source = as_data(source, "source")
    if not callable(source) and source.size > 1:
        raise ValueError(
            "With `at` or `oversampling` the source is needed between the nodes too. Give a number "
            "or a function of one point, such as rbfx.interpolate(nodes.points, source)."
        )
    return rows, sample(source, "source", extra, np.arange(len(extra)))


def _weigh(
    system: System, more: SparseOperator, vector: Any, values: Any, floating: bool
) -> tuple[SparseOperator, Any]:
    """All the rows of the least-squares problem, scaled so that units and spacing do not matter."""
    matrix = stack(stack(system.interior, system.flux), more)
    xp = namespace(matrix, vector, values)
    scale = np.ones(len(matrix.indices))
    scale[len(system.interior.indices) : len(vector)] = _FLUX_WEIGHT
    scale = scale / xp.sqrt((matrix.weights**2).sum(axis=1))
    matrix = SparseOperator(matrix.indices, scale[:, None] * matrix.weights, matrix.columns)
    vector = scale * xp.concatenate([vector, values])
    if floating:
        size = matrix.indices.shape[1]
        level = SparseOperator(matrix.indices[:1], np.eye(1, size), matrix.columns)
        matrix, vector = stack(matrix, level), xp.append(vector, 0.0)
    return matrix, vector
