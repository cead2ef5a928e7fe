"""The middle of a long table, which goes to Arrow's parser in blocks.

The head, the tail and one line before each block are split into cells, and decide the layout. Any
line of a block that is not plain joins them.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .rows import SPACES

# The head holds this many lines that are neither empty nor comments, within this many characters.
_HEAD, _PREAMBLE = 700, 2**23
_BLOCKS, _LEAST = 400, 2**12
_FILLED = re.compile(r"^[ \t]*[^\s#%>!/]", re.M)
_MARKED = re.compile(r"\n[ \t]*[#%>!/`]")
_NULLS = ["", "NA", "N/A", "n/a", "NaN", "nan", "null", "NULL", "None", "-", "*", "?"]


class Span(NamedTuple):
    """Whole lines of a text: the number of the first, how many, and where they start and stop."""

    line: int
    lines: int
    start: int
    stop: int


def _line_end(text: str, start: int, place: int) -> int:
    """The end of the line at `place`, or of a later one if a quote from after `start` is open."""
    quotes = 0
    for _ in range(_HEAD):
        if not (end := text.find("\n", place) + 1):
            break
        if text.find('"', start, end) >= 0:  # Much faster than counting.
            quotes += text.count('"', start, end)
        if quotes % 2 == 0:
            return end
        start = place = end
    return len(text)


def divide(text: str) -> tuple[list[Span], list[Span]]:
    """The spans to split into cells, and the blocks between them."""
    filled = [
        match.end()
        for match, _ in zip(_FILLED.finditer(text, 0, _PREAMBLE), range(_HEAD), strict=False)
    ]
    if len(text) > _PREAMBLE and not filled:
        raise ValueError(f"it has no data in its first {_PREAMBLE // 2**20} MiB. Check the export.")
    step, line, start, spans = max(_LEAST, len(text) // _BLOCKS), 1, 0, []
    place = filled[-1] if filled else len(text)
    while start < len(text):
        last = len(spans) % 2 == 0 and place + step + _LEAST >= len(text)
        stop = len(text) if last else _line_end(text, start, place)
        spans.append(Span(line, text.count("\n", start, stop), start, stop))
        line, start = line + spans[-1].lines, stop
        place = stop + step * (len(spans) % 2)
    if len(spans) % 2 == 0:  # A quote that is never closed made a block of all the rest.
        return spans[::2] + spans[-1:], spans[1:-1:2]
    return spans[::2], spans[1::2]


def _single_blanks(block: bytes) -> bytes:
    """The lines with one space between their words, and none around them."""
    text = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    text = text[1:][(text[1:] != ord(" ")) | ((text[:-1] != ord(" ")) & (text[:-1] != ord("\n")))]
    return text[:-1][(text[:-1] != ord(" ")) | (text[1:] != ord("\n"))].tobytes()


class Plain(NamedTuple):
    """Reads plain numbers and ISO dates from the chosen columns of lines of `width` fields."""

    separator: str
    width: int
    chosen: Sequence[int]
    dated: Sequence[bool]
    comma: bool

    def _parsed(self, block: str, count: int) -> Float[np.ndarray, "rows columns"]:
        """The numbers of `count` lines, which are all NaN for a line that is not plain."""
        import pyarrow
        from pyarrow import csv

        numbers, data = np.full((count, len(self.chosen)), np.nan), block.encode(errors="replace")
        # A comment may look like a row whose label starts with its mark.
        if not self.separator.isascii() or (0 not in self.chosen and _MARKED.search(f"\n{block}")):
            return numbers
        names, odd, kinds = (
            list(map(str, self.chosen)),
            [],
            (pyarrow.float64(), pyarrow.timestamp("us")),
        )
        try:
            table = csv.read_csv(
                pyarrow.BufferReader(
                    (_single_blanks(data) if self.separator == SPACES else data) + b"\n"
                ),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 2,
                    column_names=list(map(str, range(self.width))),
                ),
                csv.ParseOptions(
                    delimiter=self.separator,
                    ignore_empty_lines=False,
                    invalid_row_handler=lambda row: odd.append(row.number - 1) or "skip",
                ),
                csv.ConvertOptions(
                    column_types={
                        name: kinds[dated] for name, dated in zip(names, self.dated, strict=True)
                    },
                    include_columns=names,
                    null_values=_NULLS,
                    decimal_point="," if self.comma else ".",
                ),
            )
        except ValueError:
            return numbers
        if table.num_rows + len(odd) == count:  # Else a quoted field spans lines.
            rows = np.delete(np.arange(count), odd) if odd else slice(None)
            for number, (column, dated) in enumerate(zip(table.columns, self.dated, strict=True)):
                values = _as_floats(
                    column.cast("int64").cast("float64", safe=False) if dated else column
                )
                numbers[rows, number] = values / 1e6 / 86400 if dated else values
        return numbers

    def read(
        self, text: str, span: Span
    ) -> tuple[Float[np.ndarray, "rows columns"], Int[np.ndarray, " rows"], list[tuple[int, str]]]:
        """The numbers of a block's plain lines, which lines those are, and the other lines."""
        block = text[span.start : span.stop - 1]
        if not block or block.isspace():
            return np.zeros((0, len(self.chosen))), np.zeros(0, int), []
        numbers, lines = self._parsed(block, span.lines), span.line + np.arange(span.lines)
        if np.isfinite(numbers).all():
            return numbers, lines, []
        odd = functools.reduce(np.logical_and, np.isnan(numbers).T) | functools.reduce(
            np.logical_or, np.isinf(numbers).T
        )
        texts = block.split("\n") if odd.any() else []
        return (
            numbers[~odd],
            lines[~odd],
            [(span.line + k, texts[k]) for k in np.flatnonzero(odd).tolist()],
        )


def _as_floats(column: Any) -> Float[np.ndarray, " rows"]:
    """An Arrow column with NaN for its nulls. Its own `to_numpy` would import pandas."""
    column = column.combine_chunks()
    valid, data = column.buffers()
    values = np.frombuffer(data or b"", np.float64, len(column))
    if not column.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(valid, np.uint8), count=len(column), bitorder="little"),
        values,
        np.nan,
    )
