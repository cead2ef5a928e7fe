"""Errors at points that are left out, without refitting."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core.operators import Identity
from .._runtime.compiling import SMALL, small_input
from .._runtime.tracing import take
from .._runtime.types import Indices, Points, Rows, Values
from .._stencil.chunks import map_stencils
from .backdrop import Variogram
from .blends import ConePlate
from .evaluation import evaluate_surface
from .fits import Fits
from .levels import Layer, Levels, trend
from .methods import point_spacing
from .pooling import sites
from .readings import Readings
from .scoring import ROUGH, SPLINES, best_candidate
from .surface import Surface
from .trials import covariances, gap_trials, precisions


def _errors(fit: Fits, smoothing: Array, values: Array) -> Array:
    return fit.system(smoothing).leave_one_out(values)


def _owners(layer: Layer, nodes: Points) -> np.ndarray:
    return layer.locator.owners(np.asarray(layer.turned(nodes)))


def layer_errors(
    layer: Layer, nodes: Points, most: int | None = None
) -> Callable[[Values, Values], tuple[np.ndarray, np.ndarray]]:
    """A function from the nodes' smoothing and values to the nodes of `most` fits and their errors.

    Each node is predicted from the rest of the patch that suits it best.
    """
    owners = _owners(layer, nodes)
    patches = np.random.default_rng(0).permutation(np.unique(owners))[:most]
    sample = take(layer.fits, patches)
    stencils, dropped = np.asarray(sample.stencils), np.asarray(sample.dropped)
    owned = owners[stencils] == patches[:, None]
    owned &= ~(padding := np.asarray(sample.padding))
    # Polynomials that need every node leave none to spare, and then the constant predicts alone.
    needed = np.sum(~dropped, axis=1, keepdims=True) >= np.sum(~padding, axis=1, keepdims=True)
    dropped = dropped | needed & (np.arange(dropped.shape[1]) > 0)
    sample = dataclasses.replace(sample, dropped=dropped)

    def errors(smoothing: Values, values: Values) -> tuple[np.ndarray, np.ndarray]:
        # So noisy a copy says nothing of a node that is left out.
        rows = sample, smoothing[stencils] + 1e20 * padding, values[stencils]
        return stencils[owned], map_stencils(_errors, *rows, size=stencils.shape[1])[owned]

    return errors


def _backdrop_errors(levels: Levels, values: np.ndarray) -> np.ndarray:
    assert levels.backdrop is not None and levels.variogram is not None
    nodes, variogram = np.asarray(levels.nodes), levels.variogram
    if len(levels.backdrop.centres) < len(nodes):  # One node hardly moves its cluster's mean.
        return values - levels.backdrop.values(variogram, nodes)
    system = variogram.system(nodes, np.zeros(()), 1)
    matrix = covariances(variogram.kernel, 1.0, np.asarray(system.arguments()))
    matrix += np.diag(levels.pool.smoothing)
    polynomials = np.c_[np.ones(len(nodes)), system.nodes]
    spare = len(nodes) > polynomials.shape[1]
    precision = precisions(matrix[None], polynomials[None, :, : None if spare else 1])[0]
    return precision @ (values - values[0]) / np.diag(precision)[:, None]


def leave_one_out(levels: Levels, values: np.ndarray) -> np.ndarray:
    """Each node's value less its prediction from the other nodes."""
    nodes, total, left = np.asarray(levels.nodes), np.zeros(values.shape), np.ones(values.shape)
    if len(nodes) == 1:
        return total + np.nan
    # A plane that needs every node would give each one away.
    rest = values - levels.plane(nodes) if len(nodes) > nodes.shape[1] + 1 else values
    for layer in levels.layers:
        rows, errors = layer_errors(layer, nodes)(levels.pool.smoothing, rest)
        trust = np.asarray(layer.trust)[_owners(layer, nodes)[rows]]
        share = left[rows] * np.tile(trust, values.shape[1] // trust.shape[1])
        total[rows] += np.where(share > 0, share * errors, 0.0)
        left[rows] -= share
    if levels.backdrop is None or not left.any():
        return total
    return total + left * _backdrop_errors(levels, values)


def row_errors(surface: Surface, points: Points, columns: np.ndarray) -> np.ndarray:
    """Each row's value less its prediction from the other nodes."""
    levels, limits, pool = surface.levels, surface.limits, surface.levels.pool
    means = np.asarray(pool.mean(columns if limits is None else limits.stretched(columns)))
    with small_input(len(points) <= SMALL):
        predicted = (means - leave_one_out(levels, means))[pool.node]
    # A row in a bin lies off its node, by a step along the surface. One that is left out has none.
    placed, nodes = np.asarray(surface.frame(points)), np.asarray(levels.nodes)[pool.node]
    off = np.flatnonzero(np.abs(placed - nodes).max(axis=1) > 1e-8 * np.ptp(placed, axis=0).max())
    if len(off):
        bare = dataclasses.replace(surface, limits=None, reach=None, faces=None)
        frame, both = surface.frame, np.r_[placed[off], nodes[off]]
        lifted = frame.origin + frame.scale * (both @ frame.directions.T)
        at_row, at_node = np.split(evaluate_surface(bare, Identity(), np.asarray(lifted)), 2)
        predicted[off] = at_row + (predicted[off] - at_node) * (pool.share[off, None] > 0)
    return columns - np.asarray(predicted if limits is None else limits.squeezed(predicted))


def variogram_of(levels: Levels, values: np.ndarray) -> tuple[Variogram, np.ndarray]:
    """The variogram that `"auto"` chose, or else the spline's that suits; and each node's noise."""
    nodes, smoothing = np.asarray(levels.nodes), np.asarray(levels.pool.smoothing)
    if levels.variogram is not None and not isinstance(levels.variogram.kernel, ConePlate):
        return levels.variogram, smoothing
    weights = smoothing.mean() / smoothing if smoothing.all() else np.ones(len(nodes))
    readings, node, turn = Readings(nodes, values, weights), sites(nodes), np.eye(nodes.shape[1])
    if not readings.is_searchable(node):
        epsilon = np.array(1 / (ROUGH[1] * point_spacing(nodes)))
        return Variogram(turn, ROUGH[0], epsilon, np.zeros(())), 0 * weights
    variogram = readings.variogram(turn, best_candidate(readings.problem(node, turn), SPLINES))
    return variogram, np.asarray(variogram.noise) / weights


def kriged(
    variogram: Variogram, nodes: Values, noise: Values, x: Values, near: Indices | Array
) -> tuple[Values, Values]:
    """For each x, the weights of the nodes `near` it, and the variance of their guess."""
    rows = *take((nodes, noise), near), x
    return map_stencils(eqx.Partial(Variogram.krige, variogram), *rows, size=near.shape[1])


def gap_errors(
    variogram: Variogram, nodes: Points, noise: np.ndarray, values: np.ndarray
) -> tuple[Rows, np.ndarray, np.ndarray] | None:
    """For clustered nodes: some of them, their errors from across a gap, and those variances."""
    if (trials := gap_trials(nodes @ np.asarray(variogram.turn))) is None:
        return None
    targets, near = trials.stencils[:, 0], trials.stencils[:, 1:]
    with small_input(True):  # However many nodes there are, the trials are few.
        weights, variance = map(np.asarray, kriged(variogram, nodes, noise, nodes[targets], near))
    rest = values - nodes @ trend(nodes, values)
    return targets, rest[targets] - np.einsum("tk,tkc->tc", weights, rest[near]), variance


def gap_error(levels: Levels, values: np.ndarray) -> np.ndarray | float:
    """The mean squared error across the gaps of clustered nodes in each column, or else 0."""
    nodes = np.asarray(levels.nodes)
    if gap_trials(nodes) is None:
        return 0.0
    variogram, noise = variogram_of(levels, values)
    found = gap_errors(variogram, nodes, noise, values)
    return 0.0 if found is None else np.mean(np.square(found[1]), axis=0)
