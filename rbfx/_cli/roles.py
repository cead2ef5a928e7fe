"""Which columns are the coordinates and the value, where the flags leave that open."""

import re

from .._io.tables.dates import is_date
from .._io.tables.names import EAST, NORTH, is_known
from .._io.tables.numbers import LONGEST_VALUE, is_missing
from .._io.tables.rows import sampled
from .._io.tables.table import Table

# What starts like a quantity, or holds a fraction, a time or an angle, is meant as a number.
_MEANT = re.compile(r"^[<>~$€£]? ?[+-]?[\d.,]+ ?\D{0,8}$|^\W*\d+[.,:°]\d|^\W*\d+°|^\(\W*\d|\d\)$")
_REMARKS = re.compile(r"note|comment|remark", re.I)


def _present(table: Table, column: int) -> list[str]:
    cells = [
        row.cells[column][:LONGEST_VALUE] for row in sampled(table.rows) if column < len(row.cells)
    ]
    return [cell for cell in cells if not is_missing(cell)]


def _counts(cells: list[str]) -> bool:
    """Whether the cells are whole numbers that all differ, as ids do."""
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def usable_columns(table: Table) -> list[int]:
    """The columns meant as numbers, even if broken: dropping one would change the others' roles."""
    usable, spent = [], [spelling.spent for spelling in table.spellings]
    for column, name in enumerate(table.names):
        present = _present(table, column)
        if column in table.numeric:
            # pandas and R write their row numbers under no name.
            is_meant = bool(name) or column > 0 or not any(table.names) or not _counts(present)
        elif present:
            is_meant = 2 * sum(bool(_MEANT.search(cell)) for cell in present) > len(present)
            is_meant = is_meant and table.kind(column) not in ("id", "number")
            is_meant = is_meant or table.kind(column) in ("longitude", "latitude")
        else:
            is_meant = bool(name) and not _REMARKS.search(name)
        if is_meant and column not in spent:
            usable.append(column)
    return usable


def _is_id(table: Table, column: int) -> bool:
    kind, cells = table.kind(column), _present(table, column)
    # A "p" or a "station" may be a pressure or a distance too.
    return kind == "id" or (kind == "number" and column == 0 and all(map(str.isdecimal, cells)))


def _map_axes(table: Table, columns: list[int]) -> list[int]:
    """The columns named as east and north, if there is just one of each."""
    for kinds in zip(EAST, NORTH, strict=True):
        found = [[column for column in columns if table.kind(column) == kind] for kind in kinds]
        if [len(own) for own in found] == [1, 1]:
            return found[0] + found[1]
    return []


def _is_time(table: Table, column: int) -> bool:
    return table.kind(column) == "date" or any(map(is_date, _present(table, column)[:1]))


def choose_columns(
    table: Table, coordinates: list[int], values: list[int], taken: list[int]
) -> tuple[list[int], list[int], list[str]]:
    """The coordinates and values, filled in where only one choice is sensible; and notes on it."""
    if coordinates and values:
        return coordinates, values, []
    table.require_sound_header()
    given, needed = coordinates + values + taken, 1 if coordinates or values else 2
    rest = [column for column in usable_columns(table) if column not in given]
    if len(plain := [column for column in rest if not _is_id(table, column)]) >= needed:
        rest = plain
    if len(rest) < needed:
        raise ValueError(
            f"{table.source} has too few columns of numbers: it needs at least one coordinate "
            f"and a value. {table.listing()}"
        )
    axes = [] if coordinates else _map_axes(table, rest)
    others = [column for column in rest if column not in axes]
    measures = [c for c in others if not _is_time(table, c)]
    if not values and all(table.kind(c) == "clock" and c < min(axes or [0]) for c in measures):
        axes, others = [], rest  # As in "x,y" or "t,x,y", where y is the value.
        measures = [c for c in rest if not _is_time(table, c)] or rest
    width = len({*rest, *given, *(k for k, name in enumerate(table.names) if name)}) - len(taken)
    if width > 4 and len(others) > (0 if axes and values else 1):
        raise ValueError(
            f"{table.source} has {width + len(taken)} columns, so say which to use with --coords "
            f"and --value, by name or by number. {table.listing()}"
        )
    values, notes = values or measures[-1:], []
    if not coordinates:
        coordinates = [column for column in rest if column not in values]
        places = iter(axes)  # East comes before north, in the places that the two had.
        coordinates = [next(places) if column in axes else column for column in coordinates]
        notes = _doubts(table, coordinates)
    spent = [spelling.spent for spelling in table.spellings]
    unused = [k for k in range(len(table.names)) if k not in coordinates + values + taken + spent]
    if unused := [k for k in unused if table.names[k] or _present(table, k)]:
        notes.append(f"left out {', '.join(map(table.label, unused))}; --coords and --value choose")
    return coordinates, values, notes


def _doubts(table: Table, coordinates: list[int]) -> list[str]:
    """Point out a coordinate that looks like ids. Raise if it would make a map into a volume."""
    cells, notes = [_present(table, column) for column in coordinates], []
    whole = [all(cell.lstrip("-").isdecimal() for cell in own) for own in cells]
    for column, own in zip(coordinates, cells, strict=True):
        counted = len(own) > 4 and _counts(own) and not is_known(table.names[column])
        steps = {int(b) - int(a) for a, b in zip(own, own[1:], strict=False)} if counted else set()
        likely = counted and len(coordinates) > 1 and (sum(whole) == 1 or steps == {1})
        if likely and len(coordinates) == 3 and column == 0 and not table.names[0]:
            raise ValueError(
                f"{table.source}: column 1 looks like point numbers, and no header says what the "
                "columns are. Choose them: --coords 2,3 --value 4 for point, easting, northing and "
                "value; --coords 3,2 --value 4 for a survey's PNEZD; --coords 1,2,3 for a volume."
            )
        if likely or _is_id(table, column):
            notes.append(
                f"{table.label(column)} looks like ids or row numbers, but is used as a "
                "coordinate; --coords leaves it out"
            )
    return notes
