"""Stencils and queries on many devices. Rows are independent, so each takes an equal run."""

from collections.abc import Callable

import numpy as np

from .._core.basis import Basis
from .._core.operators import AbstractOperator
from .._runtime.checks import Data, as_real
from .._runtime.types import Rows
from .._sparse.operator import Entries
from .._stencil.discretize import plan_rows
from .devices import Devices, as_mesh, gather, shard_rows
from .matrix import ShardedOperator


def discretize_sharded(
    operator: AbstractOperator,
    points: Data,
    *,
    at: Data | None = None,
    basis: Basis | None = None,
    devices: Devices = None,
) -> ShardedOperator:
    """`discretize`, with each device computing and holding an equal part of the rows.

    Every process must make the call, with the same arguments. `devices` defaults to all of them.

    Examples:
        >>> x = np.linspace(0, 1, 50)
        >>> slope = rbfx.discretize_sharded(rbfx.Derivative(0), x)
        >>> np.allclose(rbfx.gather(slope.mv(x**2)), 2 * x)
        True
    """
    plan = plan_rows(operator, points, at, basis)

    def entries_of(rows: Rows) -> Entries:
        return plan.apply(operator, rows).entries()

    count = len(plan.centres)
    indices, weights = shard_rows(entries_of, count, as_mesh(devices))
    return ShardedOperator(indices, weights, columns=len(plan.neighbours.points), rows=count)


def evaluate_sharded(
    function: Callable[[np.ndarray], Data], query: Data, *, devices: Devices = None
) -> np.ndarray:
    """`function(query)`, with each device taking an equal part of the query's rows.

    Every process must make the call, with the same arguments, and each gets the whole result.

    Args:
        function: An interpolant, a solution, or any function that works row by row.
        query: Points of shape `(M, d)`, or `(M,)` in one dimension.
        devices: By default, those of all processes.

    Examples:
        >>> line = rbfx.interpolate([0.0, 1.0, 2.0, 3.0], [0.0, 2.0, 4.0, 6.0])
        >>> rbfx.evaluate_sharded(line, [1.0, 2.0]).round(6)
        array([2., 4.])
    """
    query = as_real(query, "query")
    if query.ndim == 0:
        raise ValueError("`query` is one number. Give an array with one point a row.")
    mesh = as_mesh(devices)
    result = shard_rows(lambda rows: np.asarray(function(query[rows])), len(query), mesh)
    return gather(result)[: len(query)]
