"""Where to evaluate: a grid, or the points of a table."""

import dataclasses
import math
import re

import numpy as np
import typer
from jaxtyping import Float

from .._io.axes import Axes
from .._io.raster import (
    USUAL_CELLS,
    cell_centres,
    charted,
    check_grid_fits,
    lattice_points,
    round_size,
)
from .._io.tables.dates import parse_date
from .._io.tables.names import EAST, NORTH, kind_of
from .._io.tables.numbers import parse_number
from .._io.tables.table_options import DateOrder, DecimalMark, TableOptions
from .._runtime.progress import say
from .inputs import read_queries


@dataclasses.dataclass(frozen=True)
class Queries:
    """Points in the coordinates of `axes`.

    Attributes:
        ticks: For a grid, its coordinates along each axis. The first runs fastest.
        size, system: For a grid of cells, their size and any coordinate system.
    """

    axes: Axes
    points: Float[np.ndarray, "queries axes"]
    ticks: list[np.ndarray] | None = None
    size: float | None = None
    system: object = None


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that say where to evaluate. A `raster` needs square cells."""

    at: str | None
    at_coords: str | None
    grid: str | None
    bounds: str | None
    cell_size: float | None
    crs: str | None
    raster: bool

    @property
    def cells(self) -> bool:
        return self.raster or self.cell_size is not None

    def check(self, required: bool = True) -> None:
        """Raise a usage error for options that do not go together."""
        given = {"--at": self.at, "--grid": self.grid, "--cell-size": self.cell_size}
        if len(named := [flag for flag, value in given.items() if value is not None]) > 1:
            raise typer.BadParameter(f"give {named[0]} or {named[1]}, not both.")
        if required and not named and not self.raster:
            raise typer.BadParameter(
                "say where to evaluate, with --at POINTS or --grid 200x200 or --cell-size SIZE."
            )
        if self.at is not None and self.raster:
            raise typer.BadParameter("the points of --at make no grid. Name the output .csv.")
        for flag, value in {"--bounds": self.bounds, "--crs": self.crs}.items():
            if value is not None and self.grid is None and not self.cells:
                raise typer.BadParameter(f"{flag} needs --grid or --cell-size.")
        if self.at_coords is not None and self.at is None:
            raise typer.BadParameter("--at-coords needs --at.")
        if self.cell_size is not None and not 0 < self.cell_size < math.inf:
            raise typer.BadParameter(f"--cell-size is a positive number, not {self.cell_size}.")
        if self.grid is not None:
            _counts(self.grid)

    def resolve(
        self, axes: Axes, placed: Float[np.ndarray, "points _"], options: TableOptions
    ) -> Queries | None:
        """The points asked for, if any. A grid spans the model's points unless it has bounds."""
        if self.at is not None:
            return Queries(axes, read_queries(self.at, self.at_coords, axes, options).numbers)
        if self.grid is None and not self.cells:
            return None
        system = None
        if self.raster or self.crs is not None:
            axes, system = charted(axes, self.crs, placed)
            if kind_of(axes.names[0]) in NORTH and kind_of(axes.names[1]) in EAST:
                raise ValueError(
                    f"A map runs east first. Use --coords {','.join(axes.names[::-1])}."
                )
        data, dimension = axes.from_model(placed), len(axes.names)
        counts = [USUAL_CELLS] if self.grid is None else _counts(self.grid)
        counts = counts * dimension if len(counts) == 1 else counts
        if len(counts) != dimension:
            raise ValueError(
                f"--grid {self.grid} has {len(counts)} axes, but the data have {dimension} "
                f"({', '.join(axes.names)}). Try --grid {'x'.join(['50'] * dimension)}."
            )
        extent = np.stack([data.min(axis=0), data.max(axis=0)], axis=1)
        extent = extent if self.bounds is None else _extent(self.bounds, axes)
        if self.cell_size is None:
            check_grid_fits(counts)
        if self.cells:
            size = self.cell_size or round_size(extent, counts)
            ticks = cell_centres(extent, size, axes)
            say(f"grid: {' x '.join(str(len(own)) for own in ticks)} cells of size {size:g}")
            return Queries(axes, lattice_points(ticks), ticks, size, system)
        ticks = [np.linspace(a, b, count) for (a, b), count in zip(extent, counts, strict=True)]
        for axis in np.flatnonzero(axes.dated):
            # Dates are written to the second, or finer if the grid is, and evaluated as written.
            per_day = 86_400 if np.ptp(ticks[axis]) * 86_400 > 100 * counts[axis] else 86_400_000
            ticks[axis] = np.round(ticks[axis] * per_day) / per_day
        return Queries(axes, lattice_points(ticks), ticks)


def _counts(grid: str) -> list[int]:
    parts = re.split(r"[x×,]", grid.lower())
    if not all(re.fullmatch(r" *\d{1,30} *", part) and int(part) >= 1 for part in parts):
        raise typer.BadParameter(
            f"--grid needs a positive whole number for each axis, as in 200x200, not {grid!r}."
        )
    return [int(part) for part in parts]


def _extent(bounds: str, axes: Axes) -> Float[np.ndarray, "axes 2"]:
    cells = [cell.strip() for cell in bounds.split(",")]
    if len(cells) == 2 * len(axes.names):
        ends = [
            parse_date(c, DateOrder.DAY_FIRST) if dated else parse_number(c, DecimalMark.POINT)
            for c, dated in zip(cells, np.repeat(axes.dated, 2), strict=True)
            if not dated or re.match(r"\d{4}", c)
        ]
        extent = np.array([np.nan if end is None else end for end in ends])
        is_whole = len(ends) == len(cells) and np.isfinite(extent).all()
        if is_whole and (extent[::2] <= extent[1::2]).all():
            return extent.reshape(-1, 2)
    raise ValueError(
        f"--bounds needs the lowest and then the highest value of each coordinate "
        f"({', '.join(axes.names)}), with commas between them and dates as 2024-01-31, "
        f"not {bounds!r}."
    )
