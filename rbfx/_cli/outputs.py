"""Evaluating a model and writing the results, so that a failed run changes no file."""

import dataclasses
import io
import mimetypes
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

import rbfx

from .._geometry.crs import crs_name, places_alike, prj_text
from .._io.axes import Axes, ModelPoints, UserPoints
from .._io.bands import Band, Statistics, evaluate_bands
from .._io.coverage import BlankTest, blank_test
from .._io.gis import GRID_ENDINGS, check_grid_file, require_writers, stage_grid
from .._io.raster import as_dataset, extent_of
from .._io.side_files import StagedFiles, existing_prj, other_owner_of_prj, read_prj, stage_prj
from .._io.tables.writing import write_csv
from .._runtime.archive import is_replaceable
from .._runtime.progress import progress_bar, say
from .inputs import Survey
from .queries import Queries
from .residuals import write_residuals
from .systems import prj_of_table

_PICTURE_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".eps")
# Formats that a user may hope for, and whose names a CSV file must not take.
_OTHER_FORMATS = """
    xls xlsx xlsm ods doc docx pdf eps ps webp html xml json geojson kml kmz gml gpx shp gpkg fgb
    gdb sqlite db parquet feather arrow h5 hdf hdf5 he5 nc4 cdf netcdf zarr grd grb grib grib2 gxf
    img ers bil bsq flt hgt dem vrt jp2 cog gtiff geotiff sdat rst las laz dxf dwg vtk vtu vti stl
    ply obj npy npz mat pkl rds rbfx zip gz bz2 xz zst 7z tar prj
"""
_OTHER_ENDINGS = [f".{name}" for name in _OTHER_FORMATS.split()]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outputs:
    """What to write, as the options gave it.

    Attributes:
        result: The table or grid of values. With None or "-", CSV goes to standard output.
        inputs: The files that are read, which none of these may replace.
    """

    result: Path | None
    picture: Path | None
    statistics: Statistics
    blank: str | None
    inputs: Sequence[str | Path | None]
    model: Path | None = None
    residuals: Path | None = None

    def check_files(self) -> None:
        """Raise now, before the long work, for a file that cannot be written."""
        check_targets([self.result, self.picture, self.model, self.residuals], self.inputs)
        if self.result is not None and is_raster(self.result):
            require_writers(self.result)
            _check_prj_is_free(self.result, self.inputs)
        else:
            remedies = ", or end it in .tif, .nc or .asc for a grid. --plot draws a picture"
            _check_csv_name(self.result, other_remedies=remedies)
        _check_csv_name(self.residuals)

    def check_picture(self, axes: Axes) -> None:
        """Raise now for a picture that cannot be drawn."""
        from .._runtime.checks import optional_import  # That module imports JAX.

        if self.picture is None:
            return
        if self.picture.suffix.lower() not in _PICTURE_ENDINGS:
            endings = ", ".join(_PICTURE_ENDINGS)
            raise ValueError(f"Cannot draw {self.picture}: its name must end in one of {endings}.")
        if len(axes.names) > 3:
            raise ValueError(
                f"--plot draws up to 3 coordinates, not {len(axes.names)}. Leave it out."
            )
        optional_import("matplotlib", "plot")

    def check_grid(self, queries: Queries | None) -> None:
        """Raise now for a grid that its file cannot take."""
        if self.result is not None and is_raster(self.result):
            assert queries is not None and queries.ticks is not None
            check_grid_file(self.result, queries.ticks, queries.axes.crs)

    def blank_test(
        self, queries: Queries | None, model_points: ModelPoints, period: Sequence[float | None]
    ) -> BlankTest | None:
        """The test of which queries get no value. It is made before the fit, as it may raise."""
        if queries is None:
            return None
        return blank_test(self.blank, queries.axes, model_points, period)

    def write(
        self,
        model: "rbfx.Interpolant",
        queries: Queries | None,
        is_blank: BlankTest | None,
        survey: Survey | None = None,
    ) -> None:
        """Evaluate and write. The files take their places only when all of them are complete."""
        bands = [] if queries is None else _evaluate(model, queries, self.statistics, is_blank)
        result_file = None if str(self.result) == "-" else self.result
        with StagedFiles() as files:
            if self.model is not None:
                rbfx.save(files.stage(self.model), model)
            if self.residuals is not None and survey is not None:
                with files.open_text(self.residuals) as file:
                    write_residuals(file, model, survey)
                if not _shares_prj(self.residuals, self.result):
                    _stage_table_prj(files, self.residuals, survey.axes, survey.points)
            if self.picture is not None and queries is not None:
                from .pictures import draw

                draw(files.stage(self.picture), queries, bands, model)
            if result_file is not None and queries is not None:
                _write_result(files, result_file, queries, bands)
            # An ESRI grid's further bands have files of their own.
            check_targets(files.targets, self.inputs)
        for path in files.targets:
            say(f"wrote {path}")
        if result_file is None and queries is not None:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")
            _write_table(sys.stdout, queries, bands)


def is_raster(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in GRID_ENDINGS


def check_targets(targets: Sequence[Path | None], inputs: Sequence[str | Path | None]) -> None:
    """Raise for a target that is not writable, or is also an input or another target."""
    roles = {Path(path).resolve(): "an input" for path in inputs if path and path != "-"}
    for target in targets:
        if target is None or not is_replaceable(target):  # A device or a pipe overwrites nothing.
            continue
        file = target.resolve()
        if not all(os.access(path, os.W_OK) for path in (file.parent, file) if path.exists()):
            raise ValueError(f"Cannot write {target}: permission denied. Choose another place.")
        if file in roles:
            raise ValueError(
                f"Cannot write {target}: it is also {roles[file]}. Choose another name."
            )
        roles[file] = "another output"


def _shares_prj(table: str | Path, grid: Path | None) -> bool:
    """Whether this is an ESRI grid with the table's stem."""
    if grid is None or grid.suffix.lower() != ".asc":
        return False
    return grid.with_suffix("").resolve() == Path(table).with_suffix("").resolve()


def _check_prj_is_free(grid: Path, inputs: Sequence[str | Path | None]) -> None:
    for table in filter(None, inputs):
        if prj_of_table(str(table)) is not None and _shares_prj(table, grid):
            raise ValueError(
                f"Cannot write {grid}: it would take the .prj file of {table}. Choose another name."
            )


def _check_csv_name(path: Path | None, other_remedies: str = "") -> None:
    """Refuse a name that promises another format than CSV."""
    if path is None:
        return
    ending = path.suffix.lower()
    is_media = mimetypes.types_map.get(ending, "").startswith(("image/", "video/", "audio/"))
    if is_media or ending in _OTHER_ENDINGS or ending in GRID_ENDINGS:
        raise ValueError(
            f"Cannot write {path}: rbfx makes no {ending} file there. Name it "
            f"{path.with_suffix('.csv')} for a table{other_remedies}."
        )


def _evaluate(
    model: "rbfx.Interpolant", queries: Queries, statistics: Statistics, is_blank: BlankTest | None
) -> list[Band]:
    count = len(queries.points)
    with progress_bar("Evaluating", sys.stderr.isatty(), count) as update:
        bands = evaluate_bands(
            model,
            queries.axes,
            queries.points,
            statistics=statistics,
            covariates=queries.covariates,
            is_blank=is_blank,
            on_progress=lambda done: update(advance=done),
        )
    empty = np.isnan(bands[0].values).sum()
    if empty:
        reason = "are away from the data" + " or lack a covariate" * bool(queries.covariates)
        say(f"{empty:,} of {count:,} points {reason}, and get nan")
    return bands


def _write_result(files: StagedFiles, target: Path, queries: Queries, bands: list[Band]) -> None:
    if is_raster(target):
        assert queries.ticks is not None and queries.cell_size is not None
        grid = as_dataset(queries.ticks, queries.cell_size, bands, queries.axes.crs)
        stage_grid(files, target, grid)
    else:
        with files.open_text(target) as file, progress_bar("Writing", sys.stderr.isatty()):
            _write_table(file, queries, bands)
        _stage_table_prj(files, target, queries.axes, queries.points)


def _stage_table_prj(files: StagedFiles, table: Path, axes: Axes, points: UserPoints) -> None:
    """The coordinate system of a CSV file, unless a shapefile or a grid has that side file."""
    if table.suffix.lower() != ".csv" or not is_replaceable(table):
        return
    owner = other_owner_of_prj(table)
    if axes.crs is None:
        if owner is None and table.exists():
            stage_prj(files, table, None)
        return
    corners = extent_of(points[:, axes.map_columns]).T
    prj = existing_prj(table)
    if owner is None:
        stage_prj(files, table, prj_text(axes.crs, corners) or axes.crs.to_wkt())
    elif prj is not None and not places_alike(read_prj(prj), axes.crs, corners):
        say(f"warning: {table} is in {crs_name(axes.crs)}; {prj} is about {owner}, and stays")


def _write_table(file: TextIO | io.TextIOBase, queries: Queries, bands: list[Band]) -> None:
    axes = queries.axes
    names = list(axes.names)
    columns = [axes.for_display(axis, column) for axis, column in enumerate(queries.points.T)]
    for band in bands:
        names.append(band.name)
        columns.append(band.values)
    write_csv(file, names, columns)
    file.flush()
