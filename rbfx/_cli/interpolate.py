"""`rbfx interpolate`: from a table of measurements to values anywhere."""

import dataclasses
import math
import sys
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer
from typer import Argument, Option

import rbfx

from .._io.tables.columns import Columns
from .._io.tables.table_options import TableOptions
from .._progress import say
from . import options
from .inputs import read_data
from .outputs import Outputs
from .pictures import check_picture
from .queries import Request
from .runtime import start_jax


def interpolate(
    data: Annotated[
        str, Argument(metavar="DATA", help="A text table or .xlsx workbook; - is standard input.")
    ],
    coords: Annotated[
        str | None,
        Option(metavar="X,Y", help="The coordinates' columns, by name or number from 1."),
    ] = None,
    value: Annotated[
        str | None, Option(metavar="Z", help="The value's column, by name or number.")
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
        Literal["extend", "nan"], Option(help="What points far from the data get.")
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
) -> None:
    """Fit a table of measurements, and evaluate the fit.

    With two to four columns, the last is the value and the others are coordinates. With more,
    choose them with --coords and --value. The result is CSV with a header, the coordinates first
    and the value last. What was read and chosen goes to standard error.

    \b
    Examples:
      rbfx interpolate survey.csv --grid 200x200 -o grid.csv --plot map.png
      rbfx interpolate wells.xlsx --coords east,north --value depth --at sites.csv
      rbfx interpolate soundings.xyz --save seabed.rbfx
    """
    request = Request(at, at_coords, grid, bounds)
    request.check(required=save is None or output is not None or plot is not None)
    amount = _smoothing(smoothing)
    outputs = Outputs(output, plot, save)
    outputs.check([data, at])
    reading = TableOptions(encoding, sheet, decimal, dates, tuple(missing or ()))
    axes, columns = read_data(data, coords, value, lonlat, reading)
    points, measured = columns.numbers[:, :-1], columns.numbers[:, -1]
    lengths = _scale(scale, len(axes.names), lonlat)
    if amount == 0:
        _check_repeats(data, columns)
    check_picture(plot, axes)

    start_jax(cache=not no_cache)
    placed = axes.to_model(points)
    reading = dataclasses.replace(reading, sheet=None)  # The points are in another file.
    queries = request.resolve(axes, axes.from_model(placed), reading)
    model = rbfx.interpolate(
        placed,
        measured,
        smoothing=amount,
        outside=outside,
        scale=1.0 if lonlat else lengths,  # A sphere must not be stretched.
        names=axes.model_names(),
        progress=sys.stderr.isatty(),
    )
    say(model.summary())
    outputs.write(model, axes, queries)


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


def _check_repeats(source: str, columns: Columns) -> None:
    """Name the file's lines, where the library would name the rows of an array."""
    order = np.lexsort(columns.numbers[:, :-1].T)
    same = np.diff(columns.numbers[order], axis=0) == 0
    conflicts = np.flatnonzero(same[:, :-1].all(axis=1) & ~same[:, -1])
    if len(conflicts):
        first, second = columns.lines[order[conflicts[0] : conflicts[0] + 2]]
        more = f" (as do {len(conflicts) - 1:,} more pairs)" * (len(conflicts) > 1)
        raise ValueError(
            f"{source}: lines {first} and {second} give different values at the same point{more}, "
            "so no fit passes through both. Use --smoothing auto."
        )
