"""A bound on a solution in time, from the maximum principle. Only an unstable scheme passes it."""

import numpy as np
from jaxtyping import Float

from ..equations import AbstractEquations
from ..problem.coefficients import Coefficients

# High-order schemes overshoot rough data, but by much less than this factor.
_MARGIN = 4.0


def check_growth(
    _: np.ndarray,
    start: Float[np.ndarray, " state"],
    log: Float[np.ndarray, "steps 5"],
    step: np.ndarray,
    equations: AbstractEquations,
    coefficients: Coefficients,
) -> None:
    """Raise if |u| passes what its start, its walls, its source and its operator allow.

    `log` has the largest size, after each step, of u, its fixed values, the source, a reaction
    that drives it away from 0, and the flux data.
    """
    peak, fixed, source, reaction, flux = log.T
    reached = np.maximum(np.abs(start).max(), np.maximum.accumulate(fixed))
    if not (peak > _MARGIN * reached).any():
        return
    interior = coefficients.interior()
    dimension = interior[0].diffusion.shape[-1]
    diffusion = np.concatenate([x.diffusion.reshape(-1, dimension, dimension) for x in interior])
    k = np.linalg.eigvalsh(diffusion + diffusion.swapaxes(1, 2))
    if k.min() < -1e-9 * k.max():  # Diffusion that runs backward can grow at any rate.
        return
    leak, feedback = equations.leaks(coefficients)
    rate = max(x.reaction.max(initial=0.0) for x in interior) + leak * feedback
    drive = source + reaction + leak * flux + rate * peak
    bound = reached + step * np.cumsum(drive)
    if (over := peak > _MARGIN * bound).any():
        level = np.argmax(over)
        raise ValueError(
            f"The solution grew to {peak[level]:.3g} at t = {(level + 1) * step:.6g}, "
            f"and its equation cannot take it past {bound[level]:.3g}: the scheme is unstable. An "
            'explicit solver may need more steps, and collocation may need form="weak", which '
            "stabilises advection. Advection also needs a Dirichlet condition where it flows in."
        )
