"""Small prediction problems cut from the data, on which a kernel and a smoothing are scored."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._core.kernels import AbstractKernel
from .._runtime.compiling import small_input
from .._runtime.types import Number, Points, Rows
from .._stencil.chunks import map_chunks
from .._stencil.neighbours import nearest, ranked_distance
from .._stencil.trees import SearchTree
from .fits import smoothing_sign
from .frame import onto_sphere, sphere_centre
from .pooling import cells, leaders

# Up to this many nodes make a single trial.
WHOLE = 300
# Matrix entries in all the trials together, which bounds the time of one score.
_BUDGET = 400_000
_GAP_TRIALS, _GAP_SIZE = 192, 32
# Data are clustered if a typical place among them is this many point spacings from a point.
_CLUSTERED = 1.6


class Trials(NamedTuple):
    """Stencils whose first `tested` nodes are left out in turn, with polynomials of `degree`."""

    stencils: Int[np.ndarray, "trials size"]
    tested: int
    degree: int = 0

    def polynomials(self, nodes: Points) -> Float[np.ndarray, "trials size monomials"]:
        offsets = nodes[self.stencils] - nodes[self.stencils[:, :1]]
        ones = np.ones((*self.stencils.shape, 1))
        return np.concatenate([ones, offsets / np.ptp(nodes, axis=0)], 2) if self.degree else ones

    def squares(self, nodes: Points) -> Float[np.ndarray, "trials size size"]:
        axes = np.moveaxis(nodes[self.stencils], 2, 0)
        return np.asarray(sum(np.square(x[:, None] - x[:, :, None]) for x in axes))


def _signed_kernel(kernel: AbstractKernel, squares: Array) -> Array:
    return smoothing_sign(kernel) * kernel.of_square(squares)


def covariances(kernel: AbstractKernel, epsilon: Number, squares: np.ndarray) -> np.ndarray:
    """The kernel at these squared distances, with the sign that makes it positive definite."""
    # As one flat array, so that trials of any size share a compiled kernel.
    flat = np.ravel(epsilon**2 * squares)
    with small_input(False):  # The program is tiny, and the trials of a small set are not.
        found = map_chunks(eqx.Partial(_signed_kernel, kernel), flat, size=2**16)
    return found.reshape(squares.shape)


def precisions(matrices: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
    """Each Q for which Q·y / diag(Q) are the leave-one-out errors (Rippa, 1999)."""
    size, corner = matrices.shape[1], np.zeros((len(matrices), *2 * polynomials.shape[2:]))
    bordered = np.block([[matrices, polynomials], [polynomials.mT, corner]])
    try:
        return np.linalg.inv(bordered)[:, :size, :size]
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def _spread_sample(nodes: Points, count: int) -> Rows:
    """Rows that are spread evenly among the nodes, whatever their order."""
    # Rounding must not break the ties of a grid.
    unit = np.round((nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0).max() * 2.0**20 + np.pi)
    order = np.lexsort(unit.T)
    order = order[KDTree(unit[order], leafsize=4).indices]
    return order[((np.arange(count) + 0.5) * len(nodes) / count).astype(int)]


def _nearby_trials(nodes: Points) -> Trials:
    """Balls of nodes, whose inner halves measure the error close to the data."""
    count, dimension = nodes.shape
    if count <= WHOLE:
        return Trials(np.arange(count)[None], count, int(count > 2 * (dimension + 1)))
    size = 64 if dimension <= 2 else 128 if dimension == 3 else WHOLE
    centres = _spread_sample(nodes, min(_BUDGET // size**2, -(-4 * count // size)))
    stencils = nearest(nodes, nodes[centres], size)
    # In many dimensions a ball has no inside, and is no small part of the whole.
    return Trials(stencils, size, 1) if 3 < dimension < size / 4 else Trials(stencils, size // 2)


def places_among(nodes: Points) -> np.ndarray:
    """Random points in the convex hull, or on the sphere above them."""
    rng, low, width = np.random.default_rng(0), nodes.min(axis=0), np.ptp(nodes, axis=0)
    places = rng.random((8 * _GAP_TRIALS, nodes.shape[1]))
    if nodes.shape[1] > 1:
        unit = (nodes - low) / width
        try:
            faces = ConvexHull(unit[leaders(cells(unit, 300))], qhull_options="QJ").equations
        except QhullError:
            return nodes[:0]
        places = places[np.all(places @ faces[:, :-1].T + faces[:, -1] <= 0, axis=1)]
    places = low + width * places[:_GAP_TRIALS]
    centre = sphere_centre(nodes)
    return places if centre is None else onto_sphere(places, centre, nodes[0])


def gap_trials(nodes: Points) -> Trials | None:
    """For clustered data, nodes to be predicted from as far away as a query in a gap is.

    Along a track or a contour line, leaving out one point says nothing about the ground between.
    """
    if nodes.shape[1] > 3 or len(nodes) < 2 * _GAP_SIZE or len(places := places_among(nodes)) < 16:
        return None
    tree = SearchTree(nodes)
    gaps, targets = (found[:, 0] for found in tree.search(places, 1))
    spacing = np.median(ranked_distance(tree, nodes[targets], 1))
    if np.median(gaps) < _CLUSTERED * spacing:
        return None
    # Each trial takes the nodes thinned just enough for its stencil to reach around the gap.
    stencils, kept, waiting = [], np.arange(len(nodes)), np.arange(len(places))
    while len(waiting) and len(kept) >= _GAP_SIZE:
        near = kept[nearest(nodes[kept], nodes[targets[waiting]], min(4 * _GAP_SIZE, len(kept)))]
        distances = np.linalg.norm(nodes[near] - nodes[targets[waiting], None], axis=2)
        first = np.sum(distances <= gaps[waiting, None], axis=1)
        columns = first[:, None] + np.arange(_GAP_SIZE - 1)
        last = np.take_along_axis(distances, columns[:, -1:].clip(max=near.shape[1] - 1), 1)[:, 0]
        wide = (last > 2.5 * gaps[waiting]) | (len(kept) < 4 * _GAP_SIZE)
        done = wide & (columns[:, -1] < near.shape[1])
        around = np.take_along_axis(near[done], columns[done], axis=1)
        stencils.append(np.c_[targets[waiting[done]], around])
        waiting, kept = waiting[~done], kept[leaders(cells(nodes[kept], len(kept) // 2))]
    found = np.concatenate(stencils)
    return Trials(found, 1) if len(found) >= 16 else None


def make_trials(nodes: Points) -> tuple[Trials, ...]:
    """The nearby trials, and then any across gaps."""
    near, gaps = _nearby_trials(nodes), gap_trials(nodes)
    return (near,) if gaps is None else (near, gaps)
