"""`rbfx evaluate`: values from a saved fit."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument

import rbfx

from .._io.axes import Axes
from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from . import options
from .drift import parse_drift, raster_files, report_systems, sources_for_model
from .messages import in_command_words
from .outputs import Outputs, is_raster
from .queries import Request
from .runtime import start_jax
from .statistics import parse_statistics
from .systems import parse_crs, settle_data, with_data_crs


def evaluate(
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A file from rbfx interpolate --save or rbfx.save.")
    ],
    at: options.At = None,
    grid: options.Grid = None,
    output: options.Output = None,
    plot: options.Plot = None,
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
    quantiles: options.Quantiles = None,
    above: options.Above = None,
    simulations: options.Simulations = None,
    seed: options.Seed = None,
    drift: options.Drift = None,
) -> None:
    """Evaluate a saved fit at new points or on a grid.

    \b
    Examples:
      rbfx evaluate seabed.rbfx --at route.csv
      rbfx evaluate seabed.rbfx --cell-size 25 --crs EPSG:32611 -o grid.tif --plot map.png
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
    request.check()
    statistics = parse_statistics(std, quantiles, above, simulations, seed)
    entries = parse_drift(drift)
    inputs = [model, at, data_crs if crs else None, *raster_files(entries)]
    outputs = Outputs(
        result=output, picture=plot, statistics=statistics, blank=blank, inputs=inputs
    )
    outputs.check_files()

    start_jax(cache=not no_cache)
    fit = rbfx.load(model)
    if not isinstance(fit, rbfx.Interpolant):
        raise ValueError(
            f"{model} holds a network that chooses shape parameters, not a fit to data. "
            "Make a fit with rbfx interpolate DATA --save MODEL."
        )
    model_points = np.asarray(fit.points)
    axes = Axes.of(fit)
    say(f"{model}: {axes.value} against {', '.join(axes.names)}, from {len(model_points):,} points")
    data = axes.from_model(model_points)
    axes = with_data_crs(axes, data, parse_crs(data_crs))
    axes = settle_data(str(model), axes, data, request.crs)
    outputs.check_picture(axes)
    table_options = TableOptions(
        encoding=encoding, sheet=sheet, decimal=decimal, dates=dates, missing=tuple(missing or ())
    )
    sources = sources_for_model(entries, axes)
    report_systems(entries, axes)
    values = np.asarray(fit.values)
    band_count = statistics.count_bands(values)
    queries = request.resolve(axes, model_points, band_count, table_options, sources)
    outputs.check_grid(queries)
    with in_command_words():
        statistics.check(axes, values)
        outputs.write(fit, queries, outputs.blank_test(queries, model_points, fit.period))
