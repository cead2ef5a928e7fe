"""Grids of square cells on round coordinates, as xarray datasets."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._runtime.machine import memory
from .axes import Axes
from .bands import Band, evaluate_bands
from .coverage import Blank, blanking

if TYPE_CHECKING:
    import xarray

    from .._interpolate.interpolant import Interpolant

# With no size of cell asked for, the longer side gets about this many.
USUAL_CELLS = 400


def check_grid_fits(counts: Sequence[int], bands: int = 1) -> None:
    total = math.prod(counts)
    needed = total * 16 * (len(counts) + bands)  # The coordinates and values, and a working copy.
    if needed > memory():
        raise ValueError(
            f"A grid of {total:,} points needs {needed // 2**30:,} GiB of memory, and this machine "
            f"has {memory() / 2**30:.1f} GiB. Ask for a coarser grid, or save the model and "
            "evaluate it in tiles with --bounds."
        )


def round_size(extent: Float[np.ndarray, "axes 2"], counts: Sequence[int]) -> float:
    """The size of 1, 2, 2.5 or 5 times a power of ten that is nearest to giving these counts."""
    if not (size := float((np.ptp(extent, axis=1) / counts).max())) > 0:
        raise ValueError("The data have no extent to lay a grid over. Give the size of a cell.")
    sizes = [float(f"{step}e{math.floor(math.log10(size))}") for step in (1, 2, 2.5, 5, 10)]
    return min(sizes, key=lambda own: abs(math.log(own / size)))


def cell_centres(extent: Float[np.ndarray, "axes 2"], size: float, axes: Axes) -> list[np.ndarray]:
    """The centres of the cells that cover the extent, whose edges are multiples of `size`."""
    if not (0 < size < math.inf and np.abs(extent).max() < 1e14 * size):
        raise ValueError(
            f"A cell's size must be a positive number that suits the data, not {size}."
        )
    ends = [(math.floor(a / size + 1e-7), math.ceil(b / size - 1e-7)) for a, b in extent]
    ends = [(a, max(a + 1, b)) for a, b in ends]
    check_grid_fits([b - a for a, b in ends])
    digits = min(1 - int(Decimal(repr(size)).as_tuple().exponent), 15)
    ticks = [np.round((np.arange(a, b) + 0.5) * size, digits) for a, b in ends]
    if axes.angular and not (np.abs(ticks[1]) <= 90).any():
        raise ValueError(f"No cell of size {size:g} has its centre on the globe. It is in degrees.")
    return [ticks[0], ticks[1][np.abs(ticks[1]) <= 90]] if axes.angular else ticks


def lattice_points(ticks: list[np.ndarray]) -> Float[np.ndarray, "points axes"]:
    """Every point of a grid, with its first axis running fastest."""
    mesh = np.meshgrid(*ticks[::-1], indexing="ij", copy=False)[::-1]
    return np.stack(mesh, axis=-1).reshape(-1, len(ticks))


def reference_system(crs: object) -> Any:
    """A pyproj CRS for maps."""
    from .._runtime.checks import optional_import

    pyproj = optional_import("pyproj", "gis")
    try:
        found = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{crs!r} is no known coordinate system. Give a code such as EPSG:32611, or its WKT."
        ) from None
    if not (found.is_geographic or found.is_projected or found.is_engineering):
        raise ValueError(f"{found.name} is not a system for maps. Give one such as EPSG:32611.")
    return found


def charted(axes: Axes, crs: object, data: Float[np.ndarray, "points _"]) -> tuple[Axes, Any]:
    """The axes of a map in this system, and the system. `data` are the model's own points.

    A model on the sphere is projected into it. Any other is taken to be in it already.
    """
    if len(axes.names) != 2 or any(axes.dated):
        raise ValueError(
            "A map needs two coordinates that are not dates, and these are "
            f"{', '.join(axes.names)}. Choose two, or write the result as CSV."
        )
    if crs is None and not axes.lonlat:
        return axes, None
    system = reference_system("EPSG:4326" if crs is None else crs)
    if axes.lonlat and not system.is_geographic:
        return dataclasses.replace(axes, names=("x", "y"), projection=system.to_wkt()), system
    if system.is_geographic and (np.abs(axes.from_model(data)) > (720, 90)).any():
        raise ValueError(
            f"{system.name} is in degrees, and the coordinates are not longitudes and then "
            "latitudes. Give the system that they are in."
        )
    return axes, system


def _variable_name(name: str, taken: Sequence[str]) -> str:
    """A name that NetCDF and the CF conventions allow."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[\W_]+", "_", plain).strip("_")
    plain = plain if plain[:1].isalpha() else f"value_{plain}".rstrip("_")
    while plain in taken:
        plain += "_value"
    return plain


def as_dataset(ticks: list[np.ndarray], size: float, bands: list[Band], system: Any) -> Any:
    """The bands over cells with these centres, described by the CF conventions."""
    from .._runtime.checks import optional_import

    degrees = system is not None and system.is_geographic
    x, y = names = ("lon", "lat") if degrees else ("x", "y")
    described = {} if system is None else {own.get("axis"): own for own in system.cs_to_cf()}
    coordinates: dict[str, Any] = {}
    for name, axis, centres in zip(names, "XY", ticks, strict=True):
        # GMT takes the cells' edges from this range, and the offset below.
        edges = {"axis": axis, "actual_range": centres[[0, -1]] + [-size / 2, size / 2]}
        usual = {"standard_name": f"projection_{name}_coordinate", "long_name": name}
        coordinates[name] = name, centres, usual | described.get(axis, {}) | edges
    variables: dict[str, Any] = {}
    for name, values, _ in bands:
        about: dict[str, Any] = {"long_name": name} | (
            {} if system is None else {"grid_mapping": "crs"}
        )
        if np.isfinite(values).any():
            about["actual_range"] = np.array([np.nanmin(values), np.nanmax(values)])
        own = _variable_name(name, [*names, "crs", *variables])
        variables[own] = (y, x), values.reshape(-1, len(ticks[0])), about
    if system is not None:
        coordinates["crs"] = (), np.int32(0), system.to_cf() | {"spatial_ref": system.to_wkt()}
    about = {"Conventions": "CF-1.8", "node_offset": np.int32(1), "cell_size": size}
    return optional_import("xarray", "gis").Dataset(variables, coordinates, about)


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
    placed = np.asarray(interpolant.points)
    axes = Axes.from_model_names(interpolant.names, placed.shape[1])
    if len(axes.names) == 3 and np.allclose((placed**2).sum(axis=1), 1):
        axes = Axes(("lon", "lat"), axes.value, (False, False), lonlat=True)
    axes, system = charted(axes, crs, placed)
    data = axes.from_model(placed)
    extent = np.stack([data.min(0), data.max(0)], 1) if bounds is None else np.array(bounds, float)
    if extent.size != 4 or not (np.diff(extent := extent.reshape(2, 2)) >= 0).all():
        raise ValueError(f"`bounds` must be (xmin, xmax, ymin, ymax), not {bounds!r}.")
    size = round_size(extent, [USUAL_CELLS] * 2) if cell_size is None else float(cell_size)
    ticks, blanks = cell_centres(extent, size, axes), blanking(blank, axes, data)
    bands = evaluate_bands(interpolant, axes, lattice_points(ticks), std, blanks)
    return as_dataset(ticks, size, bands, system)
