"""Numbers that stand for "no data" although nothing in the file says so."""

import re

import numpy as np

from .cells import listed
from .columns import Columns
from .table import Table

# The blanks of Geo-EAS, Geosoft, NetCDF, Surfer and float32, and other round, huge numbers.
_HUGE = np.array(
    [*10.0 ** np.arange(20, 39), 9.96921e36, 1.70141e38, 3.40282e38, 9.999e20, 1.79769e308]
)
_USUAL = (-99.99, -999.0, -999.25, -999.9, -9999.0, -99999.0, -32768.0)
_ROUND = re.compile(r"-?(9+\.?9+|8{3,}|7{3,}|3276[78]|65535|214748364[78])|-1")


def _suspects(values: np.ndarray) -> list[float]:
    """The ends of a column that are spelt like a mark, and stand apart from its other values."""
    found = []
    for end in {values.min(), values.max()}:
        if end in _USUAL:
            found.append(end)
        elif _ROUND.fullmatch(f"{end:.12g}") and len(rest := values[values != end]) > 2:
            apart = np.abs(rest - end).min() > np.ptp(rest) > 0
            found += [end] * bool(apart)
    return found


def without_marks(table: Table, chosen: list[int], columns: Columns) -> Columns:
    """Skip the rows with a number too huge to be measured, and point out other likely marks."""
    blank = np.zeros(len(columns.lines), bool)
    notes = list(columns.notes)
    for column, values in zip(chosen, columns.numbers.T, strict=True):
        if max(values.max(), -values.min()) < 0.99 * _HUGE[0]:
            continue
        sizes = np.abs(values)
        rows = np.flatnonzero(sizes > 0.99 * _HUGE[0])
        rows = rows[(np.abs(sizes[rows, None] / _HUGE - 1) < 1e-3).any(axis=1)]
        if 0 < len(rows) < len(sizes) and np.delete(sizes, rows).max() < 1e-8 * sizes[rows].min():
            blank[rows] = True
            notes.append(
                f"skipped {len(rows):,} row{'s' * (len(rows) > 1)} in which {table.label(column)} "
                f"is {values[rows[0]]:g}, a mark for no data ({listed(columns.lines[rows])})"
            )
    if blank.all():
        raise ValueError(f"{table.source}: every row has a mark for no data in a chosen column.")
    rows = ~blank if blank.any() else slice(None)
    for column, values, dated in zip(chosen, columns.numbers[rows].T, columns.dated, strict=True):
        notes += [
            f"{table.label(column)} holds {mark:.12g}; if that stands for a missing value, "
            f"add --missing={mark:.12g}"
            for mark in (() if dated else _suspects(values))
        ]
    return Columns(columns.numbers[rows], columns.lines[rows], columns.dated, notes)
