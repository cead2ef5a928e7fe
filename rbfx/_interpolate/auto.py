"""`smoothing="auto"`: fitting whatever cross-validation says the values are."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._basis import Basis
from .._checks import require_concrete
from .._shape.rules import FixedShape
from .._tracing import detached
from .._types import Values
from .frame import Frame
from .methods import AbstractMethod, PartitionOfUnity, Plan, local_spacing, make_plan
from .pooling import Pool, centroids, coincident, cube_keys, make_pool, number_groups
from .scoring import Candidate, Search
from .trials import gap_trials, nearby_trials
from .validation import leave_one_out_at

# Up to this many nodes make a single patch.
_WHOLE = 300
# A fit with fewer degrees of freedom per node than this is short of data in each patch. Its
# readings are then averaged in bins, so that a patch of the same size spans more of them.
_STARVED = 0.1
_MOST_COLUMNS = 8
# An error of this share of the values' spread is not worth giving up an exact fit for.
_NEGLIGIBLE = 1e-4
# What an exact fit may lose, in log(error), and still be preferred: in general, and if the best
# fit leaves so little error (a share of the values' spread) and smooths so little that it is clean.
_EXACT_SLACK, _CLEAN_SLACK, _CLEAN_ERROR, _CLEAN_FREEDOM = 0.01, 0.3, 0.05, 0.9


class Choice(NamedTuple):
    """The outcome. `smoothing` is the amount to report: 0 if it is there for solvability alone."""

    frame: Frame
    pool: Pool
    plan: Plan
    smoothing: np.ndarray


def _standardised(columns: np.ndarray) -> np.ndarray:
    """The columns that vary, with unit variance in all; many are mixed into a few."""
    centred = columns - columns.mean(axis=0)
    centred = centred[:, np.ptp(columns, axis=0) > 4 * np.spacing(np.abs(columns).max(axis=0))]
    centred = centred / np.abs(centred).max(axis=0)
    centred /= centred.std(axis=0)
    if centred.shape[1] > _MOST_COLUMNS:
        centred = centred @ np.random.default_rng(0).normal(size=(centred.shape[1], _MOST_COLUMNS))
    return centred / (np.sqrt(centred.var(axis=0).sum()) or 1.0)


def _patch_size(nodes: np.ndarray) -> int:
    return len(nodes) if len(nodes) <= _WHOLE else {1: 48, 2: 64, 3: 96}.get(nodes.shape[1], 128)


def _search(points: np.ndarray, values: np.ndarray, node: np.ndarray) -> Search:
    pool, nodes = make_pool(node, np.ones(len(node)), values), centroids(points, node)
    means, counts, spacing = pool.mean(values), 1 / np.asarray(pool.smoothing), local_spacing(nodes)
    method = PartitionOfUnity()
    basis = Basis(degree=0, size=_patch_size(nodes)).resolve(nodes.shape[1], len(nodes))
    near = nearby_trials(method.layout(nodes, basis, spacing), nodes, means, counts)
    step = float(np.median(spacing)) / 1.5
    return Search(nodes, means, counts, step, near, gap_trials(nodes)).with_usual()


def _binned(search: Search) -> np.ndarray:
    """Each node's bin, on a lattice that leaves about a third as many."""
    side = search.spacing
    while True:
        bins = number_groups(cube_keys(np.floor((search.nodes - search.nodes.min(axis=0)) / side)))
        if bins.max() < 0.4 * len(bins):
            return bins
        side *= 1.1


def _least_smoothing(pool: Pool, columns: np.ndarray, amount: float) -> np.ndarray:
    """The smoothing to report for a fit that passes through the mean at each node."""
    agree = np.allclose(pool.mean(columns)[pool.node], columns, rtol=1e-12, atol=0)
    return np.array(0.0 if agree else amount)


def _with_basis(nodes: np.ndarray, values: np.ndarray, node: np.ndarray, plan: Plan) -> float:
    """The best smoothing for fits that are otherwise fixed."""
    pool, kernel = make_pool(node, np.ones(len(node)), values), plan.fits.kernel
    unit = 1.0 if kernel.has_shape else np.median(plan.fits.radius) ** (kernel.smoothness + 1)
    errors_at = leave_one_out_at(plan.fits, plan.locator, nodes)

    def error(power: float) -> float:
        targets, errors = errors_at(pool.smoothing * unit * 10.0**power, pool.mean(values))
        total = np.sum(np.square(errors) / np.asarray(pool.smoothing)[targets, None])
        return total if np.isfinite(total) else np.inf

    scores = {power: error(power) for power in (-np.inf, *range(-12, 3, 2))}
    for step in (1, 0.5, 0.25):
        middle = min(scores, key=scores.__getitem__)
        scores |= {p: error(p) for p in (middle - step, middle + step) if p not in scores}
    best = min(scores, key=scores.__getitem__)
    exact = scores[-np.inf] <= scores[best] * np.exp(2 * _EXACT_SLACK) + 1e-12 * len(nodes)
    return 0.0 if exact else unit * 10.0**best


def _beats(plan: Plan, search: Search, rival: Candidate) -> bool:
    """Whether the plan's exact fit predicts the nodes of the trials about as well as `rival`."""
    near = search.near
    weights = np.bincount(near.stencils.ravel(), near.weights.ravel(), len(search.nodes))
    errors_at = leave_one_out_at(plan.fits, plan.locator, search.nodes, weights > 0)
    targets, errors = errors_at(np.zeros(len(weights)), search.values)
    allowed = 10 * _NEGLIGIBLE if rival.error < _NEGLIGIBLE else rival.error
    return bool(np.sqrt(weights[targets] @ np.square(errors).sum(axis=1)) < allowed)


def choose(
    points: np.ndarray,
    columns: Values,
    frame: Frame,
    basis: Basis | None,
    method: AbstractMethod,
    may_stretch: bool,
) -> Choice:
    """Choose the smoothing and, with no `basis`, everything else."""
    require_concrete(
        columns := detached(columns),
        'smoothing="auto" looks at the values, and these are traced by jit or vmap. Call '
        "interpolate once outside, on typical values, and use its `with_values` inside.",
    )
    columns, node = np.asarray(columns), coincident(frame(points))
    nodes = centroids(frame(points), node)
    values, ones = _standardised(columns), np.ones(len(node))
    method.resolve(basis or Basis(), nodes.shape[1], len(nodes))  # Refuses before the long search.

    def exactly(plan: Plan) -> Choice:
        smoothing = _least_smoothing(make_pool(node, ones, columns), columns, 1e-14)
        return Choice(frame, make_pool(node, smoothing * ones, columns), plan, smoothing)

    if values.size == 0 or len(nodes) < 4:
        return exactly(make_plan(nodes, basis or Basis(), method))
    if basis is not None:
        plan = make_plan(nodes, basis, method)
        if (amount := _with_basis(nodes, values, node, plan)) == 0:
            return exactly(plan)
        return Choice(frame, make_pool(node, amount * ones, columns), plan, np.array(amount))

    search = _search(frame(points), values, node)
    best = search.best()
    plan = make_plan(nodes, Basis(), method) if best.error < _CLEAN_ERROR else None
    if plan is not None and _beats(plan, search, best):
        return exactly(plan)
    stretches = 2 if may_stretch and 1 < nodes.shape[1] == points.shape[1] else 0
    binned = False
    while True:
        if best.freedom < _STARVED and len(search.nodes) > _WHOLE:
            node, binned = _binned(search)[node], True
        elif stretches and (lengths := search.stretch(best)) is not None:
            frame = dataclasses.replace(frame, scale=frame.scale * lengths)
            stretches -= 1
        else:
            break
        search = _search(frame(points), values, node)
        best = search.best()

    clean = best.error < _CLEAN_ERROR and best.freedom > _CLEAN_FREEDOM
    slack = _CLEAN_SLACK if clean else _EXACT_SLACK
    slack = max(slack, np.log(_NEGLIGIBLE / best.error))
    exact = best.exact is not None and not binned and best.exact.score < best.score + slack
    best = best.exact if exact and best.exact else best
    size = _patch_size(search.nodes) if isinstance(method, PartitionOfUnity) else None
    chosen = Basis(kernel=best.kernel, shape=FixedShape(best.epsilon), degree=0, size=size)
    pool = make_pool(node, best.smoothing * ones, columns)
    amount = _least_smoothing(pool, columns, best.smoothing) if exact else np.array(best.smoothing)
    return Choice(frame, pool, make_plan(search.nodes, chosen, method), amount)
