"""`write_grid`: grids as the files that a GIS opens, which are GeoTIFF, NetCDF and ESRI ASCII."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.archive import atomic_path
from .axes import gis_library
from .raster import outer_edges

if TYPE_CHECKING:
    import xarray

GRID_ENDINGS = (".tif", ".tiff", ".nc", ".asc")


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
    if Path(path).suffix.lower() not in GRID_ENDINGS:
        raise ValueError(f"Cannot write {path} as a grid. End its name with .tif, .nc or .asc.")
    if not _has_square_cells(grid):
        raise ValueError(
            "write_grid needs a whole dataset from rbfx.to_grid, or a rectangle of it."
        )
    # A rectangle of a grid still has the whole grid's range.
    grid = grid.copy()
    for name in _bands(grid)[0].dims:
        centres = np.asarray(grid[name])
        grid[name].attrs["actual_range"] = outer_edges(centres, float(grid.attrs["cell_size"]))
    with contextlib.ExitStack() as files:
        for target, content in grid_files(Path(path), grid).items():
            files.enter_context(atomic_path(target)).write_bytes(content)


def require_writers(path: Path) -> None:
    """Raise now if a library that this format needs is missing."""
    gis_library("xarray")
    if path.suffix.lower() != ".nc":
        gis_library("rasterio")


def grid_files(path: Path, grid: "xarray.Dataset") -> dict[Path, bytes]:
    """The content of each file that the format of `path` takes."""
    ending = path.suffix.lower()
    if ending == ".nc":
        return {path: _netcdf(grid)}
    if ending == ".asc":
        return _esri_ascii_files(path, grid)
    return {path: _geotiff(grid)}


def _bands(grid: "xarray.Dataset") -> "list[xarray.DataArray]":
    return list(grid.data_vars.values())


def _system_wkt(grid: "xarray.Dataset") -> str | None:
    return grid["crs"].attrs["crs_wkt"] if "crs" in grid.coords else None


def _has_square_cells(grid: "xarray.Dataset") -> bool:
    """Whether this is a dataset of maps whose rows and columns are still one cell apart."""
    if not getattr(grid, "data_vars", None):
        return False
    size = grid.attrs.get("cell_size", np.nan)
    if not size > 0 or any(band.ndim != 2 for band in _bands(grid)):
        return False
    steps = [np.diff(grid[name]) for band in _bands(grid) for name in band.dims]
    return np.allclose(np.concatenate(steps), size, rtol=1e-6, atol=0)


def _netcdf(grid: "xarray.Dataset") -> bytes:
    encoding = {name: {"_FillValue": None} for name in _bands(grid)[0].dims}
    # As a coordinate, the system would be listed where GMT and GDAL expect only axes.
    return bytes(grid.reset_coords().to_netcdf(engine="scipy", encoding=encoding))


def _geotiff(grid: "xarray.Dataset") -> bytes:
    return _encode_with_gdal(
        grid,
        _bands(grid),
        nodata=np.nan,
        driver="GTiff",
        crs=_system_wkt(grid),
        compress="deflate",
        predictor=3,  # The one for floating point.
        BIGTIFF="IF_SAFER",
    )


def _esri_ascii_files(path: Path, grid: "xarray.Dataset") -> dict[Path, bytes]:
    """A file for each band, and beside each a `.prj` file with the coordinate system."""
    wkt = _system_wkt(grid)
    files = {}
    for number, band in enumerate(_bands(grid)):
        target = path if number == 0 else path.with_stem(f"{path.stem}_{band.name}")
        files[target] = _encode_with_gdal(
            grid, [band], nodata=_no_data_mark(band), driver="AAIGrid", SIGNIFICANT_DIGITS=15
        )
        if wkt is not None:
            esri_wkt = gis_library("pyproj").CRS(wkt).to_wkt("WKT1_ESRI")
            files[target.with_suffix(".prj")] = (esri_wkt or wkt).encode()
    return files


def _no_data_mark(band: "xarray.DataArray") -> float:
    """−9999, or more nines where the values reach that far."""
    lowest = float(band.fillna(0).min())
    return next(1.0 - 10**nines for nines in range(4, 309) if 1 - 10**nines < lowest - 1)


def _encode_with_gdal(
    grid: "xarray.Dataset",
    bands: "list[xarray.DataArray]",
    nodata: float,
    **options: str | int | None,
) -> bytes:
    """Some of a grid's bands as one file, whose rows run from north to south."""
    rasterio = gis_library("rasterio")
    size = float(grid.attrs["cell_size"])
    y, x = (np.asarray(grid[name]) for name in bands[0].dims)
    # Fourteen digits drop the rounding of the half cell, and leave a round edge.
    west = float(f"{x[0] - size / 2:.14g}")
    north = float(f"{y[-1] + size / 2:.14g}")
    # With PAM on, GDAL would put what a format cannot hold in a side file.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open(
            width=len(x),
            height=len(y),
            count=len(bands),
            dtype="float64",
            transform=rasterio.Affine(size, 0, west, 0, -size, north),
            nodata=nodata,
            **options,
        ) as file:
            for number, band in enumerate(bands, start=1):
                file.write(np.asarray(band.fillna(nodata), float)[::-1], number)
                file.set_band_description(number, band.attrs.get("long_name", band.name))
        return memory.read()
