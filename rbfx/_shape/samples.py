"""Stencils like those that users bring, for training and for measuring a network."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from .._stencil.neighbours import nearest

Cloud: TypeAlias = Callable[[Generator, int, int], np.ndarray]

_PER_CLOUD = 24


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


def _tracks(rng: Generator, side: int, dimension: int) -> np.ndarray:
    """Wavy lines, up to 8 times as far apart as their nodes; now and then some cross the rest."""
    ratio = 2 ** rng.uniform(0.5, 3)
    counts = [max(3, round(side * ratio ** (-1 / dimension)))] * (dimension - 1)
    counts = np.array([round(side * ratio ** (1 - 1 / dimension)), *counts])
    steps = np.indices(tuple(counts)).reshape(dimension, -1).T
    line = np.arange(len(steps)) % counts[1:].prod()
    phase, shift = rng.random((2, line.max() + 1, dimension))[:, line]
    points = steps + 0.6 * shift + rng.normal(0, 10 ** rng.uniform(-3, -1), steps.shape)
    along = points[:, :1] / counts[0]
    points[:, 1:] += rng.uniform(0, 0.3) * np.sin(2 * np.pi * (along + phase[:, 1:]))
    points /= counts
    return np.vstack([points, points[line % 3 == 0, ::-1] + 0.01]) if rng.random() < 0.3 else points


def _slivers(rng: Generator, side: int, dimension: int) -> np.ndarray:
    """A mesh's nodes, some with a close twin; half of the time squeezed into a boundary layer."""
    points = (_packed, _jittered)[rng.integers(2)](rng, side, dimension)
    twins = points[rng.random(len(points)) < rng.uniform(0.02, 0.2)]
    gaps = 10 ** rng.uniform(-3, -0.5, (len(twins), 1)) / side
    points = np.vstack([points, twins + gaps * rng.normal(size=twins.shape)])
    if rng.random() < 0.5:
        points[:, -1] *= np.abs(points[:, -1]) ** rng.uniform(0, 0.8)
    return points


def _walls(rng: Generator, side: int, dimension: int) -> np.ndarray:
    """A strip along a bent wall; half of the time with a layer of ghosts beyond it."""
    inner = (_jittered, _packed, _halton, _random)[rng.integers(4)](rng, side, dimension)
    wall = _grid(rng, side, dimension)[::side]
    inner = inner[(inner[:, -1] > rng.uniform(0, 0.6) / side) & (inner[:, -1] < 0.8)]
    ghosts = wall - 0.7 / side * np.eye(dimension)[-1]
    points = np.vstack([wall, inner, ghosts][: rng.integers(2, 4)])
    points[:, -1] += rng.uniform(-1, 1) * ((points[:, :-1] - 0.5) ** 2).sum(axis=1)
    return points


FAMILIES: dict[str, Cloud] = {
    "grid": _grid,
    "jittered": _jittered,
    "packed": _packed,
    "halton": _halton,
    "random": _random,
    "graded": _graded,
}
# The blend's networks train on these too.
HARD_FAMILIES: dict[str, Cloud] = {"tracks": _tracks, "slivers": _slivers, "walls": _walls}


def stretch_for(rng: Generator, family: str, dimension: int) -> Float[np.ndarray, " dimension"]:
    """Factors for the axes of a cloud: often large ones for a grid, and now and then for others."""
    stretch = np.ones(dimension)
    if family == "grid" and rng.random() < 0.7:
        stretch = 10 ** rng.uniform(0, 1.05, dimension)
        stretch[rng.integers(dimension)] = 1
    elif family != "packed" and rng.random() < 0.15:
        stretch = rng.uniform(1, 2, dimension)
    return stretch


def _cloud_stencils(
    rng: Generator, family: str, count: int, size: int, dimension: int
) -> Float[np.ndarray, "count size dimension"]:
    """Stencils of one cloud, small enough that many lie on its edges and corners."""
    side = max(3, int(np.ceil((size * rng.uniform(3, 16)) ** (1 / dimension))))
    points = rng.permutation(FAMILIES[family](rng, side, dimension))
    if len(points) < size:
        return _cloud_stencils(rng, family, count, size, dimension)
    stretch = stretch_for(rng, family, dimension)
    # A stretched grid takes its neighbours in grid steps; other codes take them by distance.
    metric = points * stretch if family == "grid" and rng.random() < 0.25 else points
    centres = rng.choice(len(points), count)
    return (points * stretch)[nearest(metric, metric[centres], size)]


def sample_stencils(
    rng: Generator, count: int, size: int, dimension: int, families: Sequence[str] | None = None
) -> Float[np.ndarray, "count size dimension"]:
    """Stencils from the families in equal shares, in random order."""
    families, parts = families or tuple(FAMILIES), []
    for family in families:
        drawn = 0
        while drawn * len(families) < count:
            some = _PER_CLOUD // (4 if family == "grid" else 1)
            if family == "random" and rng.random() < (0.7 if dimension == 1 else 0.25):
                parts.append(rng.random((some, size, dimension)))
            else:
                parts.append(_cloud_stencils(rng, family, some, size, dimension))
            drawn += len(parts[-1])
    return rng.permutation(np.concatenate(parts))[:count]


def rectangles(sides: Float[np.ndarray, "count 2"]) -> Float[np.ndarray, "count 9 2"]:
    """The 3×3 grid on each rectangle."""
    return np.indices((3, 3)).reshape(2, 9).T / 2 * sides[:, None]
