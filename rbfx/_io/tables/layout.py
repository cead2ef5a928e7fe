"""Where a table's data start and end, and which row names the columns."""

import re
import statistics
from collections.abc import Sequence

from .names import is_title, kind_of, without_unit
from .numbers import is_missing
from .rows import SPACES, Row, is_value, sampled, split_line
from .text import name_key

_START = 500
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|[kcmµnd]?[mgsl]|ft|h|min|deg\w*|pp[mb]|units?|-", re.I)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg)\b\W*", re.I)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that holds anything."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns in which numbers and dates outnumber text, judged from a sample of the rows."""
    sample = [row.cells for row in sampled(rows)]
    sample = [cells for cells in sample if any(map(is_value, cells))]
    if not sample:
        return []
    width = max(statistics.multimode(len(cells) for cells in sample))
    columns = []
    for column in range(width):
        present = [c[column] for c in sample if column < len(c) and not is_missing(c[column])]
        if present and 2 * sum(map(is_value, present)) >= len(present):
            columns.append(column)
    return columns


def data_range(rows: list[Row], columns: list[int], wanted: Sequence[str]) -> tuple[int, int]:
    """The index of the first row of data, and of the row after the last."""

    def tally(row: Row) -> tuple[int, int]:
        cells = [row.cells[c] for c in columns if c < len(row.cells)]
        values = sum(map(is_value, cells))
        return values, len(cells) - values - sum(map(is_missing, cells))

    tallies = [tally(row) for row in rows[: min(_START, 20_000 // len(columns) + 5)]]
    counts = [values for values, _ in tallies]
    typical = min(statistics.multimode([count for count in counts if count] or [0]))
    sound = (i for i, (values, words) in enumerate(tallies) if values >= typical and not words)
    start = next(sound, 0)
    # Flawed rows just above the first sound one are data too, to be counted or reported.
    above = start
    while above and not _matches(rows[above - 1], wanted):
        values, words = tallies[above - 1]
        if words > values or (not values and len(rows[above - 1].cells) <= columns[-1]):
            break
        above -= 1
    headed = above and _could_name(rows[above - 1], columns)
    while start > above and (headed or _adjoins(rows[start - 1], rows[start])):
        start -= 1

    end = len(rows)
    while end > start + 1 and _is_footer(rows[end - 1], tally(rows[end - 1])):
        end -= 1
    return start, end


def _adjoins(row: Row, below: Row) -> bool:
    """Whether a row of a table with no header belongs to the row below, and not to a title."""
    return row.line + 1 == below.line and len(row.cells) >= filled_width(below.cells)


def _is_footer(row: Row, tally: tuple[int, int]) -> bool:
    values, words = tally
    remark = words and not values and filled_width(row.cells) <= 2
    return bool(remark) or any(_SUMMARY.fullmatch(cell) for cell in row.cells)


def _matches(row: Row, wanted: Sequence[str]) -> int:
    keys = {name_key(name) for name in wanted if not name.strip().isdecimal()}
    return len(keys & {name_key(own) for cell in row.cells for own in (cell, without_unit(cell))})


def _could_name(row: Row, columns: list[int]) -> bool:
    names = [cell for cell in row.cells if cell and not is_value(cell)]
    return len(names) >= min(2, len(columns))


def _regrouped(row: Row, first: Row) -> Row:
    """Names between blanks, with a unit, as in T (K) @ t=0, or a time joined to the one before."""
    names: list[str] = []
    for before, cell in zip(["", *row.cells], row.cells, strict=False):
        timed = (kind_of(before), kind_of(cell)) == ("date", "clock")
        timed = timed and " " in "".join(first.cells[len(names) - 1 : len(names)])
        if names and (timed or cell[:1] in ("(", "[", "@") or before == "@"):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return Row(row.line, names) if len(row.cells) > len(first.cells) else row


def text_start(rows: list[Row]) -> int | None:
    """Between blanks: the column from which words run on to the end of the line, if any do."""
    sample = [row.cells for row in sampled(rows)]
    sample = [cells for cells in sample if sum(map(is_value, cells)) > 1]
    ends = []
    for cells in sample:
        first = next(k for k, cell in enumerate(cells) if is_value(cell))
        words = (k for k in range(first, len(cells)) if _is_word(cells[k]))
        ends.append(next(words, len(cells)))
    if not ends:
        return None
    start = statistics.mode(ends)
    # Numbers that end most lines are columns after a label, unless a header ends at the label.
    numbered = sum(len(cells) > start and not _is_word(cells[-1]) for cells in sample)
    headed = any(len(cells) == start + 1 and all(map(_is_word, cells)) for _, cells in rows[:20])
    return start if headed or 2 * numbered <= len(sample) else None


def _is_word(cell: str) -> bool:
    return not re.match(r"[-+−<>(]?[.,]?\d", cell) and not is_missing(cell)


def folded(rows: list[Row], start: int | None) -> list[Row]:
    """The rows with their words from this column on as one cell."""
    if start is None:
        return rows
    return [
        Row(line, [*cells[:start], " ".join(cells[start:])])
        if len(cells) > start + 1
        and _is_word(cells[start])
        and not all(map(_is_word, cells[:start]))
        else Row(line, cells)
        for line, cells in rows
    ]


def reclaimed(rows: list[Row], comments: list[Row], labelled: bool) -> tuple[list[Row], list[Row]]:
    """The rows and comments, where a line such as "#3,1.5,2" is a row if rows start with labels."""
    ids = {
        line: Row(line, [cells[0] + cells[1], *cells[2:]])
        for line, cells in comments
        if labelled and len(cells) > 3 and cells[0] == "#" and cells[1].isdecimal()
    }
    return sorted([*rows, *ids.values()]) if ids else rows, [
        row for row in comments if row.line not in ids
    ]


def find_header(
    above: list[Row],
    comments: list[Row],
    first: Row,
    columns: list[int],
    separator: str,
    wanted: Sequence[str],
) -> Row | None:
    """The row that names the columns, among the rows and comments above the `first` of the data.

    It may have more or fewer names than the data have fields: that is for the caller to report.
    """
    comments = [Row(line, cells[1:]) for line, cells in comments if line < first.line]
    if separator == SPACES:
        above, comments = (
            [_regrouped(row, first) for row in rows[-3:]] for rows in (above, comments)
        )

    def fits(row: Row) -> bool:
        return all(filled_width(a.cells) <= len(b.cells) for a, b in ((first, row), (row, first)))

    def rank(row: Row) -> tuple[int, bool, bool, int, int]:
        names = [name_key(row.cells[c]) for c in columns if c < len(row.cells) and row.cells[c]]
        units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) > len(names)
        return _matches(row, wanted), fits(row), not units, len(set(names)), row.line

    candidates = [row for row in above[-3:] if _could_name(row, columns) or _matches(row, wanted)]
    # NumPy and gnuplot write the names as a comment.
    last = [row for row in comments[-1:] if not any(map(is_value, row.cells)) and not candidates]
    last = [row for row in last if separator != SPACES or not (row.cells and is_title(row.cells))]
    remarks = [row for row in comments[-3:] if _matches(row, wanted)] or last
    candidates += [row for row in remarks if fits(row)]
    if not any(_matches(row, wanted) and fits(row) for row in candidates):
        for line, cells in above[-1:] + comments[-1:]:
            for other in (",", ";", SPACES):  # Names typed above exported data.
                row = Row(line, split_line(separator.join(cells), other))
                if _matches(row, wanted) and fits(row):
                    return row
    header = max(candidates, key=rank, default=None)
    if header is None or fits(header) or _matches(header, wanted):
        return header
    return None if separator == SPACES or header.line + 1 < first.line else header
