"""The levels of `smoothing="auto"`, and of a fit that is `like` one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._core.basis import Basis
from .._runtime.tracing import detached, known
from .arguments import Options
from .covariance import Covariance
from .estimation import estimate
from .high_order import MOST_DIMENSIONS
from .kriging import averaged, conditioned
from .levels import Levels
from .methods import PartitionOfUnity
from .parameters import Task
from .plain import top_layer
from .readings import Distinct, Readings, without_copies
from .stated import smoothed_levels

# A nugget below this share of the variance between neighbours is no noise, and the fit is exact.
NEGLIGIBLE = 1e-4


class Choice(NamedTuple):
    """What `"auto"` chose: a covariance, and whether high-order fits lie over its kriging."""

    covariance: Covariance
    has_high_order: bool


def estimated_covariance(distinct: Distinct, task: Task) -> Covariance:
    """Under heavy noise, single readings show little. So it is estimated again from their bins."""
    readings, node, _ = detached(distinct)
    covariance = estimate(readings, node, task)
    count = node.max() + 1
    while True:
        levels = averaged(Distinct(readings, node, np.arange(len(node))), covariance)
        if len(levels.nodes) > 0.75 * count:
            return covariance
        count = len(levels.nodes)
        means = Readings(
            points=np.asarray(levels.nodes),
            columns=levels.replicates.mean(np.asarray(readings.columns)),
            weights=covariance.nugget / levels.replicates.smoothing,
        )
        covariance = estimate(means, np.arange(count), task)


def _with_high_order(levels: Levels, readings: Readings, entries: int) -> Levels:
    values = levels.replicates.mean(readings.columns)
    top = top_layer(np.asarray(levels.nodes), values, Basis(), entries)
    if not known(top.blending, 1.0).any():
        return levels
    below = () if known(top.blending, 0.0).all() else levels.layers
    return dataclasses.replace(levels, layers=(top, *below))


def _error(levels: Levels, readings: Readings) -> float:
    """The sum of the columns' squared leave-one-out errors, each over its range."""
    values = np.asarray(levels.replicates.mean(readings.columns))
    ranges = np.ptp(values, axis=0)
    errors, _ = levels.leave_one_out(values / np.where(ranges > 0, ranges, 1.0))
    return float(np.sum(errors**2))


def _may_have_high_order(levels: Levels, options: Options) -> bool:
    is_exact = not known(levels.replicates.smoothing, 1.0).any()
    is_blended = isinstance(options.method, PartitionOfUnity) and options.transform is None
    return is_exact and is_blended and levels.nodes.shape[1] <= MOST_DIMENSIONS


def _estimated_levels(
    readings: Readings, distinct: Distinct, entries: int, options: Options
) -> Levels:
    covariance = estimated_covariance(distinct, Task(stretch=options.scale is None))
    # With hardly more nodes than a plane needs, nothing tells noise from signal.
    has_spare_nodes = distinct.node.max() > readings.points.shape[1] + 1
    if covariance.nugget < NEGLIGIBLE or not has_spare_nodes:
        covariance = covariance.without_nugget()
    levels = conditioned(distinct, covariance, options.method)
    if not _may_have_high_order(levels, options):
        return levels
    rival = _with_high_order(levels, readings, entries)
    if rival is levels:
        return levels
    is_better = _error(*detached((rival, readings))) < _error(*detached((levels, readings)))
    return rival if is_better else levels


def automatic_levels(
    readings: Readings, entries: int, options: Options, choice: Choice | None
) -> tuple[Levels, float]:
    """The levels and their smoothing. With a basis, only the smoothing is chosen."""
    distinct = without_copies(readings)
    # A method refuses what it cannot do before the search.
    count = int(distinct.node.max()) + 1
    options.method.resolve(options.basis or Basis(), readings.points.shape[1], count)
    if options.basis is not None or count == 1:
        return smoothed_levels(distinct, options.basis or Basis(), options.method)
    if choice is None:
        levels = _estimated_levels(readings, distinct, entries, options)
    else:
        levels = conditioned(distinct, choice.covariance, options.method)
        if choice.has_high_order and _may_have_high_order(levels, options):
            levels = _with_high_order(levels, readings, entries)
    assert levels.covariance is not None
    return levels, float(levels.covariance.nugget)
