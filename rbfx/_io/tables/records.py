"""From text to rows of cells, through Arrow's parser."""

import itertools
import re
import statistics
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import csv as arrow_csv

from ..._runtime.machine import in_parallel
from .cells import Column, Indices, Row, compute, from_numpy, take
from .dialect import BLANKS, split_line
from .numbers import COMMENT_MARK
from .source import LONGEST_LINE, check_size, check_width, explained

_BLOCK = LONGEST_LINE
_DATE_AND_TIME = r"(?<!\S)\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d[^\s\"]*(?: [APap][Mm])?(?!\S)"


class Records(NamedTuple):
    """A text's cells by column; for each row, its first line and its number of fields."""

    columns: list[Column]
    lines: Indices
    fields: Indices

    def rows(self, chosen: Indices) -> list[Row]:
        cells = zip(*(column.to_pylist() for column in take(self.columns, chosen)), strict=True)
        found = zip(self.lines[chosen].tolist(), self.fields[chosen], cells, strict=True)
        return [Row(line, list(row[:count])) for line, count, row in found]


def parse(text: str, separator: str, sample: list[str]) -> Records:
    """Split a text whose rows mostly are as wide as those of the sample."""
    typical = _for_arrow("\n".join(sample), separator).decode().split("\n")
    width = max(1, statistics.mode(len(split_line(line, separator)) for line in typical))
    check_width(width)
    quoted = '"' in text
    if quoted or not text:
        text += "\n\n"  # A quote that is not closed then spans lines, even in the last.
    # Whole lines go to each thread, since Arrow's own threads do not number the rows.
    # A text with quotes is one block.
    starts = range(_BLOCK, 0 if quoted else len(text), _BLOCK)
    cuts = sorted({0, len(text), *(text.find("\n", start) + 1 for start in starts)})
    parts = in_parallel(
        lambda ends: _parse_block(_for_arrow(text[slice(*ends)], separator), separator, width),
        list(itertools.pairwise(cuts)),
    )
    tables, counts, continued = zip(*parts, strict=True)
    fields = np.concatenate(counts)
    check_size(int(fields.max()) * len(fields))
    columns = pyarrow.concat_tables(tables, promote_options="default").columns
    lines = np.arange(1, len(fields) + len(continued[0]) + 1, dtype=np.int32)
    return Records(columns, np.delete(lines, continued[0]) if quoted else lines, fields)


def _parse_block(data: bytes, separator: str, width: int) -> tuple[Any, Indices, list[int]]:
    """An Arrow table of trimmed text, each row's number of fields, and `_continued_lines`."""
    table, others = _read_csv(data, separator, width)
    fields = np.full(len(table) + len(others), width, np.int32)
    spans_lines = b'"' in data and data.count(b"\n") != len(fields)
    continued = _continued_lines(data.decode(), separator) if spans_lines else []
    if others:  # Arrow takes rows of one width only, so these are padded and put back.
        places = [row.number - 1 for row in others]
        fields[places] = [row.actual_columns for row in others]
        widest = int(fields.max())
        check_width(widest)
        check_size(widest * len(fields))
        padded = "".join(
            row.text + separator * (widest - row.actual_columns) + "\n" for row in others
        )
        tables = [table, _read_csv(padded.encode(), separator, widest)[0]]
        order = np.argsort(np.r_[np.flatnonzero(fields == width), places], kind="stable")
        table = pyarrow.concat_tables(tables, promote_options="default").take(from_numpy(order))
    if b" " in data or b"\t" in data or not data.isascii():
        trimmed = [compute.utf8_trim_whitespace(column) for column in table.columns]
        table = pyarrow.Table.from_arrays(trimmed, table.column_names)
    return table, fields, continued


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


def _continued_lines(text: str, separator: str) -> list[int]:
    """The lines, counted from 0, that go on with a quoted field of the line before."""
    edge = re.escape(separator) + r"\n"
    quoted = rf'"(?<![^{edge}]")(?:[^"]++|"")*+(?P<closed>"(?= *[{edge}]))?'
    continued = []
    line = 1
    counted = 0
    for field in (field for field in re.finditer(quoted, text) if "\n" in field[0]):
        line += text.count("\n", counted, field.start())
        counted = field.start()
        if not field["closed"]:
            raise ValueError(f"line {line} opens a quote that is not closed. Close or remove it.")
        continued += range(line, line + field[0].count("\n"))
    return continued
