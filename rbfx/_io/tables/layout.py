"""Where a table's data start and end, and which row names the columns."""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from .cells import Row, is_value, spread
from .names import is_known, is_title, name_key, without_unit
from .numbers import is_missing
from .spellings import could_be_value

HEAD = 500
"""The data must start within this many rows."""

_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|[kcmµnd]?[mgsl]|ft|h|min|deg\w*|pp[mb]|units?|-", re.I)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg)\b\W*", re.I)


class Layout(NamedTuple):
    """The parts of a table.

    Attributes:
        first, last: The lines on which the data start and end.
        numeric: The columns of numbers or dates.
        names, doubt, notes: As in `Table`.
    """

    first: int
    last: int
    numeric: list[int]
    names: list[str]
    doubt: str | None
    notes: list[str]


def find_layout(
    rows: list[Row],
    wanted: Sequence[str],
    comments: Sequence[Row] = (),
    declared: Sequence[str] = (),
    blanks: bool = False,
) -> Layout:
    """The layout, from a table's rows or from its head, its tail and a sample between.

    Args:
        wanted: Names that the user asks for.
        comments: Those above the data, which may hold the names.
        declared: The names that the format gives.
        blanks: Whether blanks separate the fields, so that a title has fields too.
    """
    if not rows:
        raise ValueError("it is empty. Check the export that made it.")
    judged = rows
    numeric = _value_columns(rows)
    if not numeric:
        judged = [Row(k, ["0" if could_be_value(c) else c for c in cells]) for k, cells in rows]
        numeric = _value_columns(judged)
    if not numeric:
        raise ValueError(
            "it has no rows of numbers. Expected one point a line, with commas, semicolons, "
            "tabs or spaces between the columns."
        )
    start = _start_of_data(judged, numeric, wanted)
    end = len(rows)
    while end > start + 1 and _is_footer(judged[start:end], numeric, blanks):
        end -= 1
    body = rows[start:end]
    width = max(statistics.multimode(filled_width(row.cells) for row in body))
    typical = next(row for row in body if filled_width(row.cells) == width)
    comments = [row for row in comments if row.line < body[0].line]
    first = Row(body[0].line, typical.cells)
    header = _find_header(rows[:start], comments, first, numeric, wanted, blanks)
    header = Row(0, list(declared)) if declared else header

    names = [" ".join(cell.split()) for cell in header.cells[: filled_width(header.cells)]]
    doubt = None
    if names and (len(header.cells) < width or len(names) > max(len(c) for _, c in body)):
        where = f"line {header.line}" if header.line else "the header"
        doubt = f"{where} has {len(names)} names but line {typical.line} has {width} fields"
        names = []
    names += [""] * (max(width, numeric[-1] + 1) - len(names))

    notes = []
    for side, others in (("above", rows[:start]), ("below", rows[end:])):
        lines = [row.line for row in others if row.line != header.line]
        if lines:
            span = f"lines {lines[0]} to {lines[-1]}" if lines[1:] else f"line {lines[0]}"
            notes.append(f"ignored {span} {side} the data")
    return Layout(first.line, body[-1].line, numeric, names, doubt, notes)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that holds anything."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns in which numbers and dates outnumber text."""
    sample = [rows[k].cells for k in spread(len(rows), len(rows[len(rows) // 2].cells))]
    sample = [cells for cells in sample if any(map(is_value, cells))]
    columns = []
    for column in range(max(statistics.multimode(map(len, sample)), default=0)):
        present = [c[column] for c in sample if column < len(c) and not is_missing(c[column])]
        if present and 2 * sum(map(is_value, present)) >= len(present):
            columns.append(column)
    return columns


def _tally(row: Row, numeric: list[int]) -> tuple[int, int]:
    """How many values, and how many words, a row has in these columns."""
    cells = [row.cells[column] for column in numeric if column < len(row.cells)]
    values = sum(map(is_value, cells))
    return values, len(cells) - values - sum(map(is_missing, cells))


def _start_of_data(rows: list[Row], numeric: list[int], wanted: Sequence[str]) -> int:
    tallies = [_tally(row, numeric) for row in rows[: min(HEAD, 20_000 // len(numeric) + 5)]]
    typical = min(statistics.multimode(values for values, _ in tallies if values), default=0)
    sound = (k for k, (values, words) in enumerate(tallies) if values >= typical and not words)
    start = next(sound, 0)
    # Flawed rows just above the first sound one are data too, to be counted or reported.
    above = start
    while above and not _matches(rows[above - 1], wanted):
        values, words = tallies[above - 1]
        if words > values or (not values and len(rows[above - 1].cells) <= numeric[-1]):
            break
        above -= 1
    if above and _could_name(rows[above - 1], numeric):
        return above
    # With no header they may be titles, unless they adjoin the data and are as wide.
    while start > above and rows[start - 1].line + 1 == rows[start].line:
        if len(rows[start - 1].cells) < filled_width(rows[start].cells):
            break
        start -= 1
    return start


def _is_footer(rows: list[Row], numeric: list[int], blanks: bool) -> bool:
    """Whether the last row is a remark or a summary. A "Total" that recurs above is a label."""
    *above, row = rows
    values, words = _tally(row, numeric)
    remark = words > 0 and values == 0 and (blanks or filled_width(row.cells) <= 2)
    summaries = {cell for cell in row.cells if _SUMMARY.fullmatch(cell)}
    return remark or bool(summaries.difference(*(other.cells for other in above)))


def _matches(row: Row, wanted: Sequence[str]) -> int:
    keys = {name_key(name) for name in wanted if not name.strip().isdecimal()}
    return len(keys & {name_key(own) for cell in row.cells for own in (cell, without_unit(cell))})


def _could_name(row: Row, numeric: list[int]) -> bool:
    """Tell a header from a title, such as "Station: Kew" or "Lat 51.2, Lon 0.3"."""
    names = [cell for cell in row.cells if cell and not is_value(cell)]
    marked = [name[-1] in ":,=" for name in names]
    alternates = [is_value(cell) for cell in row.cells[:3] if cell] == [False, True, False]
    is_setting = alternates or (any(marked) and not all(marked))
    return len(names) >= min(2, len(numeric)) and not is_setting


def _are_known(names: list[str]) -> bool:
    """Whether half of them name roles or quantities. One of two does in "Rainfall totals" too."""
    return sum(map(is_known, names)) >= max(len(names) / 2, min(len(names), 2), 1)


def _find_header(
    above: list[Row],
    comments: list[Row],
    first: Row,
    numeric: list[int],
    wanted: Sequence[str],
    blanks: bool,
) -> Row:
    """The row that names the columns, or one with no cells. It may not fit the `first` of data."""

    def fits(row: Row) -> bool:
        narrow = len(row.cells) < filled_width(first.cells)
        return not narrow and filled_width(row.cells) <= len(first.cells)

    def regrouped(row: Row) -> Row:
        """Names that were typed with another separator, or that hold blanks, as T (K) @ t=0."""
        words = re.sub(r"[,;]", " ", " ".join(row.cells)).strip()
        names = re.split(r"(?<![@ ]) +(?![ (\[@])", words)
        has_times = any(":" in cell and " " in cell for cell in first.cells)
        if has_times and len(names) > len(first.cells):  # A time stays with its date.
            names = re.split(r"(?i)(?<![@ ]) +(?![ (\[@]|time|zeit|uhrzeit|heure|hour|utc)", words)
        last = len(first.cells) - 1
        is_named = len(names) >= last and (_are_known(names[:last]) or _matches(row, wanted))
        if blanks and is_named and last == numeric[-1] + 1:  # Words end each line.
            names = [*names[:last], " ".join(names[last:])]
        other = Row(row.line, names)
        better = _matches(other, wanted) > _matches(row, wanted) or (blanks and not fits(row))
        return other if better and fits(other) else row

    def rank(row: Row) -> tuple[int, ...]:
        names = [name_key(row.cells[c]) for c in numeric if c < len(row.cells) and row.cells[c]]
        units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) > len(names)
        nearness = row not in comments, row.line
        likeness = not units, len(set(names)), _are_known(names)
        return _matches(row, wanted), fits(row), *likeness, *nearness

    above = [regrouped(row) for row in above[-3:]]
    candidates = [row for row in above if _could_name(row, numeric) or _matches(row, wanted)]
    # NumPy and gnuplot write the names as a comment.
    comments = [regrouped(row) for row in comments[-3:]]
    named = [row for row in comments if _matches(row, wanted)]
    for row in comments[-1:]:
        is_remark = any(map(is_value, row.cells)) or (blanks and is_title(row.cells or [""]))
        named += [] if is_remark else [row]
    header = max([*candidates, *filter(fits, named)], key=rank, default=Row(0, []))
    adjoins = header.line + 1 == first.line and (not blanks or _are_known(header.cells))
    return header if fits(header) or _matches(header, wanted) or adjoins else Row(0, [])
