"""The stability back-off: the band bounds rounding, but a flat kernel can still give wild weights."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .search import Evaluate, Trial, array_module, retried, search

_LADDER = (1e9, 1e7, 1e5)
_CAUTIOUS = 1e6


def instability(
    laplacian: Float[Array, " size"], nodes: Float[Array, "size dimension"]
) -> Float[Array, ""]:
    """Above 1 where the Laplacian's weights at the first node are unsafe."""
    return 1.1 + laplacian[0] / jnp.sum(jnp.abs(laplacian))


def back_off(trial: Trial, cautious: Any, evaluate: Evaluate, slope: float) -> tuple[Trial, Any]:
    """Raise ε where the weights are unsafe. `trial.extras[1]` is each stencil's instability."""
    xp = array_module(trial)
    moved = cautious & (trial.condition > _CAUTIOUS)
    trial = search(trial, moved, evaluate, math.log(_CAUTIOUS), 1.0, slope)
    for target in _LADDER:
        unsafe = (trial.extras[1] > 1) & (trial.condition > 10 * target)
        ratio = xp.minimum(trial.condition / target, 1e3)
        trial = retried(trial, unsafe, trial.epsilon * ratio ** (1 / slope), evaluate)
        moved = moved | unsafe
    return trial, moved
