"""Which columns are the coordinates and the value, where the options leave that open.

1. Labels and ids are left out.
2. A pair named as east and north are coordinates, east first. So is a date.
3. The last other column is the value, and the rest are coordinates.

In a table of more than four columns the value must be given, unless such a pair leaves only one,
and only the columns that are named as coordinates are taken for such.
"""

import itertools
import re
from typing import NamedTuple

from .._io.tables.cells import texts
from .._io.tables.dates import is_date
from .._io.tables.names import EAST, NORTH, is_known, without_unit
from .._io.tables.table import Table

# A cell that is meant as a number, even if it cannot be read as one.
_LIKE_A_NUMBER = re.compile(
    r"^[<>~$€£]? ?[+-]?[\d.,]+ ?\D{0,8}$"  # a quantity, as in "<0.05 mg"
    r"|^\W*\d+[.,:°]\d"  # a fraction or a time
    r"|^\W*\d+°"  # an angle
    r"|^\(\W*\d|\d\)$"  # part of a vector in brackets
)
_REMARKS = re.compile(r"note|comment|remark", re.IGNORECASE)
_MOST_COLUMNS = 4  # Three coordinates and a value.


class Roles(NamedTuple):
    """Columns of a table, counted from 0. There is at most one of weights."""

    coordinates: list[int]
    values: list[int]
    weights: list[int]
    covariates: list[int]

    @property
    def columns(self) -> list[int]:
        return self.coordinates + self.values + self.weights + self.covariates


def choose_roles(table: Table, given: Roles) -> tuple[Roles, list[str]]:
    """The roles, filled in where only one choice is sensible; and notes for the user."""
    if given.coordinates and given.values:
        return given, []
    table.require_sound_header()
    candidates = _candidates(table, given)
    map_axes = [] if given.coordinates else _east_and_north(table, candidates)
    if not given.values and not _leaves_a_value(table, candidates, map_axes):
        map_axes = []  # As in "x,y" or "t,x,y", where y is the value.
    others = [column for column in candidates if column not in map_axes]

    named = [column for column, name in enumerate(table.names) if name]
    width = len({*candidates, *given.columns, *named})
    open_roles = 0 if map_axes and given.values else 1
    if width - len(given.weights + given.covariates) > _MOST_COLUMNS and len(others) > open_roles:
        is_open = given.coordinates or not given.values
        candidates = [] if is_open else _named_coordinates(table, candidates, map_axes)
        if not candidates:
            raise ValueError(
                f"{table.source} has {width} columns, so say which to use with --coords "
                f"and --value, by name or by number. {table.listing()}"
            )

    measured = [column for column in others if not _is_date(table, column)] or others
    values = given.values or measured[-1:]
    coordinates = given.coordinates
    notes = []
    if not coordinates:
        coordinates = [column for column in candidates if column not in values]
        east_then_north = iter(map_axes)  # They take the two positions that the pair had.
        coordinates = [next(east_then_north) if c in map_axes else c for c in coordinates]
        notes = _notes_on_ids(table, coordinates)
    roles = given._replace(coordinates=coordinates, values=values)
    return roles, notes + _notes_on_unused(table, roles)


def usable_columns(table: Table) -> list[int]:
    """The columns meant as numbers, even if broken: dropping one would change the others' roles."""
    merged = _merged_columns(table)
    return [
        column
        for column in range(len(table.names))
        if _is_meant_as_numbers(table, column) and column not in merged
    ]


def _merged_columns(table: Table) -> list[int | None]:
    """Those that have become part of another, as a time of day does of its date."""
    return [spelling.spent for spelling in table.spellings]


def _are_distinct_integers(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _is_meant_as_numbers(table: Table, column: int) -> bool:
    name = table.names[column]
    cells = table.samples[column]
    if column in table.numeric:
        # pandas and R write their row numbers first, under no name.
        unnamed_first = column == 0 and not name and any(table.names)
        return not (unnamed_first and _are_distinct_integers(cells))
    if not cells:
        return bool(name) and not _REMARKS.search(name)
    kind = table.kind(column)
    if kind in ("longitude", "latitude"):
        return True
    numbers = [cell for cell in cells if _LIKE_A_NUMBER.search(cell)]
    return len(numbers) > len(cells) / 2 and kind not in ("id", "number")


def _is_id(table: Table, column: int) -> bool:
    kind = table.kind(column)
    if kind == "number":  # A "p" or a "station" may be a pressure or a distance too.
        return column == 0 and all(cell.isdecimal() for cell in table.samples[column])
    return kind == "id"


def _is_date(table: Table, column: int) -> bool:
    if table.kind(column) == "date":
        return True
    cells = table.samples[column]
    return bool(cells) and is_date(cells[0])


def _candidates(table: Table, given: Roles) -> list[int]:
    """The columns that could fill the open roles. Ids count only if there are too few others."""
    needed = 1 if given.coordinates or given.values else 2
    usable = [column for column in usable_columns(table) if column not in given.columns]
    if len(usable) < needed:
        raise ValueError(
            f"{table.source} has too few columns of numbers: it needs at least one coordinate "
            f"and a value. {table.listing()}"
        )
    without_ids = [column for column in usable if not _is_id(table, column)]
    return without_ids if len(without_ids) >= needed else usable


def _east_and_north(table: Table, columns: list[int]) -> list[int]:
    """A layer's own points, or the columns named as east and north if there is one of each."""
    if table.crs is not None and set(table.geometry) <= set(columns):
        return list(table.geometry)
    for east_kind, north_kind in zip(EAST, NORTH, strict=True):
        east = [column for column in columns if table.kind(column) == east_kind]
        north = [column for column in columns if table.kind(column) == north_kind]
        if len(east) == len(north) == 1:
            return east + north
    return []


def _named_coordinates(table: Table, columns: list[int], map_axes: list[int]) -> list[int]:
    """East and north, a z beside them, and a time; or none, if the names leave a doubt."""
    keys = {column: without_unit(table.names[column]) for column in columns}
    heights = [column for column in columns if map_axes and keys[column] in ("z", "Z")]
    # A capital T is a temperature.
    times = [
        c for c in columns if _is_date(table, c) or (table.kind(c) == "clock" and keys[c] != "T")
    ]
    chosen = sorted({*map_axes, *heights, *times})
    # Points that recur have one more coordinate, such as a depth.
    points = list(zip(*(texts(table.columns[column][:200]) for column in chosen), strict=True))
    return [] if len(times) > 1 or len(set(points)) <= len(points) / 2 else chosen


def _leaves_a_value(table: Table, columns: list[int], map_axes: list[int]) -> bool:
    """Whether a column remains that is no map axis, no date, and no time in front of the axes."""
    first_axis = min(map_axes, default=0)
    for column in columns:
        is_leading_time = table.kind(column) == "clock" and column < first_axis
        if column not in map_axes and not is_leading_time and not _is_date(table, column):
            return True
    return False


def _notes_on_ids(table: Table, coordinates: list[int]) -> list[str]:
    """Point out a coordinate that looks like ids. Raise if it would make a map into a volume."""
    notes = []
    for column in coordinates:
        numbers_rows = _seems_to_number_rows(table, column, coordinates)
        if numbers_rows and len(coordinates) == 3 and column == 0 and not table.names[0]:
            raise ValueError(
                f"{table.source}: column 1 looks like point numbers, and no header says what the "
                "columns are. Choose them: --coords 2,3 --value 4 for point, easting, northing and "
                "value; --coords 3,2 --value 4 for a survey's PNEZD; --coords 1,2,3 for a volume."
            )
        if numbers_rows or _is_id(table, column):
            notes.append(
                f"{table.label(column)} looks like ids or row numbers, but is used as a "
                "coordinate; --coords leaves it out"
            )
    return notes


def _seems_to_number_rows(table: Table, column: int, coordinates: list[int]) -> bool:
    """Whether it holds distinct integers, which count up or are the coordinates' only integers."""
    cells = table.samples[column]
    if len(coordinates) < 2 or len(cells) < 5 or is_known(table.names[column]):
        return False
    if not _are_distinct_integers(cells):
        return False
    counts_up = all(int(after) == int(before) + 1 for before, after in itertools.pairwise(cells))
    integer_coordinates = [
        other
        for other in coordinates
        if all(cell.lstrip("-").isdecimal() for cell in table.samples[other])
    ]
    return counts_up or len(integer_coordinates) == 1


def _notes_on_unused(table: Table, roles: Roles) -> list[str]:
    used = roles.columns + _merged_columns(table)
    unused = [
        table.label(column)
        for column, name in enumerate(table.names)
        if column not in used and (name or table.samples[column])
    ]
    return [f"left out {', '.join(unused)}; --coords and --value choose"] if unused else []
