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
from .derivative_data import components_of_curl, hermite_levels, values_and_slopes
from .drift import Drift, estimate_drift
from .evaluation import VALUE, evaluate_surface
from .frame import Frame, fit_plane, make_frame
from .parameters import Task
from .plain import MOST_PLAIN_MODELS, Plan, plain_plans
from .quick_kriging import roughness
from .readings import Readings
from .replicates import agreed, number_groups
from .screening import MOST_MODELS, Ratios, Screening, same_columns
from .surface import Surface, make_surface
from .transform import in_domain, make_transform

# Many entries share a covariance if their roughness is the same to within this factor.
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
    ratios: Ratios


def groups_of(screening: Screening, options: Options, labels: Rows) -> Iterator[Group]:
    """The groups among the entries that have the same label."""
    is_used = screening.is_read & ~screening.is_outlier
    is_suspect = screening.is_outlier & (options.outliers == "keep")
    has_transform = ~np.isnan(screening.ratios)
    keys = np.stack([labels, has_transform, same_columns(is_used), same_columns(is_suspect)])
    group = number_groups(np.asarray(np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1)))
    for number in range(group.max() + 1):
        entries = np.flatnonzero(group == number)
        yield Group(
            entries, is_used[:, entries[0]], is_suspect[:, entries[0]], screening.ratios[entries]
        )


def _latent_columns(surface: Surface, columns: Values) -> tuple[Surface, Values]:
    """The surface with its transform and its drift for these values, and what is left of them."""
    is_used = surface.levels.replicates.is_used
    if surface.transform is not None:
        xp = namespace(columns, is_used)
        checked = in_domain(xp.where(is_used[:, None], columns, 1.0), surface.transform.ratio)
        transform = surface.transform.scaled_to(is_used[:, None] * checked)
        surface = dataclasses.replace(surface, transform=transform)
    columns = surface.before_drift(columns)
    if surface.drift is None:
        return surface, columns
    drift = surface.drift.solved(columns, is_used)
    return dataclasses.replace(surface, drift=drift), drift.removed_from(columns)


def solved(
    surface: Surface, points: Values, columns: Values, gradients: Values | None, must_agree: bool
) -> Surface:
    """The surface fitted to these rows. Exact rows at one point may have to agree."""
    replicates = surface.levels.replicates
    columns = agreed(points, columns, replicates) if must_agree else columns
    surface, columns = _latent_columns(surface, columns)
    levels = surface.levels if gradients is None else surface.levels.with_gradients(gradients)
    with small_input(len(columns) <= SMALL):
        surface = dataclasses.replace(surface, levels=levels.solved(columns))
    if surface.nodal is not None:
        surface = dataclasses.replace(surface, nodal=replicates.mean(columns))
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
    if entries <= MOST_MODELS:
        return list(np.arange(entries)[:, None])
    found = roughness(readings.points, known(readings.columns, 0.0)).reshape(-1, entries).max(0)
    label = number_groups(np.floor(np.log(found + 1e-4) / np.log(_ROUGHNESS_STEP)).astype(int))
    return [np.flatnonzero(label == number) for number in range(label.max() + 1)]


def _sharing_a_plan(
    readings: Readings, count: int, table: Table, options: Options, has_choice: bool
) -> list[Rows]:
    """The entries that are planned together. A plain plan may part them further."""
    if has_choice or options.divergence_free:
        return [np.arange(count)]
    if options.is_automatic:
        return _by_roughness(readings, count)
    is_apart = table.covariates is not None and count <= MOST_PLAIN_MODELS
    return list(np.arange(count)[:, None]) if is_apart else [np.arange(count)]


def _plans(
    table: Table,
    rows: Rows,
    frame: Frame,
    readings: Readings,
    options: Options,
    choice: Choice | None,
) -> list[Plan]:
    entries = readings.columns.shape[1] // (1 + (table.values.dtype.kind == "c"))
    if options.divergence_free or table.gradients is not None:
        points = table.points[rows]
        observed = (
            components_of_curl(frame, points, readings.columns)
            if table.gradients is None
            else values_and_slopes(frame, points, readings.columns, table.gradients[rows])
        )
        stretch = options.scale is None and not options.divergence_free
        task = Task(stretch, is_exact=not options.is_automatic)
        levels = hermite_levels(
            readings, observed, task, options.method, choice and choice.covariance
        )
        assert levels.covariance is not None
        return [Plan(np.arange(entries), levels, smoothing=float(levels.covariance.nugget))]
    if options.is_automatic:
        levels, smoothing = automatic_levels(readings, entries, options, choice)
        return [Plan(np.arange(entries), levels, smoothing=smoothing)]
    smoothing = table.smoothing[rows] if table.smoothing.ndim else table.smoothing
    return plain_plans(readings, smoothing, entries, options)


@one_blas_thread()
def fitted_parts(
    table: Table, group: Group, options: Options, choice: Callable[[int], Choice] | None = None
) -> list[Part]:
    """The parts of one group. `choice` gives an earlier fit's, for points of a given span."""
    has_derivatives = options.divergence_free or table.gradients is not None
    frame = make_frame(table.points[group.is_used], options.scale, options.period, has_derivatives)
    points = frame(table.points)
    rows = np.flatnonzero(group.is_used)
    is_repeated = choice is not None and options.is_automatic and not options.basis
    earlier = choice(points.shape[1]) if choice and is_repeated else None
    options = options._replace(transform=None if np.isnan(group.ratios).any() else "log")

    def readings_of(own: Rows) -> Readings:
        columns = as_columns(table.values, group.entries[own])[rows]
        if transform := make_transform(group.ratios[own]):
            columns = transform.scaled_to(columns).forward(columns)
        return Readings(points[rows], columns, table.weights[rows])

    def part_of(plan: Plan, own: Rows, drift: Drift | None) -> Part:
        columns = as_columns(table.values, group.entries[own])
        replicates = plan.levels.replicates.among(group.is_used)
        levels = dataclasses.replace(plan.levels, replicates=replicates)
        surface = make_surface(frame, levels, points, columns, group.is_suspect, options)
        transform = make_transform(group.ratios[own])
        is_mean = transform is not None and options.is_automatic and levels.covariance is not None
        nodal = np.zeros((len(levels.nodes), len(own))) if is_mean else None
        surface = dataclasses.replace(surface, transform=transform, drift=drift, nodal=nodal)
        surface = solved(surface, table.points, columns, table.gradients, not options.is_automatic)
        return Part(group.entries[own], surface, plan.smoothing, plan.is_noisy)

    count = len(group.entries)
    parts = []
    for own in _sharing_a_plan(readings_of(np.arange(count)), count, table, options, is_repeated):
        readings = readings_of(own)
        drift = None
        if table.covariates is not None:
            task = Task(stretch=options.is_automatic and options.scale is None)
            given = earlier and earlier.covariance
            drift = estimate_drift(readings, table.covariates, group.is_used, task, given)
            slopes = drift.weights[:, rows] @ readings.columns
            readings = readings._replace(columns=readings.columns - drift.covariates[rows] @ slopes)
        plans = _plans(table, rows, frame, readings, options, earlier)
        parts += [part_of(plan, own[plan.entries], drift) for plan in plans]
    return parts


def owners_of(parts: list[Part]) -> tuple[int, ...]:
    """The part of each entry."""
    owners = np.empty(sum(len(part.entries) for part in parts), int)
    for number, part in enumerate(parts):
        owners[part.entries] = number
    return tuple(owners.tolist())
