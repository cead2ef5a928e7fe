"""Queries as finite rows, and results in the shape in which the queries came."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from .._runtime.checks import Data, as_array, as_queries, require_jax
from .._runtime.tracing import namespace
from .._runtime.types import Values
from .arguments import from_columns
from .coordinates import by_name, in_days
from .labels import as_columns_of, is_labelled, unlabelled_query
from .state import AbstractFitted

Query: TypeAlias = Data | Mapping[Hashable, Any]


class Queries(NamedTuple):
    """Finite rows; if any may not have been, a column of 1 or NaN; and the result's shape.

    Attributes:
        grid: If the query came from xarray, an array with its dimensions and coordinates.
    """

    x: Float[Values, "queries dimension"]
    blanks: Float[Values, "queries 1"] | None
    shape: tuple[int, ...]
    covariates: Float[Values, "queries covariates"] | None = None
    grid: Any = None

    @property
    def inputs(self) -> tuple[Values, Values | None]:
        return self.x, self.covariates

    def blanked(self, columns: Float[Values, "... queries columns"]) -> Values:
        columns = namespace(columns, self.blanks).asarray(columns)
        return columns if self.blanks is None else columns * self.blanks

    def shaped(self, columns: Values, is_complex: bool) -> Array:
        return on_device(from_columns(self.blanked(columns), self.shape, is_complex))


def _as_covariates(model: AbstractFitted, drift: Data | None, shape: tuple[int, ...]) -> Any:
    known = model._design.covariates
    if known is None and drift is None:
        return None
    if known is None:
        raise ValueError("This fit has no covariates. Leave `drift` out, or fit with it.")
    count = known.shape[1]
    if drift is None:
        raise ValueError(
            f"This fit has {count} covariate(s), so a query needs its own. Pass them as `drift=`."
        )
    covariates = as_array(by_name(drift, model._record.covariates), "drift")
    if count == 1 and covariates.shape in (shape, ()):
        covariates = covariates[..., None]
    if covariates.shape not in ((*shape, count), (count,), (math.prod(shape), count)):
        raise ValueError(
            f"`drift` has shape {covariates.shape}. Give the {count} covariate(s) at each query, "
            f"in the shape {(*shape, count)}."
        )
    rows = covariates.reshape(-1, count)
    return namespace(rows).broadcast_to(rows, (math.prod(shape), count))


def as_query_rows(model: AbstractFitted, given: Query, drift: Data | None) -> Queries:
    require_jax()
    query: Any = given
    record = model._record
    grid = None
    if is_labelled(query):
        query, grid = unlabelled_query(query, record.columns, model.points.shape[1])
        drift = as_columns_of(grid, drift, record.covariates)
    query = by_name(query, record.columns) if record.columns else query
    query = in_days(query)[0] if record.dated else query
    x, shape = as_queries(query, model.points.shape[1], model.flat and grid is None)
    covariates = _as_covariates(model, drift, shape)
    shape = (*shape, *model.values.shape[1:])
    if covariates is None and isinstance(x, np.ndarray) and np.isfinite(x).all():
        return Queries(x, None, shape, None, grid)
    xp = namespace(x, model.points)
    is_finite = xp.isfinite(x).all(axis=1, keepdims=True)
    x = xp.where(is_finite, x, xp.asarray(model.points)[0])
    if covariates is not None:
        xp = namespace(x, covariates)
        is_known = xp.isfinite(covariates)
        is_finite = is_finite & is_known.all(axis=1, keepdims=True)
        covariates = xp.where(is_known, covariates, 0.0)
    return Queries(x, xp.where(is_finite, 1.0, np.nan), shape, covariates, grid)


def on_device(result: Values) -> Array:
    # `jnp.asarray` would compile for each new shape.
    return result if isinstance(result, jax.Array) else jax.device_put(result)
