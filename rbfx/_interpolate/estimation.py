"""Estimating a `Covariance` from readings: the start, the search, and a check of what it finds."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._runtime.tracing import detached, namespace, take
from .._runtime.types import Number, Points, Rows, Values
from .._stencil.neighbours import nearest
from .._stencil.trees import rough_tree
from .blocks import block_size, make_blocks
from .covariance import Covariance
from .frame import fit_plane, principal_axes, sphere_centre
from .hull import encloses_void
from .likelihood import Sample, few_columns
from .parameters import Family, Task, Vector, make_family
from .quick_kriging import noise_bound
from .readings import Readings
from .replicates import centroids, leaders, sites
from .scoring import Search, continued, posterior, search_from

# The steps after which rival starts are compared, and the most in all.
_FIRST_STEPS = 8
_MOST_STEPS = 50
# The nodes' spacing is the usual distance to their neighbour of this rank.
_SPACING_RANK = 4
_LARGEST_TIP = 1 / 64
# Sites are repeated if this share of the rows stand at the site of another.
_REPEATED = 0.05
# The steepest plane that stays in the values, over the rest of their differences.
_STEEPEST = 10.0
# The H of the power laws, which must bring the squared error below this share of the estimate's.
_POWER_LAWS = (0.5, 0.75)
_CLEARLY = 0.7
# A nugget is refuted by predictions whose errors have less than this share of its variance.
_REFUTED = 0.25
# Values are smooth if less than this share of the variance between neighbours is rough, or is
# left in the leave-one-out errors. A corner may raise either, and rough values raise both.
_SMOOTH = 0.2


def _checked(
    search: Search, family: Family, sample: Sample, shares: Values, most_noise: Number
) -> Vector:
    """The best parameters, unless a bare power law predicts the values clearly better.

    A power law also takes over if the nugget is far above what the noise can be. Both happen where
    no one variogram holds, as in a table whose spacing grows geometrically.
    """
    parameters = search.best
    xp = namespace(search, most_noise)
    is_refuted = _REFUTED * family.covariance(parameters).nugget > most_noise
    least = xp.where(is_refuted, np.inf, _CLEARLY * search.expansion.squared_error)
    for hurst in _POWER_LAWS:
        rival = family.power_law(search.best, hurst)
        error = posterior(family, sample, shares, rival).squared_error
        parameters = xp.where(error < least, rival, parameters)
        least = xp.minimum(least, _CLEARLY * error)
    return parameters


def _family(nodes: Points, base: Float[np.ndarray, "dimension dimension"], task: Task) -> Family:
    """That of distinct nodes, around this anisotropy."""
    stretched = nodes @ base
    distances, _ = rough_tree(stretched).search(stretched, _SPACING_RANK + 1)
    spacing = float(np.median(distances[:, -1]))
    tip = min(distances[:, 1].min() / spacing / 3, _LARGEST_TIP)
    return make_family(base, 1 / spacing, tip, task)


def families_of(nodes: Points, task: Task) -> list[Family]:
    """No stretch; and for uneven spreads one that evens them, which crosses any gap in units."""
    dimension = nodes.shape[1]
    # A map has no axes of its own.
    axes = principal_axes(nodes) if task.stretch and dimension == 2 else np.eye(dimension)
    spreads = (nodes @ axes).std(axis=0)
    families = [_family(nodes, axes, task)]
    if task.stretch and spreads.max() > 3 * spreads.min() > 1e-12 * spreads.max():
        families.append(_family(nodes, axes * np.exp(np.log(spreads).mean()) / spreads, task))
    return families


class _Standardised(NamedTuple):
    """A few columns whose neighbours differ by about 1; their shares; and the factor on them."""

    values: Float[Values, "rows columns"]
    shares: Float[Values, " columns"]
    variance: Number


def _standardised(
    points: Points, columns: Float[Values, "rows _"], neighbours: Rows
) -> _Standardised:
    """Columns that are a plane but for rounding do not count."""
    xp = namespace(columns)
    sizes = abs(columns).max(axis=0)
    columns = columns / xp.where(sizes > 0, sizes, 1.0)  # Squares must not overflow or vanish.
    plane = fit_plane(points, columns)(points)
    rest = columns - columns[0] - plane
    deviations, rises = (
        xp.sqrt(xp.square(part - part[neighbours]).mean(axis=0) / 2) for part in (rest, plane)
    )
    varies = deviations > 1e-13
    units = xp.where(varies, deviations, 1.0)
    # The random plane needs no steeper slope than this to be free, and more would cost digits.
    values = varies * (rest / units + plane / xp.maximum(units, rises / _STEEPEST))
    count = xp.maximum(varies.sum(), 1)
    shares = varies / count
    mixtures = few_columns(values)
    if mixtures is not values:
        values = mixtures / xp.sqrt(count)
        shares = varies.any() * np.full(values.shape[1], 1 / values.shape[1])
    variance = xp.square(xp.clip(sizes * deviations, 0.0, 1e150)).mean()
    return _Standardised(values, shares, variance)


class Estimate(NamedTuple):
    family: Family
    sample: Sample
    search: Search


def most_probable(
    families: list[Family], sample_in: Callable[[Values], Sample], shares: Values, regroups: bool
) -> Estimate:
    """`sample_in` makes blocks that are compact under an anisotropy."""
    layout = families[-1].base
    sample = sample_in(layout)
    family = families[0]
    search = search_from(family.start())
    if len(families) > 1:
        searches = [continued(search, rival, sample, shares, _FIRST_STEPS) for rival in families]
        best = np.argmin([found.expansion.value for found in searches])
        family = families[best]
        search = searches[best]
    if regroups:  # Blocks should be compact under the anisotropy that is emerging.
        search = continued(search, family, sample, shares, _FIRST_STEPS)
        anisotropy = family.covariance(search.best).anisotropy
        if np.linalg.cond(np.linalg.solve(layout, anisotropy)) > 2:
            sample = sample_in(anisotropy)
            search = search_from(search.best)
    return Estimate(family, sample, continued(search, family, sample, shares, _MOST_STEPS))


def estimate(readings: Readings, node: Rows, task: Task) -> Covariance:
    """For readings at these nodes, of which there are two or more.

    The values may be traced, unless the task is to estimate an anisotropy.
    """
    points, columns, weights = (namespace(x).asarray(x) for x in detached(readings))
    usual_weight = namespace(weights).median(weights)
    weights = weights / usual_weight
    nodes = centroids(points, node)
    task = task._replace(
        stretch=task.stretch and sphere_centre(nodes) is None,
        has_repeats=bool(sites(nodes).max() + 1 < (1 - _REPEATED) * len(points)),
    )
    families = families_of(nodes, task)
    layout = families[-1].base
    near = nearest(rough_tree(nodes @ layout), nodes @ layout, min(_SPACING_RANK + 1, len(nodes)))
    values, shares, variance = _standardised(points, columns, leaders(node)[near[node, -1]])

    def sample_in(anisotropy: Values) -> Sample:
        blocks = make_blocks(np.asarray(points @ anisotropy))
        return Sample(blocks, points[blocks.nodes], *take((values, 1 / weights), blocks.nodes))

    has_many_blocks = len(points) > block_size(points.shape[1])
    found = most_probable(families, sample_in, shares, task.stretch and has_many_blocks)
    family, sample, search = found

    most_noise = noise_bound(Readings(points, values, weights)) @ shares
    parameters = _checked(search, family, sample, shares, most_noise)
    if task.is_exact and encloses_void(nodes @ layout):
        # Smooth values on nodes around an empty region say nothing of the variogram across it.
        # So take the thin plate, which bends least there.
        left_out = search.expansion.squared_error / sample.blocks.is_term.sum()
        is_smooth = (left_out < _SMOOTH) | (family.roughness(search.best) < _SMOOTH)
        parameters = namespace(search).where(is_smooth, family.thin_plate(parameters), parameters)
    covariance = family.covariance(parameters)
    anisotropy = covariance.anisotropy if task.stretch else layout
    nugget = shares.sum() * usual_weight * covariance.nugget
    covariance = dataclasses.replace(
        covariance, anisotropy=anisotropy, nugget=nugget, variance=variance
    )
    return jax.tree.map(lambda x: namespace(x).asarray(x), covariance)
