"""Text tables of any length. CleverCSV finds the separator, and Arrow parses the text."""

import csv
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.csv

from .cells import (
    Column,
    Indices,
    Row,
    any_filled,
    compute,
    is_true,
    is_value,
    listed,
    spread,
    take,
)
from .fixed_width import aligned
from .formats import as_plain
from .layout import HEAD, Layout, filled_width, find_layout
from .names import name_key
from .numbers import COMMENT_MARK, is_missing
from .source import LONGEST_LINE, check_size, check_width
from .spellings import could_be_value
from .table import Table

_BLANKS = " "
_NO_SEPARATOR = "\x1f"
_DATE_AND_TIME = r"(?<!\S)\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d[^\s\"]*(?: [APap][Mm])?(?!\S)"


class _Records(NamedTuple):
    """The rows that hold anything, in the order of the file.

    Attributes:
        columns: The cells, in the order in which they were parsed. Short rows end in nulls.
        places: Where each row is in those columns.
        lines, fields: The line on which each row starts, and how many fields it has.
    """

    columns: list[Column]
    places: Indices
    lines: Indices
    fields: Indices

    def rows(self, chosen: Indices) -> list[Row]:
        columns = [take(column, self.places[chosen]).to_pylist() for column in self.columns]
        cells = zip(*columns, strict=True)
        found = zip(self.lines[chosen].tolist(), self.fields[chosen], cells, strict=True)
        return [Row(line, list(row[:count])) for line, count, row in found]


def read_text(source: str, text: str, wanted: Sequence[str], notes: list[str]) -> Table:
    """The table in a file's text."""
    plain = as_plain(text)
    notes = [*notes, plain.note] if plain.note else list(notes)
    text = plain.text
    sample = _first_lines(text)
    declaration = re.match(r'(?i)"?sep=(.)"?[,;\t]*(?=\n)', text)
    separator = declaration[1] if declaration else _sniff(sample, wanted)
    text = text[declaration.end() :] if declaration else text
    text, comments = _without_comments(text, separator, sample)
    if separator == _BLANKS:
        spaced = aligned(text)
        notes += ["read as columns of fixed widths"] if spaced else []
        text = spaced or text

    typical = _for_arrow("\n".join(sample), separator).decode().split("\n")
    usual_width = statistics.mode(len(_split(line, separator)) for line in typical)
    records = _parse(_for_arrow(text, separator), separator, max(usual_width, 1))
    count = len(records.lines)
    ends = np.r_[: min(HEAD, count), max(0, count - 100) : count]
    rows = records.rows(np.union1d(ends, spread(count, len(records.columns))))
    words = _start_of_words(rows) if separator == _BLANKS else None
    rows = [_cut(row, words) for row in rows]
    layout = find_layout(rows, wanted, comments, plain.names, blanks=separator == _BLANKS)
    notes += layout.notes

    width = len(layout.names)
    is_data = (records.lines >= layout.first) & (records.lines <= layout.last)
    is_data[_repeats_of_header(records, layout)] = False
    if not is_data.any():
        raise ValueError("it has no rows of numbers below its header. Check the export.")
    overfull = any_filled(records.columns[width:], len(records.columns[0]))[records.places]
    long_rows = records.rows(np.flatnonzero(overfull & is_data))
    notes += _check_ends([_cut(row, words) for row in long_rows], width, separator)
    hidden = [row.line for row in comments if _could_be_data(row.cells, layout)]
    notes += [f"left out as comments, though they hold data: {listed(hidden)}"] if hidden else []
    short = is_data & (records.fields <= layout.numeric[-1])
    return Table(
        source=source,
        names=layout.names,
        columns=[take(column, records.places[is_data]) for column in records.columns[:width]],
        lines=records.lines[is_data],
        notes=notes,
        separator=separator,
        doubt=layout.doubt,
        short=dict(zip(records.lines[short].tolist(), records.fields[short].tolist(), strict=True)),
        missing=plain.missing,
    )


def _first_lines(text: str) -> list[str]:
    """A hundred of the first lines that are not empty or comments."""
    found = re.finditer(rf"(?m)^(?![ \t]*(?!#\d){COMMENT_MARK})[^\w\n]*+\w.*", text)
    lines = [line[0] for line in itertools.islice(found, 2 * HEAD)]
    return lines[:: len(lines) // 100 + 1]


def _sniff(lines: list[str], wanted: Sequence[str]) -> str:
    """The separator with the best score of consistency (van den Burg et al., 2019)."""
    from clevercsv.consistency import ConsistencyDetector
    from clevercsv.cparser_util import parse_string
    from clevercsv.dialect import SimpleDialect

    class Detector(ConsistencyDetector):
        def compute_type_score(self, data: str, dialect: SimpleDialect, eps: float = 1e-9) -> float:
            """From the share of numerals that are in values. CleverCSV's own types admit "5 6"."""
            # Most cells of these forms are pieces: 1,5 2,5 split at commas, or 1,2,3 at blanks.
            piece = r"\d\S* -?\d+" if dialect.delimiter == "," else r".*,.*,.*"
            cells = (cell for row in parse_string(data, dialect) for cell in row)
            values = " ".join(c for c in cells if could_be_value(c) and not re.fullmatch(piece, c))
            share = len(re.findall(r"\d+", values)) / (1 + len(re.findall(r"\d+", data)))
            return eps + share**4  # So that it outweighs the uneven lengths of titles and labels.

    if len(wanted) == 1 and lines and name_key(lines[0].strip('" ')) == name_key(wanted[0]):
        return _NO_SEPARATOR  # Any comma below a lone name is a decimal comma.
    lines = [re.sub(r" *([\t;|, ]) *", r"\1", line[:2000].strip(" ")) for line in lines]
    text = "\n".join(lines)
    dialects = [SimpleDialect(sign, '"', "") for sign in "\t;|, " if sign in text + _BLANKS]
    scores = Detector(skip=False).compute_consistency_scores(text, dialects)
    best = str(max(dialects, key=lambda dialect: scores[dialect].Q or 0).delimiter)
    # Two tabs enclose an empty field, unless only the words make even columns.
    tabs = Counter(line.count("\t") for line in lines)
    words = Counter(len(line.split()) for line in lines if "\t" in line)
    only_align = best == "\t" and max(words.values(), default=0) > max(tabs.values(), default=0)
    return _BLANKS if only_align else best


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == _BLANKS else line
    cells = next(csv.reader([line[: 2**16]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _without_comments(text: str, separator: str, sample: list[str]) -> tuple[str, list[Row]]:
    """The text with its comments emptied, and their cells."""
    if not any(mark in text for mark in "#%/>!`"):
        return text, []
    # Where rows start with labels, "#3,1.5,2" is a row.
    firsts = [cell for line in sample for cell in _split(line, separator)[:1]]
    labelled = 2 * sum(not (is_value(cell) or is_missing(cell)) for cell in firsts) > len(firsts)
    row = rf"(?!#\d+(?:{re.escape(separator)}.*){{2}})" if labelled else ""
    parts = re.split(rf"\n[ \t]*+{row}{COMMENT_MARK}(.*)", "\n" + text)
    comments = []
    line = 0
    for before, comment in zip(parts[::2], parts[1::2], strict=False):
        line += before.count("\n") + 1
        comments.append(Row(line, _split(comment, separator)))
    return "\n".join(parts[::2])[1:], comments


def _for_arrow(text: str, separator: str) -> bytes:
    """The text with no blank before a quoted field, or with one space between its words."""
    if not text or '"' in text:
        text += "\n\n"  # A quote that is not closed then spans lines, even in the last.
    if separator != _BLANKS:
        padding = rf'(?<![^\n{re.escape(separator)}]) +"'
        return (re.sub(padding, '"', text) if '"' in text and ' "' in text else text).encode()
    if ":" in text:  # A time of day stays with its date.
        text = re.sub(rf'("[^"\n]*")|{_DATE_AND_TIME}', lambda m: m[1] or f'"{m[0]}"', text + "\n")
    data = np.frombuffer(f"\n{text}\n".replace("\t", " ").replace("\xa0", " ").encode(), np.uint8)
    space, newline = b" \n"
    data = data[1:][(data[1:] != space) | ((data[:-1] != space) & (data[:-1] != newline))]
    return data[:-1][(data[:-1] != space) | (data[1:] != newline)].tobytes()


def _read_csv(data: bytes, separator: str, width: int, others: list[Any]) -> Any:
    """The rows of this width as an Arrow table of text. The rest are added to `others`."""
    names = [str(column) for column in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pyarrow.BufferReader(data),
            # Without threads, Arrow numbers the other rows.
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=4 * LONGEST_LINE, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=b'"' in data,
                ignore_empty_lines=False,
                invalid_row_handler=lambda row: others.append(row) or "skip",
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pyarrow.string())
            ),
        )
    except pyarrow.ArrowInvalid as error:
        raise ValueError(f"it may have a quote that is not closed ({error}). Close it.") from None


def _parse(data: bytes, separator: str, width: int) -> _Records:
    """Split text whose rows mostly have this width. Arrow takes the others padded to one width."""
    check_width(width)
    others = []
    parts = [_read_csv(data, separator, width, others)]
    count = len(parts[0]) + len(others)
    lines = _first_line_of_rows(data, separator, count)
    fields = np.full(count, width)
    places = np.arange(count)
    if others:
        numbers = np.array([row.number - 1 for row in others])
        fields[numbers] = [row.actual_columns for row in others]
        widest = int(fields[numbers].max())
        check_width(widest)
        check_size(widest * count)
        padded = [row.text + separator * (widest - row.actual_columns) + "\n" for row in others]
        parts.append(_read_csv("".join(padded).encode(), separator, widest, []))
        places[np.r_[np.delete(places, numbers), numbers]] = np.arange(count)
    columns = pyarrow.concat_tables(parts, promote_options="default").columns
    if any(blank.encode() in data for blank in " \t" if blank != separator):
        columns = [compute.utf8_trim_whitespace(column) for column in columns]
    filled = any_filled(columns, count)[places]
    return _Records(columns, places[filled], lines[filled], fields[filled])


def _first_line_of_rows(data: bytes, separator: str, count: int) -> Indices:
    """Where each of so many rows starts, given that a quoted field may span lines."""
    if b'"' not in data or data.count(b"\n") == count:
        return np.arange(1, count + 1)
    edge = re.escape(separator).encode() + rb"\n"
    continued = []
    line = 1
    counted = 0
    for field in re.finditer(
        rb'"(?<![^%s]")(?:[^"]++|"")*+(?:"(?= *[%s])()|"|)' % (edge, edge), data
    ):
        if b"\n" in field[0]:
            line += data.count(b"\n", counted, field.start())
            counted = field.start()
            if field[1] is None:
                raise ValueError(
                    f"line {line} opens a quote that is not closed. Close or remove it."
                )
            continued += range(line, line + field[0].count(b"\n"))
    return np.delete(np.arange(1, count + len(continued) + 1), continued)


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


def _repeats_of_header(records: _Records, layout: Layout) -> list[int]:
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
        if separator != _BLANKS or not cells[width][:1].isalpha() or is_value(cells[width]):
            raise ValueError(
                f"line {line} has {filled_width(cells)} fields, but the table has {width} "
                "columns. Correct the line, and put quotes around a field that holds the separator."
            )
        remarks.append(line)
    return [f"ignored the words at the end of {listed(remarks)}"] if remarks else []


def _could_be_data(cells: list[str], layout: Layout) -> bool:
    fits = layout.numeric[-1] < len(cells) <= len(layout.names)
    return fits and all(is_value(cells[column]) for column in layout.numeric)
