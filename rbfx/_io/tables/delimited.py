"""The table in a text of any length: which of its rows are data, and where each one ends."""

import re
import statistics
from collections.abc import Sequence

import numpy as np

from .cells import Row, any_filled, compute, is_true, is_value, listed, spread, take
from .dialect import BLANKS, first_lines, sniff, without_comments
from .fixed_width import aligned
from .formats import as_plain
from .layout import HEAD, Layout, filled_width, find_layout
from .numbers import is_missing
from .records import Records, parse
from .table import Table


def read_text(source: str, text: str, wanted: Sequence[str], notes: list[str]) -> Table:
    """The table in a file's text."""
    plain = as_plain(text)
    notes = [*notes, plain.note] if plain.note else list(notes)
    text = plain.text
    sample = first_lines(text)
    declaration = re.match(r'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\n)', text)
    separator = declaration[1] if declaration else sniff(sample, wanted)
    text = text[declaration.end() :] if declaration else text
    text, comments = without_comments(text, separator, sample)
    if separator == BLANKS:
        spaced = aligned(text)
        notes += ["read as columns of fixed widths"] if spaced else []
        text = spaced or text

    records = parse(text, separator, sample)
    count = len(records.lines)
    ends = np.r_[: min(HEAD, count), max(0, count - 100) : count]
    rows = records.rows(np.union1d(ends, spread(count, len(records.columns))))
    words = _start_of_words(rows) if separator == BLANKS else None
    rows = [_cut(row, words) for row in rows]
    layout = find_layout(rows, wanted, comments, plain.names, blanks=separator == BLANKS)
    notes += layout.notes

    width = len(layout.names)
    is_data = (records.lines >= layout.first) & (records.lines <= layout.last)
    is_data[_repeats_of_header(records, layout)] = False
    if not is_data.any():
        raise ValueError("it has no rows of numbers below its header. Check the export.")
    overfull = np.flatnonzero(is_data & (records.fields > width))
    filled = any_filled(take(records.columns[width:], records.places[overfull]), len(overfull))
    long_rows = records.rows(overfull[filled])
    notes += _check_ends([_cut(row, words) for row in long_rows], width, separator)
    hidden = [row.line for row in comments if _could_be_data(row.cells, layout)]
    notes += [f"left out as comments, though they hold data: {listed(hidden)}"] if hidden else []
    short = is_data & (records.fields <= layout.numeric[-1])
    return Table(
        source=source,
        names=layout.names,
        columns=take(records.columns[:width], records.places[is_data]),
        lines=records.lines[is_data],
        notes=notes,
        separator=separator,
        doubt=layout.doubt,
        short=dict(zip(records.lines[short].tolist(), records.fields[short].tolist(), strict=True)),
        missing=plain.missing,
    )


def _is_word(cell: str) -> bool:
    return not re.match(r"[-+−<>(]?[.,]?\d", cell) and not is_missing(cell)


def _start_of_words(rows: list[Row]) -> int | None:
    """Between blanks: the column from which words run on to the end of the line, if any do."""
    sample = [cells for _, cells in rows[:: len(rows) // 100 + 1] if sum(map(is_value, cells)) > 1]
    starts = []
    for cells in sample:
        first = next(k for k, cell in enumerate(cells) if is_value(cell))
        starts.append(next((k for k in range(first, len(cells)) if _is_word(cells[k])), len(cells)))
    start = statistics.mode(starts or [0])
    # Numbers that end most lines are columns after a label, unless a header ends at the label.
    numbered = sum(len(cells) > start and not _is_word(cells[-1]) for cells in sample)
    headed = any(len(cells) == start + 1 and all(map(_is_word, cells)) for _, cells in rows[:20])
    return start if starts and (headed or 2 * numbered <= len(sample)) else None


def _cut(row: Row, start: int | None) -> Row:
    """A row of data with only the first of the words that run on from this column."""
    if start is None or len(row.cells) <= start or all(map(_is_word, row.cells[:start])):
        return row
    return Row(row.line, row.cells[: start + 1]) if _is_word(row.cells[start]) else row


def _repeats_of_header(records: Records, layout: Layout) -> list[int]:
    column = filled_width(layout.header[: len(records.columns)]) - 1
    if column < 0:
        return []
    alike = is_true(compute.starts_with(records.columns[column], layout.header[column]))
    chosen = np.flatnonzero(alike[records.places])
    found = zip(chosen.tolist(), records.rows(chosen), strict=True)
    return [number for number, row in found if row.cells == layout.header]


def _check_ends(rows: list[Row], width: int, separator: str) -> list[str]:
    """Raise for a row with too many fields. Between blanks, a remark may follow them."""
    remarks = []
    for line, cells in rows:
        if not any(cells[width:]) or cells[width].startswith("#"):
            continue
        if separator != BLANKS or not cells[width][:1].isalpha() or is_value(cells[width]):
            raise ValueError(
                f"line {line} has {filled_width(cells)} fields, but the table has {width} "
                "columns. Correct the line, and put quotes around a field that holds the separator."
            )
        remarks.append(line)
    return [f"ignored the words at the end of {listed(remarks)}"] if remarks else []


def _could_be_data(cells: list[str], layout: Layout) -> bool:
    fits = layout.numeric[-1] < len(cells) <= len(layout.names)
    return fits and all(is_value(cells[column]) for column in layout.numeric)
