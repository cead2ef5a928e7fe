"""From a table's cells to float64 columns, settling or reporting what is ambiguous."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.machine import in_parallel
from .bulk import Plain
from .dates import is_date, parse_date
from .numbers import FLAGS, is_missing, is_number, marks_shown, parse_number
from .rows import Row, sampled
from .table import Table, listed
from .table_options import DateOrder, DecimalMark, TableOptions

_Style = TypeVar("_Style", DecimalMark, DateOrder)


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
    options = dataclasses.replace(options, missing=options.missing + table.missing)
    notes = [f"{table.label(s.column)} {s.note}" for s in table.spellings if s.column in columns]
    shown = marks_shown(cell for row in sampled(table.rows) for cell in row.cells)
    dated = tuple(_holds_dates(table, column, options) for column in columns)
    table, plain, plain_lines = _with_bulk(table, columns, dated, shown, options, notes)
    _check_short_rows(table, columns)
    parsed = []
    for column, is_dated in zip(columns, dated, strict=True):
        cells = _cells(table.rows, column, options)
        if is_dated:
            values = _read_dates(table, column, cells, options)
        else:
            values = _read_numbers(table, column, cells, shown, options, notes)
        if np.isinf(values).any():
            raise _cell_error(table, column, int(np.isinf(values).argmax()), "is infinite")
        parsed.append(values)
    numbers = np.concatenate([np.stack(parsed, axis=1), *plain])
    lines = np.concatenate([[row.line for row in table.rows], *plain_lines])
    del plain, plain_lines
    marks = [parse_number(mark.replace(",", "."), DecimalMark.POINT) for mark in options.missing]
    for column, values, is_dated in zip(columns, numbers.T, dated, strict=True):
        if not is_dated:
            values[np.isin(values, [mark for mark in marks if mark is not None])] = np.nan
        if np.isnan(values).all():
            raise ValueError(f"{table.source}: {table.label(column)} is empty. Choose another.")
    order = np.argsort(lines, kind="stable")
    skipped = functools.reduce(np.logical_or, np.isnan(numbers).T)[order]
    if skipped.all():
        raise ValueError(f"{table.source}: every row lacks one of the chosen columns.")
    if count := int(skipped.sum()):
        where = listed(lines[order[skipped]])
        notes.append(f"skipped {count:,} row{'s' * (count > 1)} with a missing value ({where})")
    return Columns(numbers.take(kept := order[~skipped], axis=0), lines[kept], dated, notes)


def _with_bulk(
    table: Table,
    columns: Sequence[int],
    dated: Sequence[bool],
    shown: set[DecimalMark],
    options: TableOptions,
    notes: list[str],
) -> tuple[Table, list[np.ndarray], list[np.ndarray]]:
    """The table with all its rows that are not plain; and the plain ones' numbers and lines."""
    if (bulk := table.bulk) is None:
        return table, [], []
    numbers, lines, others = [], [], []
    comma = DecimalMark.COMMA in (options.decimal, *(shown if len(shown) == 1 else ()))
    spelt = any(spelling.column in columns for spelling in table.spellings)
    if spelt or max(columns) >= bulk.width or (comma and table.separator == ","):
        for first, _, start, stop in bulk.spans:
            others += enumerate(bulk.text[start : stop - 1].split("\n"), first)
    else:
        plain = Plain(table.separator, bulk.width, columns, dated, comma)
        for found, where, rest in in_parallel(functools.partial(plain.read, bulk.text), bulk.spans):
            numbers, lines = [*numbers, found], [*lines, where]
            others += rest
    try:
        rows, more = bulk.refine(others)
    except ValueError as error:
        raise ValueError(f"{table.source}: {error}") from error
    notes += more
    return dataclasses.replace(table, rows=sorted(table.rows + rows)), numbers, lines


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


def _cells(rows: list[Row], column: int, options: TableOptions) -> list[str]:
    """A column's cells, with those that the user marks as missing emptied. * ends a prefix."""
    cells = [row.cells[column] if column < len(row.cells) else "" for row in rows]
    if not options.missing:
        return cells
    starts = tuple(mark[:-1] for mark in options.missing if len(mark) > 1 and mark.endswith("*"))
    return ["" if cell in options.missing or cell.startswith(starts) else cell for cell in cells]


def _holds_dates(table: Table, column: int, options: TableOptions) -> bool:
    present = [
        cell for cell in _cells(sampled(table.rows), column, options) if not is_missing(cell)
    ]
    return 2 * sum(map(is_date, present)) > len(present)


def _read_numbers(
    table: Table,
    column: int,
    cells: list[str],
    shown: set[DecimalMark],
    options: TableOptions,
    notes: list[str],
) -> Float[np.ndarray, " rows"]:
    ends = tuple(FLAGS)
    flagged = [k for k, cell in enumerate(cells) if cell.endswith(ends) and cell[-2:-1].isdecimal()]
    if flagged:
        where, example = listed(table.rows[k].line for k in flagged), cells[flagged[0]]
        notes.append(
            f"{table.label(column)} has flags, as in {example!r}, which are ignored ({where})"
        )
        cells = list(cells)
        for row in flagged:
            cells[row] = cells[row][:-1]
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
    if (sign := cells[row][:1]) in ("<", ">"):
        remedy = f"Put a number in its place, or skip all such rows with --missing '{sign}*'."
        raise _cell_error(table, column, row, "is a limit, not a measured number", remedy)
    if column not in table.numeric:
        remedy = "Choose the columns with --coords and --value, or write one plain number a cell."
        raise _cell_error(table, column, row, f"is not a {kind}", remedy)
    remedy = "Correct it, or pass it to --missing if it stands for a missing value."
    raise _cell_error(table, column, row, f"is not a {kind}", remedy)


def _first_difference(readings: dict[_Style, Float[np.ndarray, " rows"]]) -> int | None:
    first, *others = readings.values()
    known = ~np.isnan(first)
    rows = [row for other in others for row in np.flatnonzero(known & (first != other))[:1]]
    return int(rows[0]) if rows else None
