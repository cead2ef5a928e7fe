"""GeoJSON, shapefiles, GeoPackages and Parquet files, with their points in two or three columns."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from .points import coordinates
from .source import RefusalError, check_size, check_width, explained
from .table import Table


class _Features(NamedTuple):
    """An Arrow table, its column of geometry and its coordinate system, and notes for the user."""

    table: Any
    geometry: str | None
    crs: str | None
    notes: list[str]


def read_layer(source: str, path: Path, layer: str | None) -> Table:
    """The features of a file's named layer, or of its first. Feature k is on line k + 1."""
    failure = "it cannot be read ({}). Export it again, or as CSV."
    with explained(failure), warnings.catch_warnings(action="ignore"):
        is_parquet = path.suffix.lower().endswith("parquet")
        return _as_table(source, _parquet(path) if is_parquet else _gdal(path.resolve(), layer))


def _parquet(path: Path) -> _Features:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    geo = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
    geometry = geo.get("primary_column")
    crs = geo["columns"][geometry].get("crs", "OGC:CRS84") if geometry else None
    return _Features(table, geometry, json.dumps(crs) if isinstance(crs, dict) else crs, [])


def _gdal(path: Path, layer: str | None) -> _Features:
    from ..._runtime.checks import optional_import

    pyogrio = optional_import("pyogrio", "gis")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4096).lstrip(b"\xef\xbb\xbf\x1e \t\r\n")
    # GDAL goes by content, and some of its formats point to other files or to servers.
    if not start.startswith((b"{", b"SQLite", b"\0\0'\n", b"fgb")):
        raise RefusalError("its content is not what its name's ending says. Rename it.")
    names = [str(name) for name, _ in pyogrio.list_layers(path)]
    listing = ", ".join(map(repr, names))
    if layer is not None and layer not in names:
        raise RefusalError(f"it has no layer {layer!r}. Its layers are {listing}.")
    meta, table = pyogrio.read_arrow(path, layer=layer or names[0])
    note = f"read layer {names[0]!r} of {listing}; --sheet chooses another"
    geometry = (meta["geometry_name"] or "wkb_geometry") if meta["geometry_type"] else None
    return _Features(table, geometry, meta["crs"], [note] if names[1:] and not layer else [])


def _as_table(source: str, features: _Features) -> Table:
    from ..._runtime.checks import optional_import

    table, geometry, crs, notes = features
    check_width(table.num_columns)
    if not len(table):
        raise RefusalError("it is empty. Check the export that made it.")
    lines = np.arange(len(table)) + 2
    axes = {}
    if geometry is not None:
        points = table[geometry]
        if pyarrow.types.is_struct(points.type):  # GeoParquet's own encoding.
            found = [axis.to_numpy() for axis in points.flatten()][: 2 + ("z" in points.type.names)]
        else:
            import shapely

            found = coordinates(np.asarray(shapely.from_wkb(points.to_pylist())), lines)
        degrees = crs is not None and optional_import("pyproj", "gis").CRS(crs).is_geographic
        names = ("longitude", "latitude", "z") if degrees else ("x", "y", "z")
        axes = {name: pyarrow.chunked_array([x]) for name, x in zip(names, found, strict=False)}
    names = list(axes)
    columns = list(axes.values())
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind = getattr(column.type, "storage_type", column.type)  # As of GDAL's fields of JSON.
        if (
            name.startswith("__index_level")
            or pyarrow.types.is_nested(kind)
            or "binary" in str(kind)
        ):
            notes += (
                [f"left out the column {name!r}, an index or lists"] if name != geometry else []
            )
        else:
            names.append(f"{name} field" if name.lower() in axes else name)
            columns.append(column.cast(getattr(kind, "value_type", kind)))
    return Table(source, names, columns, lines, notes, crs=crs)
