"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import warnings

from .rows import Row, is_value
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
    from ..._checks import optional_import

    openpyxl = optional_import("openpyxl", "excel")
    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, not values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in sorted(book.worksheets, key=lambda s: s.sheet_state != "visible"):
                sheet.reset_dimensions()  # Some programs store a wrong size.
                rows = [list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)]
                width = max(map(len, rows), default=0)
                padded = enumerate((row + [""] * (width - len(row)) for row in rows), 1)
                sheets[sheet.title] = [Row(line, cells) for line, cells in padded if any(cells)]
    except MemoryError:
        raise
    except Exception as error:  # A damaged archive can fail anywhere in the zip and XML readers.
        raise ValueError(
            f"it is not a readable .xlsx workbook ({error}). Save it again as .xlsx or as CSV."
        ) from error
    return sheets


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float):
        return f"{cell:.17e}"  # Unlike 1.234, this form cannot be taken for thousands.
    return "" if cell is None else str(cell).strip()
