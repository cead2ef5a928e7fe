"""The middle of a long table, which goes to NumPy's parser in blocks.

The head, the tail and one line before each block are split into cells, and decide the layout. Any
line of a block that is not plain joins them.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .rows import COMMENT, ONE_COLUMN, SPACES

# The head holds this many lines that are neither empty nor comments, within this many characters.
_HEAD, _PREAMBLE = 700, 2**23
_BLOCKS, _LEAST = 400, 2**12
_FILLED = re.compile(r"^[ \t]*[^\s#%>!/]", re.M)
_MARKED = re.compile(r"\n[ \t]*[#%>!/`]")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"


class Span(NamedTuple):
    """Whole lines of a text: the number of the first, and where they start and stop."""

    line: int
    start: int
    stop: int


def _line_end(text: str, start: int, place: int) -> int:
    """The end of the line at `place`, or of a later one if a quote from after `start` is open."""
    quotes = 0
    for _ in range(_HEAD):
        if not (end := text.find("\n", place) + 1):
            break
        if (quotes := quotes + text.count('"', start, end)) % 2 == 0:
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
        spans.append(Span(line, start, stop))
        line, start = line + text.count("\n", start, stop), stop
        place = stop + step * (len(spans) % 2)
    if len(spans) % 2 == 0:  # A quote that is never closed made a block of all the rest.
        return spans[::2] + spans[-1:], spans[1:-1:2]
    return spans[::2], spans[1::2]


class Plain(NamedTuple):
    """Reads plain numbers and ISO dates from the chosen columns of lines of `width` fields."""

    separator: str
    width: int
    chosen: Sequence[int]
    dated: Sequence[bool]
    comma: bool

    def _parsed(self, lines: list[str]) -> Float[np.ndarray, "rows columns"] | None:
        kinds = ["U1"] * self.width
        for column, dated in zip(self.chosen, self.dated, strict=True):
            kinds[column] = "M8[us]" if dated else "f8"
        separator = None if self.separator == SPACES else self.separator
        try:
            with warnings.catch_warnings(action="error"):
                fields = [(str(k), kind) for k, kind in enumerate(kinds)]
                found = np.loadtxt(lines, fields, None, separator, quotechar='"', ndmin=1)
        except (ValueError, Warning):
            return None
        columns = [found[str(column)] for column in self.chosen]
        since = np.datetime64(0, "us")
        columns = [
            (x - since) / np.timedelta64(1, "s") / 86400 if x.dtype.kind == "M" else x
            for x in columns
        ]
        numbers = np.stack(columns, axis=1)
        return numbers if len(numbers) == len(lines) and not np.isinf(numbers).any() else None

    def _pattern(self) -> re.Pattern[str]:
        spaced = self.separator == SPACES
        fields = [
            r'[^\s"]+' if spaced else f'(?:[^"{re.escape(self.separator)}]*|"[^"]*")'
        ] * self.width
        for column, dated in zip(self.chosen, self.dated, strict=True):
            fields[column] = _ISO if dated else _NUMBER if spaced else f" *{_NUMBER} *"
        between = r"[ \t]+" if spaced else re.escape(self.separator)
        return re.compile(rf"(?!{COMMENT.pattern}){r'[ 	]*' * spaced}{between.join(fields)} *")

    def read(
        self, text: str, spans: list[Span]
    ) -> Iterator[tuple[Float[np.ndarray, "rows columns"], Int[np.ndarray, " rows"], list]]:
        """For each block the numbers of its plain lines, which lines those are, and the others."""
        nothing, pattern = np.zeros((0, len(self.chosen))), self._pattern()
        for first, start, stop in spans:
            block = text[start : stop - 1]
            if not block or block.isspace():
                continue
            lines = plain = block.split("\n")
            if self.comma:  # A point would part thousands, which is not plain.
                plain = block.replace(".", "?").replace(",", ".").split("\n")
            numbers = np.arange(first, first + len(lines))
            # NumPy would take a year alone, or "today", for a date.
            marked = any(self.dated) or _MARKED.search("\n" + block)
            if not marked and (found := self._parsed(plain)) is not None:
                yield found, numbers, []
                continue
            good = np.array([pattern.fullmatch(line) is not None for line in plain])
            if '"' in block and self.separator not in (SPACES, ONE_COLUMN):
                good &= all(line.count('"') % 2 == 0 for line in lines)
            found = self._parsed([plain[k] for k in np.flatnonzero(good)]) if good.any() else None
            good &= found is not None
            others = [(first + k, lines[k]) for k in np.flatnonzero(~good).tolist()]
            yield nothing if found is None else found, numbers[good], others
