"""xarray in and out. The labels of a value's own dimensions, such as time, stay with the fit."""

import sys
from typing import Any, NamedTuple

import numpy as np

from .._runtime.tracing import is_traced
from .._runtime.types import Values
from .coordinates import in_days


class Dimension(NamedTuple):
    """Its coordinate, if it has one, is kept as text that NumPy reads back."""

    name: str
    dtype: str | None
    ticks: tuple[str, ...]


class Labels(NamedTuple):
    """Those of the values: their name and units, the points' dimension, and the others."""

    name: str | None
    units: str | None
    along: str
    dimensions: tuple[Dimension, ...]


def is_labelled(data: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def _is_dataset(data: object) -> bool:
    return is_labelled(data) and hasattr(data, "data_vars")


def variable_names(data: Any) -> tuple[str, ...] | None:
    """A dataset's variables; or if it has none, its coordinates, those of the stations first."""
    if not _is_dataset(data):
        return None
    others = [name for name in data.coords if name not in data.dims and data[name].ndim]
    return tuple(map(str, list(data.data_vars) or others or data.coords))


def _stacked(data: Any, names: tuple[str, ...], like: Any = None) -> Any:
    """These variables or coordinates on all their dimensions, with one more that counts them."""
    xarray = sys.modules["xarray"]
    known = {*data.coords, *getattr(data, "data_vars", ())}
    missing = [name for name in names if name not in known]
    if missing:
        raise ValueError(f"The xarray object lacks {missing}. Rename its variables or coordinates.")
    columns = xarray.broadcast(*(data[name] for name in names))
    if like is not None:
        columns = [on_grid_of(like, column) for column in columns]
    numbers = np.stack([in_days(column.values)[0] for column in columns], axis=-1)  # pyright: ignore
    return xarray.DataArray(numbers, columns[0].coords, (*columns[0].dims, "_column"))


def on_grid_of(grid: Any, data: Any) -> Any:
    """An array in the order of the grid's dimensions, whose coordinates it must share."""
    xarray = sys.modules["xarray"]
    try:
        xarray.align(grid, data, join="exact")
    except ValueError:
        raise ValueError(
            "Two xarray arguments have different coordinates along one dimension. Put one on the "
            "other's, as `interp_like` or `reindex_like` does."
        ) from None
    return data.broadcast_like(grid).transpose(*grid.dims, ...)


def as_columns_of(grid: Any, data: Any, names: tuple[str, ...] | None = None) -> Any:
    """Labelled covariates or weights at a grid's points. Anything else stays as it is."""
    if grid is None or not is_labelled(data):
        return data
    if _is_dataset(data):
        return _stacked(data, names or variable_names(data) or (), grid).values
    return on_grid_of(grid, data).values


def _dimension(values: Any, name: str) -> Dimension:
    if name not in values.coords:
        return Dimension(name, None, ())
    ticks = values[name].values
    if ticks.dtype.kind == "m":
        return Dimension(name, ticks.dtype.str, tuple(map(str, ticks.astype(np.int64))))
    dtype = ticks.dtype.str if ticks.dtype.kind in "iufM" else "U"
    return Dimension(name, dtype, tuple(map(str, ticks)))


def _along(points: Any, values: Any) -> str:
    """The values' dimension that counts the points: by its name, its coordinates, or its length."""
    if is_labelled(points) and points.dims[0] in values.dims:
        return points.dims[0]
    first = np.asarray(points).reshape(len(points), -1)[:, 0]
    named = [own.dims[0] for own in values.coords.values() if np.array_equal(own.values, first)]
    fitting = [name for name, size in values.sizes.items() if size == len(first)]
    return [*named, *fitting, values.dims[0]][0]


def with_labels_apart(values: Any, along: str) -> tuple[Values, Labels]:
    """An array with the points first."""
    values = values.transpose(along, ...)
    name = None if values.name is None else str(values.name)
    units = str(values.attrs["units"]) if "units" in values.attrs else None
    dimensions = tuple(_dimension(values, str(own)) for own in values.dims[1:])
    return values.values, Labels(name, units, str(along), dimensions)


class Unlabelled(NamedTuple):
    """The arguments of `interpolate`. `stations` has the coordinates of the points' dimension."""

    points: Any
    values: Any
    columns: tuple[str, ...] | None
    labels: Labels | None
    stations: Any
    dated: bool


def unlabelled(points: Any, values: Any) -> Unlabelled:
    """The points may be a dataset of coordinates, or the names of some of the values' own."""
    if _is_dataset(values):
        raise ValueError('`values` is a dataset. Give one of its variables, as data["name"].')
    columns = variable_names(points)
    are_names = isinstance(points, tuple | list) and all(isinstance(own, str) for own in points)
    if is_labelled(values) and are_names:
        columns = tuple(map(str, points))
        points = values
    dated = False
    if columns is not None:
        source: Any = points
        points = _stacked(source, columns)
        dated = any(source[name].dtype.kind in "mM" for name in columns)
        if points.ndim != 2:
            raise ValueError(
                f"The coordinates {list(columns)} span the dimensions {list(points.dims[:-1])}. "
                "Make those one, as `stack` does."
            )
    if not is_labelled(values) or values.ndim == 0:
        return Unlabelled(points, values, columns, None, None, dated)
    along = _along(points, values)
    stations = values[along]
    if along in getattr(points, "dims", ()):
        on_grid_of(stations, points)
    numbers, labels = with_labels_apart(values, along)
    return Unlabelled(points, numbers, columns, labels, stations, dated)


def unlabelled_query(
    query: Any, columns: tuple[str, ...] | None, dimension: int
) -> tuple[Any, Any]:
    """The points, and an array on their grid.

    A dataset or a grid gives its coordinates by name. Any other array has them last.
    """
    if _is_dataset(query) or (
        columns is not None and all(name in query.coords for name in columns)
    ):
        query = _stacked(query, columns or variable_names(query) or ())
    elif dimension == 1 and (query.ndim < 2 or query.shape[-1] != 1):
        return query.values[..., None], query
    return query.values, query.isel({query.dims[-1]: 0}, drop=True)


def _ticks(dimension: Dimension) -> np.ndarray:
    texts = np.array(dimension.ticks)
    is_duration = np.dtype(dimension.dtype).kind == "m"
    return (texts.astype(np.int64) if is_duration else texts).astype(dimension.dtype)


def labelled(
    result: Values, grid: Any, labels: Labels | None, leading: dict[str, Any] | None = None
) -> Any:
    """A result on a query's grid, with `leading` coordinates before it and the values' after."""
    if grid is None or is_traced(result):
        return result
    coordinates = dict(leading or {})
    names = [*coordinates, *grid.dims]
    own = () if labels is None else labels.dimensions
    if len(own) != result.ndim - len(names):
        own = [Dimension(f"entry_{k}", None, ()) for k in range(result.ndim - len(names))]
    coordinates |= dict(grid.coords)
    coordinates |= {one.name: _ticks(one) for one in own if one.dtype is not None}
    names += [one.name for one in own]
    array = sys.modules["xarray"].DataArray(np.asarray(result), coordinates, names)
    if labels is None:
        return array
    return array.rename(labels.name).assign_attrs({"units": labels.units} if labels.units else {})
