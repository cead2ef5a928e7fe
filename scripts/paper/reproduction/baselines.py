"""Finite differences and finite elements for the heat equation with zero end values."""

import numpy as np

from reproduction.problems import Array


def heat_baseline(method: str, x: Array, initial: Array, ts: Array) -> Array:
    """The solution by "fdm" or "fem" at even times, of shape (times, nodes).

    Both solve M u' = -K u with the stiffness K of linear elements. The consistent mass M gives
    the finite elements, and the lumped one gives three-point differences.
    """
    h = np.diff(x)
    stiffness = _tridiagonal(1 / h[:-1] + 1 / h[1:], -1 / h[1:-1])
    if method == "fem":
        mass = _tridiagonal((h[:-1] + h[1:]) / 3, h[1:-1] / 6)
    else:
        mass = np.diag((h[:-1] + h[1:]) / 2)
    step = ts[1] - ts[0]
    levels = [initial[1:-1], np.linalg.solve(mass + step * stiffness, mass @ initial[1:-1])]
    bdf2 = np.linalg.solve(3 * mass + 2 * step * stiffness, mass)
    while len(levels) < len(ts):
        levels.append(bdf2 @ (4 * levels[-1] - levels[-2]))
    return np.pad(levels, ((0, 0), (1, 1)))


def _tridiagonal(diagonal: Array, beside: Array) -> Array:
    return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
