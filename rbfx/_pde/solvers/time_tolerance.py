"""Steps that reach a tolerance in the whole run, and not only one by one.

A first run, with no control, finds the size of each component. Then the run is repeated with a
sixteenth of the error in each step, and so with steps half as long, until two runs agree. Their
difference is about the error of the earlier one, and the later one is the result.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._runtime.host import verified
from ..._runtime.tracing import detached, in_numpy, is_traced, namespace, repeat
from ..._runtime.types import Values
from .newton import judged_scales
from .ode import ODE
from .step_control import unjudged
from .stepping import Run

# The error of a step in the first controlled run, over the tolerance; and its fall from run to run.
_FIRST = 8.0
_FALL = 16.0
# A run's error is taken to be at most this share of its difference from the one before.
_SHARE = 0.5
_MOST_RUNS = 6
# A solution that has decayed further by the times that are kept is measured against this share of
# its peak.
_DECAYED = 1e-2


class Settings(NamedTuple):
    """The error that is allowed in a step, and the scales that it is relative to."""

    local: Float[Values, ""]
    scales: Float[Values, " components"]


Attempt: TypeAlias = Callable[[Settings], Run]


class _Search(NamedTuple):
    """The last run with its settings, the scales that it suggests, and its estimated error."""

    settings: Settings
    run: Run | None
    scales: Float[Values, " components"]
    error: Float[Values, ""]
    runs: Float[Values, ""]


def _largest(ode: ODE, values: Float[Values, "times entries"]) -> Float[Values, " components"]:
    """Times that a failed run did not reach do not count."""
    xp = namespace(values)
    sizes = xp.where(xp.isfinite(values), abs(values), 0.0)
    return sizes.reshape(-1, ode.equations.components).max(axis=0)


def _scales(ode: ODE, run: Run) -> Float[Values, " components"]:
    assert run.peaks is not None
    sizes = namespace(run).maximum(_largest(ode, run.values), _DECAYED * run.peaks)
    return judged_scales(ode.equations.mass, ode.inverses[0].norms if ode.inverses else None, sizes)


def _check_reached(_: object, error: Float[np.ndarray, ""], tolerance: float) -> None:
    if error > tolerance:
        raise ValueError(
            f"The steps reached a relative error of about {error:.1e}, and not the tolerance of "
            f"{tolerance:.1e}, though they were shortened {_MOST_RUNS - 2} times. The solution may "
            "be unstable or chaotic, or the tolerance near rounding. Raise `tolerance`, shorten "
            "`t1`, or give a number of `steps`."
        )


def run_to_tolerance(
    ode: ODE, attempt: Attempt, with_gradient: Attempt, tolerance: float
) -> tuple[Run, Settings]:
    """The search makes its runs by `attempt`. One that has failed is returned as it is."""
    ode = detached(ode)

    def again(last: _Search) -> _Search:
        settings = Settings(last.settings.local / _FALL, last.scales)
        run = in_numpy(attempt(settings))
        xp = namespace(run, last)
        scales = _scales(ode, run)
        with np.errstate(invalid="ignore"):
            change = run.values - (last.run or run).values
            error = _SHARE * (_largest(ode, change) / scales).max()
        error = xp.where(last.runs < 2, np.inf, error)
        error = xp.where((run.failed_at < np.inf) & (last.runs > 0), 0.0, error)
        return _Search(settings, run, scales, error, last.runs + 1)

    scales = unjudged(ode.equations.components)
    settings = Settings(np.asarray(_FIRST * _FALL**2 * tolerance), scales)
    first = _Search(settings, None, scales, np.asarray(np.inf), np.zeros(()))
    if is_traced(attempt):  # A loop that is traced needs the shapes of a run from the start.
        shapes = jax.eval_shape(attempt, settings)
        first = first._replace(run=jax.tree.map(jnp.zeros_like, shapes))
    found = repeat(lambda last: (last.error > tolerance) & (last.runs < _MOST_RUNS), again, first)

    assert found.run is not None
    run = found.run if with_gradient is attempt else with_gradient(found.settings)
    values = verified(run.values, _check_reached, found.error, tolerance)
    return run._replace(values=values), found.settings
