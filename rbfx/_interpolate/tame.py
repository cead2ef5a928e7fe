"""The kernel of a fit that passes through rough values: from a cone to a flat one.

The leave-one-out errors of each candidate are a fixed matrix times the values, so the choice is
arithmetic, with no gradient, and `jit` does not change it.
"""

import dataclasses

import jax
import numpy as np

from .._runtime.tracing import detached, known, namespace
from .._runtime.types import Points, Values
from .._stencil.neighbours import ranked_distance
from .._stencil.system import square_norm
from .backdrop import Variogram
from .blends import ConePlate
from .frame import principal_axes
from .levels import Levels, trend
from .methods import point_spacing
from .pooling import leaders, sites
from .trials import Trials, covariances, make_trials, places_among, precisions

# The cone, plate, rounding and smoothing of each candidate, with lengths in point spacings. Those
# that smooth are never taken: they only show whether the values are noisy.
_CANDIDATES = np.array(
    [(4, 0, 0, 0), (16, 1, 0, 0), (4, 1, 0, 0), (0.2, 1, 0, 0)]
    + [(4e-3, 1, 2, 0), (4e-6, 1, 6, 0), (4e-9, 1, 18, 0)]
    + [(0.2, 1, 0, 4), (0.2, 1, 0, 120)]
)
# In the logarithm of the error: what a rounded kernel must gain, since it overshoots where no
# trial looks; and what smoothing must gain for the values to be called noisy.
_CAUTION, _NOISY = 0.3, 0.03


def unit_epsilon(nodes: Points) -> float:
    """An ε that keeps all distances in the range of `ConePlate`."""
    return 1 / (64 * float(square_norm(nodes - nodes.mean(axis=0)).max()) ** 0.5)


def _misfits(trials: Trials, nodes: Points, matrices: np.ndarray, values: Values) -> Values:
    """The mean squared leave-one-out error in each column."""
    inverse = precisions(matrices, trials.polynomials(nodes))
    with np.errstate(all="ignore"):
        rows = (inverse / np.diagonal(inverse, axis1=1, axis2=2)[..., None])[:, : trials.tested]
    if not np.isfinite(rows).all():
        return np.full(values.shape[1], 1e300)
    errors = rows @ (values[trials.stencils] - values[trials.stencils[:, :1]])
    return (errors**2).mean(axis=(0, 1))


def _log_errors(
    nodes: Points, values: Values, epsilon: float, kernels: np.ndarray, amounts: np.ndarray
) -> Values:
    """For each kernel and column, the logarithm of the error near the data and across gaps."""
    xp, found = namespace(values), []
    rest = values - nodes @ trend(nodes, values)
    for trials in make_trials(nodes):
        squares, errors = trials.squares(nodes), []
        for kernel, amount in zip(kernels, amounts, strict=True):
            matrices = covariances(ConePlate(*kernel), epsilon, squares)
            errors.append(
                _misfits(trials, nodes, matrices + amount * np.eye(len(squares[0])), rest)
            )
        found.append(xp.log(xp.stack(errors) + 1e-26) / 2)
    return xp.stack(found).mean(axis=0)


def tame_variogram(
    nodes: Points, values: Values, counted: Values, smoothing: Values
) -> tuple[Variogram, ConePlate, bool]:
    """The best kernel for the `counted` columns, or with smoothing SciPy's; the best that is not
    rounded; and whether noise shows.

    The values have no gradient, and are at most 1 in size.
    """
    turn, epsilon = principal_axes(nodes), unit_epsilon(nodes)
    closest = epsilon * ranked_distance(nodes, nodes, 1).min()
    # This much of a cone keeps the closest pair of nodes apart, to five digits.
    least, tip = 1e-13 / closest, closest / 3
    xp, smoothed = namespace(values, counted, smoothing), (detached(smoothing) > 0).any()
    spare = xp.maximum(least - detached(smoothing).min() / closest, 0.0)
    both, noisy = [ConePlate(spare, tip, 1.0, 1e-6 * tip)] * 2, False
    if not known(smoothed, False):
        kept = leaders(sites(nodes))  # A near repeat would give its node away.
        step = epsilon * point_spacing(nodes[kept])
        cone, plate, rounding, amounts = (_CANDIDATES * [step, 1, step, step**2]).T
        kernels = np.c_[cone.clip(least), tip + 0 * cone, plate, rounding.clip(tip)]
        errors = _log_errors(nodes[kept] @ turn, values[kept], epsilon, kernels, amounts)
        scores = (errors * counted).sum(axis=1) / xp.maximum(counted.sum(), 1)
        exact = (scores + _CAUTION * (rounding > 0))[np.flatnonzero(amounts == 0)]
        # Rounding must not decide between kernels that do equally well.
        ranks = exact, exact[: np.argmax(rounding > 0)]
        best = [ConePlate(*xp.asarray(kernels)[xp.argmax(k <= k.min() + 1e-6)]) for k in ranks]
        gain, size = exact.min() - scores[len(exact) :].min(), xp.exp(exact.min())
        noisy = bool(known((gain > _NOISY) & (size > 1e-6 * values.std()), False))
        both = jax.tree.map(lambda a, b: xp.where(smoothed, a, b), both, best)
    return Variogram(turn, both[0], np.array(epsilon), smoothing.mean()), both[1], noisy


def steadied(levels: Levels, sharp: ConePlate, values: Values, counted: Values) -> Levels:
    """The levels, with the `sharp` kernel if their one global fit swings in a gap.

    A rounded kernel is chosen near the nodes. Across a hole it may overshoot without bound.
    """
    variogram, backdrop, nodes = levels.variogram, levels.backdrop, np.asarray(levels.nodes)
    assert variogram and backdrop and isinstance(kernel := variogram.kernel, ConePlate)
    if levels.layers or nodes.shape[1] > 3 or known(kernel.rounding == sharp.rounding, False):
        return levels
    if len(places := places_among(nodes)) == 0:
        return levels
    trial = backdrop.solved(detached(variogram), nodes, detached(levels.pool.smoothing), values)
    found = trial.values(detached(variogram), places)
    xp, low, high = namespace(found, counted), values.min(axis=0), values.max(axis=0)
    swings = (counted & (abs(found - (low + high) / 2) > high - low + 1e-9)).any()
    kernel = jax.tree.map(lambda a, b: xp.where(swings, a, b), sharp, kernel)
    return dataclasses.replace(levels, variogram=dataclasses.replace(variogram, kernel=kernel))
