"""The options that several commands have in common."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from .._io.tables.table_options import DateOrder, DecimalMark

At = Annotated[
    str | None,
    Option(
        metavar="POINTS",
        help="Evaluate at the points of this table, which has the coordinates under the same "
        "names, or as its only columns.",
    ),
]
AtCoords = Annotated[
    str | None,
    Option(metavar="X,Y", help="The columns of POINTS, if they have other names."),
]
Grid = Annotated[
    str | None,
    Option(
        metavar="200x200",
        help="Evaluate on a grid with this many points along each axis. One number serves "
        "for every axis.",
    ),
]
Bounds = Annotated[
    str | None,
    Option(metavar="XMIN,XMAX,...", help="The extent of the grid, if it is not that of the data."),
]
CellSize = Annotated[
    float | None,
    Option(
        metavar="SIZE",
        help="Evaluate at the centres of square cells, whose edges are multiples of this size.",
    ),
]
Crs = Annotated[
    str | None,
    Option(
        "--crs",
        metavar="EPSG:32611",
        help="The coordinate system of the grid, and of any table that has none of its own. Data "
        "in another are transformed.",
    ),
]
DataCrs = Annotated[
    str | None,
    Option(metavar="EPSG:4326", help="The data's coordinate system, whatever their file says."),
]
AtCrs = Annotated[
    str | None,
    Option(metavar="EPSG:4326", help="The coordinate system of POINTS, whatever its file says."),
]
Std = Annotated[bool, Option("--std", help="Add the standard deviation of the error.")]
Quantiles = Annotated[
    str | None,
    Option(metavar="0.05,0.95", help="Add the values that are not exceeded with these chances."),
]
Above = Annotated[
    str | None, Option(metavar="LEVEL,...", help="Add the probability of exceeding each level.")
]
Simulations = Annotated[
    int | None,
    Option(metavar="COUNT", min=1, help="Add this many random fields that the readings allow."),
]
Seed = Annotated[int | None, Option(metavar="N", min=0, help="That of --simulations; else 0.")]
Drift = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN|RASTER,...",
        help="Covariates for the trend: a column, a raster such as a terrain model, or "
        "COLUMN=RASTER for a column at the data and a raster at the queries.",
    ),
]
Blank = Annotated[
    str | None,
    Option(
        metavar="DISTANCE|hull",
        help="Give no value this far from the data, or outside their convex hull. The distance "
        "is in the grid's unit, or written as in 25km.",
    ),
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="Write here, not to standard output: .tif, .nc or .asc for a grid, and else CSV.",
    ),
]
Plot = Annotated[
    Path | None,
    Option(metavar="PICTURE", help="Draw a curve or a map, as .png, .svg or .pdf."),
]
Decimal = Annotated[
    DecimalMark | None,
    Option(help="The decimal mark, where a number such as 1,234 leaves it open."),
]
Dates = Annotated[
    DateOrder | None,
    Option(help="The order, where a date such as 01/02/2024 leaves it open."),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="MARK", help="Also skip rows with this mark, such as -9999 or '<*'."),
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The tables' code page, such as cp1251.")
]
Sheet = Annotated[
    str | None,
    Option(metavar="NAME", help="The sheet of a workbook, or the layer of a GeoPackage."),
]
NoCache = Annotated[
    bool,
    Option(
        "--no-cache",
        envvar="RBFX_NO_CACHE",
        help="Do not keep compiled programs in the user's cache folder.",
    ),
]


def number(text: str) -> float:
    """The number in an option, or NaN, which fails any check of its range."""
    try:
        return float(text)
    except ValueError:
        return math.nan
