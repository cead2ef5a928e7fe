"""`to_grid`: grids of square cells on round coordinates, as xarray datasets.

Cell (i, j) of size h covers [i h, (i + 1) h] × [j h, (j + 1) h], and has the value at its centre.
So grids of one size line up, whatever their data.
"""

import dataclasses
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from .._geometry.crs import (
    WGS84,
    Crs,
    HasWkt,
    MapPoints,
    are_unit_vectors,
    as_crs,
    cf_axes,
    cf_grid_mapping,
)
from .._runtime.machine import memory
from .axes import Axes, ModelPoints, UserPoints, gis_library
from .bands import Band, Statistics, evaluate_bands
from .covariates import CovariateFunction, open_raster
from .coverage import Blank, blank_test

if TYPE_CHECKING:
    import xarray
    from jaxtyping import PRNGKeyArray

    from .._interpolate.interpolant import Interpolant

Extent: TypeAlias = Float[np.ndarray, "axes 2"]
"""The lowest and the highest value of each coordinate."""
Ticks: TypeAlias = list[Float[np.ndarray, " _"]]
"""A grid's coordinates along each axis."""
CovariateSource: TypeAlias = str | os.PathLike[str] | CovariateFunction

DEFAULT_CELL_COUNT = 400
"""Unless a size of cell is given, the longer side has about this many."""


def to_grid(
    interpolant: "Interpolant",
    cell_size: float | int | None = None,
    *,
    bounds: Sequence[float | int] | None = None,
    crs: str | int | HasWkt | None = None,
    std: bool = False,
    blank: Blank = None,
    drift: CovariateSource | Sequence[CovariateSource] = (),
    quantiles: Sequence[float] | float = (),
    above: Sequence[float | int] | float | int = (),
    simulations: int = 0,
    key: "PRNGKeyArray | int" = 0,
) -> "xarray.Dataset":
    """An interpolant of two coordinates, or on the sphere, at the centres of square cells.

    Args:
        interpolant: A fit in the plane, or one to points from `lonlat_to_unit`.
        cell_size: The cells' edges are multiples of it. The default is a round size that gives
            about 400 cells along the longer side.
        bounds: `(xmin, xmax, ymin, ymax)` to cover. The default is the extent of the data.
        crs: The grid's coordinate system, such as `"EPSG:32611"`, in which `cell_size` and `bounds`
            are given. The default is the fit's own. A fit that has none is taken to be in this one,
            unless it is in longitude and latitude, which are then WGS 84.
        std: Whether to add the standard deviation of the error, as a variable that ends in `_std`.
        blank: NaN is left beyond the data's `"hull"`, or beyond this distance from them. That is in
            the grid's unit, or on the ground if it is written as `"25km"`.
        drift: For each of the fit's covariates, the path of a raster, or a function of the grid's
            points `(M, 2)`. A cell that lacks one is NaN.
        quantiles: Shares between 0 and 1, for variables such as `value_q05`.
        above: Levels, for the probabilities of exceeding them, such as `value_above_200`.
        simulations: How many conditional simulations to add, from `value_sim_1` on.
        key: Their key, or the seed of one.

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
    if len(axes.names) == 3 and are_unit_vectors(model_points):
        on_sphere = Axes.on_sphere("lon", "lat", axes.value)
        axes = dataclasses.replace(on_sphere, covariates=axes.covariates)
    values = np.asarray(interpolant.values)
    statistics = _as_statistics(std, quantiles, above, simulations, key)
    statistics.check(axes, values)
    axes = map_axes(axes, None if crs is None else as_crs(crs), model_points)
    data = axes.from_model(model_points)

    extent = extent_of(data) if bounds is None else _as_extent(bounds)
    if cell_size is None:
        size = round_cell_size(extent, [DEFAULT_CELL_COUNT, DEFAULT_CELL_COUNT])
    else:
        size = float(cell_size)
    ticks = cell_centres(extent, size, axes, statistics.count_bands(values))
    bands = evaluate_bands(
        interpolant,
        axes,
        grid_points(ticks),
        statistics=statistics,
        covariates=_as_covariates(drift, axes, data),
        is_blank=blank_test(blank, axes, model_points, interpolant.period),
    )
    return as_dataset(ticks, size, bands, axes.crs)


def _as_statistics(
    std: bool,
    quantiles: Sequence[float] | float,
    above: Sequence[float | int] | float | int,
    simulations: int,
    key: "PRNGKeyArray | int",
) -> Statistics:
    shares = tuple(map(float, np.ravel(quantiles)))
    if not all(0 < share < 1 for share in shares):
        raise ValueError(f"`quantiles` must be between 0 and 1, not {quantiles!r}.")
    if not (isinstance(simulations, int | np.integer) and simulations >= 0):
        raise ValueError(f"`simulations` says how many are wanted, and is not {simulations!r}.")
    return Statistics(bool(std), shares, tuple(map(float, np.ravel(above))), simulations, key)


def _as_covariates(
    drift: CovariateSource | Sequence[CovariateSource], axes: Axes, data: UserPoints
) -> list[CovariateFunction]:
    sources = [drift] if isinstance(drift, str) or not isinstance(drift, Sequence) else drift
    functions = [
        open_raster(source).function_of(axes, data)
        if isinstance(source, str | os.PathLike)
        else source
        for source in sources
    ]
    count = 0
    for function in functions:
        shape = np.shape(function(data[:2]))
        if shape[:1] != data[:2].shape[:1] or len(shape) > 2:
            raise ValueError(
                f"A function in `drift` gave the shape {shape} for points {data[:2].shape}. "
                "Return a number for each point, or a row."
            )
        count += math.prod(shape[1:])
    if count != len(axes.covariates):
        raise ValueError(
            f"`drift` gives {count} covariate(s), and the fit has {len(axes.covariates)}. Give "
            "`drift` a raster's path, or a function of the points, for each that the fit has."
        )
    return functions


def extent_of(points: UserPoints) -> Extent:
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def _as_extent(bounds: Sequence[float | int]) -> Extent:
    numbers = np.array(bounds, float)
    if numbers.size != 4 or not (np.diff(numbers.reshape(2, 2)) >= 0).all():
        raise ValueError(f"`bounds` must be (xmin, xmax, ymin, ymax), not {bounds!r}.")
    return numbers.reshape(2, 2)


def check_grid_fits(counts: Sequence[int], band_count: int = 1) -> None:
    """Raise if a grid with this many points along each axis would not fit in memory."""
    total = math.prod(counts)
    columns = len(counts) + band_count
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


def cell_centres(extent: Extent, size: float, axes: Axes, band_count: int) -> Ticks:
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
    check_grid_fits(counts, band_count)

    # A centre has one decimal more than the size, and should be written so.
    decimals = min(1 - int(Decimal(repr(size)).as_tuple().exponent), 15)
    ticks = [
        np.round((start + np.arange(count) + 0.5) * size, decimals)
        for start, count in zip(starts, counts, strict=True)
    ]
    if axes.angular or (axes.crs is not None and axes.crs.is_geographic):
        north = axes.map_columns[1]
        ticks[north] = ticks[north][np.abs(ticks[north]) <= axes.turn / 4]
        if len(ticks[north]) == 0:
            raise ValueError(
                f"No cell of size {size:g} has its centre on the globe. The size and the bounds "
                "are angles. For metres, make the grid in a projected coordinate system."
            )
    return ticks


def grid_points(ticks: Ticks) -> UserPoints:
    """Every point of a grid, with its first axis running fastest."""
    coordinates = np.meshgrid(*ticks[::-1], indexing="ij", copy=False)[::-1]
    return np.stack(coordinates, axis=-1).reshape(-1, len(ticks))


def map_axes(axes: Axes, crs: Crs | None, model_points: ModelPoints) -> Axes:
    """Those of a map for a GIS in `crs`: by default the data's own, or on the sphere WGS 84."""
    if len(axes.names) != 2 or any(axes.dated):
        raise ValueError(
            "A map needs two coordinates that are not dates, and these are "
            f"{', '.join(axes.names)}. Choose two, or write the result as CSV."
        )
    if axes.map_columns == [1, 0]:
        raise ValueError(
            "A map runs east first. Fit the coordinates in the other order, as "
            f"--coords {','.join(axes.names[::-1])} does."
        )
    if axes.lonlat and axes.crs is None and crs is None:
        crs = as_crs(WGS84)
    return axes.seen_in(crs, model_points)


def landmarks(ticks: Ticks) -> MapPoints:
    """A map's corners, its centre and the middles of its sides."""
    return grid_points([centres[[0, len(centres) // 2, -1]] for centres in ticks])


def outer_edges(centres: Float[np.ndarray, " cells"], size: float) -> Float[np.ndarray, " 2"]:
    """Where a row of cells starts and ends."""
    return np.array([centres[0] - size / 2, centres[-1] + size / 2])


def as_dataset(ticks: Ticks, size: float, bands: list[Band], crs: Crs | None) -> "xarray.Dataset":
    """The bands over cells with these centres, described by the CF conventions."""
    is_geographic = crs is not None and crs.is_geographic
    x_name = "lon" if is_geographic else "x"
    y_name = "lat" if is_geographic else "y"
    meanings = [{}, {}] if crs is None else cf_axes(crs)
    coordinates = {}
    for name, axis, centres, meaning in zip((x_name, y_name), "XY", ticks, meanings, strict=True):
        attributes: dict[str, object] = {
            "standard_name": f"projection_{name}_coordinate",
            "long_name": name,
        }
        attributes |= meaning
        # GMT takes the cells' edges from this range, and from the node offset below.
        attributes |= {"axis": axis, "actual_range": outer_edges(centres, size)}
        coordinates[name] = (name, centres, attributes)
    if crs is not None:
        coordinates["crs"] = ((), np.int32(0), cf_grid_mapping(crs, landmarks(ticks)))

    variables = {}
    for band in bands:
        attributes = {"long_name": band.name}
        if crs is not None:
            attributes["grid_mapping"] = "crs"
        if np.isfinite(band.values).any():
            attributes["actual_range"] = np.array([np.nanmin(band.values), np.nanmax(band.values)])
        name = _variable_name(band.name, taken=[x_name, y_name, "crs", *variables])
        variables[name] = ((y_name, x_name), band.values.reshape(-1, len(ticks[0])), attributes)
    about = {"Conventions": "CF-1.8", "node_offset": np.int32(1), "cell_size": size}
    return gis_library("xarray").Dataset(variables, coordinates, about)


def _variable_name(name: str, taken: Sequence[str]) -> str:
    """A name that NetCDF and the CF conventions allow."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[\W_]+", "_", plain).strip("_")
    if not plain[:1].isalpha():
        plain = f"value_{plain}".rstrip("_")
    while plain in taken:
        plain += "_value"
    return plain
