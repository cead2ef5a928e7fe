"""Stencils like those that users bring, for training and for measuring a network."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from .._stencil.neighbours import nearest

Cloud: TypeAlias = Callable[[Generator, int, int], np.ndarray]

_STENCILS_PER_CLOUD = 24


def _grid(rng: Generator, side: int, dimension: int) -> np.ndarray:
    return np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)


def _shaken(rng: Generator, points: np.ndarray, amount: float) -> np.ndarray:
    """Jitter; half of the time the outermost nodes stay, as those on a boundary do."""
    on_face = ((points == 0) | (points == 1)).any(axis=1, keepdims=True)
    return points + amount * rng.uniform(-1, 1, points.shape) * ~(on_face & (rng.random() < 0.5))


def _jittered(rng: Generator, side: int, dimension: int) -> np.ndarray:
    amount = rng.uniform(0.1, 0.45) if rng.random() < 0.8 else 10 ** rng.uniform(-2, -1)
    return _shaken(rng, _grid(rng, side, dimension), amount / (side - 1))


def _packed(rng: Generator, side: int, dimension: int) -> np.ndarray:
    """A triangular or body-centred lattice, more or less disturbed, as meshers make."""
    points = _grid(rng, side, dimension)
    points[:, :-1] += np.round(points[:, -1:] * (side - 1)) % 2 / (2 * side - 2)
    points[:, -1] *= 0.75**0.5 if dimension == 2 else 0.5**0.5
    return _shaken(rng, points, rng.choice([0.0, 0.05, 0.1, 0.2, 0.3]) / (side - 1))


def _with_walls(rng: Generator, points: np.ndarray, side: int) -> np.ndarray:
    """A third of the time, evenly spaced nodes on the unit box's faces replace those near them."""
    if rng.random() > 1 / 3:
        return points
    grid = _grid(rng, side, points.shape[1])
    inside = (np.abs(points - 0.5) < 0.5 - rng.uniform(0, 0.5) / side).all(axis=1)
    return np.concatenate([points[inside], grid[((grid == 0) | (grid == 1)).any(axis=1)]])


def _halton(rng: Generator, side: int, dimension: int) -> np.ndarray:
    primes = (p for p in itertools.count(2) if all(p % f for f in range(2, p)))
    index = np.arange(side**dimension) + rng.integers(1, 10_000)
    columns = []
    for base in itertools.islice(primes, dimension):
        places = float(base) ** np.arange(24)
        columns.append((index[:, None] // places % base) @ (1 / (base * places)))
    return _with_walls(rng, np.stack(columns, axis=1), side)


def _random(rng: Generator, side: int, dimension: int) -> np.ndarray:
    return _with_walls(rng, rng.random((side**dimension, dimension)), side)


def _graded(rng: Generator, side: int, dimension: int) -> np.ndarray:
    points = (_jittered, _halton, _random)[rng.integers(3)](rng, side, dimension)
    if dimension == 1 and rng.random() < 0.5:
        points = _grid(rng, side, 1)
    kind = rng.integers(3)
    if kind == 0:  # Towards the walls, like Chebyshev points.
        return np.cos(np.pi * (0.02 + 0.96 * points))
    if kind == 1:  # Towards one face or corner.
        return np.exp(rng.uniform(0.5, 3, dimension) * points)
    offsets = points - rng.random(dimension)  # Towards one point.
    return offsets * np.linalg.norm(offsets, axis=1, keepdims=True) ** rng.uniform(0.2, 1.2)


FAMILIES: dict[str, Cloud] = {
    "grid": _grid,
    "jittered": _jittered,
    "packed": _packed,
    "halton": _halton,
    "random": _random,
    "graded": _graded,
}


def _cloud_stencils(rng: Generator, family: str, size: int, dimension: int) -> np.ndarray:
    """Stencils of one cloud, small enough that many lie on its edges and corners."""
    if family == "random" and rng.random() < (0.7 if dimension == 1 else 0.25):
        return rng.random((_STENCILS_PER_CLOUD, size, dimension))
    side = max(3, int(np.ceil((size * rng.uniform(3, 16)) ** (1 / dimension))))
    points = rng.permutation(FAMILIES[family](rng, side, dimension))
    stretch = np.ones(dimension)
    if family == "grid" and rng.random() < 0.7:
        stretch = 10 ** rng.uniform(0, 1.05, dimension)
        stretch[rng.integers(dimension)] = 1
    elif family != "packed" and rng.random() < 0.15:
        stretch = rng.uniform(1, 2, dimension)
    # A stretched grid takes its neighbours in grid steps; other codes take them by distance.
    metric = points * stretch if family == "grid" and rng.random() < 0.25 else points
    centres = rng.choice(len(points), _STENCILS_PER_CLOUD // (4 if family == "grid" else 1))
    return (points * stretch)[nearest(metric, metric[centres], size)]


def sample_stencils(
    rng: Generator, count: int, size: int, dimension: int, families: Sequence[str] | None = None
) -> Float[np.ndarray, "count size dimension"]:
    """Stencils from the families in equal shares, in random order."""
    families, parts = families or tuple(FAMILIES), []
    for family in families:
        drawn = 0
        while drawn * len(families) < count:
            parts.append(_cloud_stencils(rng, family, size, dimension))
            drawn += len(parts[-1])
    return rng.permutation(np.concatenate(parts))[:count]


def rectangles(sides: Float[np.ndarray, "count 2"]) -> Float[np.ndarray, "count 9 2"]:
    """The 3×3 grid on each rectangle."""
    return np.indices((3, 3)).reshape(2, 9).T / 2 * sides[:, None]
