"""`rbfx interpolate`: from a table of measurements to values anywhere."""

import contextlib
import dataclasses
import math
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

import numpy as np
import typer
from typer import Argument, Option

import rbfx

from .._io.bands import count_bands
from .._io.tables.cells import listed
from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from . import options
from .inputs import Survey, read_data, with_directions_as_vectors
from .outputs import Outputs, is_raster
from .queries import Request
from .runtime import start_jax
from .systems import parse_crs, settle_data

Limits: TypeAlias = tuple[float | None, float | None]

# Arguments that the library's warnings name, and the options that stand for them.
_AS_OPTIONS = {
    'smoothing="auto"': "--smoothing auto",
    'outliers="drop"': "--outliers drop",
    "`smoothing`": "--smoothing",
    "`scale`": "--scale",
    "`bounds`": "--limits",
}


def interpolate(
    data: Annotated[
        str,
        Argument(
            metavar="DATA", help="A table, a workbook or a layer of points; - is standard input."
        ),
    ],
    coords: Annotated[
        str | None,
        Option(metavar="X,Y", help="The coordinates' columns, by name or number from 1."),
    ] = None,
    value: Annotated[
        str | None, Option(metavar="Z,...", help="The columns of the values, by name or number.")
    ] = None,
    at: options.At = None,
    grid: options.Grid = None,
    smoothing: Annotated[
        str,
        Option(
            metavar="auto|NUMBER",
            help="auto estimates the noise; 0 passes through every point.",
        ),
    ] = "auto",
    output: options.Output = None,
    plot: options.Plot = None,
    save: Annotated[
        Path | None, Option(metavar="MODEL", help="Keep the fit for rbfx evaluate.")
    ] = None,
    outside: Annotated[
        Literal["extend", "trend", "nan", "hull"], Option(help="What points far from the data get.")
    ] = "extend",
    scale: Annotated[
        str | None,
        Option(
            metavar="auto|A,B",
            help="For coordinates in different units: the length of each that counts as one, "
            "or auto for their extents.",
        ),
    ] = None,
    lonlat: Annotated[
        bool,
        Option("--lonlat", help="The coordinates are longitude and latitude: fit on the sphere."),
    ] = False,
    bounds: options.Bounds = None,
    at_coords: options.AtCoords = None,
    missing: options.Missing = None,
    decimal: options.Decimal = None,
    dates: options.Dates = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
    cell_size: options.CellSize = None,
    crs: options.Crs = None,
    data_crs: options.DataCrs = None,
    at_crs: options.AtCrs = None,
    std: options.Std = False,
    blank: options.Blank = None,
    weights: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Each row's weight: 1 over the variance of its error."),
    ] = None,
    limits: Annotated[
        str | None,
        Option(
            metavar="LOW,HIGH",
            help="Keep the result within these. Either may be left empty.",
        ),
    ] = None,
    outliers: Annotated[
        Literal["keep", "drop"],
        Option(help="What happens to readings that are far from what their neighbours say."),
    ] = "keep",
    residuals: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write each reading less what the others predict, as CSV."),
    ] = None,
) -> None:
    """Fit a table of measurements, and evaluate the fit.

    Names such as latitude, easting, date and id decide what a column is. Otherwise, with two to
    four columns, the last is the value and the others are coordinates. With more, give --value, and
    --coords unless their names tell. The result is CSV with the coordinates first, or a grid for
    a GIS. What was read and chosen goes to standard error.

    \b
    Examples:
      rbfx interpolate survey.csv --grid 200x200 -o grid.csv --plot map.png
      rbfx interpolate wells.xlsx --coords east,north --value depth --at points.csv
      rbfx interpolate survey.csv --cell-size 10 --crs EPSG:32611 --std -o map.tif
      rbfx interpolate soundings.xyz --save seabed.rbfx
    """
    request = Request(
        at=at,
        at_coords=at_coords,
        grid=grid,
        bounds=bounds,
        cell_size=cell_size,
        crs=parse_crs(crs),
        at_crs=parse_crs(at_crs),
        raster=is_raster(output),
    )
    keeps_something = save is not None or residuals is not None
    shapes_a_result = any((output, plot, std, blank))
    request.check(required=shapes_a_result or not keeps_something)
    amount = _parse_smoothing(smoothing)
    value_range = _parse_limits(limits)
    outputs = Outputs(
        result=output, picture=plot, std=std, blank=blank, model=save, residuals=residuals
    )
    outputs.check_files(inputs=[data, at])

    table_options = TableOptions(
        encoding=encoding, sheet=sheet, decimal=decimal, dates=dates, missing=tuple(missing or ())
    )
    survey = read_data(data, coords, value, weights, lonlat, table_options, parse_crs(data_crs))
    if value_range is None:
        survey = with_directions_as_vectors(survey)
    axes = settle_data(data, survey.axes, survey.points, request.crs)
    survey = survey._replace(axes=axes)
    lengths = _parse_scale(scale, len(axes.names), lonlat)
    if amount == 0:
        _check_replicates(data, survey)
    outputs.check_picture(axes)

    start_jax(cache=not no_cache)
    model_points = axes.to_model(survey.points)
    # `--sheet` is about DATA, and the queries are in another file.
    at_options = dataclasses.replace(table_options, sheet=None)
    queries = request.resolve(axes, model_points, count_bands(survey.values, std), at_options)
    outputs.check_grid(queries)
    is_blank = outputs.blank_test(queries, model_points)
    with _warnings_for_command_line(survey):
        model = rbfx.interpolate(
            model_points,
            survey.values,
            smoothing=amount,
            weights=survey.weights,
            bounds=value_range,
            outliers=outliers,
            outside=outside,
            scale=1.0 if lonlat else lengths,  # A sphere must not be stretched.
            progress=sys.stderr.isatty(),
        )
    model = axes.attached_to(model)
    say(model.summary())
    outputs.write(model, queries, is_blank, survey)


@contextlib.contextmanager
def _warnings_for_command_line(survey: Survey) -> Iterator[None]:
    """Show the library's warnings with the file's lines for rows, and options for arguments."""

    def as_lines(rows: re.Match[str]) -> str:
        return listed(survey.columns.lines[int(row)] for row in re.findall(r"\d+", rows[1]))

    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        text = re.sub(r"rows? ([\d, .]+), counted from 0", as_lines, str(warning.message))
        for argument, option in _AS_OPTIONS.items():
            text = text.replace(argument, option)
        say(f"warning: {text}")


def _parse_limits(text: str | None) -> Limits | None:
    if text is None or text.lower() == "none":
        return None
    parts = [part.strip().lower() for part in text.split(",")]
    if len(parts) == 2:
        low = -math.inf if parts[0] in ("", "none") else options.number(parts[0])
        high = math.inf if parts[1] in ("", "none") else options.number(parts[1])
        if low < high:
            return (low if math.isfinite(low) else None, high if math.isfinite(high) else None)
    raise typer.BadParameter(f"--limits is LOW,HIGH, as in '0,100' or '0,', and not {text!r}.")


def _parse_smoothing(text: str) -> float | Literal["auto"]:
    if text.lower() == "auto":
        return "auto"
    amount = options.number(text)
    if not 0 <= amount < math.inf:
        raise typer.BadParameter(f"--smoothing is auto or a number of at least 0, not {text!r}.")
    return amount


def _parse_scale(
    text: str | None, dimension: int, lonlat: bool
) -> list[float] | Literal["auto"] | None:
    if text is None:
        return None
    if lonlat:
        raise typer.BadParameter("give --scale or --lonlat, not both.")
    if text.lower() == "auto":
        return "auto"
    lengths = [options.number(part) for part in text.split(",")]
    if len(lengths) != dimension or not all(0 < length < math.inf for length in lengths):
        raise typer.BadParameter(
            f"--scale is auto or {dimension} positive numbers, one a coordinate, not {text!r}."
        )
    return lengths


def _check_replicates(source: str, survey: Survey) -> None:
    """Raise for different values at one point. The library would name rows, and not lines."""
    order = np.lexsort(survey.points.T)
    if survey.weights is not None:
        order = order[survey.weights[order] > 0]
    points = survey.points[order]
    values = survey.values.reshape(len(survey.points), -1)[order]
    same_point = (points[1:] == points[:-1]).all(axis=1)
    same_value = (values[1:] == values[:-1]).all(axis=1)
    conflicts = np.flatnonzero(same_point & ~same_value)
    if len(conflicts) == 0:
        return
    lines = survey.columns.lines[order]
    first = conflicts[0]
    more = f" (as do {len(conflicts) - 1:,} more pairs)" if len(conflicts) > 1 else ""
    raise ValueError(
        f"{source}: lines {lines[first]} and {lines[first + 1]} give different values at the same "
        f"point{more}, so no fit passes through both. Use --smoothing auto."
    )
