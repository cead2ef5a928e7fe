"""`smoothing="auto"`: fitting whatever cross-validation says the values are."""

import dataclasses

import numpy as np

from .._core.basis import Basis
from .._runtime.types import Points, Rows
from .._shape.rules import FixedShape
from .anisotropy import better_stretch
from .backdrop import Variogram
from .blends import WithNugget
from .frame import principal_axes, sphere_centre
from .levels import Layer, Levels, most_centres, stated_layer, tame_levels
from .methods import AbstractMethod, PartitionOfUnity
from .plain import stated_levels
from .pooling import TIGHT, Pool, cells, centroids, sites
from .readings import MOST_COLUMNS, Readings, standardised
from .scoring import Scored, best_candidate, freedoms
from .trials import WHOLE
from .validation import layer_errors, leave_one_out

# A fit with fewer degrees of freedom per node than this is short of data in each trial. Its
# readings are then averaged in bins, so that a trial of the same size spans more of them.
_STARVED = 0.1
# Values may be a smooth function's if the error, as a share of their spread, and the noise are
# below these. Below an error of `_NEGLIGIBLE`, an exact fit is worth one digit.
_CLEAN_ERROR, _CLEAN_NOISE, _NEGLIGIBLE = 0.05, 1e-8, 1e-3


def column_groups(readings: Readings, entries: int) -> tuple[int, ...]:
    """For each entry of a value, the fit that it goes to. Many are grouped by their noise."""
    if entries <= MOST_COLUMNS:
        return tuple(range(entries)) if entries > 1 else ()
    if not readings.is_searchable(node := sites(readings.points)):
        return ()
    problem = readings.problem(node, principal_axes(readings.points))
    found = freedoms(problem._replace(values=readings.pool(node, 1.0).mean(readings.columns)))
    classes = np.floor(3.01 * found.reshape(-1, entries).min(axis=0)).tolist()
    return tuple(list(dict.fromkeys(classes)).index(own) for own in classes)


def _aligned(points: Points, turn: np.ndarray) -> np.ndarray:
    """The turn at unit volume, and in up to 3-D followed by a rotation to the principal axes."""
    turn = turn / np.exp(np.linalg.slogdet(turn)[1] / len(turn))
    return turn @ principal_axes(points @ turn) if len(turn) <= 3 else turn


def _first_turns(points: Points, may_stretch: bool) -> list[np.ndarray]:
    """No stretch; and for uneven spreads one that evens them, which crosses any gap in units."""
    turn = _aligned(points, np.eye(points.shape[1]))
    axes = turn if len(turn) == 2 else np.eye(len(turn))  # A map has no axes of its own.
    spreads = (points @ axes).std(axis=0)
    uneven = may_stretch and spreads.max() > 2 * spreads.min()
    return [turn, _aligned(points, axes / spreads)] if uneven else [turn]


def _search(readings: Readings, node: Rows, may_stretch: bool) -> tuple[Rows, np.ndarray, Scored]:
    """The rows' nodes after any binning, the turn, and the best candidate."""
    points = centroids(readings.points, node)
    may_stretch = may_stretch and points.shape[1] > 1 and sphere_centre(readings.points) is None
    turns = _first_turns(points, may_stretch)
    found = [(turn, best_candidate(readings.problem(node, turn))) for turn in turns]
    (turn, best), stretches = min(found, key=lambda pair: pair[1].score), 2 * may_stretch
    while True:
        if best.freedom < _STARVED and node.max() >= WHOLE:
            nodes = centroids(readings.points, node) @ turn
            node = cells(nodes, max(len(nodes) // 3, WHOLE))[node]
        elif stretches and (by := better_stretch(readings.problem(node, turn), best)) is not None:
            turn, stretches = _aligned(points, turn @ by), stretches - 1
        else:
            return node, turn, best
        best = best_candidate(readings.problem(node, turn))


def levels_with(
    readings: Readings, node: Rows, variogram: Variogram, method: AbstractMethod
) -> Levels:
    """The fit with a variogram that has been chosen."""
    pool, nodes = readings.pool(node, float(variogram.noise)), centroids(readings.points, node)
    if isinstance(method, PartitionOfUnity) and len(nodes) > nodes.shape[1]:
        return tame_levels(pool, nodes, variogram)
    basis = Basis(kernel=variogram.kernel, shape=FixedShape(float(variogram.epsilon)), degree=0)
    layer = stated_layer(nodes @ np.asarray(variogram.turn), basis, method)
    return Levels(pool, nodes, (dataclasses.replace(layer, turn=variogram.turn),), None, variogram)


def passing_levels(readings: Readings, basis: Basis | None, method: AbstractMethod) -> Levels:
    """The fit that passes through the weighted mean at each point."""
    points, columns, _ = readings
    levels = stated_levels(points, columns, np.zeros(len(points)), basis, method, 1)[0]
    share = readings.pool(np.asarray(levels.pool.node), 1.0).share
    return dataclasses.replace(levels, pool=dataclasses.replace(levels.pool, share=share))


def _best_amount(readings: Readings, node: Rows, nodes: Points, layer: Layer) -> float:
    """The best smoothing for fits that are otherwise fixed."""
    pool, kernel = readings.pool(node, 1.0), layer.fits.kernel
    unit = 1.0 if kernel.has_shape else np.median(layer.fits.radius) ** (kernel.smoothness + 1)
    values, errors_at = pool.mean(standardised(readings.columns)), layer_errors(layer, nodes, 1024)

    def error(power: float) -> float:
        targets, errors = errors_at(pool.smoothing * unit * 10.0**power, values)
        total = np.sum(np.square(errors) / np.asarray(pool.smoothing)[targets, None])
        return total if np.isfinite(total) else np.inf

    scores = {power: error(power) for power in (-np.inf, *np.arange(-12.0, 3, 2))}
    for step in (1, 0.5, 0.25):
        middle = min(scores, key=scores.__getitem__)
        scores |= {p: error(p) for p in (middle - step, middle + step) if p not in scores}
    best = min(scores, key=scores.__getitem__)
    return 0.0 if scores[-np.inf] <= 1.02 * scores[best] + 1e-12 * len(nodes) else unit * 10.0**best


def _beats(levels: Levels, readings: Readings, site: Rows, rival: Scored) -> bool:
    """Whether an exact fit does clearly better, at the nodes that no near repeat gives away."""
    values = levels.pool.mean(standardised(readings.columns))
    squares = np.square(leave_one_out(levels.solved(values), values)).sum(axis=1)
    own = site[np.unique(levels.pool.node, return_index=True)[1]]
    alone = np.bincount(own)[own] == 1
    allowed = max(0.8 * rival.error, min(10 * rival.error, _NEGLIGIBLE), _NEGLIGIBLE / 10)
    return bool(alone.mean() > 0.5 and squares[alone].mean() < allowed**2)


def _with_basis(readings: Readings, site: Rows, basis: Basis, method: AbstractMethod) -> tuple:
    nodes = centroids(readings.points, site)
    layer = stated_layer(nodes, basis, method)
    if (amount := _best_amount(readings, site, nodes, layer)) == 0:
        return passing_levels(readings, basis, method), 0.0
    return Levels(readings.pool(site, amount), nodes, (layer,), detrended=False), amount


def _with_search(
    readings: Readings, repeats: Readings, site: Rows, stretch: bool, method: AbstractMethod
) -> tuple:
    node, turn, best = _search(readings, site, stretch)
    if best.error < _CLEAN_ERROR and best.noise < _CLEAN_NOISE:
        levels = passing_levels(readings, None, method)
        if _beats(levels, readings, site, best):
            return levels, 0.0
    if site.max() < most_centres(len(turn)):  # One global fit needs no bins.
        node = site
    variogram = repeats.variogram(turn, best)
    if best.exact or isinstance(variogram.kernel, WithNugget):
        node = sites(readings.points, TIGHT)
    return levels_with(readings, node, variogram, method), 0.0 if best.exact else best.smoothing


def choose(
    given: Readings, basis: Basis | None, method: AbstractMethod, may_stretch: bool
) -> tuple[Levels, float]:
    """The levels, and a smoothing that is 0 only if they pass through every row.

    With a `basis`, only the smoothing is chosen.
    """
    readings, original = given.without_copies()
    if not readings.is_searchable(site := sites(readings.points)):
        levels, amount = passing_levels(readings, basis, method), 0.0
    elif basis is None:
        levels, amount = _with_search(readings, given, site, may_stretch, method)
    else:
        levels, amount = _with_basis(readings, site, basis, method)
    pool = levels.pool
    met = np.allclose(pool.mean(readings.columns)[pool.node], readings.columns, 1e-12, 0)
    pool = Pool(pool.node[original], (pool.share / np.bincount(original))[original], pool.smoothing)
    return dataclasses.replace(levels, pool=pool), amount or 1e-14 * (not met)
