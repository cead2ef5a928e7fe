"""Points in WKT or WKB as columns of coordinates, through Shapely."""

import dataclasses

import numpy as np
import pyarrow
from jaxtyping import Float, Shaped

from .cells import Indices, texts
from .numbers import is_missing
from .source import RefusalError
from .spellings import WKT_POINT
from .table import Table


def coordinates(shapes: Shaped[np.ndarray, " rows"], lines: Indices) -> Float[np.ndarray, "_ rows"]:
    """The x, y and any z of Shapely's points. They are NaN for an empty one."""
    import shapely

    several = shapely.get_num_coordinates(shapes) > 1
    if several.any():
        raise RefusalError(
            f"line {lines[several.argmax()]} holds a line, a polygon or several points, and one "
            "point is needed. Take its vertices or its centroid in a GIS first."
        )
    found, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    axes = np.full((3, len(shapes)), np.nan)
    axes[:, rows] = found.T
    return axes[:2] if np.isnan(axes[2]).all() else axes


def with_wkt_points(table: Table) -> Table:
    """The table with x in place of its first column of WKT, and y and z as new last columns."""
    for column, cells in enumerate(table.sampled):
        sample = [cell for cell in texts(cells) if not is_missing(cell)]
        if 2 * sum(bool(WKT_POINT.match(cell)) for cell in sample) > len(sample):
            return _expanded(table, column)
    return table


def _expanded(table: Table, column: int) -> Table:
    import shapely

    cells = [cell.upper().rpartition(";") for cell in texts(table.columns[column])]
    systems = sorted({srid.removeprefix("SRID=") for srid, _, _ in cells} - {"", "0"})
    if len(systems) > 1:
        raise ValueError(f"its points have the SRIDs {' and '.join(systems)}. Convert them to one.")
    wkt = ["POINT EMPTY" if is_missing(text) else text for _, _, text in cells]
    with np.errstate(all="ignore"):
        shapes = np.asarray(shapely.from_wkt(wkt, on_invalid="ignore"))
    broken = shapely.is_missing(shapes)
    if broken.any():
        row = broken.argmax()
        raise ValueError(f"line {table.lines[row]}: {wkt[row][:60]!r} is no WKT point. Correct it.")
    x, *others = (pyarrow.chunked_array([axis]) for axis in coordinates(shapes, table.lines))
    names = list("xyz"[: 1 + len(others)])
    if not set(names).isdisjoint(name.lower() for name in table.names):
        names = [f"point {name}" for name in names]
    return dataclasses.replace(
        table,
        names=[*table.names[:column], names[0], *table.names[column + 1 :], *names[1:]],
        columns=[*table.columns[:column], x, *table.columns[column + 1 :], *others],
        notes=[*table.notes, f"the WKT points of {table.label(column)} are {', '.join(names)}"],
        geometry=(column, len(table.columns)),
        crs=f"EPSG:{systems[0]}" if systems else table.crs,
    )
