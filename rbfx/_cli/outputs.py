"""Evaluating a model and writing the results, so that a failed run changes no file."""

import contextlib
import dataclasses
import io
import mimetypes
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

import rbfx

from .._io.bands import Band, evaluate_bands
from .._io.coverage import blanking
from .._io.gis import GRID_ENDINGS, grid_files, require_writers
from .._io.raster import as_dataset
from .._io.tables.writing import write_csv
from .._runtime.archive import atomic_path, is_replaceable
from .._runtime.progress import progress_bar, say
from .inputs import Survey
from .maps import shown
from .pictures import draw
from .queries import Queries
from .residuals import write_residuals

_OTHER_FORMATS = """
    xls xlsx xlsm ods doc docx pdf eps ps webp html xml json geojson kml kmz gml gpx shp gpkg fgb
    gdb sqlite db parquet feather arrow h5 hdf hdf5 he5 nc4 cdf netcdf zarr grd grb grib grib2 gxf
    img ers bil bsq flt hgt dem vrt jp2 cog gtiff geotiff sdat rst las laz dxf dwg vtk vtu vti stl
    ply obj npy npz mat pkl rds rbfx zip gz bz2 xz zst 7z tar
"""
_OTHER_ENDINGS = [f".{name}" for name in _OTHER_FORMATS.split()]


def check_targets(targets: Sequence[Path | None], inputs: Sequence[str | Path | None]) -> None:
    """Raise now, before the long work, for a file that cannot or must not be written."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path is not None}
    for target in filter(None, targets):
        if not is_replaceable(target):
            continue
        folder = target.resolve().parent
        if not all(os.access(path, os.W_OK) for path in (folder, target) if path.exists()):
            raise ValueError(f"Cannot write {target}: permission denied. Choose another place.")
        if role := taken.get(target.resolve()):
            raise ValueError(f"Cannot write {target}: it is also {role}. Choose another name.")
        taken[target.resolve()] = "another output"


def _check_ending(path: Path | None, grids: bool) -> None:
    """Refuse a name that promises another format than the file would have."""
    ending = "" if path is None else path.suffix.lower()
    kind = mimetypes.types_map.get(ending, "")
    if grids and ending in GRID_ENDINGS:
        return
    if ending in (*_OTHER_ENDINGS, *GRID_ENDINGS) or kind.startswith(
        ("image/", "video/", "audio/")
    ):
        assert path is not None
        raise ValueError(
            f"Cannot write {path}: rbfx makes no {ending} file there. Name it "
            f"{path.with_suffix('.csv')} for a table"
            + ", or end it in .tif, .nc or .asc for a grid. --plot draws a picture" * grids
            + "."
        )


def is_raster(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in GRID_ENDINGS


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What to write. With no `table`, the CSV goes to standard output."""

    table: Path | None
    picture: Path | None
    std: bool
    blank: str | None
    model: Path | None = None
    residuals: Path | None = None

    def check(self, inputs: Sequence[str | Path | None]) -> None:
        check_targets([self.table, self.picture, self.model, self.residuals], inputs)
        _check_ending(self.table, grids=True)
        _check_ending(self.residuals, grids=False)
        if self.table is not None and is_raster(self.table):
            require_writers(self.table)

    def blanks(self, queries: Queries | None, placed: np.ndarray) -> Callable | None:
        """The test of which queries to leave blank, given the model's points."""
        return queries and blanking(self.blank, queries.axes, queries.axes.from_model(placed))

    def write(
        self,
        model: "rbfx.Interpolant",
        queries: Queries | None,
        blanks: Callable | None,
        survey: Survey | None = None,
    ) -> None:
        """Evaluate and write. The files take their places only when all of them are complete."""
        bands, written = [] if queries is None else _evaluate(model, queries, self.std, blanks), []
        piped = self.table is None or str(self.table) == "-"
        with contextlib.ExitStack() as files:

            def place(path: Path) -> Path:
                written.append(path)
                return files.enter_context(atomic_path(path))

            if self.model is not None:
                rbfx.save(place(self.model), model)
            if survey and self.residuals is not None:
                with open(place(self.residuals), "w", encoding="utf-8", newline="") as file:
                    write_residuals(file, model, survey.axes, survey.columns)
            if queries and self.picture is not None:
                draw(place(self.picture), queries, bands, model)
            if (
                queries
                and self.table is not None
                and queries.ticks
                and queries.size
                and is_raster(self.table)
            ):
                grid = as_dataset(queries.ticks, queries.size, bands, queries.system)
                for path, content in grid_files(self.table, grid).items():
                    place(path).write_bytes(content)
            elif queries and self.table is not None and not piped:
                with (
                    open(place(self.table), "w", encoding="utf-8", newline="") as file,
                    progress_bar("Writing", sys.stderr.isatty()),
                ):
                    _write_table(file, queries, bands)
        say(*(f"wrote {path}" for path in written))
        if queries and piped:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")
            _write_table(sys.stdout, queries, bands)


def _evaluate(
    model: "rbfx.Interpolant", queries: Queries, std: bool, blanks: Callable | None
) -> list[Band]:
    with progress_bar("Evaluating", sys.stderr.isatty(), len(queries.points)) as update:
        bands = evaluate_bands(model, queries.axes, queries.points, std, blanks, update)
    if empty := np.isnan(bands[0].values).sum():
        say(f"{empty:,} of {len(queries.points):,} points are away from the data, and get nan")
    return bands


def _write_table(file: TextIO, queries: Queries, bands: list[Band]) -> None:
    columns = [shown(queries.axes, axis, column) for axis, column in enumerate(queries.points.T)]
    names = [*queries.axes.names, *(band.name for band in bands)]
    write_csv(file, names, columns + [band.values for band in bands])
    file.flush()
