"""Errors at points that are left out, without refitting."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._runtime.compiling import SMALL, small_input
from .._runtime.types import Lengths, Points, Rows
from .._stencil.neighbours import ranked_distance
from .._stencil.system import LeaveOneOut
from .._stencil.trees import SearchTree
from .covariance import Covariance
from .evaluation import VALUE, evaluate_surface
from .frame import Frame
from .hull import places_among
from .kriging import kriging_layer, metric_of, usual_sizes
from .levels import Levels
from .members import thin
from .methods import PartitionOfUnity
from .readings import Readings
from .surface import Surface
from .variances import nearness

Columns = Float[np.ndarray, "_ columns"]
# Nodes are clustered if a typical place among them is this many of their spacings from one.
_CLUSTERED = 1.6
_OTHERS = 32


class Fit(NamedTuple):
    """A concrete surface, with all the rows of its interpolant and its own columns."""

    surface: Surface
    points: Points
    columns: Columns
    weights: Lengths

    @property
    def stretched(self) -> Columns:
        """The values that the levels are fitted to."""
        columns = self.surface.before_drift(self.columns)
        drift = self.surface.drift
        return np.asarray(columns if drift is None else drift.removed_from(columns))

    @property
    def readings(self) -> Readings:
        """The rows that the levels are solved for."""
        every = Readings(self.surface.frame(self.points), self.stretched, self.weights)
        return every.among(np.asarray(self.surface.levels.replicates.is_used))


class Validation(NamedTuple):
    """The errors of the nodes, and each row's value less its prediction from the other nodes.

    Attributes:
        predictions, errors: For each row, those of the latent surface.
    """

    nodes: LeaveOneOut
    residuals: Columns
    predictions: Columns
    errors: Columns


def validate(fit: Fit) -> Validation:
    surface = fit.surface
    replicates = surface.levels.replicates
    means = np.asarray(replicates.mean(fit.stretched))
    with small_input(len(means) <= SMALL):
        of_nodes = surface.levels.leave_one_out(means)
    predicted = (means - of_nodes.errors)[replicates.node]

    # A row in a bin lies off its node, by a step along the surface. One that is not used has none.
    placed = np.asarray(surface.frame(fit.points))
    nodes = np.asarray(surface.levels.nodes)
    steps = np.abs(placed - nodes[replicates.node]).max(axis=1)
    rows = np.flatnonzero((steps > 1e-8 * np.ptp(placed, axis=0).max()) | ~replicates.is_used)
    if len(rows):
        own_nodes, places = np.unique(replicates.node[rows], return_inverse=True)
        bare = surface.bare()
        span = nodes.shape[1]
        bare = dataclasses.replace(bare, frame=Frame(np.zeros(span), np.ones(span), np.eye(span)))
        fitted = evaluate_surface(bare, VALUE, np.vstack([placed[rows], nodes[own_nodes]]))
        at_rows, at_nodes = np.split(np.asarray(fitted), [len(rows)])
        moves = predicted[rows] - at_nodes[places]
        predicted[rows] = at_rows + np.where(replicates.is_used[rows, None], moves, 0.0)
    residuals = fit.columns - _in_own_units(fit, of_nodes, predicted)
    if surface.latent() is surface:
        return Validation(of_nodes, residuals, fit.columns - residuals, residuals)
    return Validation(of_nodes, residuals, predicted, fit.stretched - predicted)


def _in_own_units(fit: Fit, of_nodes: LeaveOneOut, predicted: Columns) -> Columns:
    """The rows' predictions as values. A mean needs a variance, to which no node adds its own."""
    surface = fit.surface
    if surface.drift is not None:
        predicted = predicted + surface.drift.at_rows()
    if surface.transform is None:
        return (
            predicted if surface.limits is None else np.asarray(surface.limits.squeezed(predicted))
        )
    levels = surface.levels
    if surface.nodal is None:
        return np.asarray(surface.transform.inverse(predicted))
    assert levels.covariance is not None
    points = np.asarray(levels.layers[0].stretched(levels.nodes)) * levels.covariance.epsilon
    distances, near = SearchTree(points).search(points, min(_OTHERS + 1, len(points)))
    weights = nearness(distances[:, 1:, None] ** 2, points.shape[1])
    squares = of_nodes.errors**2 / abs(of_nodes.variances)[:, None]
    scales = (weights * squares[near[:, 1:]]).sum(axis=1) / weights.sum(axis=1)
    of_reading = abs(of_nodes.variances) - levels.replicates.smoothing + levels.covariance.nugget
    variances = (scales * of_reading[:, None])[levels.replicates.node]
    return np.asarray(surface.transform.mean(predicted, variances))


def thinned_errors(
    levels: Levels, covariance: Covariance, values: Columns, rows: Rows
) -> LeaveOneOut:
    """Those of kriging from these nodes alone, and so across wider gaps."""
    nodes = np.asarray(levels.nodes)[rows]
    smoothing = np.asarray(levels.replicates.smoothing)[rows]
    if levels.covariance is None:  # The smoothing is another kernel's.
        smoothing = np.full(len(rows), covariance.nugget)
    sizes = usual_sizes(nodes.shape[1])
    with small_input(len(rows) <= SMALL):
        layer = kriging_layer(nodes, metric_of(covariance), PartitionOfUnity(), sizes)
        return layer.leave_one_out(nodes, smoothing, values[rows])


def as_far_apart_as_gaps(nodes: Points) -> Rows:
    """If the nodes are clustered, some that are as far apart as places among them are from one.

    Along a track or a contour line, leaving out one node says nothing about the ground between.
    """
    places = places_among(nodes)
    if len(places) == 0:
        return np.zeros(0, int)
    tree = SearchTree(nodes)
    gaps, near = tree.search(places, 1)
    if np.median(gaps) < _CLUSTERED * np.median(ranked_distance(tree, nodes[near[:, 0]], 1)):
        return np.zeros(0, int)
    spacing = 1.5 * float(np.sqrt(np.mean(gaps**2)))
    return thin(nodes - nodes.min(axis=0), np.arange(len(nodes)), spacing)
