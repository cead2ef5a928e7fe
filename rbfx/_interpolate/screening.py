"""Which readings a fit leaves out, and which it suspects. Each entry of a value has its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._runtime.tracing import known
from .._runtime.types import Rows
from .arguments import Options, Table, as_columns
from .frame import make_frame
from .marks import find_marks
from .outliers import find_outliers
from .replicates import number_groups

Flags = Bool[np.ndarray, "points entries"]


class Screening(NamedTuple):
    """For each reading: whether it counts at all, is a mark for no data, or is an outlier."""

    is_read: Flags
    is_mark: Flags
    is_outlier: Flags


def same_columns(flags: Flags) -> Rows:
    """A label for each column, equal for those that are equal."""
    if not (flags != flags[:, :1]).any():
        return np.zeros(flags.shape[1], np.int32)
    packed = np.packbits(flags, axis=0)
    return number_groups(np.unique(packed, axis=1, return_inverse=True)[1].ravel())


def _outliers(table: Table, is_read: Flags, options: Options) -> Flags:
    columns = known(as_columns(table.values), 0.0)
    weights = known(table.weights, 1.0)
    parts_per_entry = columns.shape[1] // is_read.shape[1]
    found = np.zeros(columns.shape, bool)
    labels = np.tile(same_columns(is_read), parts_per_entry)
    for label in range(labels.max() + 1):
        own = np.flatnonzero(labels == label)
        rows = np.flatnonzero(is_read[:, own[0]])
        points = make_frame(table.points[rows], options.scale)(table.points[rows])
        found[np.ix_(rows, own)] = find_outliers(points, columns[np.ix_(rows, own)], weights[rows])
    return np.asarray(found.reshape(len(found), parts_per_entry, -1).any(axis=1))


def screen(table: Table, options: Options, seeks_outliers: bool) -> Screening:
    """Values that `jit` traces show nothing."""
    values = known(table.values, 0.0).reshape(len(table.points), -1)
    is_read = (known(table.weights, 1.0) > 0)[:, None] & ~np.isnan(values)
    is_mark = find_marks(np.where(is_read, np.real(values), np.nan))
    is_read = is_read & ~is_mark
    is_empty = ~is_read.any(axis=0)
    if is_empty.any():
        raise ValueError(
            f"Column {np.argmax(is_empty)} of `values` has no reading, so there is nothing to fit. "
            "Remove that column."
        )
    is_outlier = _outliers(table, is_read, options) if seeks_outliers else np.zeros_like(is_read)
    return Screening(is_read, is_mark, is_outlier)
