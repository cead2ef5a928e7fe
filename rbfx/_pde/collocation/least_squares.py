"""Collocation at more points than there are nodes."""

import numbers
from typing import Any

import numpy as np

from ..._core.operators import AbstractOperator, combine, differentials, plain
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.cache import read_only
from ..._runtime.checks import Data, Field, as_points
from ..._runtime.tracing import known, namespace
from ..._runtime.types import Values
from ..._sparse.operator import SparseOperator
from ..._sparse.solver import Inverse
from ..problem.fields import Sites, as_field, sample
from ..sampling import weights_at
from ..space import StrongSpace
from .equations import Collocation, product, restrict, stack

# A flux condition weighs this much more than the PDE at one point.
_FLUX_WEIGHT = 10.0


def extra_points(
    space: StrongSpace, at: Data | Nodes | None, oversampling: float | int | None
) -> np.ndarray | None:
    """The points to add, if there are any."""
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
    operator: AbstractOperator, source: Field, space: StrongSpace, extra: np.ndarray
) -> tuple[SparseOperator, Values]:
    """The operator and the source at points that are not nodes."""
    operator = plain(operator, extra.shape[1])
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
    equations: Collocation, more: SparseOperator, vector: Values, values: Values, floating: Values
) -> tuple[SparseOperator, Values]:
    """All the rows of the least-squares problem, scaled so that units and spacing do not matter."""
    matrix = stack(stack(equations.interior, equations.flux), more)
    xp = namespace(matrix, vector, values)
    scale = np.ones(len(matrix.indices))
    scale[len(equations.interior.indices) : len(vector)] = _FLUX_WEIGHT
    scale = scale / xp.sqrt((matrix.weights**2).sum(axis=1))
    matrix = SparseOperator(
        matrix.indices, read_only(scale[:, None] * matrix.weights), matrix.columns
    )
    vector = scale * xp.concatenate([vector, values])
    if known(floating, True):  # One more row holds the level.
        weights = floating * np.eye(1, matrix.indices.shape[1])
        level = SparseOperator(matrix.indices[:1], weights, matrix.columns)
        matrix, vector = stack(matrix, level), xp.append(vector, 0.0)
    return matrix, vector


def fit(
    operator: AbstractOperator,
    source: Any,
    space: StrongSpace,
    extra: np.ndarray,
    equations: Collocation,
    given: Values,
    vector: Values,
    shift: Values | float,
    floating: Values,
) -> Values:
    """The unknowns that best meet the equations, with this right side, and those at `extra`."""
    more, values = _more_rows(operator, source, space, extra)
    matrix, vector = _weigh(
        equations, more, vector, values - shift - product(more, given), floating
    )
    return Inverse(restrict(matrix, equations.unknowns))(vector)
