"""Points and queries as users bring them: with dates, with named columns, or in float32."""

import datetime
from typing import Any

import numpy as np

from .._runtime.checks import Data
from .._runtime.tracing import is_traced
from .._runtime.types import Points, Vector


def column_names(table: object) -> tuple[str, ...] | None:
    """The names of a data frame's columns, if they are distinct strings."""
    names = list(getattr(table, "columns", []))
    strings = {str(name): None for name in names if isinstance(name, str)}
    return tuple(strings) if names and len(strings) == len(names) else None


def by_name(query: Any, names: tuple[str, ...] | None) -> Data:
    """A data frame's columns, or a row's entries, in the order of `names`."""
    labels = getattr(query, "index", None)
    given = column_names(query) or (tuple(labels) if np.iterable(labels) else ())  # pyright: ignore
    if names is None or not {*names} & {*given}:
        return query
    missing = [name for name in names if name not in given]
    if missing:
        raise ValueError(
            f"`query` has the columns {list(given)}, and lacks {missing}. Rename them, or pass "
            "query.to_numpy() to take them by position."
        )
    return query[list(names)]


def _as_numpy_time(item: Any) -> Any:
    if isinstance(item, datetime.datetime) and item != item:  # pandas' NaT
        return np.datetime64("NaT", "D")
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def _days(times: np.ndarray) -> np.ndarray:
    durations = times - np.datetime64(0, "D") if times.dtype.kind == "M" else times
    return durations / np.timedelta64(1, "D")


def in_days(data: Data) -> tuple[Data, bool]:
    """The data with any dates as days since 1970 and durations as days; and whether it had any."""
    try:
        array = np.zeros(0) if is_traced(data) else np.asarray(data)
    except ValueError:  # Ragged input, which `as_real` explains.
        return data, False
    if array.dtype.kind in "mM":
        return np.where(np.ma.getmask(data), np.nan, _days(array)), True  # pyright: ignore
    if array.dtype != object:
        return data, False
    items = [np.asarray(_as_numpy_time(item)) for item in array.flat]
    if not any(item.dtype.kind in "mM" for item in items):
        return data, False
    numbers = [_days(item) if item.dtype.kind in "mM" else item for item in items]
    return np.array(numbers).reshape(array.shape), True


def float32_steps(table: Any, points: Points) -> Vector:
    """For each axis that came in float32, the largest step between its numbers; else 0."""
    is_frame = hasattr(table, "columns") and hasattr(table, "dtypes")
    kinds = list(table.dtypes) if is_frame else [getattr(table, "dtype", None)]
    single = np.array([str(kind).lower() == "float32" for kind in kinds])
    return single * 2.0 ** (np.frexp(np.abs(points).max(axis=0))[1] - 24)
