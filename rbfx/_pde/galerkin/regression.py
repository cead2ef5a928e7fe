"""Weighted polynomial least squares, to carry values where no RBF stencil serves.

It works on any nodes at all: each fit takes the highest degree whose weights w keep the Lebesgue
constant, max Σ|w|, below a bound.
"""

import numpy as np
from jaxtyping import Bool, Float

from ..._core.polynomials import exponents
from ..._geometry.vectors import norm
from .lagrange import monomials

LEBESGUE_BOUND = 10.0
"""The most by which weights may amplify the values that they combine."""


def _least_squares_weights(
    nodes: Float[np.ndarray, "fits size dimension"],
    importance: Float[np.ndarray, "fits size"],
    targets: Float[np.ndarray, "fits targets dimension"],
    degree: int,
) -> Float[np.ndarray, "fits targets size"]:
    """From the values at the nodes to those of their fit at the targets."""
    fits, size, dimension = nodes.shape
    # A slight penalty that rises with the degree drops the monomials that the nodes cannot tell
    # from lower ones, as across a strip two nodes wide.
    penalty = np.diag(1e-12 * 30.0 ** exponents(degree, dimension).sum(axis=1))
    design = importance[:, :, None] * monomials(nodes, degree)
    q, r = np.linalg.qr(np.hstack([design, np.tile(penalty, (fits, 1, 1))]))
    pseudoinverse = np.linalg.solve(r, q[:, :size].swapaxes(1, 2))
    return np.asarray(monomials(targets, degree)) @ pseudoinverse * importance[:, None]


def regression_weights(
    nodes: Float[np.ndarray, "fits size dimension"],
    filled: Bool[np.ndarray, "fits size"],
    targets: Float[np.ndarray, "fits targets dimension"],
    degree: int,
    lebesgue_bound: float = LEBESGUE_BOUND,
) -> Float[np.ndarray, "fits targets size"]:
    """The weights of fits of at most this degree, which favour the nodes near the origin."""
    radius = np.maximum((norm(nodes) * filled).max(axis=1), norm(targets).max(axis=1))
    radius = np.where(radius == 0, 1.0, radius)[:, None, None]
    nodes = nodes / radius
    targets = targets / radius
    importance = filled / (1 + (4 * norm(nodes)) ** 4)

    weighted_mean = importance / importance.sum(axis=1, keepdims=True)
    weights = np.repeat(weighted_mean[:, None], targets.shape[1], axis=1)
    pending = np.arange(len(nodes))
    for trial_degree in range(degree, 0, -1):
        trial = _least_squares_weights(
            nodes[pending], importance[pending], targets[pending], trial_degree
        )
        stable = np.abs(trial).sum(axis=2).max(axis=1) <= lebesgue_bound
        weights[pending[stable]] = trial[stable] / trial[stable].sum(axis=2, keepdims=True)
        pending = pending[~stable]
    return weights
