"""`to_grid`: grids of square cells on round coordinates, as xarray datasets.

Cell (i, j) of size h covers [i h, (i + 1) h] × [j h, (j + 1) h], and has the value at its centre.
So grids of one size line up, whatever their data.
"""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from .._runtime.machine import memory
from .axes import LARGEST_ANGLES, Axes, ModelPoints, UserPoints, gis_library
from .bands import Band, evaluate_bands
from .coverage import Blank, blank_test

if TYPE_CHECKING:
    import pyproj
    import xarray

    from .._interpolate.interpolant import Interpolant

Extent: TypeAlias = Float[np.ndarray, "axes 2"]
"""The lowest and the highest value of each coordinate."""
Ticks: TypeAlias = list[Float[np.ndarray, " _"]]
"""A grid's coordinates along each axis."""

DEFAULT_CELL_COUNT = 400
"""Unless a size of cell is given, the longer side has about this many."""


def to_grid(
    interpolant: "Interpolant",
    cell_size: float | int | None = None,
    *,
    bounds: Sequence[float | int] | None = None,
    crs: str | int | None = None,
    std: bool = False,
    blank: Blank = None,
) -> "xarray.Dataset":
    """An interpolant of two coordinates, or on the sphere, at the centres of square cells.

    Args:
        interpolant: A fit in the plane, or one to points from `lonlat_to_unit`.
        cell_size: The cells' edges are multiples of it. The default is a round size that gives
            about 400 cells along the longer side.
        bounds: `(xmin, xmax, ymin, ymax)` to cover. The default is the extent of the data.
        crs: The points' coordinate system, such as `"EPSG:32611"`. A fit on the sphere is gridded
            in it, and by default in longitude and latitude.
        std: Whether to add the standard deviation of the error, as a variable that ends in `_std`.
        blank: NaN is left beyond the data's `"hull"`, or beyond this distance from them. In
            longitude and latitude that is in degrees, or written as `"25km"`.

    Returns:
        A dataset by the CF conventions, with one variable for each value. `write_grid` saves it.

    Raises:
        ValueError: If the fit is not of a map, or the grid would not fit in memory.

    Examples:
        >>> points = np.random.default_rng(0).uniform(0, 100, (50, 2))
        >>> grid = rbfx.to_grid(rbfx.interpolate(points, points[:, 0]), 25)
        >>> print(grid["value"].sel(y=37.5).values.round(3))
        [12.5 37.5 62.5 87.5]
    """
    from .._interpolate.interpolant import Interpolant

    if not isinstance(interpolant, Interpolant):
        raise ValueError(f"to_grid needs what rbfx.interpolate returns, not {type(interpolant)}.")
    model_points = np.asarray(interpolant.points)
    axes = Axes.of(interpolant)
    if len(axes.names) == 3 and np.allclose((model_points**2).sum(axis=1), 1):
        axes = Axes.on_sphere("lon", "lat", axes.value)
    system = map_system(axes, crs)
    axes = map_axes(axes, system, model_points)
    data = axes.from_model(model_points)

    extent = extent_of(data) if bounds is None else _as_extent(bounds)
    if cell_size is None:
        size = round_cell_size(extent, [DEFAULT_CELL_COUNT, DEFAULT_CELL_COUNT])
    else:
        size = float(cell_size)
    ticks = cell_centres(extent, size, axes)
    is_blank = blank_test(blank, axes, data)
    bands = evaluate_bands(interpolant, axes, grid_points(ticks), std=std, is_blank=is_blank)
    return as_dataset(ticks, size, bands, system)


def extent_of(points: UserPoints) -> Extent:
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def _as_extent(bounds: Sequence[float | int]) -> Extent:
    numbers = np.array(bounds, float)
    if numbers.size != 4 or not (np.diff(numbers.reshape(2, 2)) >= 0).all():
        raise ValueError(f"`bounds` must be (xmin, xmax, ymin, ymax), not {bounds!r}.")
    return numbers.reshape(2, 2)


def check_grid_fits(counts: Sequence[int]) -> None:
    """Raise if a grid with this many points along each axis would not fit in memory."""
    total = math.prod(counts)
    columns = len(counts) + 1  # The coordinates and a value.
    needed = total * columns * 16  # Bytes for a float64 and its working copy.
    if needed > memory():
        raise ValueError(
            f"A grid of {total:,} points needs {needed // 2**30:,} GiB of memory, and this machine "
            f"has {memory() / 2**30:.1f} GiB. Ask for a coarser grid, or save the model and "
            "evaluate it in tiles with --bounds."
        )


def round_cell_size(extent: Extent, counts: Sequence[int]) -> float:
    """The size of 1, 2, 2.5 or 5 times a power of ten that is nearest to giving these counts."""
    exact = float((np.ptp(extent, axis=1) / counts).max())
    if not exact > 0:
        raise ValueError("The data have no extent to lay a grid over. Give the size of a cell.")
    exponent = math.floor(math.log10(exact))
    sizes = [float(f"{mantissa}e{exponent}") for mantissa in (1, 2, 2.5, 5, 10)]
    return min(sizes, key=lambda size: abs(math.log(size / exact)))


def cell_centres(extent: Extent, size: float, axes: Axes) -> Ticks:
    """The centres of the cells that cover the extent, whose edges are multiples of `size`."""
    if not (0 < size < math.inf and np.abs(extent).max() < 1e14 * size):
        raise ValueError(
            f"A cell's size must be a positive number that suits the data, not {size}."
        )
    starts = []
    counts = []
    for lowest, highest in extent:
        # An end that is on an edge but for rounding adds no cell.
        start = math.floor(lowest / size + 1e-7)
        stop = math.ceil(highest / size - 1e-7)
        starts.append(start)
        counts.append(max(stop - start, 1))
    check_grid_fits(counts)

    # A centre has one decimal more than the size, and should be written so.
    decimals = min(1 - int(Decimal(repr(size)).as_tuple().exponent), 15)
    ticks = [
        np.round((start + np.arange(count) + 0.5) * size, decimals)
        for start, count in zip(starts, counts, strict=True)
    ]
    if not axes.angular:
        return ticks
    longitudes, latitudes = ticks
    latitudes = latitudes[np.abs(latitudes) <= 90]
    if len(latitudes) == 0:
        raise ValueError(f"No cell of size {size:g} has its centre on the globe. It is in degrees.")
    return [longitudes, latitudes]


def grid_points(ticks: Ticks) -> UserPoints:
    """Every point of a grid, with its first axis running fastest."""
    coordinates = np.meshgrid(*ticks[::-1], indexing="ij", copy=False)[::-1]
    return np.stack(coordinates, axis=-1).reshape(-1, len(ticks))


def map_system(axes: Axes, crs: str | int | None) -> "pyproj.CRS | None":
    """That of a map of these axes: by default their own, or on the sphere WGS 84."""
    crs = axes.crs if crs is None else crs
    if len(axes.names) != 2 or any(axes.dated):
        raise ValueError(
            "A map needs two coordinates that are not dates, and these are "
            f"{', '.join(axes.names)}. Choose two, or write the result as CSV."
        )
    if crs is None and not axes.lonlat:
        return None
    pyproj = gis_library("pyproj")
    try:
        system = pyproj.CRS.from_user_input("EPSG:4326" if crs is None else crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{crs!r} is no known coordinate system. Give a code such as EPSG:32611, or its WKT."
        ) from None
    if not (system.is_geographic or system.is_projected or system.is_engineering):
        raise ValueError(f"{system.name} is not a system for maps. Give one such as EPSG:32611.")
    return system


def map_axes(axes: Axes, system: "pyproj.CRS | None", model_points: ModelPoints) -> Axes:
    """The axes of a map in this system.

    A model on the sphere is projected into it. Any other is taken to be in it already.
    """
    if system is None:
        return axes
    if axes.lonlat and not system.is_geographic:
        return dataclasses.replace(axes, names=("x", "y"), projection=system.to_wkt())
    if system.is_geographic and (np.abs(axes.from_model(model_points)) > LARGEST_ANGLES).any():
        raise ValueError(
            f"{system.name} is in degrees, and the coordinates are not longitudes and then "
            "latitudes. Give the system that they are in."
        )
    return axes


def outer_edges(centres: Float[np.ndarray, " cells"], size: float) -> Float[np.ndarray, " 2"]:
    """Where a row of cells starts and ends."""
    return np.array([centres[0] - size / 2, centres[-1] + size / 2])


def as_dataset(
    ticks: Ticks, size: float, bands: list[Band], system: "pyproj.CRS | None"
) -> "xarray.Dataset":
    """The bands over cells with these centres, described by the CF conventions."""
    in_degrees = system is not None and system.is_geographic
    x_name = "lon" if in_degrees else "x"
    y_name = "lat" if in_degrees else "y"
    coordinates = {}
    for name, axis, centres in zip((x_name, y_name), "XY", ticks, strict=True):
        attributes = {"standard_name": f"projection_{name}_coordinate", "long_name": name}
        attributes |= _axis_attributes(system, axis)
        # GMT takes the cells' edges from this range, and from the node offset below.
        attributes |= {"axis": axis, "actual_range": outer_edges(centres, size)}
        coordinates[name] = (name, centres, attributes)
    if system is not None:
        coordinates["crs"] = ((), np.int32(0), system.to_cf() | {"spatial_ref": system.to_wkt()})

    variables = {}
    for band in bands:
        attributes: dict[str, object] = {"long_name": band.name}
        if system is not None:
            attributes["grid_mapping"] = "crs"
        if np.isfinite(band.values).any():
            attributes["actual_range"] = np.array([np.nanmin(band.values), np.nanmax(band.values)])
        name = _variable_name(band.name, taken=[x_name, y_name, "crs", *variables])
        variables[name] = ((y_name, x_name), band.values.reshape(-1, len(ticks[0])), attributes)
    about = {"Conventions": "CF-1.8", "node_offset": np.int32(1), "cell_size": size}
    return gis_library("xarray").Dataset(variables, coordinates, about)


def _axis_attributes(system: "pyproj.CRS | None", axis: str) -> dict[str, str]:
    """The system's own names and unit for its axis "X" or "Y"."""
    if system is None:
        return {}
    by_axis = {attributes.get("axis"): attributes for attributes in system.cs_to_cf()}
    return by_axis.get(axis, {})


def _variable_name(name: str, taken: Sequence[str]) -> str:
    """A name that NetCDF and the CF conventions allow."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[\W_]+", "_", plain).strip("_")
    if not plain[:1].isalpha():
        plain = f"value_{plain}".rstrip("_")
    while plain in taken:
        plain += "_value"
    return plain
