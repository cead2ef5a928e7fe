"""The stability back-off: the band bounds rounding, but a flat kernel can give wild weights.

Whatever the operator, it is judged by the Laplacian's weights w at the stencil's centre node.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.tracing import amended, namespace, take
from .._runtime.types import Selection, Values
from .guard import Batch, Trial, search

# The condition for stencils that hold a ghost node; flatter ones give growing modes.
_GHOST_CONDITION = 1e6
# A stencil is safe when its centre weight is at most −_DOMINANCE·‖w‖₁.
_DOMINANCE = 0.1
# An unsafe stencil's ε is raised up to _RUNGS times, while its condition is above _FLOOR. Each
# rung lowers log(condition) by about _RUNG, a factor of 400.
_RUNGS, _RUNG, _FLOOR = 3, 6.0, 1e6
# A one-sided stencil is never dominant; it may keep a ‖w‖₁ this many times the last rung's.
_GROWTH = 1.5


def stability(laplacian: Float[Array, " size"]) -> Float[Array, " 2"]:
    """The centre weight and ‖w‖₁."""
    return jnp.stack([laplacian[0], jnp.sum(jnp.abs(laplacian))])


def _judged(trial: Trial) -> tuple[Values, Values]:
    """Which stencils are unsafe, and each one's ‖w‖₁."""
    assert trial.stability is not None
    centre, norm = trial.stability.T
    return centre > -_DOMINANCE * norm, norm


def back_off(batch: Batch, trial: Trial, ghostly: Values, slope: float) -> Trial:
    """Raise ε in the stencils that hold a ghost, and in those whose weights are unsafe.

    An unsafe stencil takes the first safe rung; failing that, the flattest rung whose weights are
    not much larger than the last one's.
    """
    ghostly = ghostly & (trial.condition > _GHOST_CONDITION)

    def climb(rows: Selection) -> Trial:
        part, target = batch[rows], math.log(_GHOST_CONDITION)
        rungs = [last := search(part, take(trial, rows), ghostly[rows], target, 1.0, slope)]
        for _ in range(_RUNGS):
            moving = _judged(last)[0] & (last.condition > _FLOOR)
            rungs.append(last := part.retried(last, moving, last.epsilon * math.exp(_RUNG / slope)))
        (unsafe, norm), best = _judged(last), last.epsilon
        for rung in reversed(rungs):
            enough = unsafe & (_judged(rung)[1] <= _GROWTH * norm)
            best = namespace(last).where(enough, rung.epsilon, best)
        return part.retried(last, best != last.epsilon, best)

    return amended(trial, ghostly | _judged(trial)[0], climb)
