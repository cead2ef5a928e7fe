"""Columns whose cells all spell a value in some other way than a plain number or date.

Each finder looks at a sample of the rows, and says how to rewrite one column. A cell that does not
fit stays as it is, and is reported when its column is read.
"""

import functools
import re
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .angles import hemisphere, parse_angle
from .dates import is_date
from .names import kind_of
from .numbers import LONGEST_VALUE, is_missing, is_number
from .rows import Row

_UNIT = re.compile(
    r"([$€£¥]?) ?([+\-−]?[\d.,]*\d(?:[eE][+-]?\d+)?) ?((?:[^\W\d_]|[%‰°µ$€£¥]).{0,15})?"
)
_POINT = re.compile(r"(?:SRID=\d+;)?(?:MULTI)?POINT ?(ZM|Z|M)? ?\({1,2}([^(),]*)\){1,2}", re.I)
_COMPACT = re.compile(r"((?:1[789]|2[01])\d\d)(\d\d)(?:(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?Z?)?)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)?(Z| ?UTC)?", re.I)


class Spelling(NamedTuple):
    """How to make the cell of one column from its row. A column past the last is a new one.

    Attributes:
        note: What to tell the user, after the column's label.
        name, kind: A new name for the column, and its role as in `kind_of`, if the cells tell.
        spent: A column that now says nothing of its own.
    """

    column: int
    make: Callable[[list[str]], str]
    note: str
    name: str = ""
    kind: str | None = None
    spent: int | None = None


class _Sample(NamedTuple):
    """For each column, its name and its cells that are not missing."""

    names: list[str]
    cells: list[list[str]]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self.cells[column] if column < len(self.cells) else []
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _cell(change: Callable[[str], str | None], column: int, cells: list[str]) -> str:
    return (len(cells[column]) < LONGEST_VALUE and change(cells[column])) or cells[column]


def _exact(number: float | None) -> str | None:
    return None if number is None else f"{number:.17e}"  # Unlike 1.234, never taken for thousands.


def _points(sample: _Sample, column: int) -> Iterator[Spelling]:
    if not sample.mostly(column, _POINT.fullmatch):
        return

    def part(axis: int, cells: list[str]) -> str:
        parts = match[2].split() if (match := _POINT.fullmatch(cells[column])) else []
        if cells[column].upper().endswith("EMPTY"):
            return ""
        return parts[axis] if axis < len(parts) else cells[column]

    first = next(filter(None, map(_POINT.fullmatch, sample.cells[column])))
    count = min(3, len(first[2].split()) - ((first[1] or "").upper() == "M"))
    taken = {name.lower() for name in sample.names}
    for axis, kind in enumerate(("east", "north", None)[:count]):
        name = "xyz"[axis] if taken.isdisjoint("xyz"[:count]) else f"point {'xyz'[axis]}"
        place = column if axis == 0 else len(sample.names) + axis - 1
        note = f"is the {'xyz'[axis]} of the WKT points"
        yield Spelling(place, functools.partial(part, axis), note, name, kind)


def _angles(sample: _Sample, column: int) -> Iterator[Spelling]:
    kind = kind_of(sample.names[column])
    sure = kind in ("longitude", "latitude")
    if sample.mostly(column, is_number) or kind in ("id", "number"):
        return
    if not sample.mostly(column, lambda cell: parse_angle(cell, sure) is not None):
        return
    side = statistics.mode(map(hemisphere, sample.cells[column]))
    others = {statistics.mode(map(hemisphere, cells)) for cells in sample.cells if cells}
    if side and not sure and not {"NS", "EW"} <= others:  # Alone, 3.2 N is a force and S1 a label.
        return
    if (
        side
        and not sure
        and all(re.fullmatch(r"\D\d+|\d+ ?[a-z]", c) for c in sample.cells[column])
    ):
        return
    make = functools.partial(_cell, lambda cell: _exact(parse_angle(cell, True)), column)
    kind = {"NS": "latitude", "EW": "longitude"}.get(side)
    yield Spelling(column, make, "is read as decimal degrees", kind=kind)


def _letters(sample: _Sample, column: int) -> Iterator[Spelling]:
    """Degrees whose hemisphere stands in the next column."""
    sides = [set(map(str.upper, cells)) for cells in sample.cells] + [set()]
    if not all(any(own and own <= set(pair) for own in sides) for pair in ("NS", "EW")):
        return
    for pair, kind in (("NS", "latitude"), ("EW", "longitude")):
        if set() < sides[column + 1] <= set(pair) and sample.mostly(column, is_number):

            def make(cells: list[str]) -> str:
                joined = cells[column] + cells[column + 1]
                return _exact(parse_angle(joined)) or (cells[column] and joined)

            note = "takes its sign from the next column"
            yield Spelling(column, make, note, kind=kind, spent=column + 1)


def _units(sample: _Sample, column: int) -> Iterator[Spelling]:
    def unit(cell: str) -> str:
        match = _UNIT.fullmatch(cell)
        return match[1] + (match[3] or "") if match and is_number(match[2]) else ""

    if kind_of(sample.names[column]) == "id" or not sample.mostly(column, unit):
        return
    usual = statistics.mode(filter(None, map(unit, sample.cells[column])))

    if not sample.mostly(column, lambda cell: unit(cell) == usual):
        return

    def bare(cell: str) -> str | None:
        return match[2] if unit(cell) == usual and (match := _UNIT.fullmatch(cell)) else None

    yield Spelling(column, functools.partial(_cell, bare, column), f"is read without its {usual!r}")


def _expanded(cell: str) -> str | None:
    if not (match := _COMPACT.fullmatch(cell)):
        return None
    year, month, day, *clock = match.groups()
    date = f"{year}-{month}-{day or '01'}"
    return f"{date} {':'.join(part or '00' for part in clock)}" if clock[0] else date


def _moments(sample: _Sample, column: int) -> Iterator[Spelling]:
    """Compact dates such as 20240131, and a date whose time of day stands in the next column."""
    cells, (kind, beside) = sample.cells[column], map(kind_of, [*sample.names, ""][column:][:2])
    packed = [cell for cell in cells if is_date(_expanded(cell) or "")]
    # With no telling name, a few numbers might be dates by chance, and six digits often are.
    likely = kind is None and len(set(packed)) > 2 and min(map(len, packed)) >= 8
    named = kind in ("date", "clock")
    compact = (named or likely) and len(packed) >= max(1, len(cells) - (not any(sample.names)))
    if not (compact or sample.mostly(column, lambda cell: ":" not in cell and is_date(cell))):
        return
    following = sample.cells[column + 1] if column + 1 < len(sample.cells) else []
    digits = beside == "clock" and bool(following) and all(map(str.isdecimal, following))
    width = max(map(len, following), default=0)
    digits = digits and len(sample.names) > 2 and width <= 6
    timed = digits or sample.mostly(column + 1, _CLOCK.fullmatch)

    def make(cells: list[str]) -> str:
        date, time = (compact and _expanded(cells[column])) or cells[column], cells[column + 1]
        if not timed or is_missing(date):
            return date
        if digits and time.isdecimal():
            time = time.zfill(width + width % 2).ljust(6, "0")
            time = f"{time[:2]}:{time[2:4]}:{time[4:]}"
        return "" if is_missing(time) else f"{date} {time}"

    if compact or timed:
        note = "is read as dates" + ", with the next column's time of day" * timed
        yield Spelling(column, make, note, kind="date", spent=column + 1 if timed else None)


def find_spellings(rows: list[Row], names: list[str]) -> list[Spelling]:
    """At most one way of rewriting each column, judged from these rows."""
    cells = [
        [row.cells[k][:LONGEST_VALUE] for row in rows if k < len(row.cells)]
        for k in range(len(names))
    ]
    sample = _Sample(names, [[cell for cell in own if not is_missing(cell)] for own in cells])
    lettered = any(own and len(own[-1]) == 1 and own[-1].isalpha() for own in sample.cells)
    finders = _points, *[_letters] * lettered, _moments, _angles, _units
    found: list[Spelling] = []
    for column in range(len(names)):
        if all(column != spelling.spent for spelling in found[-1:]):
            own = next(filter(None, (list(find(sample, column)) for find in finders)), [])
            if not {s.column for s in own} & {s.column for s in found}:  # One column of points.
                found += own
    return found


def respelt(rows: list[Row], spellings: list[Spelling], width: int) -> list[Row]:
    """The rows with those columns rewritten. A row that ends before a column stays that short."""
    if not spellings:
        return rows
    grown, changed = max(spelling.column for spelling in spellings) + 1 - width, []
    for line, cells in rows:
        padded = cells + [""] * (width + 1 - len(cells))
        new = padded[:width] + [""] * grown if grown > 0 else list(cells)
        for spelling in spellings:
            if spelling.column < len(new):
                new[spelling.column] = spelling.make(padded)
        changed.append(Row(line, new))
    return changed
