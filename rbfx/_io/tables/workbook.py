"""A sheet of an Excel or OpenDocument workbook, through Calamine."""

import contextlib
import datetime
import io
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow

from .cells import Column, Row, as_text, is_value
from .layout import find_layout
from .names import name_key
from .numbers import is_missing
from .source import check_size, check_width, explained
from .table import Table

_UNREADABLE = (
    "it is a binary file, and not a readable .xlsx, .xls or .ods workbook ({}). Save it as CSV, "
    "unpack it if it is an archive, or give --encoding if it is text. "
    "For a raster, NetCDF or LiDAR, use gdal_translate -of XYZ or pdal."
)


def read_workbook(source: str, data: bytes, sheet: str | None, wanted: Sequence[str]) -> Table:
    """The table on the named sheet, or on the first that holds one."""
    sheets = _read_sheets(data)
    listing = ", ".join(map(repr, sheets))
    if sheet is None:
        chosen = [name for name, rows in sheets.items() if _holds_values(rows)] or list(sheets)
    else:
        chosen = [name for name in sheets if name_key(name) == name_key(sheet)]
    if not chosen:
        raise ValueError(f"it has no sheet {sheet!r}. Its sheets are {listing}.")
    others = f" of {listing}; --sheet chooses another" if chosen[1:] else ""
    notes = [f"read sheet {chosen[0]!r}{others}"] if len(sheets) > 1 else []

    cells = sheets[chosen[0]]
    shown = [Row(line, [as_text(cell) for cell in row]) for line, row in cells.items()]
    layout = find_layout(shown, wanted)
    lines = [line for line in cells if layout.first <= line <= layout.last]
    columns = [_typed(column) for column in zip(*(cells[line] for line in lines), strict=True)]
    names = layout.names + [""] * (len(columns) - len(layout.names))
    return Table(source, names, columns, np.array(lines), notes + layout.notes, doubt=layout.doubt)


def _holds_values(rows: dict[int, list[Any]]) -> bool:
    """Tell a table from a cover sheet, which has a date or a number here and there."""
    head = list(rows.values())[:200]
    return 2 * sum(any(is_value(as_text(cell)) for cell in row) for row in head) >= len(head) > 0


def _read_sheets(data: bytes) -> dict[str, dict[int, list[Any]]]:
    """The rows that hold anything, by sheet and by line. Hidden sheets come last."""
    import python_calamine as calamine

    sheets = {}
    with explained(_UNREADABLE):
        with contextlib.suppress(zipfile.BadZipFile):  # An .xls file is not packed.
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            check_size(sum(part.file_size for part in parts), len(data))
        book = calamine.load_workbook(io.BytesIO(data))
        visible = calamine.SheetVisibleEnum.Visible
        for entry in sorted(book.sheets_metadata, key=lambda entry: entry.visible != visible):
            sheet = book.get_sheet_by_name(entry.name, load_merged_cells=False)
            check_width(sheet.width)
            rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
            sheets[entry.name] = {line: row for line, row in rows if row.count("") < len(row)}
    return sheets


def _typed(cells: Sequence[Any]) -> Column:
    """A column of numbers or of dates if all its cells are such, and else one of text."""
    present = [None if isinstance(cell, str) and is_missing(cell) else cell for cell in cells]
    types = {type(cell) for cell in present if cell is not None}
    if types <= {int, float}:
        return pyarrow.chunked_array([np.array(present, float)])
    if types <= {datetime.date, datetime.datetime}:
        return pyarrow.chunked_array([np.array(present, "datetime64[us]")])
    return pyarrow.chunked_array([[as_text(cell) for cell in cells]])
