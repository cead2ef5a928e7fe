"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Sequence

from .rows import Row, is_value
from .source import LimitError, check_size, check_width
from .text import name_key


def read_workbook(data: bytes, sheet: str | None) -> tuple[list[Row], list[str]]:
    """The rows of the named sheet, or of the only sheet that holds a table, and a note."""
    sheets = _read_sheets(data)
    names = ", ".join(map(repr, sheets))
    if sheet is not None:
        chosen = [name for name in sheets if name_key(name) == name_key(sheet)]
        if not chosen:
            raise ValueError(f"it has no sheet {sheet!r}. Its sheets are {names}.")
    else:
        chosen = [name for name, rows in sheets.items() if _holds_values(rows)]
        if not chosen:
            return [], []
    others = f" of {names}; --sheet chooses another" if sheet is None and len(chosen) > 1 else ""
    return sheets[chosen[0]], [f"read sheet {chosen[0]!r}{others}"] * (len(sheets) > 1)


def _holds_values(rows: list[Row]) -> bool:
    """Tell a table from a cover sheet, which has a date or a number here and there."""
    return 2 * sum(any(map(is_value, row.cells)) for row in rows[:200]) >= len(rows[:200]) > 0


def _read_sheets(data: bytes) -> dict[str, list[Row]]:
    from ..._runtime.checks import optional_import

    openpyxl = optional_import("openpyxl", "excel")
    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, not values.
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                check_size(sum(part.file_size for part in archive.infolist()), len(data))
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in sorted(book.worksheets, key=lambda s: s.sheet_state != "visible"):
                sheet.reset_dimensions()  # Some programs store a wrong size.
                numbered = enumerate(sheet.iter_rows(values_only=True), 1)
                rows = [Row(line, cells) for line, row in numbered if any(cells := _filled(row))]
                width = max((len(row.cells) for row in rows), default=0)
                check_width(width, next((k for k, row in rows if len(row) == width), 0))
                sheets[sheet.title] = [Row(k, row + [""] * (width - len(row))) for k, row in rows]
    except (MemoryError, LimitError):
        raise
    except Exception as error:  # A damaged archive can fail anywhere in the zip and XML readers.
        raise ValueError(
            f"it is not a readable .xlsx workbook ({error}). Save it again as .xlsx or as CSV."
        ) from error
    return sheets


def _filled(row: Sequence[object]) -> list[str]:
    """A row's cells up to the last that has a value. Formats alone can stretch it far beyond."""
    left, cells = len(row) - row.count(None), []
    while left:
        left -= row[len(cells)] is not None
        cells.append(_cell_text(row[len(cells)]))
    return cells


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()  # So that a time of day may stand beside it.
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float):
        return f"{cell:.17e}"  # Unlike 1.234, this form cannot be taken for thousands.
    return "" if cell is None else str(cell).strip()
