"""The stability back-off: the band bounds rounding, but a flat kernel can give wild weights.

Whatever the operator, it is judged by the Laplacian's weights w at the stencil's centre node.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .guard import Evaluate, Trial, array_module, retried, search

# The condition for stencils that hold a ghost node; flatter ones give growing modes.
_GHOST_CONDITION = 1e6
# A stencil is safe when its centre weight is at most −_DOMINANCE·‖w‖₁.
_DOMINANCE = 0.1
# Each rung divides the condition by about 100, and none starts below this condition.
_RUNGS, _RUNG, _FLOOR = 3, 6.0, 1e5
# A one-sided stencil is never dominant; it may keep a ‖w‖₁ this many times the last rung's.
_GROWTH = 1.5


def stability(laplacian: Float[Array, " size"]) -> Float[Array, " 2"]:
    """The centre weight and ‖w‖₁."""
    return jnp.stack([laplacian[0], jnp.sum(jnp.abs(laplacian))])


def back_off(trial: Trial, ghostly: Any, evaluate: Evaluate, slope: float) -> tuple[Trial, Any]:
    """Raise ε where the weights are unsafe, and say where. `trial.extras[1]` is their `stability`.

    A safe stencil costs nothing. An unsafe one takes the first safe rung; failing that, the
    flattest rung whose weights are not much larger than the last one's.
    """
    xp = array_module(trial)
    start = trial.epsilon.copy()
    ghostly = ghostly & (trial.condition > _GHOST_CONDITION)
    trial = search(trial, ghostly, evaluate, math.log(_GHOST_CONDITION), 1.0, slope)
    epsilons, norms = [], []
    for rung in range(_RUNGS + 1):
        centre, norm = trial.extras[1].T
        unsafe = centre > -_DOMINANCE * norm
        epsilons.append(trial.epsilon.copy())
        norms.append(norm.copy())
        if rung < _RUNGS:
            steeper = trial.epsilon * math.exp(_RUNG / slope)
            trial = retried(trial, unsafe & (trial.condition > 10 * _FLOOR), steeper, evaluate)
    best = epsilons[-1]
    for epsilon, norm in zip(epsilons[::-1], norms[::-1], strict=True):
        best = xp.where(unsafe & (norm <= _GROWTH * norms[-1]), epsilon, best)  # pyright: ignore[reportPossiblyUnboundVariable]
    trial = retried(trial, best != trial.epsilon, best, evaluate)
    return trial, trial.epsilon != start
