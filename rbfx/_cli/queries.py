"""Where to evaluate: a grid, or the points of a table."""

import dataclasses
import math
import re

import numpy as np
import typer
from jaxtyping import Float

from .._io.tables.dates import parse_date
from .._io.tables.numbers import parse_number
from .._io.tables.table_options import DateOrder, DecimalMark, TableOptions
from .._machine import memory
from .axes import Axes
from .inputs import read_queries


@dataclasses.dataclass(frozen=True)
class Queries:
    """Points in the user's coordinates. A grid also has `ticks`; its first axis runs fastest."""

    points: Float[np.ndarray, "queries axes"]
    ticks: list[np.ndarray] | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that say where to evaluate."""

    at: str | None
    at_coords: str | None
    grid: str | None
    bounds: str | None

    def check(self, required: bool = True) -> None:
        """Raise a usage error for options that do not go together."""
        if self.at is not None and self.grid is not None:
            raise typer.BadParameter("give --at or --grid, not both.")
        if required and self.at is None and self.grid is None:
            raise typer.BadParameter("say where to evaluate, with --at POINTS or --grid 200x200.")
        if self.bounds is not None and self.grid is None:
            raise typer.BadParameter("--bounds needs --grid.")
        if self.at_coords is not None and self.at is None:
            raise typer.BadParameter("--at-coords needs --at.")
        if self.grid is not None:
            _counts(self.grid)

    def resolve(
        self, axes: Axes, data: Float[np.ndarray, "points axes"], options: TableOptions
    ) -> Queries | None:
        """The points asked for, if any. A grid spans `data` unless it has bounds of its own."""
        if self.at is not None:
            return Queries(read_queries(self.at, self.at_coords, axes, options).numbers)
        if self.grid is None:
            return None
        counts, dimension = _counts(self.grid), len(axes.names)
        counts = counts * dimension if len(counts) == 1 else counts
        if len(counts) != dimension:
            raise ValueError(
                f"--grid {self.grid} has {len(counts)} axes, but the data have {dimension} "
                f"({', '.join(axes.names)}). Try --grid {'x'.join(['50'] * dimension)}."
            )
        _check_memory(counts)
        extent = np.stack([data.min(axis=0), data.max(axis=0)], axis=1)
        extent = extent if self.bounds is None else _extent(self.bounds, axes)
        ticks = [np.linspace(a, b, count) for (a, b), count in zip(extent, counts, strict=True)]
        for axis in np.flatnonzero(axes.dated):
            # Dates are written to the second, or finer if the grid is, and evaluated as written.
            per_day = 86_400 if np.ptp(ticks[axis]) * 86_400 > 100 * counts[axis] else 86_400_000
            ticks[axis] = np.round(ticks[axis] * per_day) / per_day
        mesh = np.meshgrid(*ticks[::-1], indexing="ij", copy=False)[::-1]
        return Queries(np.stack(mesh, axis=-1).reshape(-1, dimension), ticks)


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


def _check_memory(counts: list[int]) -> None:
    total = math.prod(counts)
    needed = total * 16 * (len(counts) + 1)  # The coordinates and the value, and a working copy.
    if needed > memory():
        raise ValueError(
            f"A grid of {total:,} points needs {needed // 2**30:,} GiB of memory, and this machine "
            f"has {memory() / 2**30:.1f} GiB. Ask for a coarser grid, or save the model and "
            "evaluate it in tiles with --bounds."
        )
