"""The members of an interpolant that are about its errors, from the distribution of each part."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._runtime.checks import Data, as_array, as_count, require_concrete
from .._runtime.host import verified
from .._runtime.machine import memory
from .._runtime.tracing import eagerly, in_numpy, is_traced, known, namespace, take
from .._runtime.types import Values
from .arguments import from_columns, joined_columns
from .correlation import simulated_errors
from .diagnostics import Diagnostics
from .distribution import covariances, variances_of_average
from .queries import Queries, on_device
from .refitting import up_to_date
from .state import AbstractFitted, diagnostics_of, entries_of
from .transform import normal_quantile

STUDIES_THE_FIT = (
    "`{}` studies the whole fit, and this one is traced by jit, vmap or grad. Make the interpolant "
    "outside the transformed function and close over it."
)
# The arrays of the result's size that a covariance, or a set of simulations, takes at once.
_COPIES = 6
_MARGINAL = ("std", "quantile", "probability_above")


def diagnostics(model: AbstractFitted, name: str) -> list[Diagnostics]:
    """Those of each part, for the member of this name."""
    if model._unmoved is not None and name in _MARGINAL and model.values is model._solved_for:
        first = model._unmoved.model
        return [
            own.moved(part, part.frame(model.points) - part.frame(first.points))
            for own, part in zip(diagnostics_of(first), model._parts, strict=True)
        ]
    require_concrete(model, STUDIES_THE_FIT.format(name))
    return diagnostics_of(up_to_date(model))


def _by_part(
    model: AbstractFitted, name: str, function: Callable[[int, Diagnostics], Values]
) -> Values:
    """The results of the parts, joined along their last axis of real columns."""
    found = [function(number, part) for number, part in enumerate(diagnostics(model, name))]
    rows = [own.reshape(-1, own.shape[-1]) for own in found]
    joined = joined_columns(rows, up_to_date(model)._record.owners)
    return joined.reshape(*found[0].shape[:-1], joined.shape[1])


def _by_entry(model: AbstractFitted, columns: Values) -> Values:
    """A complex entry's variance is the sum of its two parts'."""
    entries = model.values[0].size
    return columns.reshape(*columns.shape[:-1], columns.shape[-1] // entries, entries).sum(axis=-2)


def _require_real(model: AbstractFitted, name: str) -> None:
    if model.values.dtype.kind == "c":
        raise ValueError(f"`{name}` needs real values. Fit the two parts of complex ones in turn.")


def _require_correlation(model: AbstractFitted, queries: Queries, name: str) -> None:
    if model._record.divergence_free:
        raise ValueError(
            f"`{name}` takes the errors of the entries to be independent, as those of a field with "
            "no divergence are not. Use `std`, or a fit without `divergence_free`."
        )
    if len(queries.x) == 0 or any(len(part.levels.nodes) == 1 for part in model._parts):
        raise ValueError(f"`{name}` needs a query, and readings at two points or more.")


def _require_memory(count: int, name: str, remedy: str) -> None:
    needed = 8 * _COPIES * count
    if needed > memory():
        raise ValueError(
            f"This `{name}` needs about {needed / 2**30:,.0f} GiB of memory, and the machine has "
            f"{memory() / 2**30:.0f} GiB. {remedy}"
        )


def standard_deviations(model: AbstractFitted, queries: Queries, noise: bool) -> Array:
    def of_part(_: int, part: Diagnostics) -> Values:
        return part.marginals(queries.x, queries.covariates, noise).variances()

    variances = _by_entry(model, _by_part(model, "std", of_part))
    return queries.shaped((variances + 1e-300) ** 0.5, is_complex=False)


def _check_shares(shares: np.ndarray) -> None:
    if not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"`share` must lie between 0 and 1, as 0.95 does. It is {shares}.")


def quantiles(model: AbstractFitted, queries: Queries, share: Data, noise: bool) -> Array:
    _require_real(model, "quantile")
    shares = verified(as_array(share, "share"), _check_shares)
    errors = normal_quantile(shares.reshape(-1, 1, 1))

    def of_part(_: int, part: Diagnostics) -> Values:
        return part.marginals(queries.x, queries.covariates, noise).at(errors)

    found = queries.blanked(_by_part(model, "quantile", of_part))
    return on_device(found.reshape((*shares.shape, *queries.shape)))


def probabilities_above(model: AbstractFitted, queries: Queries, level: Data, noise: bool) -> Array:
    _require_real(model, "probability_above")
    levels = as_array(level, "level")
    try:
        levels = namespace(levels).broadcast_to(levels, queries.shape)
    except ValueError:
        raise ValueError(
            f"`level` has shape {levels.shape}. Give one number, or an array that broadcasts to "
            f"the result's shape, {queries.shape}."
        ) from None
    levels = levels.reshape(len(queries.x), model.values[0].size)

    def of_part(number: int, part: Diagnostics) -> Values:
        own = levels[:, entries_of(up_to_date(model), number)]
        return part.marginals(queries.x, queries.covariates, noise).probability_above(own)

    return queries.shaped(_by_part(model, "probability_above", of_part), is_complex=False)


def _split(key: object, count: int) -> UInt32[Values, "count 2"]:
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(f"`key` must be a random key such as jax.random.key(0), not {key!r}.")
    if is_traced(key):
        return jax.random.bits(key, (count, 2), np.uint32)
    with eagerly():
        return in_numpy(jax.random.bits(key, (count, 2), np.uint32))


def simulations(model: AbstractFitted, queries: Queries, count: int, key: object) -> Array:
    _require_correlation(model, queries, "sample")
    count = as_count(count, "count")
    is_complex = model.values.dtype.kind == "c"
    entries = model.values[0].size
    _require_memory(count * math.prod(queries.shape), "sample", "Draw fewer at a time.")
    keys = _split(key, count * entries * (1 + is_complex)).reshape(count, -1, entries, 2)

    def of_part(number: int, part: Diagnostics) -> Values:
        own = keys[:, :, entries_of(up_to_date(model), number)].reshape(-1, 2)
        errors = simulated_errors(part.stationary(), part.places(*queries.inputs), own)
        errors = errors.reshape(len(errors), count, -1).transpose(1, 0, 2)
        return part.marginals(*queries.inputs, noise=False).at(errors)

    found = queries.blanked(_by_part(model, "sample", of_part))
    rows = found.reshape(-1, found.shape[-1])
    return on_device(from_columns(rows, (count, *queries.shape), is_complex))


def error_covariance(model: AbstractFitted, queries: Queries) -> Array:
    _require_correlation(model, queries, "covariance")
    count = len(queries.x)
    remedy = "Use fewer queries, or `average` or `sample`, whose memory is linear in them."
    _require_memory(count**2 * model.values[0].size, "covariance", remedy)

    def of_part(_: int, part: Diagnostics) -> Values:
        found = part.marginals(*queries.inputs, noise=False)
        return covariances(found, part.stationary(), part.places(*queries.inputs))

    found = queries.blanked(_by_entry(model, _by_part(model, "covariance", of_part)))
    found = queries.blanked(found.transpose(1, 0, 2))
    return on_device(found.reshape(count, count, *model.values.shape[1:]))


def _check_weights(weights: np.ndarray) -> None:
    if not (np.isfinite(weights).all() and weights.sum() != 0):
        raise ValueError(
            "`weights` must be finite, and their sum must not be 0. For a difference of two means, "
            "use `sample` or `covariance`."
        )


def _as_shares(weights: Data | None, queries: Queries) -> Float[Values, " queries"]:
    count = len(queries.x)
    found = np.ones(count) if weights is None else as_array(weights, "weights")
    if found.shape not in ((count,), queries.shape[: found.ndim]) or found.size != count:
        raise ValueError(
            f"`weights` has shape {found.shape}. Give one for each of {count} queries."
        )
    found = verified(found.ravel(), _check_weights)
    return found / found.sum()


def average_of(
    model: AbstractFitted, queries: Queries, weights: Data | None
) -> tuple[Array, Array]:
    _require_correlation(model, queries, "average")
    shares = _as_shares(weights, queries)
    # A query that has no weight may have no value either, as outside a mask.
    rows = np.flatnonzero(known(shares, 1.0)) if not is_traced(shares) else slice(None)
    x, covariates, blanks, shares = take((*queries.inputs, queries.blanks, shares), rows)

    def of_part(_: int, part: Diagnostics) -> Values:
        found = part.marginals(x, covariates, noise=False)
        places = part.places(x, covariates)
        variances = variances_of_average(found, part.stationary(), places, shares)
        return namespace(found, variances).stack([shares @ found.mean, variances])

    both = _by_part(model, "average", of_part)
    both = both if blanks is None else both * blanks.min()
    shape = model.values.shape[1:]
    mean = from_columns(both[:1], shape, model.values.dtype.kind == "c")
    deviation = (abs(_by_entry(model, both[1:])) + 1e-300) ** 0.5
    return on_device(mean), on_device(deviation.reshape(shape))
