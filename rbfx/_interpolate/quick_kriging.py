"""Kriging from a dozen neighbours with a fixed variogram, to judge values before any is estimated.

The variogram is r^1.5, halfway from a cone to a thin plate, with a random plane and a little noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._runtime.tracing import namespace
from .._runtime.types import Indices, Lengths, Points, Values
from .._stencil.neighbours import nearest
from .._stencil.system import square_distances, square_norm
from .._stencil.trees import SearchTree, rough_tree
from .readings import Readings

_COVERAGE = 0.9
NEIGHBOURS = 12
SAMPLE = 200
"""The readings whose errors stand for those of all."""


class Guess(NamedTuple):
    """For each point: its neighbours, their weights, and its error's deviation up to a factor."""

    near: Indices
    weights: Float[np.ndarray, "_ size"]
    deviations: Lengths

    def of(self, known: Values) -> Values:
        return namespace(known).einsum("pn,pn...->p...", self.weights, known[self.near])


def guess_at(tree: SearchTree, x: Points, skip: int) -> Guess:
    """From the tree's nearest points but for the first `skip`."""
    near = nearest(tree, x, NEIGHBOURS + skip)[:, skip:]
    offsets = tree.points[near] - x[:, None]
    radii = np.sqrt(square_norm(offsets).max(axis=1)) + 1e-12 * tree.extent + 1e-300
    squares = square_distances(np.pad(offsets / radii[:, None, None], ((0, 0), (1, 0), (0, 0))))
    variogram = squares**0.75 + 3 * squares + 0.01 * (1 - np.eye(NEIGHBOURS + 1))
    # The covariance of the differences from the value at x.
    covariance = variogram[:, 1:, :1] + variogram[:, :1, 1:] - variogram[:, 1:, 1:]
    weights = np.linalg.solve(covariance, np.ones((*near.shape, 1)))[..., 0]
    precisions = weights.sum(axis=1)
    return Guess(near, weights / precisions[:, None], radii**0.75 / np.sqrt(precisions))


def roughness(points: Points, columns: Float[np.ndarray, "_ columns"]) -> Lengths:
    """Each column's leave-one-out error over its standard deviation."""
    if len(points) <= NEIGHBOURS:
        return np.ones(columns.shape[1])
    rows = np.lexsort(points.T)[:: 1 + len(points) // SAMPLE]
    errors = columns[rows] - guess_at(rough_tree(points), points[rows], skip=1).of(columns)
    return np.sqrt(np.mean(errors**2, axis=0)) / (columns.std(axis=0) + 1e-300)


def covering(squares: Float[Values, "_ columns"]) -> Float[Values, " columns"]:
    """The variance whose 90% interval holds 90% of new errors like those with these squares."""
    level = min(_COVERAGE * (1 + 1 / len(squares)), 1.0)
    return namespace(squares).quantile(squares, level, axis=0) / ndtri((1 + _COVERAGE) / 2) ** 2


def noise_bound(readings: Readings) -> Float[Values, " columns"]:
    """No prediction has errors of less variance than the noise. This is the variance of one's.

    It is made in the ranks of the coordinates, where a graded table is an even one.
    """
    points, columns, weights = readings
    if len(points) <= NEIGHBOURS:
        return np.full(columns.shape[1], 1e100)
    ranks = np.stack([np.unique(axis, return_inverse=True)[1] for axis in points.T], axis=1)
    ranks = ranks / ranks.max(axis=0)
    rows = np.lexsort(points.T)[:: 1 + len(points) // (5 * SAMPLE)]
    errors = columns[rows] - guess_at(rough_tree(ranks), ranks[rows], skip=1).of(columns)
    return covering(weights[rows, None] * errors**2)
