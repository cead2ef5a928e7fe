"""Checks of what `interpolate` is given, and values as real columns."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from jaxtyping import Float, Inexact

from .._core.basis import Basis
from .._runtime.checks import (
    Data,
    as_array,
    as_numbers,
    check_finite,
    first_rows,
    require_concrete,
)
from .._runtime.host import verified
from .._runtime.tracing import detached, known, namespace, take
from .._runtime.types import Mask, Points, Rows, Values
from .frame import Period
from .methods import AbstractMethod, PartitionOfUnity

Outside: TypeAlias = Literal["extend", "trend", "nan", "hull"]
Missing: TypeAlias = Literal["raise", "drop"]
Transform: TypeAlias = Literal["auto", "log"] | None
Outliers: TypeAlias = Literal["keep", "drop"]


class Options(NamedTuple):
    """The arguments of `interpolate` that say how to fit, once checked.

    Attributes:
        is_automatic: Whether the smoothing is chosen, or taken from a fit that chose it.
    """

    basis: Basis | None
    method: AbstractMethod
    is_automatic: bool
    bounds: tuple[float | None, float | None]
    outside: Outside
    outliers: Outliers
    scale: Data | None
    transform: Transform = None
    period: Period = ()
    divergence_free: bool = False

    @property
    def allows_any_positive_value(self) -> bool:
        low, high = self.bounds
        return high is None and (low is None or low <= 0)

    @property
    def seeks_outliers(self) -> bool:
        return self.is_automatic or self.outliers == "drop"


class Design(NamedTuple):
    """All the rows that were given, without their values. Some may have NaN."""

    points: Float[Values, "rows dimension"]
    weights: Float[Values, " rows"]
    smoothing: Float[Values, "..."]
    covariates: Float[Values, "rows covariates"] | None = None
    gradients: Float[Values, "rows dimension"] | None = None


class Table(NamedTuple):
    """The rows that are fitted, once checked. The values have NaN where a column has a gap.

    Attributes:
        weights: With a mean of 1 in the rows where they are not 0.
        kept: Whether each row that was given is among these.
    """

    points: Points
    values: Inexact[Values, "_ ..."]
    smoothing: Float[Values, "..."]
    weights: Float[Values, " _"]
    kept: Mask
    covariates: Float[Values, "_ covariates"] | None
    gradients: Float[Values, "_ _"] | None


def as_values(data: Any, points_shape: tuple[int, ...]) -> Values:
    """A float64 or complex128 copy of values with one row for each point."""
    if np.ma.isMaskedArray(data) and np.iscomplexobj(data):
        data = data.filled(np.nan)
    values = as_numbers(data, "values").copy()
    if values.ndim == 0 or len(values) != points_shape[0]:
        transposed = values.shape[:1] == points_shape[1:]
        raise ValueError(
            f"`points` has shape {points_shape} and `values` has shape {values.shape}, but both "
            "need one row for each point: (N, d) and (N, ...). "
            + ("Pass points.T." if transposed else "Give them the same length.")
        )
    if values.size == 0:
        raise ValueError(f"`values` has shape {values.shape}. Give each point at least one value.")
    return values


def as_columns(values: Any, entries: Rows | None = None) -> Values:
    """Values, or some of their entries, as a real matrix. Imaginary parts follow the real ones."""
    columns = values.reshape(len(values), -1)
    if entries is not None and len(entries) < columns.shape[1]:
        columns = columns[:, entries]
    if values.dtype.kind != "c":
        return columns
    return namespace(values).hstack([columns.real, columns.imag])


def joined_columns(parts: Sequence[Values], owners: Sequence[int]) -> Values:
    """The columns of all the entries, from those of each part. `owners` has each entry's part."""
    if len(parts) == 1:
        return parts[0]
    columns = namespace(parts).hstack(parts)
    return columns[:, np.argsort(np.argsort(np.resize(owners, columns.shape[1]), kind="stable"))]


def from_columns(columns: Values, shape: tuple[int, ...], is_complex: bool) -> Values:
    """The inverse of `as_columns`, in the given shape."""
    if is_complex:
        half = columns.shape[1] // 2
        columns = columns[:, :half] + 1j * columns[:, half:]
    return columns.reshape(shape)


def _as_smoothing(smoothing: Data, count: int) -> Values:
    """An amount of smoothing: one, or one for each point."""
    if isinstance(smoothing, str | bool | None):
        raise ValueError(f'`smoothing` is a number, one per point, or "auto", not {smoothing!r}.')
    amounts = as_array(smoothing, "smoothing")
    if amounts.shape not in ((), (count,)):
        raise ValueError(
            f"`smoothing` has shape {amounts.shape}, but there are {count} points. "
            "Give one number, or one for each point."
        )
    return amounts.copy()


def _check_amounts(amounts: np.ndarray) -> None:
    bad = np.asarray(~(np.isfinite(amounts) & (amounts >= 0)))
    if bad.any():
        found = f"in rows {first_rows(bad)}" if bad.ndim else f"({amounts})"
        raise ValueError(f"`smoothing` is negative or not finite {found}. Use 0 or more.")


def _as_weights(weights: Data | None, count: int) -> Values:
    """One weight, at least 0, for each point. Those that are missing are NaN."""
    found = np.ones(count) if weights is None else as_array(weights, "weights").copy()
    if found.shape != (count,):
        raise ValueError(
            f"`weights` has shape {found.shape}, but there are {count} points. Give one each."
        )
    is_negative = known(found, 1.0) < 0
    if is_negative.any():
        raise ValueError(
            f"`weights` is negative in rows {first_rows(is_negative)}. Give 1 / the variance of "
            "each row's noise, or 0 to leave the row out."
        )
    return found


def _check_weights(weights: np.ndarray, used: Mask) -> None:
    bad = used & ~(weights > 0)
    if bad.any():
        raise ValueError(
            f"`weights` is not positive in rows {first_rows(bad)}. Traced weights cannot leave "
            "rows out: give those a tiny weight."
        )


def as_design(points: Float[np.ndarray, "..."], weights: Data | None, smoothing: Data) -> Design:
    return Design(
        points=points.reshape(len(points), -1).copy(),
        weights=_as_weights(weights, len(points)),
        smoothing=_as_smoothing(smoothing, len(points)),
    )


def _kept_rows(design: Design, values: Values, missing: Missing) -> Mask:
    """With `missing="drop"`, the rows that have a point, a weight, and any entry of a value."""
    arrays = {"points": design.points, "values": values, "weights": design.weights}
    if design.covariates is not None:
        arrays["drift"] = design.covariates
    count = len(values)
    if missing == "raise":
        for name, array in arrays.items():
            try:
                check_finite(known(array, 0.0), name)
            except ValueError as error:
                advice = 'missing="drop" leaves out those with NaN, NaT or a mask.'
                raise ValueError(f"{error} {advice}") from None
        return np.ones(count, bool)

    require_concrete(
        detached(arrays),
        'missing="drop" looks at the values, and these are traced by jit or vmap. Call '
        "interpolate once outside, and use its `with_values` inside.",
    )
    tables = {name: known(array, 0.0).reshape(count, -1) for name, array in arrays.items()}
    kept = np.asarray(~np.isnan(tables["values"]).all(axis=1))
    for name in tables.keys() - {"values"}:
        kept &= ~np.isnan(tables[name]).any(axis=1)
    if not kept.any():
        raise ValueError("Every row has a missing entry, so there is nothing to fit.")
    for name, table in tables.items():
        check_finite(np.where(kept[:, None] & ~np.isnan(table), table, 0.0), name)
    return kept


def as_table(design: Design, values: Values, missing: Missing) -> Table:
    kept = _kept_rows(design, values, missing)
    rows = np.flatnonzero(kept)
    smoothing = design.smoothing[rows] if design.smoothing.ndim else design.smoothing
    weights = design.weights[rows]
    used = known(weights, 1.0) > 0
    if not used.any():
        raise ValueError("`weights` is zero in every row. Give at least one row a positive weight.")
    return Table(
        points=np.asarray(design.points)[rows],
        values=values[rows],
        smoothing=verified(smoothing, _check_amounts),
        weights=verified(weights / weights[np.flatnonzero(used)].mean(), _check_weights, used),
        kept=kept,
        covariates=take(design.covariates, rows),
        gradients=take(design.gradients, rows),
    )


def check_choice(name: str, value: object, choices: object) -> None:
    """Raise unless the argument is one of a `Literal`'s strings."""
    *others, last = (f'"{choice}"' for choice in get_args(choices))
    if not (isinstance(value, str) and value in get_args(choices)):
        raise ValueError(f"`{name}` must be {', '.join(others)} or {last}, not {value!r}.")


def as_bounds(bounds: object, is_complex: bool) -> tuple[float | None, float | None]:
    """The lowest and the highest value, with None for no limit."""
    try:
        low, high = (None, None) if bounds is None else bounds  # pyright: ignore
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(
            f"`bounds` must be two numbers (low, high) with low < high, not {bounds!r}. Either "
            "may be None."
        )
    if is_complex and np.isfinite([low, high]).any():
        raise ValueError("`bounds` needs real values. Fit the two parts of complex ones in turn.")
    return low if np.isfinite(low) else None, high if np.isfinite(high) else None


def as_method(method: AbstractMethod | None) -> AbstractMethod:
    if not isinstance(method, AbstractMethod | None):
        raise ValueError(
            "`method` must be rbfx.PartitionOfUnity(), NearestStencil(), Blocks() or Global(), "
            f"with its parentheses, not {method!r}."
        )
    return PartitionOfUnity() if method is None else method


def as_names(names: Sequence[str] | None, dimension: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    found = tuple(names) if np.iterable(names) and not isinstance(names, str) else ()
    if len(found) <= dimension or not all(isinstance(name, str) for name in found):
        raise ValueError(
            f"`names` must be strings: {dimension} for the coordinates, then one for the value. "
            f"Found {names!r}."
        )
    return tuple(map(str, found))
