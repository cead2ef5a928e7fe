"""Errors at points that are left out, without refitting."""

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
from .hull import places_among
from .kriging import kriging_layer, metric_of, usual_sizes
from .levels import Levels
from .members import thin
from .methods import PartitionOfUnity
from .readings import Readings
from .surface import Surface

Columns = Float[np.ndarray, "_ columns"]
# Nodes are clustered if a typical place among them is this many of their spacings from one.
_CLUSTERED = 1.6


class Fit(NamedTuple):
    """A concrete surface, with all the rows of its interpolant and its own columns."""

    surface: Surface
    points: Points
    columns: Columns
    weights: Lengths

    @property
    def stretched(self) -> Columns:
        """The values that the levels are fitted to."""
        limits = self.surface.limits
        return self.columns if limits is None else np.asarray(limits.stretched(self.columns))

    @property
    def readings(self) -> Readings:
        """The rows that the levels are solved for."""
        every = Readings(self.surface.frame(self.points), self.stretched, self.weights)
        return every.among(np.asarray(self.surface.levels.replicates.is_used))


class Validation(NamedTuple):
    """The errors of the nodes, and each row's value less its prediction from the other nodes."""

    nodes: LeaveOneOut
    residuals: Columns


def validate(fit: Fit) -> Validation:
    surface = fit.surface
    replicates = surface.levels.replicates
    means = np.asarray(replicates.mean(fit.stretched))
    with small_input(len(means) <= SMALL):
        of_nodes = surface.levels.leave_one_out(means)
    predicted = (means - of_nodes.errors)[replicates.node]

    # A row in a bin lies off its node, by a step along the surface. One that is not used has none.
    frame = surface.frame
    placed = np.asarray(frame(fit.points))
    nodes = np.asarray(surface.levels.nodes)
    steps = np.abs(placed - nodes[replicates.node]).max(axis=1)
    rows = np.flatnonzero((steps > 1e-8 * np.ptp(placed, axis=0).max()) | ~replicates.is_used)
    if len(rows):
        own_nodes, places = np.unique(replicates.node[rows], return_inverse=True)
        lifted = frame.origin + frame.scale * (nodes[own_nodes] @ frame.directions.T)
        fitted = evaluate_surface(surface.bare(), VALUE, np.vstack([fit.points[rows], lifted]))
        at_rows, at_nodes = np.split(np.asarray(fitted), [len(rows)])
        moves = predicted[rows] - at_nodes[places]
        predicted[rows] = at_rows + np.where(replicates.is_used[rows, None], moves, 0.0)
    if surface.limits is not None:
        predicted = np.asarray(surface.limits.squeezed(predicted))
    return Validation(of_nodes, fit.columns - predicted)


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
