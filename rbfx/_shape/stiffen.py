"""The guard of a learned blend, which has one remedy: more of the spline."""

import functools

from jaxtyping import Bool, Float

from .._runtime.tracing import amended, detached, namespace, take
from .._runtime.types import Selection, Values
from .._stencil.system import normalise
from .._stencil.tail import Tuning, tuning_for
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

    The condition is about inversely proportional to that weight. The trial is used up.
    """
    size = batch.stencils.shape[1]

    def raised(rounds: int, batch: Batch, state: tuple[Tuning, Trial], rows: Selection) -> tuple:
        """These rows alone go on to the next round, so that the others are copied once."""
        (tuning, old), batch = take(state, rows), batch[rows]
        factor = namespace(state).clip(10 * detached(old.condition) / top, *_FACTORS)
        more = tuning._replace(spline_weight=tuning.spline_weight * factor)
        new, better = batch.tried(more), old.condition > top
        if old.stability is not None and new.stability is not None:
            better = better | (_RELIEF * new.stability[:, 1] < old.stability[:, 1])
        state = amended((tuning, old), better, functools.partial(take, (more, new)))
        again = functools.partial(raised, rounds - 1, batch, state)
        return amended(state, better & _amiss(new, top, size), again) if rounds > 1 else state

    first = functools.partial(raised, _ROUNDS, batch, (tuning, trial))
    tuning = tuning._replace(spline_weight=tuning.spline_weight + 0)  # The caller keeps its own.
    tuning, trial = amended((tuning, trial), _amiss(trial, top, size), first, in_place=True)
    return tuning.spline_weight, trial
