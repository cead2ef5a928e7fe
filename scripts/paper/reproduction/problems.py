"""The paper's test functions, exact solutions and node sets."""

import functools

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

CURVES = {
    "f1": lambda x: np.exp(np.sin(np.pi * x)),
    "f2": lambda x: 1 / (1 + 16 * x**2),
    "f3": lambda x: np.where(x > 0.5, 1.0, 0.0),
}


def franke(x: Array, y: Array) -> Array:
    """Franke's function as the paper prints it, with a square on 9y + 1."""
    x = 9 * x
    y = 9 * y
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) ** 2 / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def boundary_layers(x: Array, y: Array, alpha: float) -> Array:
    """The function f5, which falls to zero within about `alpha` of each side."""

    def profile(s: Array) -> Array:
        return 1 + np.exp(-1 / alpha) - np.exp(-s / alpha) - np.exp((s - 1) / alpha)

    return profile(x) * profile(y)


SURFACES = {
    "f4": franke,
    "f5_alpha=1": functools.partial(boundary_layers, alpha=1.0),
    "f5_alpha=0.1": functools.partial(boundary_layers, alpha=0.1),
}


def heat_solution(problem: str, x: Array, ts: Array) -> Array:
    """The exact temperature, of shape (times, nodes). The first time is zero."""
    if problem == "heat_sine":
        return 6 * np.exp(-(np.pi**2) * ts)[:, None] * np.sin(np.pi * x)
    waves = np.pi * np.arange(1, 200, 2)  # At t = 0.001 the next term is below 1e-170.
    series = (8 / waves**3 * np.exp(-np.outer(ts, waves**2))) @ np.sin(np.outer(waves, x))
    return np.vstack([x - x**2, series[1:]])


def line_nodes(kind: str, count: int) -> Array:
    """Nodes on [0, 1]: even, or the 10 Chebyshev-Lobatto points refined by midpoints."""
    if kind == "equidistant":
        return np.linspace(0, 1, count)
    coarse = (1 - np.cos(np.linspace(0, np.pi, 10))) / 2
    return np.interp(np.linspace(0, 9, count), np.arange(10), coarse)


def square_grid(ticks: Array) -> Array:
    """All pairs of `ticks`, with y running fastest."""
    return np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)


def oversampled_ticks(count: int) -> Array:
    """Twice as many even ticks as nodes, with the tick nearest to each node moved onto it."""
    nodes = np.linspace(0, 1, count)
    ticks = np.linspace(0, 1, 2 * count)
    ticks[np.rint(nodes * (2 * count - 1)).astype(int)] = nodes
    return ticks
