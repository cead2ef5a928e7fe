"""GeoJSON, shapefiles, GeoPackages and Parquet files, as CSV text with points in two columns."""

import io
import json
import struct
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .source import check_size, check_width

_SUFFIXES = (".geojson", ".json", ".geojsonl", ".shp", ".gpkg", ".fgb", ".parquet", ".geoparquet")


class PointLayer(NamedTuple):
    """A table as CSV, the coordinate system of its points if it has one, and notes for the user."""

    text: str
    crs: str | None
    notes: list[str]


def is_layer(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES)


def _point(wkb: bytes | None, row: int) -> tuple[float, ...]:
    """x, y and z from well-known binary; NaN for what it lacks."""
    if wkb is None:
        return (np.nan,) * 3
    order = "<" if wkb[0] else ">"
    (code,) = struct.unpack_from(f"{order}I", wkb, 1)
    flavour, kind = divmod(code & 0xFFFF, 1000)
    if kind == 4 and struct.unpack_from(f"{order}I", wkb, 5) == (1,):
        return _point(wkb[9:], row)
    if kind != 1:
        raise ValueError(
            f"feature {row + 1} is a line, a polygon or several points, and one point is needed. "
            "Take its vertices or its centroid in a GIS first."
        )
    high = flavour in (1, 3) or bool(code >> 31)
    return (*struct.unpack_from(f"{order}{2 + high}d", wkb, 5), np.nan)[:3]


def _features(path: str, layer: str | None) -> tuple[Any, str | None, Any, list[str]]:
    """The Arrow table, its column of geometry, its coordinate system, and a note."""
    from ..._runtime.checks import optional_import

    if path.lower().endswith("parquet"):
        from pyarrow import parquet

        file = parquet.ParquetFile(path)
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        geo = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
        if (name := geo.get("primary_column")) is None:
            return table, None, None, []
        crs = geo["columns"][name].get("crs", "OGC:CRS84")
        return table, name, json.dumps(crs) if isinstance(crs, dict) else crs, []
    pyogrio = optional_import("pyogrio", "gis")
    check_size(Path(path).stat().st_size)
    with open(path, "rb") as file:
        # GDAL goes by content, and some of its formats point to other files or to servers.
        if (
            not file.read(4096)
            .lstrip(b"\xef\xbb\xbf\x1e \t\r\n")
            .startswith((b"{", b"SQLite", b"\0\0'\n", b"fgb"))
        ):
            raise ValueError("its content is not what its name's ending says. Rename it.")
    names = [str(name) for name, _ in pyogrio.list_layers(path)]
    if layer is not None and layer not in names:
        raise ValueError(
            f"it has no layer {layer!r}. Its layers are {', '.join(map(repr, names))}."
        )
    meta, table = pyogrio.read_arrow(path, layer=layer or names[0])
    others = len(names) > 1 and layer is None
    note = f"read layer {names[0]!r} of {', '.join(map(repr, names))}; --sheet chooses another"
    column = (meta["geometry_name"] or "wkb_geometry") if meta["geometry_type"] else None
    return table, column, meta["crs"], [note] * others


def _as_text(table: Any, column: str | None, crs: str | None, notes: list[str]) -> PointLayer:
    import pyarrow as arrow
    from pyarrow import csv

    from ..._runtime.checks import optional_import

    check_width(table.num_columns, 1)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    if column is not None:
        points = np.reshape(
            [_point(wkb, k) for k, wkb in enumerate(columns.pop(column).to_pylist())], (-1, 3)
        )
        degrees = crs is not None and optional_import("pyproj", "gis").CRS(crs).is_geographic
        names = ("longitude", "latitude", "z") if degrees else ("x", "y", "z")
        own = {name: x for name, x in zip(names, points.T, strict=True) if not np.isnan(x).all()}
        columns = own | {f"{k} field" if k.lower() in own else k: x for k, x in columns.items()}
    for name, values in list(columns.items()):
        kind = getattr(values, "type", arrow.float64())
        if name.startswith("__index_level") or arrow.types.is_nested(kind) or "binary" in str(kind):
            del columns[name]
            notes = [*notes, f"left out the column {name!r}, which is an index or holds lists"]
    csv.write_csv(arrow.table(columns), text := io.BytesIO())
    return PointLayer(text.getvalue().decode(errors="replace"), crs, notes)


def read_layer(path: str, layer: str | None) -> PointLayer:
    """The features of a file's named layer, or of its first. Feature k is on line k + 1."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _as_text(*_features(str(Path(path).resolve()), layer))
    except Exception as error:  # GDAL and Arrow fail in many ways on a damaged file.
        if type(error) in (ValueError, ImportError, MemoryError):
            raise
        raise ValueError(f"it cannot be read ({error}). Export it again, or as CSV.") from error
