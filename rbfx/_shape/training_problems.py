"""The small Poisson problems on which a blend's network trains.

A training problem is a run of stencils whose centres lie together. Those centres are its unknowns,
and all other nodes have known values. Its solutions are plane waves u = exp(i k·x), so it needs no
labels. With W the Laplacian's weights, the error at the unknowns is

    (W − c I)⁻¹ τ,    where τ = W u − Δu is the truncation error.

That solve averages τ over nearby rows. A bias that they have in common therefore outweighs larger
errors that vary from row to row, which no single stencil can show.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator
from scipy.spatial import KDTree

from .._runtime.types import Points
from .._stencil.neighbours import nearest
from .._stencil.selection import neighbourhoods
from .._stencil.system import normalise
from .samples import BLEND_FAMILIES, Stencils, stretch_for

UNKNOWNS = 256
"""The stencils in one problem."""

# ‖k‖, in units of 1 / the problem's radius, and the number of directions for each.
_WAVENUMBERS = np.array([0.9, 1.8, 3.6])
_DIRECTIONS = 6
# The most that this radius counts, in stencils' radii. Longer waves leave little but rounding.
_LARGEST_RADIUS = 7.0
# c, in the same units. It keeps the matrix regular where no known node is in reach.
_SHIFT = 0.01


class LogErrors(NamedTuple):
    """The logarithms of a problem's errors, for each choice of its weights."""

    solution: Float[np.ndarray, " choices"]
    gradient: Float[np.ndarray, " choices"]


def _are_interior(stencils: Stencils) -> Bool[np.ndarray, " stencils"]:
    """Which centres have a node within 60° of the direction away from their centroid.

    The others stand for a boundary.
    """
    offsets = stencils[:, 1:] - stencils[:, :1]
    outward = -offsets.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(offsets, axis=2) * np.linalg.norm(outward, axis=2)
    return (2 * np.sum(offsets * outward, axis=2) >= lengths).any(axis=1)


def _draw_problem(rng: Generator, family: str, size: int, dimension: int) -> Stencils:
    """One problem, in a cloud so small that it usually reaches an edge."""
    nodes = max(UNKNOWNS, size) * rng.uniform(1.2, 3)
    for side in itertools.count(int(nodes ** (1 / dimension)) + 3):
        points = BLEND_FAMILIES[family](rng, side, dimension)
        middle = rng.choice(points, 1)
        centres = nearest(points, middle, min(4 * UNKNOWNS, len(points)))[0]
        stencils = points[nearest(points, points[centres], min(size, len(points)))]
        stencils = stencils[_are_interior(stencils)]
        if len(stencils) >= UNKNOWNS and len(points) >= size:
            return stencils[:UNKNOWNS] * stretch_for(rng, family, dimension)
    raise AssertionError("The loop has no end.")


def draw_problems(rng: Generator, count: int, size: int, dimension: int) -> Stencils:
    """Problems from each family in rotation, with `count` stencils in all."""
    families = np.resize(rng.permutation(list(BLEND_FAMILIES)), math.ceil(count / UNKNOWNS))
    problems = [_draw_problem(rng, family, size, dimension) for family in families]
    return np.concatenate(problems)[:count]


def problems_among(rng: Generator, points: Points, count: int, size: int) -> Stencils:
    """Problems among these points, with up to `count` stencils in all."""
    order = KDTree(points).indices  # Runs of this order are compact.
    run_of = np.arange(len(points)) // UNKNOWNS
    chosen = rng.permutation(math.ceil(len(points) / UNKNOWNS))[: math.ceil(count / UNKNOWNS)]
    centres = order[np.isin(run_of, chosen)]
    stencils = points[neighbourhoods(points).around(centres, size)]
    return stencils[_are_interior(stencils)][:count]


def _problem_radius(stencils: Stencils) -> float:
    _, size, dimension = stencils.shape
    in_stencil_radii = min((UNKNOWNS / size) ** (1 / dimension), _LARGEST_RADIUS)
    return float(np.median(normalise(stencils).radius)) * in_stencil_radii


def _wave_vectors(dimension: int, radius: float) -> Float[np.ndarray, "dimension waves"]:
    """The same vectors k for every problem, but for its radius."""
    wavenumbers = _WAVENUMBERS.repeat(_DIRECTIONS)
    directions = np.random.default_rng(0).normal(size=(len(wavenumbers), dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions.T * wavenumbers / radius


def _truncation_errors(
    stencils: Stencils, weights: Float[np.ndarray, "stencils choices terms size"], radius: float
) -> Float[np.ndarray, "choices stencils terms waves"]:
    """τ for each term, with each wave's real and imaginary parts side by side."""
    k = _wave_vectors(stencils.shape[2], radius)
    waves = np.exp(1j * ((stencils - stencils[0, 0]) @ k))
    symbols = np.vstack([-(k**2).sum(axis=0), 1j * k])
    exact = np.ascontiguousarray(symbols * waves[:, :1])
    errors = weights @ waves.view(float)[:, None] - exact.view(float)[:, None]
    return errors.swapaxes(0, 1)


def _matrices(
    stencils: Stencils, laplacians: Float[np.ndarray, "stencils choices size"]
) -> Float[np.ndarray, "choices stencils stencils"]:
    """W, over the unknowns. Stencils hold positions, so equal positions are one node."""
    count, size, dimension = stencils.shape
    _, nodes = np.unique(stencils.reshape(-1, dimension), axis=0, return_inverse=True)
    nodes = nodes.reshape(count, size)
    column = np.full(nodes.max() + 1, count)  # Known nodes go to a last column, which is dropped.
    column[nodes[:, 0]] = np.arange(count)
    matrices = np.zeros((laplacians.shape[1], count, count + 1))
    matrices[:, np.arange(count)[:, None], column[nodes]] = laplacians.swapaxes(0, 1)
    return matrices[..., :count]


def _log_norm(errors: Float[np.ndarray, "choices rows waves"]) -> Float[np.ndarray, " choices"]:
    """The logarithm of their norm, averaged over the wavenumbers."""
    squares = np.square(errors).sum(axis=1).reshape(len(errors), len(_WAVENUMBERS), -1)
    return np.log(squares.sum(axis=2) + 1e-300).mean(axis=1) / 2


def log_errors(
    stencils: Stencils, weights: Float[np.ndarray, "stencils choices terms size"]
) -> LogErrors:
    """One problem's errors. The terms are the Laplacian, and then the slope along each axis."""
    count, choices, _, _ = weights.shape
    radius = _problem_radius(stencils)
    truncation = _truncation_errors(stencils, weights, radius)
    matrices = _matrices(stencils, weights[:, :, 0]) - _SHIFT / radius**2 * np.eye(count)
    of_solution = np.linalg.solve(matrices, truncation[:, :, 0])
    of_gradient = truncation[:, :, 1:].reshape(choices, -1, truncation.shape[-1])
    return LogErrors(solution=_log_norm(of_solution), gradient=_log_norm(of_gradient))
