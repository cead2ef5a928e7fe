"""Columns of fixed widths, where a blank is a missing value and two numbers may touch."""

import itertools
import re
from collections import Counter

from ..numbers import FLAGS, is_missing
from ..rows import COMMENT, is_value
from .dialect import Dialect

_HEAD, _WIDEST = 300, 1000


def _is_value(word: str) -> bool:
    return is_value(word.rstrip(FLAGS))


def _values(line: str) -> list[tuple[int, int]]:
    """Where each whole number or date starts and stops."""
    return [word.span() for word in re.finditer(r"\S+", line) if _is_value(word[0])]


def _sample(text: str) -> list[str]:
    """Some lines of data, if they are padded with blanks and have no other separator."""
    lines = [line for line in text[: 2**16].split("\n")[: _HEAD + 1] if len(line) < _WIDEST]
    lines = lines[: -1 if len(text) > 2**16 else None]
    lines = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    if not any("  " in line for line in lines) or re.search(r'[\t;|"]', "".join(lines[-20:])):
        return []
    # Titles and headers may hold numbers too, but more words.
    lines = list(
        itertools.dropwhile(
            lambda x: 2 * len(_values(x)) <= len(x.split()) - 2 or len(_values(x)) < 2, lines
        )
    )
    return [line for line in lines if _values(line) or re.match(r"\s*-?[\d.]+-\d", line)]


def _cuts(lines: list[str]) -> list[int]:
    """Where fields end: before a blank that all lines share, or where most end a number."""
    used = {k for line in lines for k, character in enumerate(line) if character != " "}
    spans = [span for line in lines for span in _values(line)]
    common = {end for end, n in Counter(b for _, b in spans).items() if n >= 0.6 * len(lines)}
    inside = {k for start, stop in spans for k in range(start + 1, stop)}
    return [0, *sorted({k + 1 for k in used if k + 1 not in used} | common - inside)]


def _fields(line: str, cuts: list[int]) -> list[str]:
    return [line[a:b].strip() for a, b in itertools.pairwise([*cuts[:-1], None])]


def _spaced(line: str, cuts: list[int], worded: list[bool]) -> str:
    """A line of data with its fields apart. Any other line stays as it is."""
    fields = _fields(line, cuts)
    numbers = [field for field, words in zip(fields, worded, strict=True) if not words]
    fits = all(_is_value(field) or is_missing(field) for field in numbers) and any(numbers)
    if not fits or COMMENT.match(line) or any(a < k < b for a, b in _values(line) for k in cuts):
        return line
    count = len(fields) - worded[-1]  # Words at the end of a line may run on.
    return " ".join([f'"{f}"' if " " in f else f or "NA" for f in fields[:count]] + fields[count:])


def aligned(dialect: Dialect) -> Dialect:
    """The table with blanks between all fields and NA in the empty ones, if it needs that."""
    lines = _sample(dialect.text)
    if len(lines) < 3 or len({len(line.split()) for line in lines}) < 2:
        return dialect
    cuts, worded = _cuts(lines), []
    for column in zip(*(_fields(line, cuts) for line in lines), strict=True):
        others = [cell for cell in column if not (_is_value(cell) or is_missing(cell))]
        if others and not 2 * sum(cell[0].isalpha() for cell in others) > sum(map(bool, column)):
            return dialect
        worded.append(bool(others))
    # Words side by side are one field.
    kept = [k for k, words in enumerate(worded) if not (k and words and worded[k - 1])]
    cuts, worded = [cuts[k] for k in (*kept, -1)], [worded[k] for k in kept]
    if worded.count(False) < 2 or all(_spaced(x, cuts, worded).split() == x.split() for x in lines):
        return dialect
    start = f"\n{dialect.text[: 2**17]}".index(f"\n{lines[0]}\n")
    body = "\n".join(_spaced(line, cuts, worded) for line in dialect.text[start:].split("\n"))
    notes = *dialect.notes, "read as columns of fixed widths"
    return dialect._replace(text=dialect.text[:start] + body, notes=notes)
