"""Checks of the values, smoothing, names and queries that an interpolant is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Data, as_array, check_finite, first_rows
from .._host import verified
from .._tracing import known, namespace
from .._types import Values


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
    check_finite(known(values, 0.0), "values")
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


def from_columns(columns: Values, shape: tuple[int, ...], is_complex: bool) -> Values:
    """The inverse of `as_columns`, in the given shape."""
    if is_complex:
        half = columns.shape[1] // 2
        columns = columns[:, :half] + 1j * columns[:, half:]
    return columns.reshape(shape)


def as_smoothing(smoothing: Data, count: int) -> Values:
    """One finite amount of smoothing, at least 0, for each point."""
    if isinstance(smoothing, str | bool | None):
        raise ValueError(f'`smoothing` is a number, one per point, or "auto", not {smoothing!r}.')
    amounts = as_array(smoothing, "smoothing")
    if amounts.shape not in ((), (count,)):
        raise ValueError(
            f"`smoothing` has shape {amounts.shape}, but there are {count} points. "
            "Give one number, or one for each point."
        )
    return verified(amounts, _check_amounts) * np.ones(count)


def _check_amounts(amounts: np.ndarray) -> None:
    if (bad := ~(np.isfinite(amounts) & (amounts >= 0))).any():
        found = f"in rows {first_rows(np.asarray(bad))}" if bad.ndim else f"({amounts})"
        raise ValueError(f"`smoothing` is negative or not finite {found}. Use 0 or more.")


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
