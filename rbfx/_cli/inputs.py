"""The tables that the commands read: measurements, and points at which to evaluate."""

import csv
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._geometry.crs import Crs, are_angles
from .._io.axes import Axes, UserPoints, default_names, join_names
from .._io.directions import as_vectors
from .._io.side_files import read_prj
from .._io.tables.columns import Columns, read_columns
from .._io.tables.marks import without_marks
from .._io.tables.names import EAST, NORTH, kind_of
from .._io.tables.table import Table, read_table
from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from .roles import Roles, choose_roles, usable_columns
from .systems import as_declared, in_degrees, prj_of_table


class Survey(NamedTuple):
    """Measurements.

    Attributes:
        columns: The coordinates, the values, any weights and any covariates, with each row's line.
        values: One number for each point, or a row if several columns were chosen.
    """

    axes: Axes
    columns: Columns
    points: Float[np.ndarray, "points axes"]
    values: Float[np.ndarray, "points ..."]
    weights: Float[np.ndarray, " points"] | None
    covariates: Float[np.ndarray, "points covariates"]

    def only(self, rows: Bool[np.ndarray, " points"]) -> "Survey":
        columns = self.columns
        return Survey(
            axes=self.axes,
            columns=dataclasses.replace(
                columns, numbers=columns.numbers[rows], lines=columns.lines[rows]
            ),
            points=self.points[rows],
            values=self.values[rows],
            weights=None if self.weights is None else self.weights[rows],
            covariates=self.covariates[rows],
        )


class QueryTable(NamedTuple):
    """Points at which to evaluate, with the coordinates in the order of the data's."""

    axes: Axes
    points: UserPoints
    covariates: Float[np.ndarray, "_ covariates"]


def read_data(
    path: str,
    coords: str | None,
    value: str | None,
    weight: str | None,
    lonlat: bool,
    options: TableOptions,
    crs: Crs | None = None,
    covariates: Sequence[str] = (),
) -> Survey:
    """The measurements in a table, given the text of the options that choose its columns."""
    coordinate_names = split_names(coords)
    value_names = split_names(value)
    weight_names = [weight] if weight else []
    wanted = coordinate_names + value_names + weight_names + list(covariates)
    if value and len(value_names) > 1:
        wanted.append(value)  # It may be one name that holds a comma.
    table = _read(path, options, wanted)
    if value and table.named(value):
        value_names = [value]

    weight_columns = [table.find(name) for name in weight_names]
    try:
        covariate_columns = [table.find(name) for name in covariates]
    except ValueError as error:
        raise ValueError(f"--drift: {error}") from None
    given = Roles(
        coordinates=_find_columns(table, coordinate_names),
        values=_find_columns(table, value_names),
        weights=weight_columns,
        covariates=covariate_columns,
    )
    roles, notes = choose_roles(table, given)
    _report(table, notes)
    columns = _as_numbers(table, roles.columns, options)
    _check_measurements(table, roles, columns)
    dimension = len(roles.coordinates)
    points = columns.numbers[:, :dimension]
    axes = _axes_of(table, roles, columns)
    axes = _located(table, roles.coordinates, columns, axes, options, crs)
    if lonlat:
        axes, points = in_degrees(axes, points)
        _check_angles(table, axes, points, columns)
    say(
        f"{table.source}: {len(columns.numbers):,} points; "
        f"coordinates {_labels(table, roles.coordinates)}; value {_labels(table, roles.values)}"
    )

    ends = np.cumsum([dimension, len(roles.values), len(roles.weights)])
    _, values, weights, drift = np.split(columns.numbers, ends, axis=1)
    drift_names = tuple(table.names[column] for column in roles.covariates)
    return Survey(
        axes=dataclasses.replace(axes, lonlat=lonlat, covariates=drift_names),
        columns=columns,
        points=points,
        values=values[:, 0] if len(roles.values) == 1 else values,
        weights=weights[:, 0] if roles.weights else None,
        covariates=drift,
    )


def with_directions_as_vectors(survey: Survey) -> Survey:
    """The survey with a sine and a cosine in place of each column of directions round north."""
    given = survey.axes.value_names(survey.values.shape[1:])
    names, values = as_vectors(given, survey.values.reshape(len(survey.values), -1))
    if names == given:
        return survey
    for name in (name for name in given if name not in names):
        say(f"{name!r} is fitted as directions, from 0° to 360°; --limits 0,360 fits the numbers")
    axes = dataclasses.replace(survey.axes, value=join_names(names))
    return survey._replace(axes=axes, values=values)


def read_points(path: str, coords: str | None, options: TableOptions) -> Columns:
    """A table of points with no values: the columns named in `coords`, or else all of them."""
    names = split_names(coords)
    table = _read(path, options, names)
    if not names:
        table.require_sound_header()
    return _as_numbers(table, _find_columns(table, names) or usable_columns(table), options)


def read_queries(
    path: str,
    coords: str | None,
    axes: Axes,
    options: TableOptions,
    crs: Crs | None,
    covariates: Sequence[str] = (),
) -> QueryTable:
    """With the table's own axes, and the columns of these covariates."""
    names = split_names(coords)
    table = _read(path, options, [*(names or axes.names), *covariates])
    drift_columns = [_find_covariate(table, name) for name in covariates]
    chosen = _find_columns(table, names) or _match_coordinates(table, axes, drift_columns)
    if len(chosen) != len(axes.names):
        raise ValueError(
            f"--at-coords names {len(chosen)} columns, but the coordinates are "
            f"{', '.join(axes.names)}. Name one column for each."
        )
    queries = _as_numbers(table, chosen + drift_columns, options)
    for axis, column in enumerate(chosen):
        found = "dates" if queries.dated[axis] else "numbers"
        expected = "dates" if axes.dated[axis] else "numbers"
        if found != expected:
            raise ValueError(
                f"{table.source}: {table.label(column)} holds {found}, but the coordinate "
                f"{axes.names[axis]!r} is in {expected}. Write both in the same way."
            )
    say(f"{table.source}: {len(queries.numbers):,} points; coordinates {_labels(table, chosen)}")
    own_names = [table.names[c] or name for c, name in zip(chosen, axes.names, strict=True)]
    own = Axes(tuple(own_names), axes.value, axes.dated)
    points, drift = np.split(queries.numbers, [len(chosen)], axis=1)
    return QueryTable(_located(table, chosen, queries, own, options, crs), points, drift)


def _find_covariate(table: Table, name: str) -> int:
    try:
        return table.find(name)
    except ValueError as error:
        raise ValueError(
            f"{error} The fit needs that covariate at each point: add the column, or give "
            f"--drift {name}=RASTER or --drift {name}=COLUMN."
        ) from None


def _located(
    table: Table,
    chosen: list[int],
    columns: Columns,
    axes: Axes,
    options: TableOptions,
    crs: Crs | None,
) -> Axes:
    """The axes of these columns, in the system of an option, or else in any that the file has."""
    points = columns.numbers[:, : len(chosen)]
    if crs is not None:
        if not crs.is_geographic:
            axes = axes.named_as_lengths()
        return axes.stating(crs, points)
    if not axes.map_columns:
        return axes
    pair = tuple(chosen[axis] for axis in axes.map_columns)
    if table.crs is None:
        prj = prj_of_table(table.source)
        is_map = pair == table.geometry or table.kind(pair[0]) in EAST
        return as_declared(str(prj), read_prj(prj), axes, points) if prj and is_map else axes
    if pair == table.geometry or _repeat_geometry(table, columns, axes, options):
        return as_declared(table.source, table.crs, axes, points)
    say(f"{table.source}: its coordinate system is that of its points, and not of these columns")
    return axes


def _repeat_geometry(table: Table, columns: Columns, axes: Axes, options: TableOptions) -> bool:
    """Whether east and north are attributes that copy the layer's points, perhaps rounded."""
    geometry = read_columns(table, table.geometry, options)
    _, own_rows, rows = np.intersect1d(columns.lines, geometry.lines, return_indices=True)
    pair = columns.numbers[own_rows][:, axes.map_columns]
    tolerance = 1e-5 if are_angles(pair).all() else 1.0  # About a metre.
    return len(rows) > 0 and np.allclose(pair, geometry.numbers[rows], rtol=0, atol=tolerance)


def split_names(names: str | None) -> list[str]:
    """The names in a comma-separated option. Quotes protect a name that holds a comma."""
    if names is None:
        return []
    return next(csv.reader([names], skipinitialspace=True), [])


def _read(path: str, options: TableOptions, wanted: Sequence[str]) -> Table:
    table = read_table(path, options, wanted)
    _report(table, table.notes)
    return table


def _report(table: Table, notes: list[str]) -> None:
    for note in notes:
        say(f"{table.source}: {note}")


def _labels(table: Table, columns: list[int]) -> str:
    return ", ".join(table.label(column) for column in columns)


def _find_columns(table: Table, names: list[str]) -> list[int]:
    """The columns with these names, without a time of day that has been merged into its date."""
    columns = [table.find(name) for name in names]
    merged = [spelling.spent for spelling in table.spellings if spelling.column in columns]
    return [column for column in columns if column not in merged]


def _as_numbers(table: Table, chosen: list[int], options: TableOptions) -> Columns:
    """These columns as numbers, without the rows that lack one of them."""
    for column in chosen:
        if chosen.count(column) > 1:
            raise ValueError(
                f"{table.source}: {table.label(column)} is chosen twice. Use each column once."
            )
    if table.doubt:
        say(f"warning: {table.source}: {table.doubt}; the names are not used")
    columns = without_marks(table, chosen, read_columns(table, chosen, options))
    _report(table, columns.notes)
    return columns


def _axes_of(table: Table, roles: Roles, columns: Columns) -> Axes:
    """The names of the coordinates and values: the header's, or else x, y, z and value."""
    dimension = len(roles.coordinates)
    names = [
        table.names[column] or default
        for column, default in zip(roles.coordinates, default_names(dimension), strict=True)
    ]
    value_names = []
    for column in roles.values:
        default = "value" if len(roles.values) == 1 else f"value_{column + 1}"
        value_names.append(table.names[column] or default)
    return Axes(
        names=tuple(names),
        value=join_names(value_names),
        dated=columns.dated[:dimension],
    )


def _match_coordinates(table: Table, axes: Axes, taken: list[int]) -> list[int]:
    """The columns of these coordinates: a layer's points, else by name, meaning or position."""
    names = axes.names
    named = [table.named(name) for name in names]
    if table.crs is not None and axes.map_columns and (axes.crs is not None or not all(named)):
        geometry = dict(zip(axes.map_columns, table.geometry, strict=True))
        if all(named[axis] for axis in range(len(names)) if axis not in geometry):
            return [
                geometry[axis] if axis in geometry else table.find(name)
                for axis, name in enumerate(names)
            ]
    if all(named):
        return [table.find(name) for name in names]

    # By meaning, as "easting" stands for "x", and where there is none, "longitude" does.
    usable = [column for column in usable_columns(table) if column not in taken]
    kinds = [kind_of(name) for name in names]
    candidates = []
    for columns, kind in zip(named, kinds, strict=True):
        direction = next((words for words in (EAST, NORTH) if kind in words), ())
        alike = [column for column in usable if table.kind(column) in direction]
        candidates.append(columns or [c for c in alike if table.kind(c) == kind] or alike)
    if all(len(columns) == 1 for columns in candidates):
        return [columns[0] for columns in candidates]

    # By position, if these are the table's only columns and no name says otherwise.
    if len(usable) == len(names) and not table.doubt:
        north_first = (
            len(usable) > 1 and table.kind(usable[0]) in NORTH and table.kind(usable[1]) in EAST
        )
        if north_first and kinds[0] not in NORTH:
            usable = [usable[1], usable[0], *usable[2:]]
        if all(columns in ([], [column]) for columns, column in zip(named, usable, strict=True)):
            return usable
    reason = f"{table.doubt.capitalize()}." if table.doubt else table.listing()
    raise ValueError(
        f"{table.source} must have the coordinates {', '.join(map(repr, names))} under those "
        f"names, or as its only columns. {reason} Choose among them with --at-coords."
    )


def _check_measurements(table: Table, roles: Roles, columns: Columns) -> None:
    for column, dated in zip(roles.columns, columns.dated, strict=True):
        if dated and column not in roles.coordinates:
            raise ValueError(
                f"{table.source}: {table.label(column)} holds dates, which are no values. "
                "Choose a column of numbers with --value."
            )
    if roles.weights:
        negative = columns.numbers[:, roles.columns.index(roles.weights[0])] < 0
        if negative.any():
            raise ValueError(
                f"{table.source}: line {columns.lines[negative.argmax()]} has a negative weight. A "
                "weight is 1 over the variance of a reading's error, or 0 to leave the row out."
            )


def _check_angles(table: Table, axes: Axes, points: UserPoints, columns: Columns) -> None:
    if len(axes.names) < 2 or any(axes.dated[:2]):
        raise ValueError(
            "--lonlat needs two coordinates in front of any others: longitude, then latitude, in "
            "degrees. --coords gives their order."
        )
    first, second, *_ = axes.names
    is_north_first = axes.crs is not None and axes.map_columns == [1, 0]
    if is_north_first or kind_of(first) == "latitude" or kind_of(second) == "longitude":
        raise ValueError(
            f"{table.source}: the coordinates are {first!r} and then {second!r}. "
            "--lonlat needs the longitude first."
        )
    off_globe = ~are_angles(points[:, :2])
    if off_globe.any():
        row = off_globe.argmax()
        longitude, latitude = points[row, :2]
        raise ValueError(
            f"{table.source}: line {columns.lines[row]} has longitude {longitude:g} and latitude "
            f"{latitude:g}. Give them in degrees, and the longitude first, or give their "
            "coordinate system with --data-crs."
        )
