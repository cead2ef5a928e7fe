"""`write_grid`: grids as the files that a GIS opens, which are GeoTIFF, NetCDF and ESRI ASCII."""

import errno
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import escape

import numpy as np

from .._geometry.crs import Crs, MapPoints, as_crs, crs_name, places_alike, prj_text
from .axes import gis_library
from .raster import Ticks, landmarks, outer_edges
from .side_files import StagedFiles, existing_prj, other_owner_of_prj, read_prj, stage_prj

if TYPE_CHECKING:
    import xarray

GRID_ENDINGS = (".tif", ".tiff", ".nc", ".asc")

# What a GIS leaves beside a grid, and trusts more than the grid: its system and statistics, its
# overviews, and its mask.
_GDAL_SIDE_FILES = (".aux.xml", ".ovr", ".msk")
# The classic NetCDF format, which SciPy writes and all programs read, holds less than 2 GiB a band.
_MOST_CLASSIC_CELLS = 2**28 - 1
_CELLS_PER_STRIP = 2**22  # GDAL is given this many at once, so that no whole band is copied.


def write_grid(path: str | os.PathLike[str], grid: "xarray.Dataset") -> None:
    """Write a grid from `to_grid`. Its files appear whole or not at all.

    A coordinate system that the format cannot hold goes in a side file. The side files of a grid
    that is overwritten are replaced or deleted.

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
    grid = _as_written(grid)
    check_grid_file(Path(path), _ticks(grid), _crs(grid))
    with StagedFiles() as files:
        stage_grid(files, Path(path), grid)


def require_writers(path: Path) -> None:
    """Raise now if a library that this format needs is missing."""
    gis_library("xarray")
    if path.suffix.lower() != ".nc":
        gis_library("rasterio")


def check_grid_file(path: Path, ticks: Ticks, crs: Crs | None) -> None:
    """Raise now if this grid cannot be written there."""
    ending = path.suffix.lower()
    if ending == ".nc" and not _is_classic(ticks):
        gis_library("netCDF4")
    owner = other_owner_of_prj(path) if ending == ".asc" else None
    if owner is None:
        return
    prj = existing_prj(path)
    if prj is None or crs is None:
        agrees = prj is None and crs is None
    else:
        agrees = places_alike(read_prj(prj), crs, landmarks(ticks))
    if not agrees:
        raise ValueError(
            f"Cannot write {path}: it would share a .prj file with {owner}, which has another "
            "coordinate system. Choose another name."
        )


def stage_grid(files: StagedFiles, path: Path, grid: "xarray.Dataset") -> None:
    """Write each file that the format of `path` takes."""
    ending = path.suffix.lower()
    if ending == ".nc":
        _write_netcdf(_stage(files, path), grid)
    elif ending == ".asc":
        _stage_esri_ascii(files, path, grid)
    else:
        _stage_geotiff(files, path, grid)


def _stage(files: StagedFiles, path: Path) -> Path:
    for ending in _GDAL_SIDE_FILES:
        files.discard(path.with_name(path.name + ending))
    return files.stage(path)


def _bands(grid: "xarray.Dataset") -> "list[xarray.DataArray]":
    return list(grid.data_vars.values())


def _ticks(grid: "xarray.Dataset") -> Ticks:
    return [np.asarray(grid[name], float) for name in _bands(grid)[0].dims[::-1]]


def _crs(grid: "xarray.Dataset") -> Crs | None:
    """That of its grid mapping, which another library may have named in its own way."""
    texts = [mapping.attrs.get("crs_wkt") for mapping in grid.coords.values()]
    return next((as_crs(text) for text in texts if text), None)


def _as_written(grid: "xarray.Dataset") -> "xarray.Dataset":
    """A grid that may have been cut, transposed or read from a file, as `to_grid` would give it."""
    variables = getattr(grid, "data_vars", {})
    mappings = [name for name in variables if "crs_wkt" in variables[name].attrs]
    if mappings:
        grid = grid.set_coords(mappings)
    if not _has_square_cells(grid):
        raise ValueError(
            "write_grid needs a whole dataset from rbfx.to_grid, or a rectangle of it."
        )
    east = [name for name in grid.dims if grid[name].attrs.get("axis") == "X" or name == "x"]
    grid = grid.transpose(..., *east).copy()
    size = float(grid.attrs["cell_size"])
    for name, axis in zip(_bands(grid)[0].dims, "YX", strict=True):
        edges = outer_edges(np.asarray(grid[name]), size)
        grid[name].attrs.update(axis=axis, actual_range=edges)
    grid.attrs["node_offset"] = np.int32(1)
    return grid


def _has_square_cells(grid: "xarray.Dataset") -> bool:
    """Whether this is a dataset of maps whose rows and columns are still one cell apart."""
    if not getattr(grid, "data_vars", None):
        return False
    size = grid.attrs.get("cell_size", np.nan)
    if not size > 0 or any(band.ndim != 2 for band in _bands(grid)):
        return False
    steps = [np.diff(grid[name]) for band in _bands(grid) for name in band.dims]
    return np.allclose(np.concatenate(steps), size, rtol=1e-6, atol=0)


def _is_classic(ticks: Ticks) -> bool:
    return len(ticks[0]) * len(ticks[1]) <= _MOST_CLASSIC_CELLS


def _write_netcdf(file: Path, grid: "xarray.Dataset") -> None:
    encoding = {name: {"_FillValue": None} for name in _bands(grid)[0].dims}
    # As a coordinate, the system would be listed where GMT and GDAL expect only axes.
    grid = grid.reset_coords()
    if _is_classic(_ticks(grid)):
        with open(file, "wb") as stream:
            stream.write(grid.to_netcdf(engine="scipy", encoding=encoding))
        return
    try:
        grid.to_netcdf(file, engine="netcdf4", encoding=encoding)
    except RuntimeError as error:  # The library does not pass on the system's own error.
        raise OSError(errno.EIO, f"{error}. See whether the disk is full") from error


def _stage_geotiff(files: StagedFiles, path: Path, grid: "xarray.Dataset") -> None:
    crs = _crs(grid)
    needs_side_file = crs is not None and not _geotiff_holds(crs, landmarks(_ticks(grid)))
    _write_with_gdal(
        _stage(files, path),
        _bands(grid),
        float(grid.attrs["cell_size"]),
        nodata=np.nan,
        driver="GTiff",
        crs=None if crs is None or needs_side_file else crs.to_wkt(),
        compress="deflate",
        predictor=3,  # The one for floating point.
        BIGTIFF="IF_SAFER",
    )
    if crs is not None and needs_side_file:
        xml = f"<PAMDataset>\n  <SRS>{escape(crs.to_wkt())}</SRS>\n</PAMDataset>\n"
        files.stage(path.with_name(f"{path.name}.aux.xml")).write_text(xml, encoding="utf-8")


def _geotiff_holds(crs: Crs, points: MapPoints) -> bool:
    """Whether the system comes back from GeoTIFF's keys, which GDAL may fill only in part."""
    transform = gis_library("rasterio").Affine.scale(2, -2)
    cell = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": transform}
    with _gdal_memory() as memory:
        memory.open(driver="GTiff", crs=crs.to_wkt(), **cell).close()
        with memory.open() as file:
            found = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
    return places_alike(found, crs, points)


def _stage_esri_ascii(files: StagedFiles, path: Path, grid: "xarray.Dataset") -> None:
    """A file for each band, and beside each a `.prj` file with the coordinate system."""
    crs = _crs(grid)
    ticks = _ticks(grid)
    wkt = None if crs is None else prj_text(crs, landmarks(ticks))
    if crs is not None and wkt is None:
        wkt = crs.to_wkt()
        warnings.warn(
            f"The .prj file of {path} has {crs_name(crs)} as WKT 2, which GDAL does not read "
            "there. For a GIS, write .tif or .nc.",
            stacklevel=4,
        )
    for number, band in enumerate(_bands(grid)):
        target = path
        if number > 0:
            target = path.with_stem(f"{path.stem}_{band.name}")
            check_grid_file(target, ticks, crs)
        _write_with_gdal(
            _stage(files, target),
            [band],
            float(grid.attrs["cell_size"]),
            nodata=_no_data_mark(band),
            driver="AAIGrid",
            SIGNIFICANT_DIGITS=15,
        )
        if other_owner_of_prj(target) is None:
            stage_prj(files, target, wkt)


def _no_data_mark(band: "xarray.DataArray") -> float:
    """−9999, or more nines where the values reach that far."""
    lowest = float(np.fmin.reduce(band.to_numpy(), axis=None, initial=0))
    return next(1.0 - 10**nines for nines in range(4, 309) if 1 - 10**nines < lowest - 1)


@contextmanager
def _gdal_memory() -> Iterator[Any]:
    """A file for GDAL to write. On a disk, it would not report a failure as it closes the file."""
    rasterio = gis_library("rasterio")
    # With PAM on, GDAL would add side files of its own.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        yield memory


def _write_with_gdal(
    file: Path,
    bands: "list[xarray.DataArray]",
    size: float,
    nodata: float,
    **options: str | int | None,
) -> None:
    """Some of a grid's bands as one file, whose rows run from north to south."""
    y, x = (np.asarray(bands[0][name]) for name in bands[0].dims)
    # Fourteen digits drop the rounding of the half cell, and leave a round edge.
    west = float(f"{x[0] - size / 2:.14g}")
    north = float(f"{y[-1] + size / 2:.14g}")
    images = [band.to_numpy()[::-1] for band in bands]
    strip_height = 1 + _CELLS_PER_STRIP // len(x)
    with _gdal_memory() as memory:
        with memory.open(
            width=len(x),
            height=len(y),
            count=len(bands),
            dtype="float64",
            transform=gis_library("rasterio").Affine(size, 0, west, 0, -size, north),
            nodata=nodata,
            **options,
        ) as raster:
            for number, band in enumerate(bands, start=1):
                raster.set_band_description(number, band.attrs.get("long_name", band.name))
            for top in range(0, len(y), strip_height):
                strip = np.array([image[top : top + strip_height] for image in images], float)
                strip[np.isnan(strip)] = nodata
                raster.write(strip, window=((top, top + strip.shape[1]), (0, len(x))))
        with open(file, "wb") as stream:
            shutil.copyfileobj(memory, stream)
