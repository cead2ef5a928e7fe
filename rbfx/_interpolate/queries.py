"""Queries as finite rows, and results in the shape in which the queries came."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._runtime.checks import Data, as_queries, require_jax
from .._runtime.tracing import namespace
from .._runtime.types import Values
from .arguments import from_columns
from .coordinates import by_name, in_days
from .record import Record


class Queries(NamedTuple):
    """Finite rows; if any may not have been, a column of 1 or NaN; and the result's shape."""

    x: Float[Values, "queries dimension"]
    blanks: Float[Values, "queries 1"] | None
    shape: tuple[int, ...]

    def shaped(self, columns: Values, is_complex: bool) -> Array:
        columns = namespace(columns, self.blanks).asarray(columns)
        columns = columns if self.blanks is None else columns * self.blanks
        return on_device(from_columns(columns, self.shape, is_complex))


def as_query_rows(
    query: Data, points: Values, value_shape: tuple[int, ...], record: Record, flat: bool
) -> Queries:
    require_jax()
    query = by_name(query, record.columns) if record.columns else query
    query = in_days(query)[0] if record.dated else query
    x, shape = as_queries(query, points.shape[1], flat)
    shape = (*shape, *value_shape)
    if isinstance(x, np.ndarray) and np.isfinite(x).all():
        return Queries(x, None, shape)
    xp = namespace(x, points)
    is_finite = xp.isfinite(x).all(axis=1, keepdims=True)
    x = xp.where(is_finite, x, xp.asarray(points)[0])
    return Queries(x, xp.where(is_finite, 1.0, np.nan), shape)


def on_device(result: Values) -> Array:
    # `jnp.asarray` would compile for each new shape.
    return result if isinstance(result, jax.Array) else jax.device_put(result)
