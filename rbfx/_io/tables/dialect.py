"""A text table's separator, which CleverCSV finds, and its comments."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from .cells import (
    Row,
    is_value,
)
from .layout import HEAD
from .names import name_key
from .numbers import COMMENT_MARK, is_missing
from .source import LONGEST_LINE
from .spellings import could_be_value

BLANKS = " "
_NO_SEPARATOR = "\x1f"


def first_lines(text: str) -> list[str]:
    """A hundred of the first lines that are not empty or comments."""
    spans_lines = r'"(?<![^\n\t;|,]")[^"\n]*+\n[^"]*+"(?=[\n\t;|,])'
    head = re.sub(spans_lines, "text", text[: 4 * LONGEST_LINE])
    found = re.finditer(rf"(?m)^(?![ \t]*(?!#\d){COMMENT_MARK})[^\w\n]*+\w.*", head)
    lines = [line[0] for line in itertools.islice(found, 2 * HEAD)]
    return lines[:: len(lines) // 100 + 1]


def sniff(lines: list[str], wanted: Sequence[str]) -> str:
    """The separator of these lines."""
    if len(wanted) == 1 and lines and name_key(lines[0].strip('" ')) == name_key(wanted[0]):
        return _NO_SEPARATOR  # Any comma below a lone name is a decimal comma.
    lines = [re.sub(r" *([\t;|, ]) *", r"\1", line[:2000].strip(" ")) for line in lines]
    text = "\n".join(lines)
    candidates = [sign for sign in "\t;|, " if sign in text] or [BLANKS]
    best = _most_consistent(text, candidates) if candidates[1:] else candidates[0]
    # Two tabs enclose an empty field, unless only the words make even columns.
    tabs = Counter(line.count("\t") for line in lines)
    words = Counter(len(line.split()) for line in lines if "\t" in line)
    only_align = best == "\t" and max(words.values(), default=0) > max(tabs.values(), default=0)
    return BLANKS if only_align else best


def _most_consistent(text: str, candidates: list[str]) -> str:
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

    dialects = [SimpleDialect(sign, '"', "") for sign in candidates]
    scores = Detector(skip=False).compute_consistency_scores(text, dialects)
    return str(max(dialects, key=lambda dialect: scores[dialect].Q or 0).delimiter)


def split_line(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == BLANKS else line
    cells = next(csv.reader([line[: 2**16]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def without_comments(text: str, separator: str, sample: list[str]) -> tuple[str, list[Row]]:
    """The text with its comments emptied, and their cells."""
    if not any(mark in text for mark in "#%/>!`"):
        return text, []
    # Where rows start with labels, "#3,1.5,2" is a row.
    firsts = [cell for line in sample for cell in split_line(line, separator)[:1]]
    labelled = 2 * sum(not (is_value(cell) or is_missing(cell)) for cell in firsts) > len(firsts)
    row = rf"(?!#\d+(?:{re.escape(separator)}.*){{2}})" if labelled else ""
    if separator != BLANKS:  # So is the last line of a quoted field.
        row += rf'(?![^"\n]*[^\s"]"[{re.escape(separator)}\n])'
    parts = re.split(rf"\n[ \t]*+{row}{COMMENT_MARK}(.*)", "\n" + text)
    comments = []
    line = 0
    for before, comment in zip(parts[::2], parts[1::2], strict=False):
        line += before.count("\n") + 1
        comments.append(Row(line, split_line(comment, separator)))
    return "\n".join(parts[::2])[1:], comments
