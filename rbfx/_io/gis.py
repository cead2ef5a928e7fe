"""Grids as the files that a GIS opens: GeoTIFF, NetCDF and ESRI ASCII."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray

GRID_ENDINGS = (".tif", ".tiff", ".nc", ".asc")


def require_writers(path: Path) -> None:
    """Raise now if a library that this format needs is missing."""
    from .._runtime.checks import optional_import

    for module in ("xarray", *["rasterio"] * (path.suffix.lower() != ".nc")):
        optional_import(module, "gis")


def _through_gdal(grid: Any, layers: list[Any], **profile: Any) -> bytes:
    from .._runtime.checks import optional_import

    rasterio, size = optional_import("rasterio", "gis"), float(grid.attrs["cell_size"])
    y, x = (np.asarray(grid[name]) for name in layers[0].dims)
    west, north = (float(f"{edge:.14g}") for edge in (x[0] - size / 2, y[-1] + size / 2))
    shape = {"width": len(x), "height": len(y), "count": len(layers), "dtype": "float64"}
    profile["transform"] = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open(**shape, **profile) as file:
            for number, layer in enumerate(layers, 1):
                file.write(np.asarray(layer.fillna(profile["nodata"]), float)[::-1], number)
                file.set_band_description(number, layer.attrs.get("long_name", layer.name))
        return memory.read()


def _no_data(layer: Any) -> float:
    """−9999, or more nines where the values reach that far."""
    lowest = float(layer.fillna(0).min())
    return next(1.0 - 10**digits for digits in range(4, 309) if 1 - 10**digits < lowest - 1)


def grid_files(path: Path, grid: Any) -> dict[Path, bytes]:
    """The content of each file. ESRI ASCII takes one for each variable, and one for the system."""
    from .._runtime.checks import optional_import

    layers, ending = list(grid.data_vars.values()), path.suffix.lower()
    if ending == ".nc":
        encoding = {name: {"_FillValue": None} for name in layers[0].dims}
        # As a coordinate, the system would be listed where GMT and GDAL expect only axes.
        flat = grid.reset_coords()
        return {path: bytes(flat.to_netcdf(engine="scipy", encoding=encoding))}
    crs = grid["crs"].attrs["crs_wkt"] if "crs" in grid.coords else None
    if ending != ".asc":
        options = {"compress": "deflate", "predictor": 3, "BIGTIFF": "IF_SAFER"}
        return {
            path: _through_gdal(grid, layers, driver="GTiff", crs=crs, nodata=np.nan, **options)
        }
    files = {}
    for number, layer in enumerate(layers):
        own = path.with_stem(f"{path.stem}_{layer.name}") if number else path
        options = {"nodata": _no_data(layer), "SIGNIFICANT_DIGITS": 15}
        files[own] = _through_gdal(grid, [layer], driver="AAIGrid", **options)
        if crs is not None:
            system = optional_import("pyproj", "gis").CRS(crs)
            files[own.with_suffix(".prj")] = (system.to_wkt("WKT1_ESRI") or crs).encode()
    return files


def write_grid(path: str | os.PathLike[str], grid: "xarray.Dataset") -> None:
    """Write a grid from `to_grid`. Its files appear whole or not at all.

    Args:
        path: A name that ends in `.tif` (GeoTIFF), `.nc` (NetCDF) or `.asc` (ESRI ASCII).
        grid: The grid, or a rectangle of its cells.

    Raises:
        ValueError: If the ending is another, or the grid is not one from `to_grid`.

    Examples:
        >>> points = np.random.default_rng(0).uniform(0, 100, (50, 2))
        >>> rbfx.write_grid("map.tif", rbfx.to_grid(rbfx.interpolate(points, points[:, 0]), 25))
    """
    from .._runtime.archive import atomic_path

    if Path(path).suffix.lower() not in GRID_ENDINGS:
        raise ValueError(f"Cannot write {path} as a grid. End its name with .tif, .nc or .asc.")
    layers = list(getattr(grid, "data_vars", {}).values())
    size = getattr(grid, "attrs", {}).get("cell_size", np.nan)
    steps = [np.diff(grid[name]) for layer in layers for name in layer.dims]
    if (
        len(steps) != 2 * len(layers)
        or not layers
        or not size > 0
        or not np.allclose(np.concatenate(steps), size, 1e-6, 0)
    ):
        raise ValueError(
            "write_grid needs a whole dataset from rbfx.to_grid, or a rectangle of it."
        )
    grid = grid.copy()
    for name in layers[0].dims:
        grid[name].attrs["actual_range"] = np.asarray(grid[name])[[0, -1]] + [-size / 2, size / 2]
    with contextlib.ExitStack() as files:
        for own, content in grid_files(Path(path), grid).items():
            files.enter_context(atomic_path(own)).write_bytes(content)
