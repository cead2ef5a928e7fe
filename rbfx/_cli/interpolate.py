"""`rbfx interpolate`: from a table of measurements to values anywhere."""

import dataclasses
import math
import sys
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

import numpy as np
import typer
from typer import Argument, Option

import rbfx

from .._io.axes import Axes
from .._io.bands import as_bands
from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from . import options
from .drift import parse_drift, raster_files, report_systems, sources_for_survey, with_rasters
from .inputs import Survey, read_data, with_directions_as_vectors
from .messages import in_command_words
from .outputs import Outputs, is_raster
from .queries import Request
from .runtime import start_jax
from .statistics import parse_statistics
from .systems import parse_crs, settle_data

Limits: TypeAlias = tuple[float | None, float | None]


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
        Option(
            "--lonlat", help="The first coordinates are longitude and latitude: fit on the sphere."
        ),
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
    quantiles: options.Quantiles = None,
    above: options.Above = None,
    simulations: options.Simulations = None,
    seed: options.Seed = None,
    drift: options.Drift = None,
    transform: Annotated[
        Literal["auto", "log", "none"],
        Option(help="auto fits a logarithm of skewed values, if the likelihood favours one."),
    ] = "auto",
    period: Annotated[
        str | None,
        Option(metavar="A,B", help="That of each coordinate; empty for one that does not wrap."),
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
      rbfx interpolate rain.csv --drift dem.tif --quantiles 0.05,0.95 -o rain.nc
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
    statistics = parse_statistics(std, quantiles, above, simulations, seed)
    shapes_a_result = any((output, plot, blank, std, quantiles, above, simulations))
    request.check(required=shapes_a_result or not keeps_something)
    amount = _parse_smoothing(smoothing)
    value_range = _parse_limits(limits)
    entries = parse_drift(drift)
    outputs = Outputs(
        result=output,
        picture=plot,
        statistics=statistics,
        blank=blank,
        inputs=[data, at, data_crs if crs or lonlat else None, *raster_files(entries)],
        model=save,
        residuals=residuals,
    )
    outputs.check_files()

    table_options = TableOptions(
        encoding=encoding, sheet=sheet, decimal=decimal, dates=dates, missing=tuple(missing or ())
    )
    covariates = [entry.column for entry in entries if entry.column is not None]
    survey = read_data(
        data, coords, value, weights, lonlat, table_options, parse_crs(data_crs), covariates
    )
    if value_range is None:
        survey = with_directions_as_vectors(survey)
    axes = settle_data(data, survey.axes, survey.points, request.crs)
    report_systems(entries, axes)
    survey = with_rasters(survey._replace(axes=axes), entries)
    axes = survey.axes
    lengths = _parse_scale(scale, len(axes.names), lonlat)
    periods = _parse_period(period, axes)
    if transform == "log":
        _check_no_directions(survey)
    with in_command_words():
        statistics.check(axes, survey.values)
    if amount == 0:
        _check_replicates(data, survey)
    outputs.check_picture(axes)

    start_jax(cache=not no_cache)
    model_points = axes.to_model(survey.points)
    # `--sheet` is about DATA, and the queries are in another file.
    at_options = dataclasses.replace(table_options, sheet=None)
    band_count = statistics.count_bands(survey.values)
    sources = sources_for_survey(entries, axes)
    queries = request.resolve(axes, model_points, band_count, at_options, sources)
    outputs.check_grid(queries)
    is_blank = outputs.blank_test(queries, model_points, periods or ())
    with in_command_words(survey):
        model = rbfx.interpolate(
            model_points,
            survey.values,
            smoothing=amount,
            weights=survey.weights,
            bounds=value_range,
            outliers=outliers,
            outside=outside,
            scale=lengths,
            progress=sys.stderr.isatty(),
            drift=survey.covariates if entries else None,
            transform=None if transform == "none" else transform,
            period=periods,
        )
    model = axes.attached_to(model)
    say(model.summary())
    with in_command_words():
        outputs.write(model, queries, is_blank, survey)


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
) -> list[float] | float | Literal["auto"] | None:
    if text is None:
        # A sphere must not be stretched, but a time or a depth beside it has its own unit.
        return 1.0 if lonlat and dimension == 2 else None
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


def _parse_period(text: str | None, axes: Axes) -> list[float | None] | None:
    """For each of the model's axes."""
    if text is None:
        return None
    parts = [part.strip().lower() for part in text.split(",")]
    lengths = [None if part in ("", "none") else options.number(part) for part in parts]
    are_positive = all(length is None or 0 < length < math.inf for length in lengths)
    if len(lengths) != len(axes.names) or not are_positive:
        raise typer.BadParameter(
            f"--period has an entry for each of {', '.join(axes.names)}: a positive number, or "
            f"nothing, as in '360{',' * (len(axes.names) - 1)}', and not {text!r}."
        )
    if axes.lonlat and any(lengths[:2]):
        raise typer.BadParameter("with --lonlat, leave the first two entries of --period empty.")
    return [None, *lengths] if axes.lonlat else lengths


def _check_no_directions(survey: Survey) -> None:
    for band in as_bands(survey.axes, survey.values[:1]):
        if band.is_direction:
            raise ValueError(
                f"{band.name!r} is a direction, which has no logarithm. Leave out --transform."
            )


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
