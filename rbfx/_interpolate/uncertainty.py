"""`std`: the kriging variance σ² of the model, with a scale κ that follows the errors nearby.

    std(x)² = κ(x) σ²(x) + (the model's prediction − the fit)².

κ is a local mean of the squared leave-one-out errors, each over its own kriging variance, times one
factor that makes ±1.645 standard deviations hold 90% of those errors. In a gap, κ gives way to the
scale of the errors of nodes at a wide spacing.

The last term is zero where the fit is the model's. It covers levelling off beyond the data's box,
the `bumps` of suspect readings, and the overshoot of a stated basis. Where the fit predicts far
better than the model, only the levelling off counts. A drift adds its coefficients' variance.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import is_traced, largest, namespace, take
from .._runtime.types import Lengths, Values
from .._stencil.neighbours import nearest
from .._stencil.system import LeaveOneOut, square_norm
from .._stencil.trees import SearchTree, rough_tree
from .automatic import estimated_covariance
from .covariance import Covariance, Variogram
from .cover import Cover
from .frame import smooth_step
from .kriging import conditioned
from .levels import Levels
from .locators import nearest_nodes
from .members import even_sample
from .methods import PartitionOfUnity
from .parameters import Task
from .quick_kriging import covering
from .readings import without_copies
from .replicates import totals_by
from .surface import Surface
from .validation import Columns, Fit, Validation, thinned_errors
from .variances import in_blocks, kriged

# The nodes in κ's local mean, and the weight in it of the usual value.
_NEIGHBOURS = 32
_PRIOR_WEIGHT = 1.5
# A gap is complete at no less than this many times the variance of the nodes around it.
_NARROWEST_GAP = 16.0
# The nodes of the even sample that calibrates errors across gaps.
_THINNED = 128
# The most rows whose errors set the last factor.
_CALIBRATED = 8192


class _Witnesses(NamedTuple):
    """What happens when each node is left out.

    Attributes:
        predictions: The fit to the others there.
        variances: The model's, for a reading there less that prediction.
        of_fit, of_model: The squared error over that variance.
    """

    points: Float[Values, "*nodes dimension"]
    predictions: Float[Values, "*nodes columns"]
    variances: Float[Values, "*nodes 1"]
    of_fit: Float[Values, "*nodes columns"]
    of_model: Float[Values, "*nodes columns"]


class _Gaps(NamedTuple):
    """κ for nodes at a wide spacing, and their usual variance."""

    scale: Float[Values, " columns"]
    variance: float


class ErrorModel(NamedTuple):
    """What `std` needs to know of a fit.

    Attributes:
        levels: The fit of the model alone, with its covariance.
        tree: Of its nodes, under its anisotropy.
        usual: A robust mean over all the witnesses.
        factor: The last one on κ.
    """

    levels: Levels
    tree: SearchTree
    witnesses: _Witnesses
    usual: _Witnesses
    factor: Float[Values, " columns"]
    gaps: _Gaps


def covariance_of(fit: Fit, stretch: bool) -> Covariance:
    """The fit's own, or else one that is estimated from its readings."""
    levels = fit.surface.levels
    if levels.covariance is not None:
        return levels.covariance
    distinct = without_copies(fit.readings)
    is_exact = not np.any(levels.replicates.smoothing)
    covariance = estimated_covariance(distinct, Task(stretch, is_exact))
    return covariance.without_nugget() if is_exact else covariance


def _model_levels(fit: Fit, stretch: bool) -> Levels:
    """The solved levels of the model alone, for all the rows."""
    levels = fit.surface.levels
    lowest = levels.layers[-1]
    is_wide = isinstance(lowest.locator, Cover) or len(lowest.blending) == 1
    if isinstance(lowest.fits.kernel, Variogram) and is_wide:
        return levels if len(levels.layers) == 1 else dataclasses.replace(levels, layers=(lowest,))
    covariance = covariance_of(fit, stretch)
    found = conditioned(without_copies(fit.readings), covariance, PartitionOfUnity())
    replicates = found.replicates.among(np.asarray(levels.replicates.is_used))
    return dataclasses.replace(found, replicates=replicates).solved(fit.stretched)


def _local_means(
    near: _Witnesses, usual: _Witnesses, x: Values, fitted: Values, variances: Values
) -> _Witnesses:
    """Over the witnesses near each x.

    Those count most whose predictions are like the fit at x, and whose variances are no smaller.
    """
    xp = namespace(near, x, fitted)
    squares = square_norm(near.points - x[:, None])[..., None]
    nearness = (1 - squares / (1.001 * largest(squares, axis=1)[:, None] + 1e-300)) ** 4
    total = nearness.sum(axis=1)
    relevance = nearness * near.variances / (near.variances + variances[:, None])
    relevance = relevance * (total / relevance.sum(axis=1))[:, None]
    differences = (near.predictions - fitted[:, None]) ** 2
    spread = (nearness * differences).sum(axis=1, keepdims=True) / total[:, None]
    weights = relevance * xp.exp(-2 * differences / (spread + 1e-300))

    def mean(of_nodes: Values, prior: Values) -> Values:
        weighted = (weights * of_nodes).sum(axis=1) + _PRIOR_WEIGHT * prior
        return weighted / (weights.sum(axis=1) + _PRIOR_WEIGHT)

    return _Witnesses(
        points=x,
        predictions=fitted,
        variances=(nearness * near.variances).sum(axis=1) / total,
        of_fit=mean(near.of_fit, usual.of_fit),
        of_model=mean(near.of_model, usual.of_model),
    )


def _gaps(levels: Levels, values: Columns, of_nodes: LeaveOneOut) -> _Gaps:
    """From the errors of an even sample of the nodes, if they are many."""
    assert levels.covariance is not None
    nodes = np.asarray(levels.nodes)
    if len(nodes) > 4 * _THINNED and nodes.shape[1] <= 3 and not levels.has_derivatives:
        rows = even_sample(np.asarray(levels.layers[0].stretched(nodes)), _THINNED)
        of_nodes = thinned_errors(levels, levels.covariance, values, rows)
    variances = abs(of_nodes.variances)
    usual = float(np.median(variances))
    is_remote = variances >= usual
    return _Gaps(covering(of_nodes.errors[is_remote] ** 2 / variances[is_remote, None]), usual)


def make_error_model(fit: Fit, validation: Validation, stretch: bool) -> ErrorModel:
    with small_input(len(fit.points) <= SMALL):
        levels = _model_levels(fit, stretch)
        values = np.asarray(levels.replicates.mean(fit.stretched))
        is_own = levels is fit.surface.levels
        of_nodes = validation.nodes if is_own else levels.leave_one_out(values)
    assert levels.covariance is not None
    nugget = levels.covariance.nugget
    replicates = levels.replicates
    count = len(levels.nodes)
    of_field = np.maximum(abs(of_nodes.variances) - replicates.smoothing, 1e-300)[:, None]

    rows = np.flatnonzero(replicates.is_used)
    node = replicates.node[rows]
    residuals = validation.errors[rows]
    squares = residuals**2 / (of_field[node] + nugget / fit.weights[rows, None])
    sizes = np.bincount(node)[:, None]
    of_fit = totals_by(squares, node, count) / sizes
    witnesses = _Witnesses(
        points=np.asarray(levels.layers[0].stretched(levels.nodes)),
        predictions=totals_by(validation.predictions[rows], node, count) / sizes,
        variances=of_field + nugget,
        of_fit=of_fit,
        of_model=of_fit if is_own else of_nodes.errors**2 / abs(of_nodes.variances)[:, None],
    )
    usual = jax.tree.map(_robust_mean, witnesses)

    tree = rough_tree(np.asarray(witnesses.points))
    # A node's value is in the errors of its nearest neighbours, as a new reading's is not.
    skipped = 1 + min(2 * tree.points.shape[1], count // 4)
    sample = np.lexsort(fit.points[rows].T)[:: 1 + len(rows) // _CALIBRATED]
    own = take(witnesses, node[sample])
    others = nearest(tree, np.asarray(own.points), min(_NEIGHBOURS + skipped, count))[:, skipped:]
    around = _local_means(
        take(witnesses, others), usual, own.points, own.predictions, own.variances
    )
    factor = covering(squares[sample] / around.of_fit)
    return ErrorModel(levels, tree, witnesses, usual, factor, _gaps(levels, values, of_nodes))


def _robust_mean(squares: Columns) -> Lengths:
    """Of squared normal errors. It is positive even where most values are constant."""
    return np.median(squares, axis=0) / ndtri(0.75) ** 2 + 1e-6 * squares.mean(axis=0) + 1e-150


def in_frame(surface: Surface, x: Values) -> tuple[Values, Values]:
    """The queries in the frame, no farther off than rounding allows; and those *placed*.

    A placed query is clamped to about the data's box. Its patches serve the query itself.
    """
    bounds = surface.bounds
    widths = 100 * (bounds.upper - bounds.lower)
    y = namespace(x, bounds).clip(surface.frame(x), bounds.lower - widths, bounds.upper + widths)
    return y, bounds.clamp(y)


def _variances(
    model: ErrorModel, surface: Surface, noise: bool, x: Values, fitted: Values, of_drift: Values
) -> Values:
    levels = model.levels
    xp = namespace(x, levels)
    layer = levels.layers[0]
    assert levels.covariance is not None
    nugget = levels.covariance.nugget
    y, placed = in_frame(surface, x)
    variance, beyond, within = kriged(layer, levels.replicates.smoothing, y, placed)
    if surface.limits is not None:
        beyond = surface.limits.squeezed(beyond)
        within = surface.limits.squeezed(within)

    stretched = layer.stretched(y)
    count = min(_NEIGHBOURS, len(levels.nodes))
    if is_traced(stretched):
        near = nearest_nodes(model.tree.points, stretched, count)
    else:
        near = nearest(model.tree, np.asarray(stretched), count)
    local = _local_means(
        take(model.witnesses, near), model.usual, stretched, within, variance + nugget
    )
    # A gap starts at the variance of the nodes around it, and ends at that of a wide spacing.
    width = xp.log(xp.maximum(model.gaps.variance / local.variances, _NARROWEST_GAP))
    in_gap = smooth_step(xp.log((variance + nugget) / local.variances) / width)
    scale = (1 - in_gap) * model.factor * local.of_fit + in_gap * model.gaps.scale

    # Where the fit predicts far better than the model, their difference is the model's error.
    doubt = xp.minimum(local.of_fit / local.of_model, 1.0)
    departure = doubt * (beyond - fitted) ** 2 + (1 - doubt) * (beyond - within) ** 2
    of_coefficients = model.gaps.scale * (of_drift**2).sum(axis=1, keepdims=True)
    return scale * (variance + noise * nugget) + departure + of_coefficients


def error_variances(
    model: ErrorModel, surface: Surface, x: Values, fitted: Values, of_drift: Values, noise: bool
) -> Float[Values, "queries columns"]:
    """Of the latent surface's `fitted` values less the field; with `noise`, less a new reading."""
    function = functools.partial(_variances, model, surface.latent(), noise)
    return in_blocks(function, 64 * fitted.shape[1], x, fitted, of_drift)
