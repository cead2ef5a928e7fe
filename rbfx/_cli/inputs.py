"""The tables that the commands read: measurements, and points at which to evaluate."""

import csv
from typing import NamedTuple

import numpy as np

from .._io.axes import Axes, default_names, joined
from .._io.tables.columns import Columns, read_columns
from .._io.tables.marks import without_marks
from .._io.tables.names import EAST, NORTH, kind_of
from .._io.tables.table import Table, read_table
from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from .roles import choose_columns, usable_columns


class Survey(NamedTuple):
    """Measurements. `columns` holds the coordinates, the values, and then any weights."""

    axes: Axes
    columns: Columns
    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None
    crs: str | None


def split_names(names: str | None) -> list[str]:
    """The names in a comma-separated option. Quotes protect a name that holds a comma."""
    return [] if names is None else next(csv.reader([names], skipinitialspace=True), [])


def _found(table: Table, names: list[str]) -> list[int]:
    """The columns with these names, without a time of day that has joined its date."""
    columns = [table.find(name) for name in names]
    spent = [own.spent for own in table.spellings if own.column in columns]
    return [column for column in columns if column not in spent]


def read_data(
    path: str,
    coords: str | None,
    value: str | None,
    weight: str | None,
    lonlat: bool,
    options: TableOptions,
) -> Survey:
    """The measurements in a table."""
    names, several = split_names(coords), split_names(value)
    wanted = [*names, *several, *filter(None, [weight])]
    table = read_table(path, options, wanted + [value] if value and len(several) > 1 else wanted)
    say(*(f"{table.source}: {note}" for note in table.notes))
    several = [value] if value and table.named(value) else several
    taken = [table.find(weight)] if weight else []
    coordinates, values, notes = choose_columns(
        table, _found(table, names), _found(table, several), taken
    )
    say(*(f"{table.source}: {note}" for note in notes))
    data, count = _convert(table, coordinates + values + taken, options), len(coordinates)
    for column, dated in zip(values + taken, data.dated[count:], strict=True):
        if dated:
            raise ValueError(
                f"{table.source}: {table.label(column)} holds dates, which are no values. "
                "Choose a column of numbers with --value."
            )
    if lonlat:
        _check_angles(table, coordinates, data)
    if taken and (bad := data.numbers[:, -1] < 0).any():
        raise ValueError(
            f"{table.source}: line {data.lines[bad.argmax()]} has a negative weight. A weight is "
            "1 over the variance of a reading's error, or 0 to leave the row out."
        )
    labels = [
        table.names[c] or own for c, own in zip(coordinates, default_names(count), strict=True)
    ]
    titles = [table.names[c] or "value" + f"_{c + 1}" * (len(values) > 1) for c in values]
    say(
        f"{table.source}: {len(data.numbers):,} points; coordinates "
        f"{', '.join(map(table.label, coordinates))}; value {', '.join(map(table.label, values))}"
    )
    points, measured, weights = np.split(data.numbers, [count, count + len(values)], axis=1)
    axes = Axes(tuple(labels), joined(titles), data.dated[:count], lonlat)
    measured = measured[:, 0] if len(values) == 1 else measured
    return Survey(axes, data, points, measured, weights[:, 0] if taken else None, table.crs)


def read_points(path: str, coords: str | None, options: TableOptions) -> Columns:
    """A table of points with no values: the columns named in `coords`, or else all of them."""
    names = split_names(coords)
    table = read_table(path, options, names)
    say(*(f"{table.source}: {note}" for note in table.notes))
    if not names:
        table.require_sound_header()
    return _convert(table, _found(table, names) or usable_columns(table), options)


def read_queries(path: str, coords: str | None, axes: Axes, options: TableOptions) -> Columns:
    """The points at which to evaluate, with their coordinates in the order of `axes`."""
    names = split_names(coords)
    table = read_table(path, options, names or axes.names)
    say(*(f"{table.source}: {note}" for note in table.notes))
    chosen = _found(table, names) or _match(table, axes.names)
    if len(chosen) != len(axes.names):
        raise ValueError(
            f"--at-coords names {len(chosen)} columns, but the coordinates are "
            f"{', '.join(axes.names)}. Name one column for each."
        )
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
    columns = without_marks(table, chosen, read_columns(table, chosen, options))
    say(*(f"{table.source}: {note}" for note in columns.notes))
    return columns


def _match(table: Table, names: tuple[str, ...]) -> list[int]:
    """The columns with the coordinates' names, or else the table's only columns."""
    found = [table.named(name) for name in names]
    if all(found):
        return [table.find(name) for name in names]
    usable, kinds = usable_columns(table), [kind_of(name) for name in names]
    alike = [
        [c for c in usable if kind in EAST + NORTH and table.kind(c) == kind] for kind in kinds
    ]
    if all(len(own or other) == 1 for own, other in zip(found, alike, strict=True)):
        return [(own or other)[0] for own, other in zip(found, alike, strict=True)]
    if len(usable) == len(names) and not table.doubt:
        if len(usable) > 1 and table.kind(usable[0]) in NORTH and table.kind(usable[1]) in EAST:
            usable[:2] = usable[:2] if kinds[0] in NORTH else usable[1::-1]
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
    if table.kind(chosen[0]) == "latitude" or table.kind(chosen[1]) == "longitude":
        raise ValueError(
            f"{table.source}: the coordinates are {' and then '.join(map(table.label, chosen))}. "
            "--lonlat needs the longitude first."
        )
    beyond = (np.abs(columns.numbers[:, :2]) > (720, 90)).any(axis=1)
    if beyond.any():
        longitude, latitude = columns.numbers[beyond.argmax(), :2]
        raise ValueError(
            f"{table.source}: line {columns.lines[beyond.argmax()]} has longitude {longitude:g} "
            f"and latitude {latitude:g}. Give them in degrees, and the longitude first."
        )
