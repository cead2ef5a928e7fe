"""The small Poisson problems on which a blend's network trains.

An *exercise* is a run of stencils whose centres lie together. Those centres are its unknowns, and
all other nodes have known values. The solutions are plane waves, so it needs no labels.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator
from scipy.spatial import KDTree

from .._runtime.types import Points
from .._stencil.neighbours import nearest
from .._stencil.selection import neighbourhoods
from .._stencil.system import normalise
from .samples import FAMILIES, HARD_FAMILIES, stretch_for

UNKNOWNS = 256
# The waves: these wavenumbers over the radius of a whole exercise, each in several directions.
_WAVENUMBERS, _DIRECTIONS = np.array([0.9, 1.8, 3.6]), 6
# The most that this radius counts, in stencils' radii. Longer waves leave little but rounding.
_WIDEST = 7.0
# In those units the operator is Δ − _DECAY, which is regular even where no known node is in reach.
_DECAY = 0.01

Stencils = Float[np.ndarray, "stencils size dimension"]


def _surrounded(stencils: Stencils) -> Bool[np.ndarray, " stencils"]:
    """Which centres have a node within 60° of the way out. The others stand for a boundary."""
    offsets = stencils[:, 1:] - stencils[:, :1]
    out = -offsets.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(offsets, axis=2) * np.linalg.norm(out, axis=2)
    return (2 * np.sum(offsets * out, axis=2) >= lengths).any(axis=1)


def _drawn(rng: Generator, family: str, size: int, dimension: int) -> Stencils:
    """One exercise, in a cloud so small that it usually reaches an edge."""
    least = (max(UNKNOWNS, size) * rng.uniform(1.2, 3)) ** (1 / dimension)
    for side in itertools.count(int(least) + 3):
        points = (FAMILIES | HARD_FAMILIES)[family](rng, side, dimension)
        near = nearest(points, rng.choice(points, 1), min(4 * UNKNOWNS, len(points)))[0]
        stencils = points[nearest(points, points[near], min(size, len(points)))]
        if len(stencils := stencils[_surrounded(stencils)]) >= UNKNOWNS and len(points) >= size:
            return stencils[:UNKNOWNS] * stretch_for(rng, family, dimension)
    raise AssertionError


def draw_exercises(rng: Generator, count: int, size: int, dimension: int) -> Stencils:
    """Exercises from all the families in turn."""
    families = np.resize(rng.permutation([*FAMILIES, *HARD_FAMILIES]), -(-count // UNKNOWNS))
    return np.concatenate([_drawn(rng, family, size, dimension) for family in families])[:count]


def cut_exercises(rng: Generator, points: Points, count: int, size: int) -> Stencils:
    """Exercises among these points, with up to `count` stencils in all."""
    order = KDTree(points).indices  # Runs of this order are compact.
    runs = rng.permutation(-(-len(points) // UNKNOWNS))[: -(-count // UNKNOWNS)]
    centres = order[np.isin(np.arange(len(points)) // UNKNOWNS, runs)]
    stencils = points[neighbourhoods(points).around(centres, size)]
    return stencils[_surrounded(stencils)][:count]


def _log_size(errors: Float[np.ndarray, "choices rows waves"]) -> Float[np.ndarray, " choices"]:
    """The logarithm of their norm, averaged over the wavenumbers."""
    squares = np.square(errors).sum(axis=1).reshape(len(errors), len(_WAVENUMBERS), -1)
    return np.log(squares.sum(axis=2) + 1e-300).mean(axis=1) / 2


def log_errors(
    stencils: Stencils, weights: Float[np.ndarray, "stencils choices terms size"]
) -> tuple[Float[np.ndarray, " choices"], Float[np.ndarray, " choices"]]:
    """For each choice of weights, the logarithms of the solution's error and of the gradient's.

    The terms are the Laplacian and the slopes. A solve averages the truncation errors of nearby
    rows, so a bias that they share outweighs larger errors that vary from row to row.
    """
    count, choices, _, size = weights.shape
    dimension = stencils.shape[2]
    radius = np.median(normalise(stencils)[2]) * min((UNKNOWNS / size) ** (1 / dimension), _WIDEST)
    ways = np.random.default_rng(0).normal(size=(len(_WAVENUMBERS) * _DIRECTIONS, dimension))
    k = (ways / np.linalg.norm(ways, axis=1, keepdims=True)).T
    k = k * _WAVENUMBERS.repeat(_DIRECTIONS) / radius
    waves = np.exp(1j * ((stencils - stencils[0, 0]) @ k))
    exact = np.ascontiguousarray(np.vstack([-(k**2).sum(axis=0), 1j * k]) * waves[:, :1])
    misses = weights @ waves.view(float)[:, None] - exact.view(float)[:, None]

    nodes = np.unique(stencils.reshape(-1, dimension), axis=0, return_inverse=True)[1]
    nodes = nodes.reshape(count, size)
    unknown = np.full(nodes.max() + 1, count)  # Known nodes share a last column, which is dropped.
    unknown[nodes[:, 0]] = np.arange(count)
    matrices = np.zeros((choices, count, count + 1))
    matrices[:, np.arange(count)[:, None], unknown[nodes]] = weights[:, :, 0].swapaxes(0, 1)
    matrices = matrices[..., :count] - _DECAY / radius**2 * np.eye(count)
    solved = np.linalg.solve(matrices, misses[:, :, 0].swapaxes(0, 1))
    slopes = misses[:, :, 1:].swapaxes(0, 1).reshape(choices, count * dimension, -1)
    return _log_size(solved), _log_size(slopes)
