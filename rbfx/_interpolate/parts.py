"""The *parts* of an interpolant: one surface for each set of entries that are fitted together.

Entries share a part if they have the same gaps and outliers, and the same model.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.blas import one_blas_thread
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import known, namespace, take
from .._runtime.types import Mask, Rows, Values
from .arguments import Options, Table, as_columns
from .automatic import Choice, automatic_levels
from .evaluation import VALUE, evaluate_surface
from .frame import fit_plane, make_frame
from .plain import Plan, plain_plans
from .quick_kriging import roughness
from .readings import Readings
from .replicates import agreed, number_groups
from .screening import Screening, same_columns
from .surface import Surface, make_surface

# With `smoothing="auto"`, up to this many entries get a covariance each.
_MOST_MODELS = 64
# More entries share one if their roughness is the same to within this factor.
_ROUGHNESS_STEP = 3.0


class Part(NamedTuple):
    """A surface for some entries of a value.

    Attributes:
        smoothing: That which was chosen, or None.
        is_noisy: Whether values that look noisy are met exactly.
    """

    entries: Rows
    surface: Surface
    smoothing: float | None = None
    is_noisy: bool = False


class Group(NamedTuple):
    """Entries whose rows are alike: those that are solved for, and those that get a bump."""

    entries: Rows
    is_used: Mask
    is_suspect: Mask


def groups_of(screening: Screening, options: Options, labels: Rows) -> Iterator[Group]:
    """The groups among the entries that have the same label."""
    is_used = screening.is_read & ~screening.is_outlier
    is_suspect = screening.is_outlier & (options.outliers == "keep")
    keys = np.stack([labels, same_columns(is_used), same_columns(is_suspect)])
    group = number_groups(np.asarray(np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1)))
    for number in range(group.max() + 1):
        entries = np.flatnonzero(group == number)
        yield Group(entries, is_used[:, entries[0]], is_suspect[:, entries[0]])


def solved(surface: Surface, points: Values, columns: Values, must_agree: bool) -> Surface:
    """The surface fitted to these rows. Exact rows at one point may have to agree."""
    replicates = surface.levels.replicates
    columns = agreed(points, columns, replicates) if must_agree else columns
    columns = columns if surface.limits is None else surface.limits.stretched(columns)
    with small_input(len(columns) <= SMALL):
        surface = dataclasses.replace(surface, levels=surface.levels.solved(columns))
    if surface.slope is not None:
        slope = fit_plane(surface.levels.nodes, replicates.mean(columns)).slope
        surface = dataclasses.replace(surface, slope=slope)
    if surface.bumps is None:
        return surface
    places, readings = take((points, columns), surface.bumps.rows)
    misses = readings - evaluate_surface(surface.bare(), VALUE, places, in_one_program=True)
    heights = namespace(misses).asarray(misses) * surface.bumps.shares[:, None]
    return dataclasses.replace(surface, bumps=dataclasses.replace(surface.bumps, heights=heights))


def _by_roughness(readings: Readings, entries: int) -> list[Rows]:
    """The entries that share a covariance."""
    if entries <= _MOST_MODELS:
        return list(np.arange(entries)[:, None])
    found = roughness(readings.points, known(readings.columns, 0.0)).reshape(-1, entries).max(0)
    label = number_groups(np.floor(np.log(found + 1e-4) / np.log(_ROUGHNESS_STEP)).astype(int))
    return [np.flatnonzero(label == number) for number in range(label.max() + 1)]


@one_blas_thread()
def fitted_parts(
    table: Table, group: Group, options: Options, choice: Callable[[int], Choice] | None = None
) -> list[Part]:
    """The parts of one group. `choice` gives an earlier fit's, for points of a given span."""
    frame = make_frame(table.points[group.is_used], options.scale)
    points = frame(table.points)
    rows = np.flatnonzero(group.is_used)

    def readings_of(entries: Rows) -> Readings:
        return Readings(points[rows], as_columns(table.values, entries)[rows], table.weights[rows])

    def part_of(plan: Plan, smoothing: float | None = None) -> Part:
        entries = group.entries[plan.entries]
        columns = as_columns(table.values, entries)
        replicates = plan.levels.replicates.among(group.is_used)
        levels = dataclasses.replace(plan.levels, replicates=replicates)
        surface = make_surface(frame, levels, points, columns, group.is_suspect, options)
        surface = solved(surface, table.points, columns, not options.is_automatic)
        return Part(entries, surface, smoothing, plan.is_noisy)

    count = len(group.entries)
    readings = readings_of(group.entries)
    if not options.is_automatic:
        smoothing = table.smoothing[rows] if table.smoothing.ndim else table.smoothing
        return [part_of(plan) for plan in plain_plans(readings, smoothing, count, options)]
    earlier = None if choice is None or options.basis else choice(points.shape[1])
    parts = []
    for own in [np.arange(count)] if earlier else _by_roughness(readings, count):
        readings = readings_of(group.entries[own])
        levels, smoothing = automatic_levels(readings, len(own), options, earlier)
        parts.append(part_of(Plan(own, levels), smoothing))
    return parts


def owners_of(parts: list[Part]) -> tuple[int, ...]:
    """The part of each entry."""
    owners = np.empty(sum(len(part.entries) for part in parts), int)
    for number, part in enumerate(parts):
        owners[part.entries] = number
    return tuple(owners.tolist())
