"""The guard's last resort: a scan for a narrow valley of the condition κ.

Where nodes barely determine the polynomials, as along a ship's track, κ is above the band for both
small and large ε. Root-finding steps over the valley between. On real tracks that concerns about
one stencil in 300, whose slopes would have four to five times the error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.tracing import amended, namespace, repeat
from .._runtime.types import Selection, Values
from .batch import LocalSolution, StencilBatch

# Steps in log ε: a scan down from the start, and then ever finer ones about the best so far.
_SCAN = -0.25 * np.arange(1, 25)
_REFINEMENT = np.outer(0.5 ** np.arange(3, 8), [1, -1]).ravel()
# A floor above this is rounding noise, and no reason to leave the start.
_NOISE = 1e14
# Above this the polynomials are undetermined whatever ε is.
_SINGULAR = 1e24


class _Best(NamedTuple):
    """The ε with the least |log κ − log target| after so many trials, and that distance."""

    epsilon: Float[Values, " _"]
    distance: Float[Values, " _"]
    trials: int | Int[Values, ""]


def search_valley(
    batch: StencilBatch, start: LocalSolution, mask: Bool[Values, " stencils"], log_target: float
) -> LocalSolution:
    """Give the masked stencils the smaller ε, if any, whose log κ is nearest to `log_target`."""
    xp = namespace(start, mask)
    steps = np.concatenate([_SCAN, _REFINEMENT])

    def scan(rows: Selection) -> LocalSolution:
        part = batch[rows]
        first_epsilon = start.epsilon[rows]

        def try_next(best: _Best) -> _Best:
            origin = xp.where(best.trials < len(_SCAN), first_epsilon, best.epsilon)
            epsilon = origin * xp.exp(xp.asarray(steps)[best.trials])
            distance = xp.abs(xp.log(part.solve(epsilon).condition) - log_target)
            return _Best(
                epsilon=xp.where(distance < best.distance, epsilon, best.epsilon),
                distance=xp.minimum(distance, best.distance),
                trials=best.trials + 1,
            )

        distance = xp.abs(xp.log(xp.minimum(start.condition[rows], _NOISE)) - log_target)
        first = _Best(first_epsilon, distance, trials=0)
        return part.solve(repeat(lambda best: best.trials < len(steps), try_next, first).epsilon)

    return amended(start, mask & (start.condition < _SINGULAR), scan)
