"""Which readings a fit leaves out, which it suspects, and their transform, entry by entry."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.tracing import known
from .._runtime.types import Points, Rows
from .arguments import Options, Table, as_columns
from .drift import check_covariates, roughly_without_drift
from .frame import make_frame
from .marks import find_marks
from .outliers import find_outliers
from .parameters import Task
from .readings import Readings
from .replicates import number_groups
from .skewness import chosen_ratios, may_be_skewed
from .transform import in_domain, make_transform

Flags = Bool[np.ndarray, "points entries"]
Ratios = Float[np.ndarray, " entries"]
MOST_MODELS = 64
"""With `smoothing="auto"`, up to this many entries get a covariance each."""


class Screening(NamedTuple):
    """For each reading: whether it counts at all, is a mark for no data, or is an outlier.

    Attributes:
        ratios: That of each entry's `ShiftedLog`, or NaN for no transform.
    """

    is_read: Flags
    is_mark: Flags
    is_outlier: Flags
    ratios: Ratios


def same_columns(flags: Flags) -> Rows:
    """A label for each column, equal for those that are equal."""
    if not (flags != flags[:, :1]).any():
        return np.zeros(flags.shape[1], np.int32)
    packed = np.packbits(flags, axis=0)
    return number_groups(np.unique(packed, axis=1, return_inverse=True)[1].ravel())


def _alike(is_read: Flags, columns: Rows) -> Iterator[tuple[Rows, Rows]]:
    """These columns in sets that have the same gaps, each with the rows that are read."""
    labels = same_columns(is_read[:, columns])
    for label in np.unique(labels):
        own = columns[labels == label]
        yield np.flatnonzero(is_read[:, own[0]]), own


def _framed(table: Table, rows: Rows, options: Options) -> Points:
    return make_frame(table.points[rows], options.scale, options.period)(table.points[rows])


def _outliers(
    table: Table, is_read: Flags, options: Options, ratios: Ratios, entries: Rows
) -> Flags:
    """Among these entries, once they are transformed and the drift is taken out."""
    columns = known(as_columns(table.values, entries), 0.0)
    weights = known(table.weights, 1.0)
    parts_per_entry = columns.shape[1] // len(entries)
    is_read = np.tile(is_read[:, entries], parts_per_entry)
    found = np.zeros(columns.shape, bool)
    for rows, own in _alike(is_read, np.arange(columns.shape[1])):
        points = _framed(table, rows, options)
        values = columns[np.ix_(rows, own)]
        for place, ratio in enumerate(np.resize(ratios[entries], columns.shape[1])[own]):
            if transform := make_transform(ratio[None]):
                column = values[:, place : place + 1]
                column[:] = transform.scaled_to(column).forward(column)
        if table.covariates is not None:
            values = roughly_without_drift(points, values, known(table.covariates, 0.0)[rows])
        found[np.ix_(rows, own)] = find_outliers(points, np.asarray(values), weights[rows])
    return np.asarray(found.reshape(len(found), parts_per_entry, -1).any(axis=1))


def _chosen_ratios(table: Table, is_read: Flags, is_outlier: Flags, options: Options) -> Ratios:
    values = known(as_columns(table.values), 0.0)
    ratios = np.full(values.shape[1], np.nan)
    is_clean = is_read & ~is_outlier
    candidates = [
        entry
        for entry, column in enumerate(values.T)
        if column[is_read[:, entry]].min() >= 0 and may_be_skewed(column[is_clean[:, entry]])
    ]
    if not candidates:
        return ratios
    # Many entries share a covariance, and so their rows.
    is_many = len(ratios) > MOST_MODELS
    groups = [np.array(candidates)] if is_many else np.array(candidates)[:, None]
    no_covariates = np.zeros((len(values), 0))
    covariates = known(no_covariates if table.covariates is None else table.covariates, 0.0)
    for group in groups:
        for rows, own in _alike(is_read if is_many else is_clean, group):
            weights = known(table.weights, 1.0)[rows]
            readings = Readings(_framed(table, rows, options), values[np.ix_(rows, own)], weights)
            ratios[own] = chosen_ratios(readings, covariates[rows], Task(options.scale is None))
    return ratios


def _readings(table: Table, options: Options) -> tuple[Flags, Flags]:
    """Which count, and which are marks."""
    values = known(table.values, 0.0).reshape(len(table.points), -1)
    is_read = (known(table.weights, 1.0) > 0)[:, None] & ~np.isnan(values)
    is_mark = find_marks(np.where(is_read, np.real(values), np.nan))
    is_read = is_read & ~is_mark
    if options.divergence_free:
        is_read &= is_read.all(axis=1, keepdims=True)
    is_empty = ~is_read.any(axis=0)
    if is_empty.any():
        raise ValueError(
            f"Column {np.argmax(is_empty)} of `values` has no reading, so there is nothing to fit. "
            "Remove that column."
        )
    return is_read, is_mark


def screen(
    table: Table, options: Options, seeks_outliers: bool, earlier: Ratios | None = None
) -> Screening:
    """Values that `jit` traces show nothing. An `earlier` transform stays wherever it can."""
    is_read, is_mark = _readings(table, options)
    entries = np.arange(is_read.shape[1])
    ratios = np.full(len(entries), 0.0 if options.transform == "log" else np.nan)
    values = np.where(is_read, np.real(known(table.values, 1.0)).reshape(is_read.shape), 1.0)
    if earlier is not None:
        is_unfit = (values < 0).any(axis=0) | (table.values.dtype.kind == "c")
        ratios = np.where(is_unfit & (earlier > 0), np.nan, earlier)
    if not np.isnan(ratios).all():
        in_domain(np.where(np.isnan(ratios), 1.0, values), ratios)
    if table.covariates is not None:
        rows = np.flatnonzero(is_read.any(axis=1))
        check_covariates(_framed(table, rows, options), table.covariates[rows])
    if not seeks_outliers:
        return Screening(is_read, is_mark, np.zeros_like(is_read), ratios)

    is_outlier = _outliers(table, is_read, options, ratios, entries)
    if options.transform == "auto" and earlier is None:
        ratios = _chosen_ratios(table, is_read, is_outlier, options)
        skewed = np.flatnonzero(ratios > 0)
        if len(skewed):
            is_outlier[:, skewed] = _outliers(table, is_read, options, ratios, skewed)
    if options.divergence_free:
        is_outlier |= is_outlier.any(axis=1, keepdims=True)
    return Screening(is_read, is_mark, is_outlier, ratios)
