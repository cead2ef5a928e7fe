"""Which columns of a table are the coordinates and the value."""

import csv
import re

import numpy as np

from .._io.tables.columns import Columns, read_columns
from .._io.tables.layout import SAMPLE
from .._io.tables.numbers import is_missing
from .._io.tables.table import Table, read_table
from .._io.tables.table_options import TableOptions
from .._progress import say
from .axes import Axes, default_names

_QUANTITY = re.compile(r"[<>~$€£]? ?[+-]?[\d.,]+ ?\D{0,8}")
_REMARKS = re.compile(r"note|comment|remark", re.I)


def split_names(names: str | None) -> list[str]:
    """The names in a comma-separated option. Quotes protect a name that holds a comma."""
    return [] if names is None else next(csv.reader([names], skipinitialspace=True), [])


def read_data(
    path: str, coords: str | None, value: str | None, lonlat: bool, options: TableOptions
) -> tuple[Axes, Columns]:
    """The measurements: their coordinates, then their value as the last column."""
    names = split_names(coords)
    table = read_table(path, options, [*names, value] if value else names)
    say(*(f"{table.source}: {note}" for note in table.notes))
    chosen = _choose(table, [table.find(name) for name in names], value)
    data = _convert(table, chosen, options)
    *coordinates, measured = chosen
    if data.dated[-1]:
        raise ValueError(
            f"{table.source}: the value, {table.label(measured)}, holds dates. "
            "Choose a column of numbers with --value."
        )
    if lonlat:
        _check_angles(table, coordinates, data)
    defaults = (*default_names(len(coordinates)), "value")
    *labels, label = (table.names[c] or d for c, d in zip(chosen, defaults, strict=True))
    say(
        f"{table.source}: {len(data.numbers):,} points; coordinates "
        f"{', '.join(map(table.label, coordinates))}; value {table.label(measured)}"
    )
    if not names and len(coordinates) > 1 and _counts_rows(data.numbers[:, 0]):
        say(f"warning: {table.label(chosen[0])} looks like a row number; --coords leaves it out")
    return Axes(tuple(labels), label, data.dated[:-1], lonlat), data


def read_points(path: str, coords: str | None, options: TableOptions) -> Columns:
    """A table of points with no values: the columns named in `coords`, or else all of them."""
    names = split_names(coords)
    table = read_table(path, options, names)
    say(*(f"{table.source}: {note}" for note in table.notes))
    if not names:
        table.require_sound_header()
    return _convert(table, [table.find(name) for name in names] or _usable(table), options)


def read_queries(path: str, coords: str | None, axes: Axes, options: TableOptions) -> Columns:
    """The points at which to evaluate, with their coordinates in the order of `axes`."""
    names = split_names(coords)
    if names and len(names) != len(axes.names):
        raise ValueError(
            f"--at-coords names {len(names)} columns, but the coordinates are "
            f"{', '.join(axes.names)}. Name one column for each."
        )
    table = read_table(path, options, names or axes.names)
    say(*(f"{table.source}: {note}" for note in table.notes))
    chosen = [table.find(name) for name in names] or _match(table, axes.names)
    queries = _convert(table, chosen, options)
    for column, name, found, due in zip(chosen, axes.names, queries.dated, axes.dated, strict=True):
        if found != due:
            kinds = ("numbers", "dates")
            raise ValueError(
                f"{table.source}: {table.label(column)} holds {kinds[found]}, but the coordinate "
                f"{name!r} is in {kinds[due]}. Write both in the same way."
            )
    if axes.lonlat:
        _check_angles(table, chosen, queries)
    labels = ", ".join(map(table.label, chosen))
    say(f"{table.source}: {len(queries.numbers):,} points; coordinates {labels}")
    return queries


def _convert(table: Table, chosen: list[int], options: TableOptions) -> Columns:
    for column in chosen:
        if chosen.count(column) > 1:
            raise ValueError(
                f"{table.source}: {table.label(column)} is chosen twice. Use each column once."
            )
    if table.doubt:
        say(f"warning: {table.source}: {table.doubt}; the names are not used")
    columns = read_columns(table, chosen, options)
    say(*(f"{table.source}: {note}" for note in columns.notes))
    return columns


def _choose(table: Table, coordinates: list[int], value: str | None) -> list[int]:
    """Fill in what the flags leave out, where only one choice is sensible."""
    measured = [table.find(value)] if value else []
    if coordinates and measured:
        return coordinates + measured
    table.require_sound_header()
    usable = _usable(table)
    rest = [column for column in usable if column not in coordinates + measured]
    width = len({*usable, *(column for column, name in enumerate(table.names) if name)})
    if len(rest) < (1 if coordinates or measured else 2):
        raise ValueError(
            f"{table.source} has too few columns of numbers: it needs at least one coordinate "
            f"and a value. {table.listing()}"
        )
    if width > 4 and len(rest) > 1:
        raise ValueError(
            f"{table.source} has {width} columns, so say which to use with --coords and --value, "
            f"by name or by number. {table.listing()}"
        )
    return coordinates + rest[-1:] if coordinates else rest + measured


def _usable(table: Table) -> list[int]:
    """The columns meant as numbers, even if broken: dropping one would change the dimension."""
    sample = table.rows[:: len(table.rows) // SAMPLE + 1]
    usable = []
    for column, name in enumerate(table.names):
        cells = [row.cells[column] for row in sample if column < len(row.cells)]
        present = [cell for cell in cells if not is_missing(cell)]
        if column in table.numeric:
            # pandas and R write their row numbers under no name.
            is_meant = bool(name) or column > 0 or not any(table.names) or not _is_index(cells)
        elif present:
            is_meant = 2 * sum(bool(_QUANTITY.fullmatch(cell)) for cell in present) > len(present)
        else:
            is_meant = bool(name) and not _REMARKS.search(name)
        if is_meant:
            usable.append(column)
    return usable


def _is_index(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _counts_rows(column: np.ndarray) -> bool:
    return len(column) > 4 and bool((np.diff(column) == 1).all())


def _match(table: Table, names: tuple[str, ...]) -> list[int]:
    """The columns with the coordinates' names, or else the table's only columns."""
    found = [table.named(name) for name in names]
    if all(found):
        return [table.find(name) for name in names]
    usable = _usable(table)
    if len(usable) == len(names) and not table.doubt:
        in_place = (own in ([], [column]) for own, column in zip(found, usable, strict=True))
        if all(in_place):
            return usable
    reason = f"{table.doubt.capitalize()}." if table.doubt else table.listing()
    raise ValueError(
        f"{table.source} must have the coordinates {', '.join(map(repr, names))} under those "
        f"names, or as its only columns. {reason} Choose among them with --at-coords."
    )


def _check_angles(table: Table, chosen: list[int], columns: Columns) -> None:
    if len(chosen) != 2 or any(columns.dated):
        raise ValueError("--lonlat needs two coordinates: longitude, then latitude, in degrees.")
    beyond = (np.abs(columns.numbers[:, :2]) > (720, 90)).any(axis=1)
    if beyond.any():
        longitude, latitude = columns.numbers[beyond.argmax(), :2]
        raise ValueError(
            f"{table.source}: line {columns.lines[beyond.argmax()]} has longitude {longitude:g} "
            f"and latitude {latitude:g}. Give them in degrees, and the longitude first."
        )
