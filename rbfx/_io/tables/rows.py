"""From text to rows of cells: comments, the separator and quoting."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .dates import is_date
from .numbers import SPREADSHEET_ERROR, is_number
from .source import check_width
from .text import name_key

SPACES = " "
ONE_COLUMN = "\x1f"
_SEPARATORS = ("\t", ";", "|", ",")
DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.I)
COMMENT = re.compile(r"[ \t]*(#+|%+|//|>|!|```)")
# A time of day stays with its date, and a quoted text stays whole.
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d\S*(?: [APap][Mm]\b)?|\S+)')


class Row(NamedTuple):
    """The cells of one row, trimmed, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def sampled(rows: Sequence[Row]) -> list[Row]:
    """Rows spread over the table: about 500, or fewer if they are very wide."""
    width = max((len(row.cells) for row in rows[:: len(rows) // 20 + 1]), default=1)
    return list(rows[:: len(rows) // min(500, 20_000 // width + 3) + 1])


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date."""
    return is_number(cell) or is_date(cell)


def choose_separator(head: str, wanted: Sequence[str]) -> str:
    """The separator that the first line declares, or else the one that suits these lines."""
    lines = head.split("\n")
    declared = DECLARATION.fullmatch(lines[0])
    return declared[1] if declared else _find_separator(lines, wanted)


def split_rows(lines: Iterable[tuple[int, str]], separator: str) -> tuple[list[Row], list[Row]]:
    """From numbered lines the rows that hold anything, and the comments split in the same way.

    A comment's cells start with its mark.
    """
    comments: list[Row] = []
    return list(_split(iter(lines), separator, comments)), comments


def split_line(line: str, separator: str) -> list[str]:
    if separator != SPACES:
        line = line[: csv.field_size_limit()].replace("\n", " ")
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    line = line.partition(" #")[0]
    if '"' in line or ":" in line:
        return [quoted.strip() or bare for quoted, bare in _WORD.findall(line)]
    return line.split()


def _comment(line: str) -> re.Match[str] | None:
    return None if SPREADSHEET_ERROR.match(line.lstrip()) else COMMENT.match(line)


def _split(
    numbered: Iterator[tuple[int, str]], separator: str, comments: list[Row]
) -> Iterator[Row]:
    for number, line in numbered:
        if number == 1 and DECLARATION.fullmatch(line):
            continue
        if mark := _comment(line):
            gap = line[mark.end() :][:1].isspace()
            comments.append(
                Row(number, [mark[1] + " " * gap, *split_line(line[mark.end() :], separator)])
            )
            continue
        if separator == SPACES:
            cells = split_line(line, separator)
        elif '"' in line:
            cells = _split_quoted(number, line, numbered, separator)
        else:
            cells = [cell.strip() for cell in line.split(separator)]
        check_width(len(cells), number)
        if any(cells):
            yield Row(number, cells)


def _split_quoted(
    number: int, line: str, following: Iterator[tuple[int, str]], separator: str
) -> list[str]:
    """A row with quotes, which takes further lines while a quote is open."""
    unclosed = ValueError(
        f"line {number} opens a quote that is not closed. Close the quote or remove it."
    )

    def lines() -> Iterator[str]:
        yield line + "\n"
        for _, more in following:
            # A closing quote ends its field. Any other is the start of a later one.
            if re.match(rf'([^"]|"")*+"(?! *({re.escape(separator)}|$))', more):
                break
            yield more + "\n"
        raise unclosed

    try:
        cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise unclosed from None
    return [cell.strip() for cell in cells]


def _find_separator(lines: list[str], wanted: Sequence[str]) -> str:
    """The separator that leaves most of the file's digits inside well-formed values."""
    lines = [line for line in lines[:2000] if line.strip()]
    hashed = [line[1:] for line in lines if re.match(r"#\d+\W", line)]  # As in #1,2.5,3
    lines = [line for line in lines if _comment(line) is None]
    if len(wanted) == 1 and lines and name_key(lines[0].strip('" ')) == name_key(wanted[0]):
        return ONE_COLUMN  # Any comma below a lone name is a decimal comma.
    header = lines[0][:2000] if lines and not re.search(r"\d", lines[0]) else ""
    lines = [line for line in lines if re.search(r"\d", line)] or hashed
    lines = [line[:2000] for line in lines[:: len(lines) // 100 + 1]]
    rows = {s: [split_line(line, s) for line in lines] for s in (*_SEPARATORS, SPACES, ONE_COLUMN)}

    def fits(separator: str) -> bool:
        width = len(split_line(header, separator))
        return width > 1 and all(len(row) == width for row in rows[separator])

    # A header settles it even where no cell is a plain number.
    if len(fitting := list(filter(fits, (*_SEPARATORS, SPACES)))) == 1:
        return fitting[0]

    def score(separator: str) -> int:
        fitting = [row for row in rows[separator] if len(row) > 1 or separator == ONE_COLUMN]
        values = [cell for row in fitting for cell in row if is_value(cell)]
        return sum(character.isalnum() for cell in values for character in cell)

    best = max(_SEPARATORS, key=score)
    if score(best) <= max(score(SPACES), score(ONE_COLUMN)) / 4:
        return max((SPACES, ONE_COLUMN), key=score)
    return SPACES if score(SPACES) >= score(best) and _spaced(rows, best) else best


def _spaced(rows: dict[str, list[list[str]]], rival: str) -> bool:
    """Whether blanks separate the columns although the `rival` separator occurs too."""

    def is_packed(cell: str) -> bool:
        words = cell.split()
        grouped = rival != "," and is_number(cell)
        return len(words) > 1 and all(map(is_number, words)) and not grouped

    def regular(separator: str) -> int:
        widths = [len(row) for row in rows[separator]]
        return widths.count(statistics.mode(widths))

    packed = sum(any(map(is_packed, row)) for row in rows[rival])
    return 2 * packed > len(rows[rival]) or (rival == "\t" and regular(SPACES) > regular(rival))
