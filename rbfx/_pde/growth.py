"""A bound on a solution in time, from the maximum principle. Only an unstable scheme passes it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._types import Values
from .coefficients import Jets
from .equations import AbstractEquations

# High-order schemes overshoot rough data, but by much less than this factor.
_MARGIN = 4.0


class Log(NamedTuple):
    """At each level, the largest size of u, of its fixed values, and of what can make it grow."""

    peak: Float[Values, "*levels"]
    fixed: Float[Values, "*levels"]
    source: Float[Values, "*levels"]
    reaction: Float[Values, "*levels"]
    flux: Float[Values, "*levels"]


def check_growth(
    _: np.ndarray, log: Log, step: np.ndarray, equations: AbstractEquations, jets: Jets
) -> None:
    """Raise if |u| passes what its start, its walls, its source and its operator allow."""
    reached = np.maximum(log.peak[0], np.maximum.accumulate(log.fixed))
    if not (log.peak > _MARGIN * reached).any():
        return
    inner = np.concatenate([jet.reshape(-1, *jet.shape[-2:]) for jet in equations.inner(jets)])
    k = np.linalg.eigvalsh(inner[:, 1:, 1:] + inner[:, 1:, 1:].swapaxes(1, 2))
    if k.min() < -1e-9 * k.max():  # Diffusion that runs backward can grow at any rate.
        return
    leak, feedback = equations.leaks(jets)
    rate = max(inner[:, 0, 0].max(), 0.0) + leak * feedback
    drive = log.source + log.reaction + leak * log.flux + rate * log.peak
    bound = reached + step * np.cumsum(drive)
    if (over := log.peak > _MARGIN * bound).any():
        level = np.argmax(over)
        raise ValueError(
            f"The solution grew to {log.peak[level]:.3g} at t = {level * step:.6g} (step {level}), "
            f"and its equation cannot take it past {bound[level]:.3g}: the scheme is unstable. An "
            'explicit solver may need more steps, and collocation may need form="weak". Advection '
            "needs a diffusivity of at least half its speed times the spacing."
        )
