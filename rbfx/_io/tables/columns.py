"""From a table's cells to float64 columns, settling or reporting what is ambiguous."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow
from jaxtyping import Float

from ..._runtime.machine import in_parallel
from .cells import Column, Indices, as_numpy, compute, from_texts, is_true, listed, take, texts
from .dates import is_date, parse_date
from .numbers import FLAGS, MISSING, is_missing, is_number, marks_shown, parse_number
from .table import Table
from .table_options import DateOrder, DecimalMark, TableOptions

Values: TypeAlias = Float[np.ndarray, " rows"]

_BLOCK = 2**16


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
    lines: Indices
    dated: tuple[bool, ...]
    notes: list[str]


class _Reading(NamedTuple):
    """One column's values, with NaN for the missing ones."""

    values: Values
    dated: bool
    notes: list[str]


class _Text(NamedTuple):
    """A column of text, with what is needed to report its cells."""

    table: Table
    column: int
    cells: Column
    options: TableOptions

    def is_missing(self, cell: str) -> bool:
        """Whether a cell is a common mark of no data, or one of the user's."""
        return is_missing(cell) or cell in self.options.missing or cell.startswith(self.prefixes)

    @property
    def prefixes(self) -> tuple[str, ...]:
        return tuple(mark[:-1] for mark in self.options.missing if mark[1:].endswith("*"))

    def error(self, row: int, fault: str, remedy: str) -> ValueError:
        where = f"line {self.table.lines[row]}, {self.table.label(self.column)}"
        cell = texts(self.cells[row : row + 1])[0]
        return ValueError(f"{self.table.source}: {where}: {cell[:60]!r} {fault}. {remedy}")


def read_columns(
    table: Table, columns: Sequence[int], options: TableOptions | None = None
) -> Columns:
    """Convert some columns of a table, counted from 0, to numbers.

    Raises:
        ValueError: A cell is not a number or is ambiguous, or no row is complete.
    """
    given = options or TableOptions()
    given = dataclasses.replace(given, missing=given.missing + table.missing)
    for line, count in table.short.items():
        if max(columns) < count:  # Its fields may have shifted.
            raise ValueError(
                f"{table.source}: line {line} has {count} fields, but the table has "
                f"{len(table.names)} columns, so it is unclear which is missing. "
                "Write NA in the place of the missing one."
            )
    shown = marks_shown(cell for cells in table.samples for cell in cells)
    readings = in_parallel(lambda column: _read(table, column, shown, given), columns)
    notes = [note for reading in readings for note in reading.notes]
    skipped = np.any([np.isnan(reading.values) for reading in readings], axis=0)
    count = np.count_nonzero(skipped)
    if count == len(skipped):
        raise ValueError(f"{table.source}: every row lacks one of the chosen columns.")
    if count:
        where = listed(table.lines[skipped])
        notes.append(f"skipped {count:,} row{'s' * int(count > 1)} with a missing value ({where})")
    kept = ~skipped if count else slice(None)
    numbers = np.array([reading.values[kept] for reading in readings]).T
    return Columns(numbers, table.lines[kept], tuple(reading.dated for reading in readings), notes)


def _read(table: Table, column: int, shown: set[DecimalMark], options: TableOptions) -> _Reading:
    cells = table.columns[column]
    notes = []
    for spelling in (spelling for spelling in table.spellings if spelling.column == column):
        cells = pyarrow.chunked_array([from_texts(spelling.rewritten(table.columns))])
        notes.append(f"{table.label(column)} {spelling.note}")
    kind = cells.type
    dated = pyarrow.types.is_timestamp(kind) or pyarrow.types.is_date(kind)
    typed = dated or str(kind).startswith(("int", "uint", "float", "double", "decimal"))
    if not typed and kind != pyarrow.string():
        cells = pyarrow.chunked_array([from_texts(texts(cells))])
    text = _Text(table, column, cells, options)
    sample = [cell for cell in table.samples[column] if not text.is_missing(cell)]
    if typed:
        values = _as_floats(cells)
    elif 2 * sum(map(is_date, sample)) > len(sample):
        dated = True
        values = _read_dates(text)
    else:
        values = _read_numbers(text, shown, notes)
    for mark in () if dated else options.missing:
        number = parse_number(mark.replace(",", "."), DecimalMark.POINT)
        if number is not None and not mark.endswith("*"):
            values[values == (np.float32(number) if kind == pyarrow.float32() else number)] = np.nan
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise text.error(row, "is infinite", "Correct it, or empty the cell to skip the row.")
    if np.isnan(values).all():
        raise ValueError(f"{table.source}: {table.label(column)} is empty. Choose another.")
    return _Reading(values, dated, notes)


def _as_floats(cells: Column) -> Values:
    """Numbers, or moments as days since 1970-01-01."""
    if not pyarrow.types.is_temporal(cells.type):
        return as_numpy(cells.cast("float64", safe=False))
    return _as_floats(cells.cast(pyarrow.timestamp("us"), safe=False).cast("int64")) / 1e6 / 86400


def _cast(text: _Text, cells: Column, kind: Any) -> tuple[Values, dict[int, str]]:
    """Arrow's values for the blocks that it can convert, and by row the other blocks' cells."""
    marks = from_texts([*MISSING, *map(str.upper, MISSING), *text.options.missing])
    values = np.full(len(cells), np.nan)
    others = {}
    for start in range(0, len(cells), _BLOCK):
        block = cells.slice(start, _BLOCK)
        if not text.options.missing:
            with contextlib.suppress(pyarrow.ArrowInvalid):
                values[start : start + _BLOCK] = _as_floats(block.cast(kind))
                continue
        written = text.cells.slice(start, _BLOCK)
        present = compute.invert(compute.is_in(written, marks))
        for prefix in text.prefixes:
            present = compute.and_not(present, compute.starts_with(written, prefix))
        rows = start + np.flatnonzero(is_true(present))
        try:
            values[rows] = _as_floats(block.filter(present).cast(kind))
        except pyarrow.ArrowInvalid:
            others.update(zip(rows.tolist(), texts(*take([text.cells], rows)), strict=True))
    absent = set(filter(text.is_missing, set(others.values())))
    return values, {row: cell for row, cell in others.items() if cell not in absent}


def _read_numbers(text: _Text, shown: set[DecimalMark], notes: list[str]) -> Values:
    cells = text.cells
    mark = _decimal_mark(text, shown, notes)
    if mark is DecimalMark.COMMA:  # Arrow would take a point between thousands for the decimal one.
        cells = compute.replace_substring(compute.replace_substring(cells, ".", "_"), ",", ".")
    values, others = _cast(text, cells, pyarrow.float64())
    for row, cell in others.items():
        value = parse_number(cell, mark)
        if value is None:
            raise _unreadable(text, row, "number", is_number(cell))
        values[row] = value
    flagged = [row for row, cell in others.items() if cell[-1] in FLAGS]
    if flagged:
        notes.append(
            f"{text.table.label(text.column)} has flags, as in {others[flagged[0]]!r}, which are "
            f"ignored ({listed(text.table.lines[flagged])})"
        )
    return values


def _decimal_mark(text: _Text, shown: set[DecimalMark], notes: list[str]) -> DecimalMark:
    """The mark that a column's own cells prove, or else the user's, or else the table's."""
    sampled = marks_shown(text.table.samples[text.column])
    if len(sampled) == 1:
        return min(sampled)
    commas = np.flatnonzero(is_true(compute.match_substring(text.cells, ",")))
    if not (len(commas) or shown == {DecimalMark.COMMA} or text.options.decimal):
        return DecimalMark.POINT
    rows = (
        commas if len(commas) else np.flatnonzero(is_true(compute.match_substring(text.cells, ".")))
    )
    cells = texts(*take([text.cells], rows[:500]))
    doubtful = [(int(row), cell) for row, cell in zip(rows, cells, strict=False) if is_number(cell)]
    proven = marks_shown(cell for _, cell in doubtful)
    if proven or text.options.decimal or not doubtful:
        return min(proven) if len(proven) == 1 else text.options.decimal or DecimalMark.POINT
    row, cell = doubtful[0]
    likely = shown or ({DecimalMark.COMMA} if text.table.separator == ";" else set())
    if len(likely) != 1 or not len(commas):
        either = " or ".join(f"{parse_number(cell, mark):g}" for mark in DecimalMark)
        remedy = "Say which with --decimal point or --decimal comma."
        raise text.error(row, f"could mean {either}", remedy)
    (mark,) = likely
    label = text.table.label(text.column)
    notes.append(
        f"read {cell!r} in {label} as {parse_number(cell, mark):g}; --decimal changes that"
    )
    return mark


def _read_dates(text: _Text) -> Values:
    values, others = _cast(text, text.cells, pyarrow.timestamp("us"))
    rows = np.array(list(others), int)
    orders = [text.options.dates] if text.options.dates else DateOrder
    readings = [
        np.array([parse_date(c, order) for c in others.values()], float) for order in orders
    ]
    sound = [days for days in readings if not np.isnan(days).any()]
    if not sound:
        row = int(rows[max(np.isnan(days).argmax() for days in readings)])
        raise _unreadable(text, row, "date", is_date(others[row]))
    if (sound[0] != sound[-1]).any():
        row = int(rows[(sound[0] != sound[-1]).argmax()])
        remedy = "Say which with --dates day-first or --dates month-first."
        raise text.error(row, "could start with the day or with the month", remedy)
    values[rows] = sound[0]
    return values


def _unreadable(text: _Text, row: int, kind: str, is_valid: bool) -> ValueError:
    sign = texts(text.cells[row : row + 1])[0][:1]
    fault = f"is not a {kind}"
    remedy = "Correct it, or pass it to --missing if it stands for a missing value."
    if is_valid:
        fault = f"is written in another way than the other {kind}s"
        remedy = "Write them all in one way."
    elif sign in ("<", ">"):
        fault = "is a limit, not a measured number"
        remedy = f"Put a number in its place, or skip all such rows with --missing '{sign}*'."
    elif text.column not in text.table.numeric:
        remedy = "Choose the columns with --coords and --value, or write one plain number a cell."
    return text.error(row, fault, remedy)
