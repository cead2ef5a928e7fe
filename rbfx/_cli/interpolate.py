"""`rbfx interpolate`: from a table of measurements to values anywhere."""

import contextlib
import dataclasses
import math
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer
from typer import Argument, Option

import rbfx

from .._io.tables.table import listed
from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from . import options
from .inputs import Survey, read_data
from .outputs import Outputs, is_raster
from .pictures import check_picture
from .queries import Request
from .runtime import start_jax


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
            help="auto chooses it by cross-validation; 0 passes through every point.",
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
            help="Keep the result within these. Either may be left empty; none lifts the default.",
        ),
    ] = None,
    residuals: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write each reading less what the others predict, as CSV."),
    ] = None,
) -> None:
    """Fit a table of measurements, and evaluate the fit.

    Names such as latitude, easting, date and id decide what a column is. Otherwise, with two to
    four columns, the last is the value and the others are coordinates. With more, choose them with
    --coords and --value. The result is CSV with the coordinates first, or a grid for a GIS. What
    was read and chosen goes to standard error.

    \b
    Examples:
      rbfx interpolate survey.csv --grid 200x200 -o grid.csv --plot map.png
      rbfx interpolate wells.xlsx --coords east,north --value depth --at sites.csv
      rbfx interpolate survey.csv --cell-size 10 --crs EPSG:32611 --std -o map.tif
      rbfx interpolate soundings.xyz --save seabed.rbfx
    """
    request = Request(at, at_coords, grid, bounds, cell_size, crs, is_raster(output))
    request.check(required=not (save or residuals) or any((output, plot, std, blank)))
    amount, ends = _smoothing(smoothing), _limits(limits)
    outputs = Outputs(output, plot, std, blank, save, residuals)
    outputs.check([data, at])
    reading = TableOptions(encoding, sheet, decimal, dates, tuple(missing or ()))
    survey = read_data(data, coords, value, weights, lonlat, reading)
    axes, lengths = survey.axes, _scale(scale, len(survey.axes.names), lonlat)
    if amount == 0:
        _check_repeats(data, survey)
    check_picture(plot, axes)
    if request.raster and crs is None:
        request = dataclasses.replace(request, crs=survey.crs)

    start_jax(cache=not no_cache)
    placed = axes.to_model(survey.points)
    reading = dataclasses.replace(reading, sheet=None)  # The points are in another file.
    queries = request.resolve(axes, placed, reading)
    blanks = outputs.blanks(queries, placed)
    if limits is None and amount == "auto" and outside != "trend" and np.ptp(survey.values) > 0:
        ends = _likely_range(survey.values)
        say(f"the result stays within {ends[0]:.6g} and {ends[1]:.6g}; --limits changes that")
    with _rows_as_lines(survey):
        model = rbfx.interpolate(
            placed,
            survey.values,
            smoothing=amount,
            weights=survey.weights,
            bounds=ends,
            outside=outside,
            scale=1.0 if lonlat else lengths,  # A sphere must not be stretched.
            names=axes.model_names(),
            progress=sys.stderr.isatty(),
        )
    say(model.summary())
    outputs.write(model, queries, blanks, survey)


def _likely_range(values: np.ndarray) -> tuple[float, float]:
    """The readings' range and a margin, which is wide for a few readings and narrow for many.

    Past it, a fit to measurements is swinging between conflicting rows or running on over a gap.
    """
    margin = np.ptp(values) * max(0.05, 4 / len(values) ** 0.5)
    return float(values.min() - margin), float(values.max() + margin)


@contextlib.contextmanager
def _rows_as_lines(survey: Survey) -> Iterator[None]:
    """Show the library's warnings with the file's lines, where they name the rows of an array."""

    def as_lines(match: re.Match[str]) -> str:
        return listed(survey.columns.lines[int(row)] for row in re.findall(r"\d+", match[1]))

    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        text = re.sub(r"rows? ([\d, .]+), counted from 0", as_lines, str(warning.message))
        text = text.replace('smoothing="auto"', "--smoothing auto")
        say(
            "warning: "
            + re.sub(r"`(smoothing|scale)`", r"--\1", text).replace("`bounds`", "--limits")
        )


def _limits(text: str | None) -> tuple[float | None, float | None] | None:
    if text is None or text.lower() == "none":
        return None
    parts = [part.strip().lower() for part in text.split(",")]
    ends = [
        end if part in ("", "none") else options.number(part)
        for part, end in zip(parts, (-math.inf, math.inf), strict=False)
    ]
    if len(parts) != 2 or not ends[0] < ends[1]:
        raise typer.BadParameter(f"--limits is LOW,HIGH, as in 0,100 or just 0, and not {text!r}.")
    low, high = (end if math.isfinite(end) else None for end in ends)
    return low, high


def _smoothing(text: str) -> float | Literal["auto"]:
    if text.lower() == "auto":
        return "auto"
    if not 0 <= (amount := options.number(text)) < math.inf:
        raise typer.BadParameter(f"--smoothing is auto or a number of at least 0, not {text!r}.")
    return amount


def _scale(text: str | None, dimension: int, lonlat: bool) -> list[float] | Literal["auto"] | None:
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


def _check_repeats(source: str, survey: Survey) -> None:
    """Name the file's lines, where the library would name the rows of an array."""
    order = np.lexsort(survey.points.T)
    order = order if survey.weights is None else order[survey.weights[order] > 0]
    values = survey.values.reshape(len(survey.points), -1)
    together, alike = (
        (np.diff(x[order], axis=0) == 0).all(axis=1) for x in (survey.points, values)
    )
    conflicts = np.flatnonzero(together & ~alike)
    if len(conflicts):
        first, second = survey.columns.lines[order[conflicts[0] : conflicts[0] + 2]]
        more = f" (as do {len(conflicts) - 1:,} more pairs)" * (len(conflicts) > 1)
        raise ValueError(
            f"{source}: lines {first} and {second} give different values at the same point{more}, "
            "so no fit passes through both. Use --smoothing auto."
        )
