"""From a table's cells to float64 columns, settling or reporting what is ambiguous."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from .dates import is_date, parse_date
from .layout import SAMPLE
from .numbers import is_missing, is_number, marks_shown, parse_number
from .table import Table
from .table_options import DateOrder, DecimalMark, TableOptions

_Style = TypeVar("_Style", DecimalMark, DateOrder)
_SENTINELS = (-99.99, -999.0, -999.25, -999.9, -9999.0, -99999.0, -32768.0)


@dataclasses.dataclass(frozen=True)
class Columns:
    """Chosen columns of a table, without the rows in which one of them is missing.

    Attributes:
        numbers: One row for each complete row. A date is in days since 1970-01-01.
        lines: The line of the file that each row came from.
        dated: For each column, whether it holds dates.
        notes: What was guessed or skipped, for the user to read.
    """

    numbers: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    dated: tuple[bool, ...]
    notes: list[str]


def read_columns(
    table: Table, columns: Sequence[int], options: TableOptions | None = None
) -> Columns:
    """Convert some columns of a table, counted from 0, to numbers.

    Raises:
        ValueError: A cell is not a number or is ambiguous, or no row is complete.
    """
    options = options or TableOptions()
    notes: list[str] = []
    _check_short_rows(table, columns)
    parsed = [_read_column(table, column, options, notes) for column in columns]
    numbers = np.stack([values for values, _ in parsed], axis=1)
    lines = np.array([row.line for row in table.rows])
    for column, values in zip(columns, numbers.T, strict=True):
        if np.isinf(values).any():
            raise _cell_error(table, column, int(np.isinf(values).argmax()), "is infinite")
        if np.isnan(values).all():
            raise ValueError(f"{table.source}: {table.label(column)} is empty. Choose another.")
        if (lowest := np.nanmin(values)) in _SENTINELS:
            notes.append(
                f"{table.label(column)} holds {lowest:g}; if that stands for a missing value, "
                f"add --missing={lowest:g}"
            )
    skipped = np.isnan(numbers).any(axis=1)
    if skipped.all():
        raise ValueError(f"{table.source}: every row lacks one of the chosen columns.")
    if count := int(skipped.sum()):
        where = ", ".join(map(str, lines[skipped][:5])) + ", ..." * (count > 5)
        s = "s" * (count > 1)
        notes.append(f"skipped {count} row{s} with a missing value (line{s} {where})")
    return Columns(numbers[~skipped], lines[~skipped], tuple(d for _, d in parsed), notes)


def _check_short_rows(table: Table, columns: Sequence[int]) -> None:
    """A row that lacks a number, but none of those chosen, may have had its fields shifted."""
    for line, cells in table.rows:
        if max(columns) < len(cells) <= table.numeric[-1]:
            raise ValueError(
                f"{table.source}: line {line} has {len(cells)} fields, but the table has "
                f"{len(table.names)} columns, so it is unclear which is missing. "
                "Write NA in the place of the missing one."
            )


def _cell_error(table: Table, column: int, row: int, fault: str, remedy: str = "") -> ValueError:
    line, cells = table.rows[row]
    remedy = remedy or "Correct it, or empty the cell to skip the row."
    return ValueError(
        f"{table.source}: line {line}, {table.label(column)}: {cells[column][:60]!r} {fault}. "
        f"{remedy}"
    )


def _read_column(
    table: Table, column: int, options: TableOptions, notes: list[str]
) -> tuple[Float[np.ndarray, " rows"], bool]:
    """A column with NaN for what is missing, and whether it holds dates."""
    cells = [row.cells[column] if column < len(row.cells) else "" for row in table.rows]
    if options.missing:
        cells = ["" if cell in options.missing else cell for cell in cells]
    present = [cell for cell in cells[:: len(cells) // SAMPLE + 1] if not is_missing(cell)]
    if 2 * sum(map(is_date, present)) > len(present):
        return _read_dates(table, column, cells, options), True
    values = _read_numbers(table, column, cells, options, notes)
    marks = [parse_number(mark.replace(",", "."), DecimalMark.POINT) for mark in options.missing]
    values[np.isin(values, [mark for mark in marks if mark is not None])] = np.nan
    return values, False


def _read_numbers(
    table: Table, column: int, cells: list[str], options: TableOptions, notes: list[str]
) -> Float[np.ndarray, " rows"]:
    sample = table.rows[:: len(table.rows) // SAMPLE + 1]
    shown = marks_shown(cell for row in sample for cell in row.cells)
    if options.decimal is not DecimalMark.COMMA and shown != {DecimalMark.COMMA}:
        try:
            if "_" not in "".join(cells):  # Python would read 1_2 as twelve.
                return np.array([cell or "nan" for cell in cells], dtype=np.float64)
        except ValueError:
            pass
    readings = _readings(table, column, cells, parse_number, list(DecimalMark), is_number, "number")
    if (row := _first_difference(readings)) is None:
        return next(iter(readings.values()))
    if options.decimal is not None:
        return readings[options.decimal]
    if not any("," in cell for cell in cells):
        mark = None if shown == {DecimalMark.COMMA} else DecimalMark.POINT
    elif len(shown) == 1:
        (mark,) = shown
    else:
        mark = DecimalMark.COMMA if table.separator == ";" and not shown else None
    if mark is None:
        either = " or ".join(f"{values[row]:g}" for values in readings.values())
        remedy = "Say which with --decimal point or --decimal comma."
        raise _cell_error(table, column, row, f"could mean {either}", remedy)
    if "," in cells[row]:
        notes.append(
            f"read {cells[row]!r} in {table.label(column)} as {readings[mark][row]:g}; "
            "--decimal changes that"
        )
    return readings[mark]


def _read_dates(
    table: Table, column: int, cells: list[str], options: TableOptions
) -> Float[np.ndarray, " rows"]:
    orders = [options.dates] if options.dates else list(DateOrder)
    readings = _readings(table, column, cells, parse_date, orders, is_date, "date")
    if (row := _first_difference(readings)) is None:
        return next(iter(readings.values()))
    remedy = "Say which with --dates day-first or --dates month-first."
    raise _cell_error(table, column, row, "could start with the day or with the month", remedy)


def _readings(
    table: Table,
    column: int,
    cells: list[str],
    parse: Callable[[str, _Style], float | None],
    styles: list[_Style],
    is_valid: Callable[[str], bool],
    kind: str,
) -> dict[_Style, Float[np.ndarray, " rows"]]:
    """The column in each of the styles that fit all of its cells. At least one must."""
    readings, failures = {}, []
    for style in styles:
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if (value := parse(cell, style)) is not None:
                values[row] = value
            elif not is_missing(cell):
                failures.append(row)
                break
        else:
            readings[style] = values
    if readings:
        return readings
    row = max(failures)
    if is_valid(cells[row]):
        fault = f"is written in another way than the other {kind}s"
        raise _cell_error(table, column, row, fault, "Write them all in one way.")
    if column not in table.numeric:
        raise _cell_error(table, column, row, f"is not a {kind}", "Choose a column of numbers.")
    remedy = "Correct it, or pass it to --missing if it stands for a missing value."
    raise _cell_error(table, column, row, f"is not a {kind}", remedy)


def _first_difference(readings: dict[_Style, Float[np.ndarray, " rows"]]) -> int | None:
    first, *others = readings.values()
    known = ~np.isnan(first)
    rows = [row for other in others for row in np.flatnonzero(known & (first != other))[:1]]
    return int(rows[0]) if rows else None
