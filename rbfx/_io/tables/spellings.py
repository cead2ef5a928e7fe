"""Columns whose cells all spell a value in some other way than a plain number or date.

Each finder looks at a sample of the cells, and says how to rewrite one column. A cell that does not
fit stays as it is, and is reported when its column is read.
"""

import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

from .angles import hemisphere, parse_angle
from .cells import Column, as_text, texts
from .dates import DATE_AND_TIME, is_date
from .names import kind_of, without_unit
from .numbers import is_missing, is_number

_UNIT = re.compile(
    r"([$€£¥]?) ?([+\-−]?[\d.,]{0,40}\d(?:[eE][+-]?\d+)?) ?"
    r"((?![eEdD][-+]?\d)(?:[^\W\d_]|[%‰°µ$€£¥])[^,;|\t]{0,15})?"
)
_COMPACT = re.compile(r"((?:1[789]|2[01])\d\d)(\d\d)(?:(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?Z?)?)?")
WKT_POINT = re.compile(r"(?:SRID=\d+;)? ?(?:MULTI)?POINT ?Z?M? ?\(.*\)", re.I)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)?(Z| ?UTC)?", re.I)


class Spelling(NamedTuple):
    """How to rewrite one column.

    Attributes:
        rewrite: Makes a cell from itself and from the cell in the `spent` column.
        note: What to tell the user, after the column's label.
        kind: The column's role as in `kind_of`, if the cells tell.
        spent: A column that now says nothing of its own.
    """

    column: int
    rewrite: Callable[[str, str], str]
    note: str
    kind: str | None = None
    spent: int | None = None

    def rewritten(self, columns: list[Column]) -> list[str]:
        cells = texts(columns[self.column])
        beside = cells if self.spent is None else texts(columns[self.spent])
        return list(map(self.rewrite, cells, beside))


def find_spellings(names: list[str], samples: list[list[str]]) -> list[Spelling]:
    """At most one way of rewriting each column, judged from some of its cells."""
    names = [*names, ""]  # Every column has a next one.
    samples = [*samples, []]
    found: list[Spelling] = []
    for column in range(len(names) - 1):
        if samples[column] and not (found and found[-1].spent == column):
            own = (find(names, samples, column) for find in (_letters, _moments, _angles, _units))
            found += list(filter(None, own))[:1]
    return found


def could_be_value(cell: str) -> bool:
    """Whether a cell is a number, a date, a time, an angle or a point in any spelling."""
    spelt = (pattern.fullmatch(cell) for pattern in (DATE_AND_TIME, _CLOCK, WKT_POINT))
    is_angle = parse_angle(cell, sure=True) is not None
    return is_number(cell) or any(spelt) or bool(_unit(cell)) or is_angle


def _mostly(cells: list[str], test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _angles(names: list[str], samples: list[list[str]], column: int) -> Spelling | None:
    cells = samples[column]
    sure = kind_of(names[column]) in ("longitude", "latitude")
    if kind_of(names[column]) in ("id", "number") or _mostly(cells, is_number):
        return None
    if not _mostly(cells, lambda cell: parse_angle(cell, sure) is not None):
        return None
    side = statistics.mode(map(hemisphere, cells))
    if side and not sure:  # Alone, 3.2 N is a force. S1 and 2n are labels.
        sides = {statistics.mode(map(hemisphere, other)) for other in samples if other}
        if not {"NS", "EW"} <= sides or all(re.fullmatch(r"\D\d+|\d+ ?[a-z]", c) for c in cells):
            return None
    return Spelling(
        column,
        lambda cell, _: as_text(parse_angle(cell, sure=True)) or cell,
        "is read as decimal degrees",
        kind={"NS": "latitude", "EW": "longitude"}.get(side),
    )


def _letters(names: list[str], samples: list[list[str]], column: int) -> Spelling | None:
    """Degrees whose hemisphere stands in the next column."""

    def side(cells: list[str]) -> str | None:
        letters = {cell.upper() for cell in cells}
        kinds = {"latitude": set("NS"), "longitude": set("EW")}
        return next((kind for kind, pair in kinds.items() if set() < letters <= pair), None)

    kind = side(samples[column + 1])
    if not (kind and {"latitude", "longitude"} <= set(map(side, samples))):
        return None

    def rewrite(cell: str, letter: str) -> str:
        if is_missing(cell):
            return cell
        degrees = repr(float(cell)) if re.fullmatch(r"[\d.]+e[-+]\d+", cell) else cell
        return as_text(parse_angle(degrees + letter)) or cell + letter

    spelling = Spelling(column, rewrite, "takes its sign from the next column", kind, column + 1)
    return spelling if _mostly(samples[column], is_number) else None


def _unit(cell: str) -> str:
    match = _UNIT.fullmatch(cell)
    return match[1] + (match[3] or "") if match and is_number(match[2]) else ""


def _units(names: list[str], samples: list[list[str]], column: int) -> Spelling | None:
    usual = statistics.mode(map(_unit, samples[column]))
    if not usual or kind_of(names[column]) == "id" or _mostly(samples[column], is_date):
        return None
    if not _mostly(samples[column], lambda cell: _unit(cell) == usual):
        return None

    def rewrite(cell: str, _: str) -> str:
        match = _UNIT.fullmatch(cell)
        return match[2] if match and _unit(cell) == usual else cell

    return Spelling(column, rewrite, f"is read without its {usual!r}")


def _expanded(cell: str) -> str:
    """20240131 as 2024-01-31, and likewise with a time of day. Any other cell stays as it is."""
    match = _COMPACT.fullmatch(cell)
    if match is None:
        return cell
    year, month, day, *clock = match.groups()
    date = f"{year}-{month}-{day or '01'}"
    return f"{date} {':'.join(part or '00' for part in clock)}" if clock[0] else date


def _moments(names: list[str], samples: list[list[str]], column: int) -> Spelling | None:
    """Compact dates such as 20240131, and a date whose time of day stands in the next column."""
    cells = samples[column]
    kind = kind_of(names[column])
    packed = [cell for cell in cells if _COMPACT.fullmatch(cell) and is_date(_expanded(cell))]
    # With no telling name, a few numbers might be dates by chance, and six digits often are.
    likely = kind is None and len(set(packed)) > 2 and min(map(len, packed)) >= 8
    all_packed = len(packed) >= max(1, len(cells) - (not any(names)))
    compact = all_packed and (likely or kind in ("date", "clock"))

    times = samples[column + 1]
    width = max(map(len, times), default=0)
    # A capital T is a temperature.
    is_clock = kind_of(names[column + 1]) == "clock" and without_unit(names[column + 1]) != "T"
    digits = is_clock and all(map(str.isdecimal, times))
    digits = digits and len(names) > 3 and 0 < width <= 6  # Unless the time is the only value.
    timed = digits or _mostly(times, _CLOCK.fullmatch)
    if not (compact or (timed and _mostly(cells, lambda cell: ":" not in cell and is_date(cell)))):
        return None

    def rewrite(date: str, time: str) -> str:
        if not timed or is_missing(date):
            return _expanded(date)
        if digits and time.isdecimal():
            time = time.zfill(width + width % 2).ljust(6, "0")
            time = f"{time[:2]}:{time[2:4]}:{time[4:]}"
        return "" if is_missing(time) else f"{_expanded(date)} {time}"

    note = "is read as dates" + ", with the next column's time of day" * timed
    return Spelling(column, rewrite, note, "date", column + 1 if timed else None)
