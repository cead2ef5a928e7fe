"""From text to rows of cells, through Arrow's parser."""

import re
import statistics
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.csv

from .cells import Column, Indices, Row, any_filled, compute, take
from .dialect import BLANKS, split_line
from .numbers import COMMENT_MARK
from .source import LONGEST_LINE, check_size, check_width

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
        columns = [take(column, self.places[chosen]).to_pylist() for column in self.columns]
        cells = zip(*columns, strict=True)
        found = zip(self.lines[chosen].tolist(), self.fields[chosen], cells, strict=True)
        return [Row(line, list(row[:count])) for line, count, row in found]


def parse(text: str, separator: str, sample: list[str]) -> Records:
    """Split a text. Arrow takes the rows of the sample's usual width, then the others padded."""
    typical = _for_arrow("\n".join(sample), separator).decode().split("\n")
    width = max(1, statistics.mode(len(split_line(line, separator)) for line in typical))
    check_width(width)
    data = _for_arrow(text, separator)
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
    return Records(columns, places[filled], lines[filled], fields[filled])


def _for_arrow(text: str, separator: str) -> bytes:
    """The text with no blank before a quoted field, or with one space between its words."""
    if not text or '"' in text:
        text += "\n\n"  # A quote that is not closed then spans lines, even in the last.
    if separator != BLANKS:
        padding = rf'(?<![^\n{re.escape(separator)}]) +"'
        return (re.sub(padding, '"', text) if '"' in text and ' "' in text else text).encode()
    if "#" in text:
        text = re.sub(rf'(?m)[ \t](?=#){COMMENT_MARK}[^"\n]*$', "", text)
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
