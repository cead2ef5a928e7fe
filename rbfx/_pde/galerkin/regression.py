"""Weights that are tame on any nodes at all, for carrying data where no RBF stencil serves."""

import numpy as np
from jaxtyping import Bool, Float

from ..._core.polynomials import exponents
from ..._geometry.domains.patches import norm
from .lagrange import power_table

# Weights are tame while they amplify the values by no more than this.
TAME = 10.0


def regression_weights(
    nodes: Float[np.ndarray, "fits size dimension"],
    filled: Bool[np.ndarray, "fits size"],
    targets: Float[np.ndarray, "fits slots dimension"],
    degree: int,
    tame: float = TAME,
) -> Float[np.ndarray, "fits slots size"]:
    """A polynomial fit that favours nodes near the origin, of the highest degree that is tame.

    A slight penalty that rises with the degree drops the monomials that the nodes cannot tell from
    lower ones, as across a strip two nodes wide.
    """
    reach = np.maximum((norm(nodes) * filled).max(axis=1), norm(targets).max(axis=1))[:, None, None]
    nodes, targets = nodes / (reach + (reach == 0)), targets / (reach + (reach == 0))
    trust = filled / (1 + (4 * norm(nodes)) ** 4)
    weights = np.repeat((trust / trust.sum(axis=1, keepdims=True))[:, None], targets.shape[1], 1)
    rows = np.arange(len(nodes))
    for trial in range(degree, 0, -1):
        penalty = np.diag(1e-12 * 30.0 ** exponents(trial, nodes.shape[2]).sum(axis=1))
        fitted = trust[rows, :, None] * power_table(nodes[rows], trial)
        q, r = np.linalg.qr(np.hstack([fitted, np.tile(penalty, (len(rows), 1, 1))]))
        solved = np.linalg.solve(r, q[:, : nodes.shape[1]].swapaxes(1, 2))
        found = power_table(targets[rows], trial) @ solved * trust[rows, None]
        fine = np.abs(found).sum(axis=2).max(axis=1) <= tame
        weights[rows[fine]] = found[fine] / found[fine].sum(axis=2, keepdims=True)
        rows = rows[~fine]
    return weights
