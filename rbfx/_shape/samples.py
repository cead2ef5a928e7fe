"""Stencils like those that users bring, for training and for measuring a network.

Each *family* draws a cloud of about side^dimension points in the unit cube. The shipped networks
come from fixed seeds, so a change in the order of the random draws changes them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from .._runtime.types import Mask, Points
from .._stencil.neighbours import nearest

Family: TypeAlias = Callable[[Generator, int, int], Points]
"""From a generator, a side and a dimension to a cloud."""
Stencils: TypeAlias = Float[np.ndarray, "stencils size dimension"]

_STENCILS_PER_CLOUD = 24
_STENCILS_PER_GRID = 6  # Most of a grid's stencils are alike.


def _one_of(rng: Generator, *families: Family) -> Family:
    return families[rng.integers(len(families))]


def _on_face(points: Points) -> Mask:
    return ((points == 0) | (points == 1)).any(axis=1)


def _grid(rng: Generator, side: int, dimension: int) -> Points:
    return np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)


def _perturbed(rng: Generator, points: Points, amount: float) -> Points:
    """Jitter; half of the time the outermost nodes stay, as those on a boundary do."""
    moves = amount * rng.uniform(-1, 1, points.shape)
    if rng.random() < 0.5:
        moves[_on_face(points)] = 0
    return points + moves


def _jittered(rng: Generator, side: int, dimension: int) -> Points:
    amount = rng.uniform(0.1, 0.45) if rng.random() < 0.8 else 10 ** rng.uniform(-2, -1)
    return _perturbed(rng, _grid(rng, side, dimension), amount / (side - 1))


def _packed(rng: Generator, side: int, dimension: int) -> Points:
    """A triangular or body-centred lattice, more or less disturbed, as meshers make."""
    points = _grid(rng, side, dimension)
    layer = np.round(points[:, -1:] * (side - 1))
    points[:, :-1] += layer % 2 / (2 * side - 2)
    points[:, -1] *= 0.75**0.5 if dimension == 2 else 0.5**0.5
    return _perturbed(rng, points, rng.choice([0.0, 0.05, 0.1, 0.2, 0.3]) / (side - 1))


def _sometimes_bounded(rng: Generator, points: Points, side: int) -> Points:
    """A third of the time, evenly spaced nodes on the cube's faces replace those near them."""
    if rng.random() > 1 / 3:
        return points
    grid = _grid(rng, side, points.shape[1])
    clearance = rng.uniform(0, 0.5) / side
    inside = (np.abs(points - 0.5) < 0.5 - clearance).all(axis=1)
    return np.concatenate([points[inside], grid[_on_face(grid)]])


def _halton(rng: Generator, side: int, dimension: int) -> Points:
    """A run of the Halton sequence: each index's digits, mirrored, in one prime base an axis."""
    primes = (p for p in itertools.count(2) if all(p % factor for factor in range(2, p)))
    index = np.arange(side**dimension) + rng.integers(1, 10_000)
    axes = []
    for base in itertools.islice(primes, dimension):
        places = float(base) ** np.arange(24)
        digits = index[:, None] // places % base
        axes.append(digits @ (1 / (base * places)))
    return _sometimes_bounded(rng, np.stack(axes, axis=1), side)


def _random(rng: Generator, side: int, dimension: int) -> Points:
    return _sometimes_bounded(rng, rng.random((side**dimension, dimension)), side)


def _graded(rng: Generator, side: int, dimension: int) -> Points:
    """Another family's cloud, mapped so that it grows finer somewhere."""
    points = _one_of(rng, _jittered, _halton, _random)(rng, side, dimension)
    if dimension == 1 and rng.random() < 0.5:
        points = _grid(rng, side, 1)
    kind = rng.integers(3)
    if kind == 0:  # Towards all faces, like Chebyshev points.
        return np.cos(np.pi * (0.02 + 0.96 * points))
    if kind == 1:  # Towards one face or corner.
        return np.exp(rng.uniform(0.5, 3, dimension) * points)
    offsets = points - rng.random(dimension)  # Towards one point.
    return offsets * np.linalg.norm(offsets, axis=1, keepdims=True) ** rng.uniform(0.2, 1.2)


def _tracks(rng: Generator, side: int, dimension: int) -> Points:
    """Wavy lines, up to 8 times as far apart as their nodes; now and then some cross the rest."""
    ratio = 2 ** rng.uniform(0.5, 3)
    counts = np.full(dimension, max(3, round(side * ratio ** (-1 / dimension))))
    counts[0] = round(side * ratio ** (1 - 1 / dimension))  # The lines run along the first axis.
    steps = np.indices(tuple(counts)).reshape(dimension, -1).T
    line = np.arange(len(steps)) % counts[1:].prod()
    phase = rng.random((line.max() + 1, dimension))[line]
    shift = rng.random((line.max() + 1, dimension))[line]
    points = steps + 0.6 * shift + rng.normal(0, 10 ** rng.uniform(-3, -1), steps.shape)
    along = points[:, :1] / counts[0]
    points[:, 1:] += rng.uniform(0, 0.3) * np.sin(2 * np.pi * (along + phase[:, 1:]))
    points /= counts
    if rng.random() < 0.3:
        crossing = points[line % 3 == 0, ::-1] + 0.01
        return np.vstack([points, crossing])
    return points


def _slivers(rng: Generator, side: int, dimension: int) -> Points:
    """A mesh's nodes, some in close pairs; half of the time squeezed into a boundary layer."""
    points = _one_of(rng, _packed, _jittered)(rng, side, dimension)
    doubled = points[rng.random(len(points)) < rng.uniform(0.02, 0.2)]
    gaps = 10 ** rng.uniform(-3, -0.5, (len(doubled), 1)) / side
    points = np.vstack([points, doubled + gaps * rng.normal(size=doubled.shape)])
    if rng.random() < 0.5:
        points[:, -1] *= np.abs(points[:, -1]) ** rng.uniform(0, 0.8)
    return points


def _boundary_strip(rng: Generator, side: int, dimension: int) -> Points:
    """A strip along a curved boundary; half of the time with a layer of ghosts beyond it."""
    inner = _one_of(rng, _jittered, _packed, _halton, _random)(rng, side, dimension)
    boundary = _grid(rng, side, dimension)[::side]
    clearance = rng.uniform(0, 0.6) / side
    inner = inner[(inner[:, -1] > clearance) & (inner[:, -1] < 0.8)]
    points = np.vstack([boundary, inner])
    if rng.integers(2) == 1:
        ghosts = boundary - 0.7 / side * np.eye(dimension)[-1]
        points = np.vstack([points, ghosts])
    points[:, -1] += rng.uniform(-1, 1) * ((points[:, :-1] - 0.5) ** 2).sum(axis=1)
    return points


FAMILIES: dict[str, Family] = {
    "grid": _grid,
    "jittered": _jittered,
    "packed": _packed,
    "halton": _halton,
    "random": _random,
    "graded": _graded,
}
"""What the networks for a band train on."""
BLEND_FAMILIES: dict[str, Family] = FAMILIES | {
    "tracks": _tracks,
    "slivers": _slivers,
    "boundary": _boundary_strip,
}
"""What the blend's networks train on."""


def stretch_for(rng: Generator, family: str, dimension: int) -> Float[np.ndarray, " dimension"]:
    """Factors for the axes of a cloud: often large ones for a grid, and now and then for others."""
    stretch = np.ones(dimension)
    if family == "grid" and rng.random() < 0.7:
        stretch = 10 ** rng.uniform(0, 1.05, dimension)
        stretch[rng.integers(dimension)] = 1
    elif family != "packed" and rng.random() < 0.15:
        stretch = rng.uniform(1, 2, dimension)
    return stretch


def _cloud_stencils(rng: Generator, family: str, count: int, size: int, dimension: int) -> Stencils:
    """Stencils of one cloud, small enough that many lie on its edges and corners."""
    side = max(3, int(np.ceil((size * rng.uniform(3, 16)) ** (1 / dimension))))
    points = rng.permutation(FAMILIES[family](rng, side, dimension))
    if len(points) < size:
        return _cloud_stencils(rng, family, count, size, dimension)
    stretched = points * stretch_for(rng, family, dimension)
    # rbfx takes a stretched grid's neighbours in grid steps; other codes take them by distance.
    positions = stretched if family == "grid" and rng.random() < 0.25 else points
    centres = rng.choice(len(points), count)
    return stretched[nearest(positions, positions[centres], size)]


def _some_stencils(rng: Generator, family: str, size: int, dimension: int) -> Stencils:
    count = _STENCILS_PER_GRID if family == "grid" else _STENCILS_PER_CLOUD
    if family == "random" and rng.random() < (0.7 if dimension == 1 else 0.25):
        return rng.random((count, size, dimension))  # As in the paper: from no cloud at all.
    return _cloud_stencils(rng, family, count, size, dimension)


def sample_stencils(
    rng: Generator, count: int, size: int, dimension: int, families: Sequence[str] | None = None
) -> Float[np.ndarray, "count size dimension"]:
    """Equally many stencils from each of the families, in random order."""
    families = families or tuple(FAMILIES)
    parts = []
    for family in families:
        drawn = 0
        while drawn * len(families) < count:
            parts.append(_some_stencils(rng, family, size, dimension))
            drawn += len(parts[-1])
    return rng.permutation(np.concatenate(parts))[:count]


def rectangles(sides: Float[np.ndarray, "count 2"]) -> Float[np.ndarray, "count 9 2"]:
    """The 3×3 grid on each rectangle."""
    return np.indices((3, 3)).reshape(2, 9).T / 2 * sides[:, None]
