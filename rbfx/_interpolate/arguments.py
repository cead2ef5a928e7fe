"""Checks of what `interpolate` is given, and values as real columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.checks import (
    Data,
    as_array,
    as_points,
    as_real,
    check_finite,
    first_rows,
    require_concrete,
)
from .._runtime.host import verified
from .._runtime.tracing import detached, known, namespace
from .._runtime.types import Mask, Points, Same, Values
from .coordinates import in_days
from .methods import AbstractMethod, PartitionOfUnity


def as_values(data: Any, points_shape: tuple[int, ...]) -> Values:
    """A float64 or complex128 copy of values with one row for each point."""
    if not _is_complex(data):
        values = as_array(data, "values").copy()
    else:
        filled = data.filled(np.nan) if np.ma.isMaskedArray(data) else data
        values = namespace(data).array(filled, complex)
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


def _is_complex(values: Data) -> bool:
    try:
        return bool(namespace(values).iscomplexobj(namespace(values).asarray(values)))
    except ValueError:  # Ragged input, which `as_real` explains.
        return False


def as_columns(values: Any) -> Values:
    """Values as a real matrix, with the imaginary parts after the real ones."""
    columns = values.reshape(len(values), -1)
    if values.dtype.kind != "c":
        return columns
    return namespace(values).hstack([columns.real, columns.imag])


def own_columns(columns: Same, owners: Sequence[int], part: int) -> Same:
    """The columns of one part's entries. With no `owners`, there is only one part."""
    if not owners:
        return columns
    return columns[:, np.flatnonzero(np.resize(owners, columns.shape[1]) == part)]  # pyright: ignore


def joined_columns(parts: Sequence[Values], owners: Sequence[int]) -> Values:
    """The inverse of `own_columns`."""
    if not owners:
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
    """A finite amount of smoothing, at least 0: one, or one for each point."""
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
    if (bad := ~(np.isfinite(amounts) & (amounts >= 0))).any():
        found = f"in rows {first_rows(np.asarray(bad))}" if bad.ndim else f"({amounts})"
        raise ValueError(f"`smoothing` is negative or not finite {found}. Use 0 or more.")


def _as_weights(weights: Data | None, count: int) -> Values:
    """One weight, at least 0, for each point. Those that are missing are NaN."""
    found = np.ones(count) if weights is None else as_array(weights, "weights").copy()
    if found.shape != (count,):
        raise ValueError(
            f"`weights` has shape {found.shape}, but there are {count} points. Give one each."
        )
    if (bad := known(found, 1.0) < 0).any():
        raise ValueError(
            f"`weights` is negative in rows {first_rows(bad)}. Give 1 / the variance of each "
            "row's noise, or 0 to leave the row out."
        )
    return found


def as_bounds(bounds: object, is_complex: bool) -> tuple[float | None, float | None]:
    """The lowest and the highest value, with None for no limit."""
    try:
        low, high = (None, None) if bounds is None else bounds  # pyright: ignore
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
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


def _complete_rows(arrays: dict[str, Values], missing: str) -> Mask:
    """The rows to keep."""
    if missing not in ("raise", "drop"):
        raise ValueError(f'`missing` must be "raise" or "drop", not {missing!r}.')
    kept = np.ones(len(arrays["points"]), bool)
    if missing == "drop":
        require_concrete(
            arrays := detached(arrays),
            'missing="drop" looks at the values, and these are traced by jit or vmap. Call '
            "interpolate once outside, and use its `with_values` inside.",
        )
        for array in arrays.values():
            kept &= ~np.isnan(np.asarray(array)).reshape(len(kept), -1).any(axis=1)
    if not kept.any():
        raise ValueError("Every row has a missing entry, so there is nothing to fit.")
    for name, array in arrays.items():
        try:
            check_finite(np.where(kept, known(array, 0.0).T, 0.0).T, name)
        except ValueError as error:
            advice = ' missing="drop" leaves out those with NaN, NaT or a mask.' * (
                missing == "raise"
            )
            raise ValueError(f"{error}{advice}") from None
    return kept


class Given(NamedTuple):
    """The rows that `interpolate` was given, once checked.

    Attributes:
        weights: With a mean of 1 in the rows that are `used`, and 0 in the others.
        kept: Whether each row that was given is among these.
        flat: Whether the points came as `(N,)`.
        dated: Whether they had dates.
    """

    points: Points
    values: Values
    smoothing: Values
    weights: Values
    used: Mask
    kept: Mask
    flat: bool
    dated: bool


def as_table(
    points: Data, values: Data, smoothing: Data, weights: Data | None, missing: str
) -> Given:
    given, dated = in_days(points)
    given = as_real(given, "points")
    as_points(np.zeros(given.shape))  # Their shape, before any rows are dropped.
    values, weights = as_values(values, given.shape), _as_weights(weights, len(given))
    smoothing = _as_smoothing(smoothing, len(given))
    kept = _complete_rows({"points": given, "values": values, "weights": weights}, missing)
    rows = np.flatnonzero(kept)
    smoothing = verified(smoothing[rows] if smoothing.ndim else smoothing, _check_amounts)
    if not (used := known(weights := weights[rows], 1.0) > 0).any():
        raise ValueError("`weights` is zero in every row. Give at least one row a positive weight.")
    weights = verified(weights / weights[np.flatnonzero(used)].mean(), _check_weights, used)
    return Given(
        as_points(given[rows]), values[rows], smoothing, weights, used, kept, given.ndim == 1, dated
    )


def _check_weights(weights: np.ndarray, used: Mask) -> None:
    if (bad := used & ~(weights > 0)).any():
        raise ValueError(
            f"`weights` is not positive in rows {first_rows(bad)}. Traced weights cannot leave "
            "rows out: give those a tiny weight."
        )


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
