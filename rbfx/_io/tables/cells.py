"""Rows and columns of cells.

Arrow imports pandas, for a third of a second, whenever it converts an array to or from NumPy or
Python. `from_numpy`, `from_texts` and `as_numpy` go through the buffers instead.
"""

import datetime
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow.compute
from jaxtyping import Bool, Int, Shaped

from .dates import is_date
from .numbers import is_number

compute: Any = pyarrow.compute  # Its functions are made when it is imported.

Column: TypeAlias = Any
"""A `pyarrow.ChunkedArray`, for which Arrow declares no types."""

Indices: TypeAlias = Int[np.ndarray, " rows"]


class Row(NamedTuple):
    """The cells of one row, trimmed, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date."""
    return is_number(cell) or is_date(cell)


def as_text(cell: object) -> str:
    """A cell of any type, as it is judged and shown."""
    if isinstance(cell, float):
        # Unlike 1.234, this form cannot be taken for thousands.
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")  # A time of day may stand beside it.
    return "" if cell is None else str(cell).strip()


def texts(column: Column) -> list[str]:
    return [as_text(cell) for cell in column.to_pylist()]


def from_numpy(values: Shaped[np.ndarray, " rows"]) -> Any:
    buffers = [None, pyarrow.py_buffer(np.ascontiguousarray(values))]
    return pyarrow.Array.from_buffers(pyarrow.from_numpy_dtype(values.dtype), len(values), buffers)


def from_texts(cells: Iterable[str]) -> Any:
    encoded = [cell.encode(errors="replace") for cell in cells]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = map(pyarrow.py_buffer, (offsets, b"".join(encoded)))
    return pyarrow.StringArray.from_buffers(len(encoded), *buffers)


def take(columns: list[Column], rows: Indices) -> list[Column]:
    """The cells in these rows, which must ascend."""
    start = int(rows[0]) if len(rows) else 0
    if not len(rows) or rows[-1] - start == len(rows) - 1:  # No copy is needed.
        return [column.slice(start, len(rows)) for column in columns]
    return [column.take(from_numpy(rows)) for column in columns]


def as_numpy(column: Column) -> Shaped[np.ndarray, " rows"]:
    """A copy of a column of numbers, with NaN for its nulls."""
    if column.null_count:
        return column.to_numpy().copy()
    return np.concatenate([np.from_dlpack(chunk) for chunk in column.chunks] or [np.zeros(0, "u1")])


def is_true(column: Column) -> Bool[np.ndarray, " rows"]:
    """A column of truth values, in which a null is false."""
    return as_numpy(compute.and_kleene(column, column.is_valid()).cast("uint8")).view(bool)


def any_filled(columns: list[Column], count: int) -> Bool[np.ndarray, " rows"]:
    """Which of so many rows hold text in one of these columns."""
    filled = (is_true(compute.binary_length(column).cast("bool")) for column in columns)
    return functools.reduce(np.logical_or, filled, np.zeros(count, bool))


def spread(count: int, width: int) -> Indices:
    """A sample of so many rows: about 200, or fewer if they are very wide."""
    return np.arange(0, count, count // min(200, 20_000 // max(width, 1) + 3) + 1)


def listed(lines: Iterable[int | np.integer]) -> str:
    """The first few of some lines, as text."""
    first = [str(line) for line in itertools.islice(lines, 6)]
    return f"line{'s' * (len(first) > 1)} {', '.join(first[:5])}{', ...' * (len(first) > 5)}"
