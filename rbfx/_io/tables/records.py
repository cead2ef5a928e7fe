"""From text to rows of cells, through Arrow's parser."""

import itertools
import re
import statistics
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import csv as arrow_csv

from ..._runtime.machine import in_parallel
from .cells import Column, Indices, Row, any_filled, compute, take
from .dialect import BLANKS, split_line
from .numbers import COMMENT_MARK
from .source import LONGEST_LINE, check_size, check_width, explained

_BLOCK = LONGEST_LINE
_DATE_AND_TIME = r"(?<!\S)\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d[^\s\"]*(?: [APap][Mm])?(?!\S)"


class Records(NamedTuple):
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
        columns = [column.to_pylist() for column in take(self.columns, self.places[chosen])]
        cells = zip(*columns, strict=True)
        found = zip(self.lines[chosen].tolist(), self.fields[chosen], cells, strict=True)
        return [Row(line, list(row[:count])) for line, count, row in found]


def parse(text: str, separator: str, sample: list[str]) -> Records:
    """Split a text. Arrow takes the rows of the sample's usual width, then the others padded."""
    typical = _for_arrow("\n".join(sample), separator).decode().split("\n")
    width = max(1, statistics.mode(len(split_line(line, separator)) for line in typical))
    check_width(width)
    if '"' in text or not text:
        text += "\n\n"  # A quote that is not closed then spans lines, even in the last.
    parts = in_parallel(
        lambda block: _read_csv(_for_arrow(text[block], separator), separator, width),
        _blocks(text),
    )
    tables = [table for table, _ in parts]
    others = [row for _, rows in parts for row in rows]
    starts = np.cumsum([0, *(len(table) + len(rows) for table, rows in parts)])
    count = int(starts[-1])
    fields = np.full(count, width, np.int16)
    places = np.arange(count, dtype=np.int32)
    lines = _first_line_of_rows(text, separator, count)
    if others:
        widest = max(row.actual_columns for row in others)
        check_width(widest)
        check_size(widest * count)
        padded = [row.text + separator * (widest - row.actual_columns) + "\n" for row in others]
        tables.append(_read_csv("".join(padded).encode(), separator, widest)[0])
        numbers = [starts[k] + row.number - 1 for k, (_, rows) in enumerate(parts) for row in rows]
        fields[numbers] = [row.actual_columns for row in others]
        places[np.r_[np.delete(places, numbers), numbers]] = np.arange(count)
    columns = pyarrow.concat_tables(tables, promote_options="default").columns
    if any(blank in text for blank in " \t" if blank != separator):
        columns = [compute.utf8_trim_whitespace(column) for column in columns]
    filled = any_filled(columns, count)[places]
    kept = slice(None) if filled.all() else filled
    return Records(columns, places[kept], lines[kept], fields[kept])


def _blocks(text: str) -> list[slice]:
    """Whole lines for each thread, since Arrow's own threads do not number the rows."""
    starts = range(_BLOCK, len(text) if '"' not in text else 0, _BLOCK)
    cuts = sorted({0, len(text), *(text.find("\n", start) + 1 for start in starts)})
    return [slice(start, stop) for start, stop in itertools.pairwise(cuts)]


def _for_arrow(text: str, separator: str) -> bytes:
    """The text with no blank before a quoted field, or with one space between its words."""
    if separator != BLANKS:
        padding = rf'(?<![^\n{re.escape(separator)}]) +"'
        return (re.sub(padding, '"', text) if '"' in text and ' "' in text else text).encode()
    if "#" in text:
        text = re.sub(rf'(?m)[ \t](?=#){COMMENT_MARK}[^"\n]*$', "", text)
    if ":" in text:  # A time of day stays with its date.
        text = re.sub(rf'("[^"\n]*")|{_DATE_AND_TIME}', lambda m: m[1] or f'"{m[0]}"', text)
    data = np.frombuffer(f"\n{text}\n".replace("\t", " ").replace("\xa0", " ").encode(), np.uint8)
    space, newline = b" \n"
    data = data[1:][(data[1:] != space) | ((data[:-1] != space) & (data[:-1] != newline))]
    return data[:-1][(data[:-1] != space) | (data[1:] != newline)].tobytes()


def _read_csv(data: bytes, separator: str, width: int) -> tuple[Any, list[Any]]:
    """The rows of this width as an Arrow table of text, and the other rows."""
    names = [str(column) for column in range(width)]
    others = []
    reading = arrow_csv.ReadOptions(use_threads=False, block_size=4 * _BLOCK, column_names=names)
    parsing = arrow_csv.ParseOptions(
        delimiter=separator,
        newlines_in_values=b'"' in data,
        ignore_empty_lines=False,
        invalid_row_handler=lambda row: others.append(row) or "skip",
    )
    types = dict.fromkeys(names, pyarrow.string())
    converting = arrow_csv.ConvertOptions(check_utf8=False, column_types=types)
    with explained("it may have a quote that is not closed ({}). Close or remove it."):
        source = pyarrow.BufferReader(data or b"\n")
        return arrow_csv.read_csv(source, reading, parsing, converting), others


def _first_line_of_rows(text: str, separator: str, count: int) -> Indices:
    """Where each of so many rows starts, given that a quoted field may span lines."""
    if '"' not in text or text.count("\n") == count:
        return np.arange(1, count + 1)
    edge = re.escape(separator) + r"\n"
    quoted = rf'"(?<![^{edge}]")(?:[^"]++|"")*+(?P<closed>"(?= *[{edge}]))?'
    text = _for_arrow(text, separator).decode()
    continued = []
    line = 1
    counted = 0
    for field in (field for field in re.finditer(quoted, text) if "\n" in field[0]):
        line += text.count("\n", counted, field.start())
        counted = field.start()
        if not field["closed"]:
            raise ValueError(f"line {line} opens a quote that is not closed. Close or remove it.")
        continued += range(line, line + field[0].count("\n"))
    return np.delete(np.arange(1, count + len(continued) + 1), continued)
