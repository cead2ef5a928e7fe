"""Covariates from raster files, such as a terrain model, read at any points.

A point lies among the centres of four cells, at the fractions (s, t) of the way across them. With
the bilinear weights w = (1 − s, s) ⊗ (1 − t, t), its value is

    Σ w z / Σ w,        over those of the four cells that have a value z.

So a raster has values up to its edges and its coasts. It has none where the point's own cell has
none.
"""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from .._geometry.crs import (
    WGS84,
    Crs,
    MapPoints,
    Transformation,
    are_same,
    as_crs,
    declared_crs,
    full_turn,
    near_longitudes,
)
from .axes import Axes, UserPoints, gis_library

CovariateFunction: TypeAlias = Callable[[UserPoints], Float[np.ndarray, "_ ..."]]
"""From points to one covariate at each, or to a row of several."""

_TILE = 1024  # The most rows and columns that are read at once.
_ROUNDING = 1e-6  # In cells: a point on the raster's edge is on the raster.
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


@dataclasses.dataclass(frozen=True)
class Raster:
    """The first band of a file that GDAL opens. Its cells stay on the disk.

    Attributes:
        files: All that it is read from, with its side files.
        origin: The outer corner of its first cell.
        steps: The moves on the map to the next column, and to the next row.
        counts: The numbers of its columns and rows.
    """

    path: str
    files: tuple[str, ...]
    crs: Crs | None
    origin: Float[np.ndarray, " 2"]
    steps: Float[np.ndarray, "2 2"]
    counts: Int[np.ndarray, " 2"]

    @property
    def name(self) -> str:
        """The file's stem, or the variable of a name such as `netcdf:terrain.nc:slope`."""
        return Path(Path(self.path).name.rpartition(":")[2]).stem

    def function_of(self, axes: Axes, data: UserPoints) -> CovariateFunction:
        """Its values at points in these axes. It or the data, with no system, take the other's."""
        if not axes.map_columns:
            raise ValueError(
                f"{self.path} is a map, so it needs two coordinates that are not dates, and these "
                f"are {', '.join(axes.names)}. Give that covariate at each point instead."
            )
        own = self.crs or (axes.crs if axes.to_data is None else axes.to_data.target)
        try:
            given = axes.presuming(own, data).crs
        except ValueError as error:
            raise ValueError(f"{self.path} and the data differ in their system. {error}") from None
        move = np.asarray
        if own is not None and given is not None and not are_same(given, own):
            move = Transformation(given, own)
            move.warn_of_omissions(data[0, axes.map_columns])
        if own is None:
            turn = axes.turn if axes.are_angles(data) else None
        else:
            turn = full_turn(own) if own.is_geographic else None
        return lambda points: self._bilinear(move(points[:, axes.map_columns]), turn)

    def _bilinear(self, points: MapPoints, turn: float | None) -> Float[np.ndarray, " points"]:
        """At points in its own system, whose first coordinate has the period `turn`, if any."""
        wraps = False
        if turn is not None:
            edges = self.origin[0] + (_CORNERS * self.counts) @ self.steps[:, 0]
            longitudes = near_longitudes(points[:, 0], edges.min(), edges.max(), turn)
            points = np.column_stack([longitudes, points[:, 1]])
            excess = abs(self.steps[0, 0]) * self.counts[0] - turn
            wraps = abs(excess) < 0.01 * abs(self.steps[0, 0])
        places = (points - self.origin) @ np.linalg.inv(self.steps)
        is_inside = ((places >= -_ROUNDING) & (places <= self.counts + _ROUNDING)).all(axis=1)
        first, fractions = np.divmod(places[is_inside] - 0.5, 1)
        cells = first.astype(int)[:, None] + _CORNERS
        if wraps:
            cells[..., 0] %= self.counts[0]
        cells = np.clip(cells, 0, self.counts - 1)
        values = self._read(cells.reshape(-1, 2)).reshape(-1, 4)

        weights = np.where(_CORNERS, fractions[:, None], 1 - fractions[:, None]).prod(axis=2)
        has_value = np.isfinite(values)
        known = np.where(has_value, weights, 0.0)
        # The point's own cell has the largest weight.
        total = np.where(known.max(axis=1) == weights.max(axis=1), known.sum(axis=1), np.nan)
        found = np.full(len(points), np.nan)
        found[is_inside] = (known * np.where(has_value, values, 0.0)).sum(axis=1) / total
        return found

    def _read(self, cells: Int[np.ndarray, "cells 2"]) -> Float[np.ndarray, " cells"]:
        """The values in these columns and rows, from a window of each tile that holds any."""
        values = np.empty(len(cells))
        if len(cells) == 0:
            return values
        tiles = (cells // _TILE) @ [1, self.counts[0]]
        order = np.argsort(tiles, kind="stable")
        with _opened(self.path) as file:
            for members in np.split(order, 1 + np.flatnonzero(np.diff(tiles[order]))):
                columns, rows = cells[members].T
                window = ((rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1))
                try:
                    image = file.read(1, window=window, masked=True)
                except OSError as error:
                    raise ValueError(
                        f"Cannot read the cells of {self.path}. See whether the file is whole."
                    ) from error
                found = image[rows - rows.min(), columns - columns.min()]
                values[members] = found.astype(float).filled(np.nan)
            return values * file.scales[0] + file.offsets[0]


def _opened(path: str) -> Any:
    rasterio = gis_library("rasterio")
    try:
        # GDAL would round the numbers of an ESRI grid to float32.
        with rasterio.Env(AAIGRID_DATATYPE="Float64"), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            return rasterio.open(path)
    except rasterio.errors.RasterioIOError as error:
        if ":" not in Path(path).name and not Path(path).exists():
            raise ValueError(f"There is no file {path}. Check the name and the folder.") from None
        raise ValueError(
            f"Cannot read {path} as a raster. Give a GeoTIFF, NetCDF or ESRI ASCII grid. "
            f"GDAL says: {error}"
        ) from None


def open_raster(path: str | os.PathLike[str]) -> Raster:
    """Read where a raster lies, and raise if it cannot serve as a covariate."""
    path = os.fspath(path)
    with _opened(path) as file:
        if file.count == 0:
            raise ValueError(
                f"{path} holds several rasters. Name one: {' or '.join(file.subdatasets)}."
            )
        transform = file.transform
        if transform.is_identity or transform.is_degenerate:
            raise ValueError(
                f"{path} does not say where its cells lie, or they are not evenly spaced. Give a "
                "georeferenced raster, as gdalwarp makes."
            )
        if file.count > 1:
            warnings.warn(f"{path} has {file.count} bands, and the first is used.", stacklevel=2)
        return Raster(
            path=path,
            files=tuple(file.files),
            crs=_crs_of(file),
            origin=np.array([transform.c, transform.f]),
            steps=np.array([[transform.a, transform.d], [transform.b, transform.e]]),
            counts=np.array([file.width, file.height]),
        )


def _crs_of(file: Any) -> Crs | None:
    if file.crs:
        return declared_crs(file.crs.to_wkt(version="WKT2_2019"))
    # By the CF conventions, these units alone say that an axis is the longitude.
    return as_crs(WGS84) if "degrees_east" in file.tags().values() else None
