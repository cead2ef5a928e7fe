"""Numbers as they are written around the world."""

import re
import unicodedata
from collections.abc import Iterable

from .table_options import DecimalMark

_MISSING_WORDS = "na n/a n.a. nan -nan nat <na> null none nil missing nd n.d. - -- --- – — ? . *"
MISSING = frozenset(["", *_MISSING_WORDS.split()])
# Signs after a number that say it is estimated, provisional or the like.
FLAGS = "*#†‡"
# No value is spelt in more characters, and some patterns take very long over longer cells.
LONGEST_VALUE = 400
_SPREADSHEET_ERROR = r"(?i:#(?:N/A|NV|(?:DIV/0|VALUE|REF|NUM|NULL|WERT|ZAHL)!|NAME\?))"
COMMENT_MARK = rf"(?!{_SPREADSHEET_ERROR})(?:#+|%+|//|>|!|```)"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?")


_PATTERNS = {DecimalMark.POINT: _pattern(".", ","), DecimalMark.COMMA: _pattern(",", ".")}
_TO_PYTHON = {
    DecimalMark.POINT: str.maketrans("dD", "ee", ", '’"),
    DecimalMark.COMMA: str.maketrans("dD,", "ee.", ". '’"),
}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds a common mark of a missing value."""
    return cell.lower() in MISSING or (
        cell[0] == "#" and bool(re.fullmatch(_SPREADSHEET_ERROR, cell))
    )


def parse_number(cell: str, mark: DecimalMark) -> float | None:
    """A cell's value with the given decimal mark, or `None` if it is no such number."""
    if len(cell) > LONGEST_VALUE:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if cell[:-1][-1:].isdecimal() and cell[-1] in FLAGS:
        cell = cell[:-1]
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return float(cell.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in _PATTERNS)


def marks_shown(cells: Iterable[str]) -> set[DecimalMark]:
    """The decimal marks that some cell proves: 12,5 proves the comma, 1,234 proves nothing."""
    shown = set()
    for cell in cells:
        fitting = [mark for mark in _PATTERNS if parse_number(cell, mark) is not None]
        if len(fitting) == 1:
            shown.update(fitting)
    return shown
