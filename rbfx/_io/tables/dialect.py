"""A text table's separator, which CleverCSV finds, and its comments."""

import csv
import itertools
import re
import statistics
from collections import Counter

from .cells import Row, is_value
from .dates import DATE
from .layout import HEAD
from .numbers import COMMENT_MARK, is_missing, is_number
from .source import LONGEST_LINE
from .spellings import could_be_value

BLANKS = " "
_QUOTED = r'"(?:[^"]|"")*+"'
_MOMENT = rf"(?:{DATE})(?: +\d\d?:[\d:.+-]+(?: [AP]M)?)?"
_ANGLE = r"[NSEW]\d+ \d[\d.]*"


def first_lines(text: str) -> list[str]:
    """A hundred of the first lines that are not empty or comments."""
    spans_lines = r'"(?<![^\n\t;|,]")[^"\n]*+\n[^"]*+"(?=[\n\t;|,])'
    head = re.sub(spans_lines, "text", text[: 4 * LONGEST_LINE])
    found = re.finditer(rf"(?m)^(?![ \t]*(?!#\d){COMMENT_MARK})[^\w\n]*+\w.*", head)
    lines = [line[0] for line in itertools.islice(found, 2 * HEAD)]
    return lines[:: len(lines) // 100 + 1]


def sniff(lines: list[str]) -> str:
    """The separator with the best score of consistency (van den Burg et al., 2019)."""
    lines = [line[:2000] for line in lines]
    # Only a header can tell 1 000,2 500 from numbers with decimal commas.
    commas = statistics.mode([line.count(",") for line in lines] or [0])
    headers = (line.split(",") for line in lines if line.count(",") == commas > 0)
    headed = any(all(re.match(r'"?[^\W\d]', name) for name in names) for names in headers)
    text = "\n".join(_masked(line, "," if headed else " ") for line in lines)
    signs = [sign for sign in "\t;|, " if sign in text]
    if len(signs) < 2:
        return "".join(signs) or BLANKS
    from clevercsv.consistency import ConsistencyDetector
    from clevercsv.dialect import SimpleDialect

    dialects = [SimpleDialect(sign, "", "") for sign in signs]
    scores = ConsistencyDetector(skip=False).compute_consistency_scores(text, dialects)
    return str(max(dialects, key=lambda dialect: scores[dialect].Q or 0).delimiter)


def _masked(line: str, boundary: str) -> str:
    """A line with each value replaced by the text "5%", and each word by "@".

    CleverCSV knows few of our values, and would split 1,5 or 31 Jan 2024. It reads "5%" as a
    value, and never reads "5%,5%" as one.
    """
    line = re.sub(rf"(?i)(?<![^\s;|,])(?:{_QUOTED}|{_MOMENT}|{_ANGLE})(?![^\s;|,])", "0", line)
    line = re.sub(r" *([\t;|, ]) *", r"\1", line.strip(" "))
    for piece in (r"[^\t;|]+", rf"[^\t;|{boundary}]+"):
        values = [cell for cell in re.findall(piece, line) if could_be_value(cell)]
        if len(values) > 1:
            line = re.sub(piece, lambda cell, own=values: "0" if cell[0] in own else cell[0], line)
    return re.sub(r"[^\s;|,]+", lambda word: "5%" if re.search(r"\d", word[0]) else "@", line)


def tabs_only_align(lines: list[str]) -> bool:
    """Tabs are blanks if spaces part numbers too, or if only the words make even columns."""
    cells = [cell.strip() for cell in lines[len(lines) // 2].split("\t")]
    if any(
        cell and all(map(is_number, cell.split())) and not could_be_value(cell) for cell in cells
    ):
        return True
    tabs = Counter(line.count("\t") for line in lines)
    words = Counter(len(line.split()) for line in lines if "\t" in line)
    return max(words.values(), default=0) > max(tabs.values(), default=0)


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
