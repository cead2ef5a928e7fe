"""The table in a text of any length: which of its rows are data, and where each one ends."""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .cells import Row, any_filled, is_value, listed, spread, take
from .dialect import BLANKS, first_lines, sniff, tabs_only_align, without_comments
from .fixed_width import aligned
from .formats import as_plain
from .layout import HEAD, Layout, filled_width, find_layout
from .names import name_key
from .numbers import is_missing
from .records import parse
from .source import check_lines
from .table import Table

_NO_SEPARATOR = "\x1f"


def read_text(source: str, text: str, wanted: Sequence[str]) -> Table:
    """The table in a file's text."""
    check_lines(text)
    for invisible in "\ufeff\u200b\x00\x1a":
        text = text.replace(invisible, "") if invisible in text else text
    plain = as_plain(text)
    text = plain.text
    notes = [plain.note] if plain.note else []
    sample = first_lines(text)
    declaration = re.match(r'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\n)', text)
    if declaration:
        separator = declaration[1]
        text = text[declaration.end() :]
    elif [name_key(line.strip('" ')) for line in sample[:1]] == [*map(name_key, wanted)]:
        separator = _NO_SEPARATOR  # Any comma below a lone name is a decimal comma.
    else:
        separator = sniff(sample)
        separator = BLANKS if separator == "\t" and tabs_only_align(sample) else separator
    text, comments = without_comments(text, separator, sample)
    if separator == BLANKS and (spaced := aligned(text)):
        notes.append("read as columns of fixed widths")
        text = spaced

    records = parse(text, separator, sample)
    filled = np.flatnonzero(any_filled(records.columns, len(records.lines)))
    judged = [filled[:HEAD], filled[spread(len(filled), len(records.columns))], filled[-100:]]
    rows = records.rows(np.unique(np.concatenate(judged)))
    words = _start_of_words(rows) if separator == BLANKS else None
    rows = [_cut(row, words) for row in rows]
    layout = find_layout(rows, wanted, comments, plain.names, blanks=separator == BLANKS)
    notes += layout.notes

    width = len(layout.names)
    first, last = np.searchsorted(
        filled, np.searchsorted(records.lines, [layout.first, layout.last])
    )
    body = filled[first : last + 1]
    fields = records.fields[body]
    long = body[fields > width]
    long_rows = records.rows(long[any_filled(take(records.columns[width:], long), len(long))])
    notes += _check_ends([_cut(row, words) for row in long_rows], width, separator)
    hidden = [row.line for row in comments if _could_be_data(row.cells, layout)]
    notes += [f"left out as comments, though they hold data: {listed(hidden)}"] if hidden else []
    short = records.rows(body[fields <= layout.numeric[-1]])
    return Table(
        source=source,
        names=layout.names,
        columns=take(records.columns[:width], body),
        lines=records.lines[body],
        notes=notes,
        separator=separator,
        doubt=layout.doubt,
        short={row.line: len(row.cells) for row in short},
        missing=plain.missing,
    )


def _is_word(cell: str) -> bool:
    return not re.match(r"[-+−<>(]?[.,]?\d", cell) and not is_missing(cell)


def _start_of_words(rows: list[Row]) -> int | None:
    """Between blanks: the column from which words run on to the end of the line, if any do."""
    sample = [cells for _, cells in rows[:: len(rows) // 100 + 1]]
    sample = [cells for cells in sample if len(cells) - sum(map(_is_word, cells)) > 1]
    starts = []
    for cells in sample:
        first = next(k for k, cell in enumerate(cells) if not _is_word(cell))
        starts.append(next((k for k in range(first, len(cells)) if _is_word(cells[k])), len(cells)))
    start = statistics.mode(starts or [0])
    # Numbers after a label are a column of their own, unless the header ends before them.
    later = Counter(
        k for cells in sample for k in range(start, len(cells)) if not _is_word(cells[k])
    )
    column = min((k for k, count in later.items() if 2 * count > len(sample)), default=None)
    above = itertools.takewhile(lambda row: row.cells not in sample[-1:], rows[:20])
    headers = [len(cells) for _, cells in above if all(map(_is_word, cells))]
    if column is not None and not (headers and start < headers[-1] <= column):
        return None
    is_clear = column is None or headers[-1] == start + 1 or _is_word(sample[-1][-1])
    return start if starts and is_clear else None


def _cut(row: Row, start: int | None) -> Row:
    """A row of data with only the first of the words that run on from this column."""
    if start is None or len(row.cells) <= start or all(map(_is_word, row.cells[:start])):
        return row
    return Row(row.line, row.cells[: start + 1]) if _is_word(row.cells[start]) else row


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
