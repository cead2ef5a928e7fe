"""Columns of fixed widths, where a blank is a missing value and two numbers may touch."""

import itertools
import re
from collections import Counter

from ..numbers import is_missing
from ..rows import COMMENT, is_value
from .dialect import Dialect

_HEAD = 300


def _is_data(line: str) -> bool:
    words = line.split()
    numeric = sum(bool(re.match(r"[-+]?\.?\d", word)) for word in words)
    return numeric > 1 and 3 * numeric > len(words) and not COMMENT.match(line)


def _cuts(lines: list[str]) -> list[int]:
    """Where fields end: before a blank that all lines share, or where most end a number."""
    used = {k for line in lines for word in re.finditer(r"\S+", line) for k in range(*word.span())}
    ends = Counter(
        word.end() for line in lines for word in re.finditer(r"\S+", line) if is_value(word[0])
    )
    common = {end for end, count in ends.items() if count >= 0.6 * len(lines)}
    whole = [
        word.span() for line in lines for word in re.finditer(r"\S+", line) if is_value(word[0])
    ]
    inside = {k for start, stop in whole for k in range(start + 1, stop)}
    return [0, *sorted({k + 1 for k in used if k + 1 not in used} | common - inside)]


def _fields(line: str, cuts: list[int]) -> list[str]:
    return [line[a:b].strip() for a, b in itertools.pairwise([*cuts[:-1], len(line) + cuts[-1]])]


def aligned(dialect: Dialect) -> Dialect:
    """The table with blanks between all fields and NA in the empty ones, if it needs that."""
    lines = [line for line in dialect.text[: 2**16].split("\n")[:_HEAD] if _is_data(line)]
    lines = lines[: -1 if len(dialect.text) > 2**16 else None]
    if (
        len(lines) < 3
        or not any("  " in line for line in lines)
        or re.search(r'[\t;|"]|,\D', "".join(lines))
    ):
        return dialect
    # Titles may hold numbers too, but they stand above the data.
    usual = Counter(len(line.split()) for line in lines).most_common(1)[0][0]
    lines = list(
        itertools.dropwhile(lambda line: sum(map(is_value, line.split())) < min(2, usual), lines)
    )
    if len({len(line.split()) for line in lines}) < 2:
        return dialect
    cuts = _cuts(lines)
    columns = list(zip(*(_fields(line, cuts) for line in lines), strict=True))
    worded = [
        2 * sum(bool(re.search(r"[^\W\d]", c)) and not is_value(c) for c in own)
        > sum(map(bool, own))
        for own in columns
    ]
    plain = (all(is_value(c.rstrip("*#")) or is_missing(c) for c in own) for own in columns)
    if not all(a or b for a, b in zip(worded, plain, strict=True)) or worded.count(False) < 2:
        return dialect
    # Words side by side are one field. Those at the end of a line are left as they are.
    cuts = [
        cut
        for k, cut in enumerate(cuts)
        if not (0 < k < len(worded) and worded[k - 1] and worded[k])
    ]
    count = len(cuts) - 1 - worded[-1]

    def spaced(line: str) -> str:
        fields = _fields(line, cuts)
        torn = any(
            a < cut < b
            for cut in cuts
            for w in re.finditer(r"\S+", line)
            if is_value(w[0])
            for a, b in [w.span()]
        )
        if (
            torn
            or 2 * sum(map(is_value, fields)) < worded.count(False) - 1
            or not any(map(is_value, fields))
            or COMMENT.match(line)
        ):
            return line
        if sum(not (is_value(f.rstrip("*#")) or is_missing(f)) for f in fields[:count]) > sum(
            worded
        ):
            return line
        return " ".join(
            [f'"{f}"' if " " in f else f or "NA" for f in fields[:count]] + fields[count:]
        )

    if all(spaced(line).split() == line.split() for line in lines):
        return dialect
    start = dialect.text.index(lines[0])
    text = dialect.text[:start] + "\n".join(map(spaced, dialect.text[start:].split("\n")))
    return dialect._replace(text=text, notes=(*dialect.notes, "read as columns of fixed widths"))
