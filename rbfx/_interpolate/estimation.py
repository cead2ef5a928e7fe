"""The most probable `Covariance`, by Fisher's scoring with Marquardt's damping.

    θ ← θ − (α F + D)⁻¹ g,    with the gradient g and the information F of `likelihood`.

The same steps run on traced values. The result has no gradient.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime.compiling import small_input
from .._runtime.tracing import detached, namespace, repeat, take
from .._runtime.types import Number, Points, Rows, Values
from .._stencil.chunks import map_chunks
from .._stencil.trees import rough_tree
from .blocks import block_size, make_blocks
from .covariance import Covariance
from .frame import fit_plane, principal_axes, sphere_centre
from .likelihood import Expansion, Sample, block_expansion
from .parameters import Family, Vector, make_family
from .quick_kriging import noise_bound
from .readings import Readings
from .replicates import centroids, leaders

_FIRST_STEPS = 8
_MOST_STEPS = 50
_LEAST_STIFFNESS = 0.5
# The search ends once a step promises to raise the log-likelihood by less than this.
_TOLERANCE = 0.02
_LONGEST_STEP = 3.0
# More columns than this are mixed into this many.
_MOST_COLUMNS = 4
# The nodes' spacing is the usual distance to their neighbour of this rank.
_SPACING_RANK = 4
_LARGEST_TIP = 1 / 64
_POWER_LAWS = (0.5, 0.75)
_CLEARLY = 0.7
_REFUTED = 0.25
_STEEPEST = 10.0
import os


class _Search(NamedTuple):
    """The best parameters so far with their expansion, and the next to try.

    Attributes:
        stiffness, damping: α and D.
        promise: The fall that the expansion predicts at the trial.
    """

    best: Vector
    expansion: Expansion
    trial: Vector
    stiffness: Float[Values, ""]
    damping: Float[Values, ""]
    promise: Float[Values, ""]
    steps: Int[Values, ""]


def _posterior(family: Family, sample: Sample, shares: Values, parameters: Vector) -> Expansion:
    function = eqx.Partial(block_expansion, family, shares, parameters)
    with small_input(bool(os.environ.get("UNOPT"))):
        by_block = map_chunks(function, sample, size=1)
    total = jax.tree.map(lambda parts: parts.sum(axis=0), by_block)
    value, curvatures = family.prior(parameters)
    return Expansion(
        value=total.value + value,
        gradient=total.gradient + curvatures * (parameters - family.start()),
        information=total.information + curvatures * np.eye(len(parameters)),
        squared_error=total.squared_error,
    )


def _step(family: Family, sample: Sample, shares: Values, search: _Search) -> _Search:
    found = _posterior(family, sample, shares, search.trial)
    xp = namespace(found)
    is_better = (found.value < search.expansion.value) & xp.isfinite(found.information).all()
    best, expansion = jax.tree.map(
        lambda new, old: xp.where(is_better, new, old),
        (search.trial, found),
        (search.best, search.expansion),
    )
    # A parabola through the last step tells how far the information missed the curvature.
    fall = xp.where(is_better, search.expansion.value - found.value, 0.0)
    ratio = xp.where(search.steps == 0, 1.0, fall / search.promise)
    stiffness = xp.clip(search.stiffness * (2 - ratio), _LEAST_STIFFNESS, None)
    damping = xp.where(is_better, search.damping / 4, 8 * search.damping + 0.1)

    gradient = expansion.gradient
    is_free = family.clipped(best - 1e-9 * xp.sign(gradient)) != best
    matrix = stiffness * expansion.information * is_free * is_free[:, None]
    # A structure that is fading has next to no information, and its own gradient bounds it.
    matrix = matrix + xp.diag(damping + abs(gradient) / 10 + 1e-9)
    change = -xp.linalg.solve(matrix, is_free * gradient)
    length = 1 / xp.maximum(abs(change).max() / _LONGEST_STEP, 1.0)
    if os.environ.get('TR'): print(int(search.steps), bool(is_better), '%.2f %.2g %.2g %.2g'%(found.value, damping, stiffness, search.promise), search.trial.round(1))
    return _Search(
        best=best,
        expansion=expansion,
        trial=family.clipped(best + length * change),
        stiffness=stiffness,
        damping=damping,
        promise=-gradient @ change * length * (1 - length / 2),
        steps=search.steps + 1,
    )


def _search_from(start: Vector) -> _Search:
    count = len(start)
    return _Search(
        best=start,
        expansion=Expansion(np.asarray(1e300), np.zeros(count), np.eye(count), np.asarray(1e300)),
        trial=start,
        stiffness=np.ones(()),
        damping=np.asarray(4.0),
        promise=np.asarray(1e300),
        steps=np.asarray(0),
    )


def _continued(
    search: _Search, family: Family, sample: Sample, shares: Values, steps: int
) -> _Search:
    """The search at its end, or after this many steps in all."""
    search = jax.tree.map(namespace(sample, shares).asarray, search)
    step = functools.partial(_step, family, sample, shares)
    return repeat(lambda s: (s.promise > _TOLERANCE) & (s.steps < steps), step, search)


def _checked(
    search: _Search, family: Family, sample: Sample, shares: Values, most_noise: Number
) -> Vector:
    """The best parameters, unless a bare power law predicts the values clearly better.

    A power law also takes over if the nugget is far above what the noise can be. Both happen where
    no one variogram holds, as in a table whose spacing grows geometrically.
    """
    parameters = search.best
    xp = namespace(search, most_noise)
    is_refuted = _REFUTED * family.covariance(parameters).nugget > most_noise
    if os.environ.get('LOG'): print('noise', family.covariance(parameters).nugget, most_noise)
    least = xp.where(is_refuted, np.inf, _CLEARLY * search.expansion.squared_error)
    for hurst in _POWER_LAWS:
        rival = family.power_law(search.best, hurst)
        error = _posterior(family, sample, shares, rival).squared_error
        if os.environ.get("LOG"): print("ratio", error/search.expansion.squared_error)
        parameters = xp.where(error < least, rival, parameters)
        least = xp.minimum(least, _CLEARLY * error)
    return parameters


def _family(nodes: Points, base: Float[np.ndarray, "dimension dimension"], stretch: bool) -> Family:
    """That of distinct nodes, around this anisotropy."""
    stretched = nodes @ base
    distances, _ = rough_tree(stretched).search(stretched, _SPACING_RANK + 1)
    spacing = float(np.median(distances[:, -1]))
    tip = min(distances[:, 1].min() / spacing / 3, _LARGEST_TIP)
    return make_family(base, 1 / spacing, tip, stretch)


def _families(nodes: Points, stretch: bool) -> list[Family]:
    """No stretch; and for uneven spreads one that evens them, which crosses any gap in units."""
    dimension = nodes.shape[1]
    # A map has no axes of its own.
    axes = principal_axes(nodes) if stretch and dimension == 2 else np.eye(dimension)
    spreads = (nodes @ axes).std(axis=0)
    families = [_family(nodes, axes, stretch)]
    if stretch and spreads.max() > 3 * spreads.min():
        families.append(_family(nodes, axes * np.exp(np.log(spreads).mean()) / spreads, stretch))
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
    if values.shape[1] > _MOST_COLUMNS:
        mixing = np.random.default_rng(0).normal(size=(values.shape[1], _MOST_COLUMNS))
        values = values @ mixing / xp.sqrt(count)
        shares = varies.any() * np.ones(_MOST_COLUMNS) / _MOST_COLUMNS
    variance = xp.square(xp.clip(sizes * deviations, 0.0, 1e150)).mean()
    return _Standardised(values, shares, variance)


def estimate(readings: Readings, node: Rows, stretch: bool) -> Covariance:
    """For readings at these nodes, of which there are two or more.

    Args:
        stretch: Whether to estimate an anisotropy. The values must then be concrete.
    """
    points, columns, weights = detached(readings)
    usual_weight = namespace(weights).median(weights)
    weights = weights / usual_weight
    nodes = centroids(points, node)
    families = _families(nodes, stretch and sphere_centre(nodes) is None)
    layout = families[-1].base
    _, near = rough_tree(nodes @ layout).search(nodes @ layout, _SPACING_RANK + 1)
    values, shares, variance = _standardised(points, columns, leaders(node)[near[node, -1]])

    def sample_in(anisotropy: Values) -> Sample:
        blocks = make_blocks(np.asarray(points @ anisotropy))
        return Sample(blocks, points[blocks.nodes], *take((values, 1 / weights), blocks.nodes))

    sample = sample_in(layout)
    family = families[0]
    search = _search_from(family.start())
    if len(families) > 1:
        searches = [_continued(search, rival, sample, shares, _FIRST_STEPS) for rival in families]
        best = np.argmin([found.expansion.value for found in searches])
        family = families[best]
        search = searches[best]
    if stretch and len(points) > block_size(points.shape[1]):
        # Blocks should be compact under the anisotropy that is emerging.
        search = _continued(search, family, sample, shares, _FIRST_STEPS)
        anisotropy = family.covariance(search.best).anisotropy
        if np.linalg.cond(np.linalg.solve(layout, anisotropy)) > 2:
            sample = sample_in(anisotropy)
            search = _search_from(search.best)
    search = _continued(search, family, sample, shares, _MOST_STEPS)
    if os.environ.get("LOG"): print(int(search.steps), search.best.round(1))

    most_noise = noise_bound(Readings(points, values, weights)) @ shares
    covariance = family.covariance(_checked(search, family, sample, shares, most_noise))
    anisotropy = covariance.anisotropy if stretch else layout
    nugget = shares.sum() * usual_weight * covariance.nugget
    covariance = dataclasses.replace(
        covariance, anisotropy=anisotropy, nugget=nugget, variance=variance
    )
    return jax.tree.map(lambda x: namespace(x).asarray(x), covariance)
