"""Small prediction problems cut from the data, on which a kernel and a smoothing are scored.

One eigendecomposition of a patch's kernel matrix gives its leave-one-out errors for every amount of
smoothing at once.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import Delaunay, QhullError

from .._kernels import AbstractKernel
from .._machine import cores, in_parallel
from .._stencil.chunks import map_chunks
from .._stencil.neighbours import nearest, ranked_distance, stencil_tree
from .._stencil.system import LocalSystem
from .fits import smoothing_sign
from .members import thin
from .methods import Patchwork

# Matrix entries in all the sampled patches together, which bounds the time of one score.
_BUDGET = 400_000
_MANY = 30
_GAP_TRIALS, _GAP_SIZE = 128, 32
# Data are clustered if a typical place among them is this many point spacings from a point.
_CLUSTERED = 1.6


class Trials(NamedTuple):
    """Stencils, and how much the error at each of their nodes counts when it is left out."""

    stencils: Int[np.ndarray, "trials size"]
    weights: Float[np.ndarray, "trials size"]

    def shares(self) -> Float[np.ndarray, " trials"] | None:
        """Each trial's share of the data, if the trials are many."""
        return self.weights.sum(axis=1) if len(self.weights) >= _MANY else None


def nearby_trials(
    layout: Patchwork, nodes: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> Trials:
    """A sample of the patches, which measures the error close to the data.

    A few rough patches often hold most of the error, so they are sampled more and count less.
    """
    stencils, owners = layout.stencils, layout.locator.owners(nodes)
    jumps = np.square(values - values[nearest(nodes, nodes, 2)[:, 1]]).sum(axis=1)
    need = np.bincount(owners, counts * (jumps + 0.2 * jumps.mean() + 1e-30), len(stencils))
    most, chance = max(4, _BUDGET // stencils.shape[1] ** 2), (need > 0) * 1.0
    if chance.sum() > most:
        chance = need / need.sum() * most
        for _ in range(5):
            chance = np.minimum(chance * most / chance.sum(), 1.0)
    patches = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    weights = counts[stencils[patches]] * (owners[stencils[patches]] == patches[:, None])
    weights = weights / chance[patches, None]
    return Trials(stencils[patches], weights / weights.sum())


def _places_among(nodes: np.ndarray) -> np.ndarray:
    """Random points in the convex hull."""
    rng, low, width = np.random.default_rng(0), nodes.min(axis=0), np.ptp(nodes, axis=0)
    places = rng.random((8 * _GAP_TRIALS, nodes.shape[1]))
    if nodes.shape[1] > 1:
        unit = (nodes - low) / width
        try:
            hull = Delaunay(unit[thin(unit, np.arange(len(unit)), 1 / 12)], qhull_options="QJ")
        except QhullError:
            return nodes[:0]
        places = places[hull.find_simplex(places) >= 0]
    return low + width * places[:_GAP_TRIALS]


def gap_trials(nodes: np.ndarray) -> Trials | None:
    """For clustered data, nodes to be predicted from as far away as a query in a gap is.

    Along a track or a contour line, leaving out one point says nothing about the ground between.
    """
    if nodes.shape[1] > 3 or len(nodes) < 4 * _GAP_SIZE or len(places := _places_among(nodes)) < 16:
        return None
    tree = stencil_tree(nodes)
    gaps, targets = map(np.asarray, tree.query(places))
    spacing = np.median(ranked_distance(tree, nodes[targets], 1))
    if np.sqrt(np.mean(gaps**2)) < _CLUSTERED * spacing:
        return None
    levels, stencils = np.floor(np.log2(np.maximum(gaps, spacing) / 3)), []
    kept = np.arange(len(nodes))
    for level in np.unique(levels):
        fewer = thin(nodes, kept, 2.0**level)
        kept = fewer if len(fewer) >= 2 * _GAP_SIZE else kept
        rows = np.flatnonzero(levels == level)
        near = kept[nearest(nodes[kept], nodes[targets[rows]], min(8 * _GAP_SIZE, len(kept)))]
        for target, gap, around in zip(targets[rows], gaps[rows], near, strict=True):
            far = around[np.linalg.norm(nodes[around] - nodes[target], axis=1) > gap]
            if len(far) >= _GAP_SIZE - 1:
                stencils.append([target, *far[: _GAP_SIZE - 1]])
    if len(stencils) < 16:
        return None
    weights = np.eye(1, _GAP_SIZE) * np.full((len(stencils), 1), 1 / len(stencils))
    return Trials(np.array(stencils), weights)


def _signed_kernel(kernel: AbstractKernel, squares: Array) -> Array:
    return smoothing_sign(kernel) * kernel.of_square(squares)


def _eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts = in_parallel(np.linalg.eigh, np.array_split(matrices, cores()))
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


class Eigenbasis(NamedTuple):
    """The trials' kernel matrices, diagonalised on the values that have no constant part."""

    eigenvalues: Float[np.ndarray, "trials modes"]
    vectors: Float[np.ndarray, "trials size modes"]
    amplitudes: Float[np.ndarray, "trials modes columns"]
    weights: Float[np.ndarray, "trials size"]
    magnitude: float

    def square_errors(self, smoothings: np.ndarray) -> Float[np.ndarray, "parts amounts"]:
        """For each smoothing, the mean squared leave-one-out error, split into independent parts.

        A part is a trial, or a node where the trials are few.
        """
        inverse = 1 / (self.eigenvalues[:, :, None] + smoothings)
        weights = self.weights[:, :, None] / np.square(np.square(self.vectors) @ inverse)
        columns = np.moveaxis(self.amplitudes, 2, 0)[..., None]
        squares = sum(np.square(self.vectors @ (inverse * column)) for column in columns)
        parts = weights * squares + 1e-40
        return parts.sum(axis=1) if len(parts) >= _MANY else parts.reshape(-1, len(smoothings))


def diagonalise(trials: Trials, kernel: AbstractKernel, epsilon: float, data: tuple) -> Eigenbasis:
    """The trials' eigenbasis, for `data` of nodes, their values, and their counts of readings."""
    nodes, values, counts = data
    stencils, roots = trials.stencils, np.sqrt(counts[trials.stencils])
    squares = LocalSystem.on(nodes[stencils], kernel, 0, epsilon).arguments()
    # As one flat array, so that trials of any size share a compiled kernel.
    matrices = map_chunks(eqx.Partial(_signed_kernel, kernel), squares.ravel(), size=2**17)
    matrices = matrices.reshape(np.shape(squares)) * roots[:, None] * roots[:, :, None]
    # A Householder reflection turns the constant into the first axis, which is then left out.
    mirror = roots + np.linalg.norm(roots, axis=1, keepdims=True) * np.eye(1, roots.shape[1])
    mirror *= np.sqrt(2) / np.linalg.norm(mirror, axis=1, keepdims=True)
    rest = np.eye(roots.shape[1])[:, 1:] - mirror[:, :, None] * mirror[:, None, 1:]
    eigenvalues, vectors = _eigh(rest.mT @ matrices @ rest)
    vectors = rest @ vectors
    amplitudes = vectors.mT @ (roots[:, :, None] * (values[stencils] - values[stencils[:, :1]]))
    # Nodes that do not count are dropped from here on, to save time.
    order = np.argsort(trials.weights == 0, axis=1)[:, : (trials.weights > 0).sum(axis=1).max()]
    rows = np.arange(len(order))[:, None]
    magnitude = float(np.median(np.abs(matrices).max(axis=(1, 2)))) * stencils.shape[1]
    weights = (trials.weights / roots**2)[rows, order]
    return Eigenbasis(eigenvalues.clip(0), vectors[rows, order], amplitudes, weights, magnitude)
