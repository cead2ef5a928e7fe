"""The guard of a learned blend, which has one remedy: more of the spline."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from .._stencil.system import normalise
from .._stencil.tail import Tuning, tuning_for
from .._tracing import amended, detached, namespace, take
from .._types import Selection, Values
from .guard import Batch, Trial

# How often the weight may be raised, and the least and the largest factor.
_ROUNDS, _FACTORS = 2, (10.0, 1e4)
# A Laplacian is wild if ‖w‖₁ is _WILD·√size times its centre weight. The kernel is to blame, and
# not the nodes, if more of the spline lowers ‖w‖₁ by the factor _RELIEF.
_WILD, _RELIEF = 1.4, 1.7
# The least trace of the spline at a node with a ghost. With less, the ghosts' own equations can
# turn singular, as at corners and around small holes.
_GHOST_TRACE = 0.02


def with_ghosts(
    tuning: Tuning, ghost: Bool[Values, " stencils"] | None, stencils: Values, degree: int
) -> Tuning:
    """The tuning for stencils of which some are centred on a node with a ghost."""
    if ghost is None:
        return tuning
    radius = normalise(stencils)[2]
    least = tuning_for(radius, degree, 2 * radius * tuning.epsilon, ghost * _GHOST_TRACE)
    weight = namespace(tuning, least).maximum(tuning.spline_weight, least.spline_weight)
    return Tuning(tuning.epsilon, weight, ghost)


def _amiss(trial: Trial, top: float, size: int) -> Bool[Values, " stencils"]:
    if trial.stability is None:
        return trial.condition > top
    centre, norm = trial.stability.T
    return (trial.condition > top) | (norm > _WILD * size**0.5 * abs(centre))


def stiffen(
    batch: Batch, tuning: Tuning, trial: Trial, top: float
) -> tuple[Float[Values, " stencils"], Trial]:
    """Raise the spline's weight where the condition is above `top` or the Laplacian is wild.

    The condition is about inversely proportional to that weight.
    """
    size = batch.stencils.shape[1]

    def raised(state: tuple, rows: Selection) -> tuple:
        (weight, old, _), xp = take(state, rows), namespace(state)
        more = weight * xp.clip(10 * detached(old.condition) / top, *_FACTORS)
        new = batch[rows].tried(take(tuning, rows)._replace(spline_weight=more))
        better = old.condition > top
        if old.stability is not None and new.stability is not None:
            better = better | (_RELIEF * new.stability[:, 1] < old.stability[:, 1])
        kept = weight, old, np.zeros(len(weight), bool)
        return amended(kept, better, lambda rows: take((more, new, _amiss(new, top, size)), rows))

    state = tuning.spline_weight, trial, _amiss(trial, top, size)
    for _ in range(_ROUNDS):
        state = amended(state, state[2], functools.partial(raised, state))
    return state[:2]
