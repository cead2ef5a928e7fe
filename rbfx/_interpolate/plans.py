"""From checked rows to the levels of each part of an interpolant, in the three ways to ask."""

from typing import NamedTuple

import numpy as np

from .._core.basis import Basis
from .._runtime.blas import one_blas_thread
from .._runtime.checks import require_concrete
from .._runtime.tracing import detached, known
from .._runtime.types import Mask, Points, Values
from .arguments import Given, as_columns, own_columns
from .auto import choose, column_groups, levels_with, passing_levels
from .blends import ConePlate, WithNugget
from .blunders import find_blunders
from .interpolant import Interpolant
from .levels import Levels, most_centres
from .methods import AbstractMethod
from .plain import stated_levels
from .pooling import TIGHT, cells, centroids, sites
from .readings import Readings


class Plan(NamedTuple):
    """What is yet to be solved.

    Attributes:
        parts: The levels of each part, and the rows that they are for.
        owners: The part of each entry of a value; empty if there is only one part.
        smoothing: The amount to report.
        noisy: Whether values that look noisy are met exactly.
    """

    parts: list[tuple[Levels, Mask]]
    owners: tuple[int, ...]
    smoothing: Values
    noisy: bool = False


def stated_plan(placed: Points, table: Given, basis: Basis | None, method: AbstractMethod) -> Plan:
    """The plan for a smoothing that was given."""
    rows, entries = np.flatnonzero(table.used), table.values[0].size
    amounts = (table.smoothing * np.ones(len(placed)))[rows] / table.weights[rows]
    data = placed[rows], as_columns(table.values)[rows], amounts
    levels, noisy = stated_levels(*data, basis, method, entries)
    return Plan([(levels, table.used)], (), table.smoothing, noisy)


@one_blas_thread()
def automatic_plan(
    placed: Points, table: Given, basis: Basis | None, method: AbstractMethod, may_stretch: bool
) -> Plan:
    """The plan of `smoothing="auto"`."""
    require_concrete(
        seen := detached((as_columns(table.values), table.weights)),
        'smoothing="auto" looks at the values, and these are traced by jit or vmap. Call '
        "interpolate once outside, and use its `with_values` or `like` inside.",
    )
    readings, used = Readings(placed, *map(np.asarray, seen)), table.used
    # A method refuses what it cannot do before the long search.
    method.resolve(basis or Basis(), placed.shape[1], len(np.unique(placed[used], axis=0)))
    owners, parts, amounts = column_groups(readings.among(used), table.values[0].size), [], []
    for number in range(max(owners, default=0) + 1):
        own = readings._replace(columns=own_columns(readings.columns, owners, number))
        sound = used.copy()
        sound[used] = ~find_blunders(own.among(used))
        levels, amount = choose(own.among(sound), basis, method, may_stretch)
        parts.append((levels, sound))
        amounts.append(amount)
    return Plan(parts, owners, np.array(amounts[0]))


def _repeated(
    readings: Readings, earlier: Levels, smoothed: bool, method: AbstractMethod
) -> Levels:
    variogram = earlier.variogram
    if variogram is None or isinstance(variogram.kernel, ConePlate):
        return passing_levels(readings, None, method)
    if len(variogram.turn) != readings.points.shape[1]:
        raise ValueError('The points of `like` span other dimensions. Use smoothing="auto".')
    tight = isinstance(variogram.kernel, WithNugget) or not smoothed
    node = sites(readings.points, TIGHT) if tight else sites(readings.points)
    rows_per_node = len(earlier.pool.node) / len(earlier.nodes)
    if node.max() >= most_centres(len(variogram.turn)) and rows_per_node > 2 and not tight:
        turned = centroids(readings.points, node) @ np.asarray(variogram.turn)
        node = cells(turned, max(round(len(node) / rows_per_node), len(earlier.nodes)))[node]
    return levels_with(readings, node, variogram, method)


def repeated_plan(placed: Points, table: Given, like: Interpolant, method: AbstractMethod) -> Plan:
    """The plan with the choices that `smoothing="auto"` made for `like`."""
    owners, columns, parts = like._record.owners, as_columns(table.values), []
    for number, part in enumerate(like._parts):
        readings = Readings(placed, own_columns(columns, owners, number), table.weights)
        levels = _repeated(
            readings.among(table.used), part.levels, bool(like.smoothing > 0), method
        )
        parts.append((levels, table.used))
    return Plan(parts, owners, like.smoothing)


def check_like(like: object, table: Given, stated: bool) -> None:
    if not (isinstance(like, Interpolant) and like._record.chosen == "all"):
        raise ValueError(
            '`like` must be a fit from smoothing="auto" with no basis. To repeat any other fit, '
            "pass its arguments again."
        )
    if stated or known(table.smoothing, 1.0).any():
        raise ValueError("`like` sets the smoothing, the basis and the scale. Leave those out.")
    entries = len(like._record.owners) in (0, table.values[0].size)
    if like.points.shape[1] != table.points.shape[1] or not entries:
        raise ValueError(
            f"`like` has points of shape {like.points.shape} and values of shape "
            f"{like.values.shape}. Give as many coordinates, and as many entries in each value."
        )
