"""Columns of fixed widths, where a blank is a missing value and two numbers may touch."""

import itertools
import re
from collections import Counter

from .cells import is_value
from .numbers import is_missing


def aligned(text: str) -> str | None:
    """The table with blanks between all fields and NA in the empty ones, if it needs that."""
    head = [line for line in text[: 2**16].split("\n")[:-1][:300] if len(line) < 1000]
    lines = list(itertools.dropwhile(_is_title, head))
    lines = [line for line in lines if _values(line) or re.match(r"\s*-?[\d.]+-\d", line)]
    ragged = len(lines) > 2 and len({len(line.split()) for line in lines}) > 1
    if not ragged or not any("  " in line for line in lines) or re.search('[\t"]', "".join(lines)):
        return None
    starts = _starts(lines)
    worded = []
    for column in zip(*(_fields(line, starts) for line in lines), strict=True):
        others = [cell for cell in column if not (is_value(cell) or is_missing(cell))]
        if others and 2 * sum(cell[0].isalpha() for cell in others) <= sum(map(bool, column)):
            return None
        worded.append(bool(others))
    # Words side by side are one field.
    kept = [k for k, words in enumerate(worded) if not (k and words and worded[k - 1])]
    starts = [starts[k] for k in kept]
    worded = [worded[k] for k in kept]
    if worded.count(False) < 2 or all(
        _spaced(x, starts, worded).split() == x.split() for x in lines
    ):
        return None
    top = f"\n{text}".index(f"\n{lines[0]}\n")
    return text[:top] + "\n".join(_spaced(line, starts, worded) for line in text[top:].split("\n"))


def _values(line: str) -> list[tuple[int, int]]:
    """Where each whole number or date starts and stops."""
    return [word.span() for word in re.finditer(r"\S+", line) if is_value(word[0])]


def _is_title(line: str) -> bool:
    return len(_values(line)) < 2 or 2 * len(_values(line)) <= len(line.split()) - 2


def _starts(lines: list[str]) -> list[int]:
    """Where fields start: at a blank that all lines share, or where most end a number."""
    used = {k for line in lines for k, character in enumerate(line) if character != " "}
    spans = [span for line in lines for span in _values(line)]
    ends = Counter(stop for _, stop in spans)
    common = {end for end, count in ends.items() if count >= 0.6 * len(lines)}
    inside = {k for start, stop in spans for k in range(start + 1, stop)}
    return [0, *sorted({k + 1 for k in used if k + 1 not in used} | common - inside)][:-1]


def _fields(line: str, starts: list[int]) -> list[str]:
    return [line[start:stop].strip() for start, stop in itertools.pairwise([*starts, None])]


def _spaced(line: str, starts: list[int], worded: list[bool]) -> str:
    """A line of data with its fields apart. Any other line stays as it is."""
    fields = _fields(line, starts)
    numbers = [field for field, words in zip(fields, worded, strict=True) if not words]
    fits = any(numbers) and all(is_value(field) or is_missing(field) for field in numbers)
    if not fits or any(start < k < stop for start, stop in _values(line) for k in starts):
        return line
    count = len(fields) - worded[-1]  # Words at the end of a line may run on.
    return " ".join([f'"{f}"' if " " in f else f or "NA" for f in fields[:count]] + fields[count:])
