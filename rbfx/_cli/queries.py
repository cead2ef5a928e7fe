"""Where to evaluate: at the points of a table, on a grid of points, or on a grid of cells."""

import dataclasses
import math
import re
from collections.abc import Sequence

import numpy as np
import typer
from jaxtyping import Float

from .._geometry.crs import Crs, crs_name, unit_name
from .._io.axes import Axes, ModelPoints, UserPoints
from .._io.bands import Covariate
from .._io.raster import (
    DEFAULT_CELL_COUNT,
    Extent,
    Ticks,
    cell_centres,
    check_grid_fits,
    extent_of,
    grid_points,
    map_axes,
    round_cell_size,
)
from .._io.tables.dates import parse_date
from .._io.tables.numbers import parse_number
from .._io.tables.table_options import DateOrder, DecimalMark, TableOptions
from .._runtime.progress import say
from .drift import Source
from .inputs import read_queries
from .systems import system_of_queries

_SECONDS_PER_DAY = 86_400


@dataclasses.dataclass(frozen=True)
class Queries:
    """Points in the coordinates of `axes`.

    Attributes:
        ticks: For a grid, its coordinates along each axis. The first runs fastest.
        cell_size: For a grid of square cells, their side.
        covariates: Those of the model, in its order.
    """

    axes: Axes
    points: UserPoints
    ticks: Ticks | None = None
    cell_size: float | None = None
    covariates: tuple[Covariate, ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The options that say where to evaluate, as they were given.

    Attributes:
        raster: Whether the output is a file for a GIS, which needs square cells.
    """

    at: str | None
    at_coords: str | None
    grid: str | None
    bounds: str | None
    cell_size: float | None
    crs: Crs | None
    at_crs: Crs | None
    raster: bool

    @property
    def wants_cells(self) -> bool:
        return self.raster or self.cell_size is not None

    @property
    def wants_grid(self) -> bool:
        return self.grid is not None or self.wants_cells

    def check(self, required: bool = True) -> None:
        """Raise a usage error for options that do not go together."""
        exclusive = {"--at": self.at, "--grid": self.grid, "--cell-size": self.cell_size}
        given = [flag for flag, value in exclusive.items() if value is not None]
        if len(given) > 1:
            raise typer.BadParameter(f"give {given[0]} or {given[1]}, not both.")
        if required and not given and not self.raster:
            raise typer.BadParameter(
                "say where to evaluate, with --at POINTS or --grid 200x200 or --cell-size SIZE."
            )
        if self.at is not None and self.raster:
            raise typer.BadParameter("the points of --at make no grid. Name the output .csv.")
        if self.bounds is not None and not self.wants_grid:
            raise typer.BadParameter("--bounds needs --grid or --cell-size.")
        for flag, value in {"--at-coords": self.at_coords, "--at-crs": self.at_crs}.items():
            if value is not None and self.at is None:
                raise typer.BadParameter(f"{flag} needs --at.")
        if self.cell_size is not None and not 0 < self.cell_size < math.inf:
            raise typer.BadParameter(f"--cell-size is a positive number, not {self.cell_size}.")
        if self.grid is not None:
            _parse_counts(self.grid)

    def resolve(
        self,
        axes: Axes,
        model_points: ModelPoints,
        band_count: int,
        options: TableOptions,
        sources: Sequence[Source],
    ) -> Queries | None:
        """The points asked for, if any, with the covariates from these sources."""
        names = [source.origin for source in sources if isinstance(source.origin, str)]
        columns = iter(())
        if self.at is not None:
            table = read_queries(self.at, self.at_coords, axes, options, self.at_crs, names)
            data = axes.from_model(model_points)
            crs = system_of_queries(self.at, table.axes, table.points, axes, data, self.crs)
            queries = Queries(axes.seen_in(crs, model_points), table.points)
            columns = iter(table.covariates.T)
        elif not self.wants_grid:
            return None
        elif names:
            name = next(source.name for source in sources if isinstance(source.origin, str))
            raise ValueError(
                f"A grid needs the covariate {name!r} at every point. Give a raster of it, as in "
                f"--drift {name}=map.tif, or a table with that column to --at."
            )
        else:
            queries = self._grid(axes, model_points, band_count)
        data = queries.axes.from_model(model_points)
        covariates = tuple(
            next(columns) if isinstance(origin, str) else origin.function_of(queries.axes, data)
            for _, origin in sources
        )
        return dataclasses.replace(queries, covariates=covariates)

    def _grid(self, axes: Axes, model_points: ModelPoints, band_count: int) -> Queries:
        """It spans the model's points unless it has bounds."""
        if self.raster:
            axes = map_axes(axes, self.crs, model_points)
        else:
            axes = axes.seen_in(self.crs, model_points)
        if axes.to_data is not None:
            say(f"the grid is transformed to {crs_name(axes.to_data.source)}")
        data = axes.from_model(model_points)
        counts = self._counts(axes)
        extent = extent_of(data) if self.bounds is None else _parse_extent(self.bounds, axes)
        if axes.to_data is not None:
            _warn_if_apart(extent, axes, data)
        if self.cell_size is None:
            check_grid_fits(counts, band_count)

        if not self.wants_cells:
            ticks = _even_ticks(extent, counts, axes)
            return Queries(axes, grid_points(ticks), ticks)
        size = self.cell_size or round_cell_size(extent, counts)
        ticks = cell_centres(extent, size, axes, band_count)
        shape = " x ".join(str(len(centres)) for centres in ticks)
        unit = "" if axes.crs is None else f" ({unit_name(axes.crs)})"
        say(f"grid: {shape} cells of size {size:g}{unit}")
        points = grid_points(ticks)
        if len(points) == 1 and axes.are_angles(data):
            say("warning: that is one cell, as its size is an angle. --crs gives a grid in metres")
        return Queries(axes, points, ticks, cell_size=size)

    def _counts(self, axes: Axes) -> list[int]:
        """The number of points that `--grid` asks for along each axis."""
        dimension = len(axes.names)
        counts = [DEFAULT_CELL_COUNT] if self.grid is None else _parse_counts(self.grid)
        if len(counts) == 1:
            return counts * dimension
        if len(counts) != dimension:
            raise ValueError(
                f"--grid {self.grid} has {len(counts)} axes, but the data have {dimension} "
                f"({', '.join(axes.names)}). Try --grid {'x'.join(['50'] * dimension)}."
            )
        return counts


def _warn_if_apart(extent: Extent, axes: Axes, data: UserPoints) -> None:
    """Bounds that were meant in the data's system give a grid somewhere else."""
    covered = extent_of(axes.beside(data, extent.T))
    if (extent[:, 1] < covered[:, 0]).any() or (extent[:, 0] > covered[:, 1]).any():
        ends = ",".join(f"{end:.8g}" for end in covered.ravel())
        say(f"warning: --bounds is in the grid's coordinate system, where the data lie in {ends}")


def _even_ticks(extent: Extent, counts: list[int], axes: Axes) -> Ticks:
    ticks = []
    for (lowest, highest), count, dated in zip(extent, counts, axes.dated, strict=True):
        coordinates = np.linspace(lowest, highest, count)
        ticks.append(_round_dates(coordinates) if dated else coordinates)
    return ticks


def _round_dates(days: Float[np.ndarray, " ticks"]) -> Float[np.ndarray, " ticks"]:
    """To seconds, or milliseconds on a fine grid, so that a date is evaluated as it is written."""
    is_coarse = np.ptp(days) * _SECONDS_PER_DAY > 100 * len(days)
    per_day = _SECONDS_PER_DAY if is_coarse else 1000 * _SECONDS_PER_DAY
    return np.round(days * per_day) / per_day


def _parse_counts(grid: str) -> list[int]:
    parts = re.split(r"[x×,]", grid.lower())
    if not all(re.fullmatch(r" *\d{1,30} *", part) and int(part) >= 1 for part in parts):
        raise typer.BadParameter(
            f"--grid needs a positive whole number for each axis, as in 200x200, not {grid!r}."
        )
    return [int(part) for part in parts]


def _parse_extent(bounds: str, axes: Axes) -> Extent:
    texts = [text.strip() for text in bounds.split(",")]
    if len(texts) == 2 * len(axes.names):
        ends = [_parse_end(text, axes.dated[k // 2]) for k, text in enumerate(texts)]
        extent = np.array(ends, float).reshape(-1, 2)  # None becomes NaN.
        if np.isfinite(extent).all() and (extent[:, 0] <= extent[:, 1]).all():
            return extent
    raise ValueError(
        f"--bounds needs the lowest and then the highest value of each coordinate "
        f"({', '.join(axes.names)}), with commas between them and dates as 2024-01-31, "
        f"not {bounds!r}."
    )


def _parse_end(text: str, dated: bool) -> float | None:
    if not dated:
        return parse_number(text, DecimalMark.POINT)
    year_first = re.match(r"\d{4}", text)  # Any other order could be misread.
    return parse_date(text, DateOrder.DAY_FIRST) if year_first else None
