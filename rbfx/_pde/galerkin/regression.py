"""Weighted polynomial least squares, to carry values where no RBF stencil serves.

It works on any nodes at all: each fit takes the highest degree whose weights w keep the Lebesgue
constant, max Σ|w|, below a bound. `with_exact_moments` corrects any weights by the least change
that makes them exact for polynomials p: Σⱼ wⱼ p(xⱼ) = p(target).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.polynomials import exponents
from ..._geometry.vectors import norm
from .lagrange import monomials

LEBESGUE_BOUND = 10.0
"""The most by which weights may amplify the values that they combine."""

RESOLVED = 1e-5
"""A polynomial that is smaller on the nodes, against its size between them, is only rounding."""


class _Fits(NamedTuple):
    """Nodes and targets scaled into the unit ball, and how much each node counts."""

    nodes: Float[np.ndarray, "fits size dimension"]
    targets: Float[np.ndarray, "fits targets dimension"]
    importance: Float[np.ndarray, "fits size"]


class Corrected(NamedTuple):
    """Weights, and which fits' nodes are spread enough to reproduce every linear function."""

    weights: Float[np.ndarray, "fits targets size"]
    is_sound: Bool[np.ndarray, " fits"]


def _scaled(
    nodes: Float[np.ndarray, "fits size dimension"],
    filled: Bool[np.ndarray, "fits size"],
    targets: Float[np.ndarray, "fits targets dimension"],
) -> _Fits:
    radius = np.maximum((norm(nodes) * filled).max(axis=1), norm(targets).max(axis=1))
    radius = np.where(radius == 0, 1.0, radius)[:, None, None]
    nodes = nodes / radius
    return _Fits(nodes, targets / radius, importance=filled / (1 + (4 * norm(nodes)) ** 4))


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
    nodes, targets, importance = _scaled(nodes, filled, targets)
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


def with_exact_moments(
    weights: Float[np.ndarray, "fits targets size"],
    nodes: Float[np.ndarray, "fits size dimension"],
    filled: Bool[np.ndarray, "fits size"],
    targets: Float[np.ndarray, "fits targets dimension"],
    lebesgue_bound: float,
) -> Corrected:
    """The nearest weights that reproduce quadratics, or else planes, within the bound.

    With the residual r = p(target) − w P, the change is r P⁺, in the norm of the nodes' importance.
    """
    nodes, targets, importance = _scaled(nodes, filled, targets)
    scales = np.sqrt(importance)[:, :, None]

    def reproducing(degree: int, weights: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        weights = weights.copy()
        at_nodes = np.asarray(monomials(nodes, degree))
        at_targets = np.asarray(monomials(targets, degree))
        residuals = at_targets - weights @ at_nodes
        rows = np.flatnonzero(np.abs(residuals).max(axis=(1, 2)) > 1e-13)
        design = scales[rows] * at_nodes[rows]
        inverse_gram = np.linalg.pinv(design.mT @ design, rcond=RESOLVED**2, hermitian=True)
        trial = weights[rows] + residuals[rows] @ inverse_gram @ (scales[rows] * design).mT
        stable = np.abs(trial).sum(axis=2).max(axis=1) <= lebesgue_bound
        # Too few nodes may allow no exact weights, and a compromise would spoil even constants.
        left = np.abs(at_targets[rows] - trial @ at_nodes[rows]).max(axis=(1, 2))
        stable &= left < lebesgue_bound * RESOLVED
        weights[rows[stable]] = trial[stable] / trial[stable].sum(axis=2, keepdims=True)
        return weights

    before = reproducing(2, weights)
    # The pass for planes also restores what rounding took from the pass for quadratics.
    weights = reproducing(1, before)
    misses = norm(targets - weights @ nodes).max(axis=1)
    # A large change for planes extrapolates from nodes that are all but coplanar.
    changes = np.abs(weights - before).sum(axis=2).max(axis=1)
    return Corrected(weights, is_sound=(misses < RESOLVED) & (changes < 1))
