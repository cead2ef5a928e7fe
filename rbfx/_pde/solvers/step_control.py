"""Choosing the steps: diffrax's controller, with few changes of the step and a stop at each jump.

That controller proposes h·(allowed error / error)^¼. Each new h costs a factorisation, so h is the
duration over a power of two, and it grows only when that is worth while.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._runtime.tracing import detached
from ..._runtime.types import Values
from .bdf2 import Time
from .breaks import Breaks
from .ode import ODE

FIRST_STEP = 2.0**-10
"""As a fraction of the duration, like the next two."""
_LONGEST_STEP = 2.0**-3
# Times that are closer count as one, and a shorter step is a failure.
_RESOLUTION = 2.0**-45
# An output this soon after a jump is taken to be at it.
_AT_ONCE = 1e-12
# A restart of length h errs by about (h / t)² at a time t later. So it needs no test if h / t is
# this share of the tolerance's square root.
_BRIEF = 0.03
# A step may be doubled once it has been taken this often. A greater growth need not wait.
_PATIENCE = 8
# A step spans at most this many of the panels on which the loads are smooth.
_PANELS = 4

_PROPORTIONAL = diffrax.PIDController(rtol=0.0, atol=1.0, factormin=2.0**-6, factormax=16.0)


class ControlState(NamedTuple):
    """What the controller carries from step to step.

    Attributes:
        step, taken: The step that is kept between stops, and how often it was accepted.
        restarts: Whether the solver starts afresh at `time`.
        peaks: The largest |u| so far, in each component.
    """

    time: Float[Array, ""]
    step: Float[Array, ""]
    taken: Int[Array, ""]
    restarts: Bool[Array, ""]
    peaks: Float[Array, " components"]
    inner: PyTree


def _later(times: Float[Values, " count"], t: Time, skipped: int = 0) -> Float[Array, ""]:
    """The first of some rising times after t, or a later one. It is infinite if there is none."""
    padded = jnp.append(times, jnp.inf)
    row = jnp.searchsorted(detached(padded), detached(t), side="right") + skipped
    return padded[jnp.minimum(row, len(times))]


class StepControl(diffrax.AbstractStepSizeController):
    """It keeps each step's error within `tolerance` times a component's scale, or its size.

    Attributes:
        scales: Infinite for a component whose error is not judged.
        outputs: The times that are kept, in rising order.
    """

    duration: Float[Values, ""]
    tolerance: Float[Values, ""]
    scales: Float[Values, " components"]
    breaks: Breaks
    outputs: Float[Values, " times"]

    def wrap(self, direction: object) -> "StepControl":
        return self

    def next_stop(self, t: Time) -> Float[Array, ""]:
        """The last time before the next jump or kink of the data, or else the end."""
        stop = _later(self.breaks.stops, t + _RESOLUTION * self.duration)
        return jnp.where(stop < self.duration, stop, self.duration)

    def rounded(self, step: Time) -> Float[Array, ""]:
        """A difference of times without their rounding, so that equal steps have equal matrices."""
        fixed, duration = detached((jnp.asarray(step), self.duration))
        mantissa, exponent = jnp.frexp(fixed / duration)
        fraction = jnp.ldexp(jnp.round(mantissa * 2**30) / 2**30, exponent)
        return fraction * duration + (step - fixed)

    def _power_of_two(self, step: Time) -> Float[Array, ""]:
        """The longest of the usual steps that is no longer than this."""
        step, duration = detached((step, self.duration))
        _, exponent = jnp.frexp(jnp.minimum(step / duration * (1 + 1e-6), _LONGEST_STEP))
        return jnp.ldexp(0.5, exponent) * duration

    def _end_of_step(self, state: ControlState, t: Time) -> tuple[Float[Array, ""], ControlState]:
        """A restart's dense output is crude, so no time that is kept falls inside it."""
        after = t + _AT_ONCE * self.duration
        longest = _later(self.breaks.edges, t, _PANELS - 1) - t
        longest = jnp.minimum(longest, _later(self.outputs, after) - t + ~state.restarts * 1e300)
        longest = jnp.maximum(longest, 4 * _RESOLUTION * self.duration)
        step = jnp.minimum(state.step, self._power_of_two(longest))
        stop = self.next_stop(t)
        end = jnp.where(t + 1.001 * step < stop, t + step, stop)
        return end, state._replace(time=detached(jnp.asarray(t)), step=step)

    def init(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        dt0: Time | None,
        args: PyTree,
        func: Callable[..., PyTree],
        error_order: Time | None,
    ) -> tuple[Time, ControlState]:
        step = detached(jnp.asarray(FIRST_STEP * self.duration))
        _, inner = _PROPORTIONAL.init(terms, t0, t1, step, step, args, func, error_order)
        peaks = args.sizes(detached(y0))
        first = ControlState(0 * step, step, jnp.zeros((), int), jnp.array(True), peaks, inner)
        return self._end_of_step(first, t0)

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Time | None,
        controller_state: ControlState,
    ) -> tuple[Array, Array, Array, Array, ControlState, diffrax.RESULTS]:
        ode: ODE = args
        last = controller_state
        y1, y_error, h, scales = detached((y1_candidate, y_error, t1 - t0, self.scales))
        sizes = ode.sizes(y1)
        errors = ode.sizes(y_error) / (self.tolerance * jnp.maximum(scales, sizes))
        error = jnp.where(jnp.isfinite(errors).all(), errors.max() + 1e-30, 1e30)
        # A jump starts transients at every scale, and the fastest are over long before an output.
        lead = _later(self.outputs, detached(t0) + _AT_ONCE * self.duration) - t0
        share = _BRIEF * jnp.sqrt(jnp.minimum(self.tolerance, 1e-3))
        is_brief = h <= share * jnp.minimum(lead, self.duration)
        error = jnp.where(last.restarts & is_brief & (error < 1e30), jnp.minimum(error, 0.5), error)
        error = detached(error)
        assert error_order is not None
        # A restart is of first order, with an error like h².
        order = jnp.where(last.restarts, 2.0, error_order)
        zero = jnp.zeros(())
        is_kept, start, end, _, inner, _ = _PROPORTIONAL.adapt_step_size(
            zero, h, zero, zero, None, error ** (error_order / order), error_order, last.inner
        )
        proposed = self._power_of_two(end - start)

        taken = last.taken + 1
        grows = proposed >= jnp.where(taken < _PATIENCE, 4, 2) * last.step
        step = jnp.where(grows | ~is_kept, proposed, last.step)
        has_jumped = (self.next_stop(t0) <= t1) & is_kept
        state = ControlState(
            time=last.time,
            step=step,
            taken=jnp.where(step == last.step, taken, 0),
            restarts=jnp.where(is_kept, has_jumped, last.restarts),
            peaks=jnp.where(is_kept, jnp.maximum(last.peaks, sizes), last.peaks),
            inner=inner,
        )
        beyond = has_jumped * detached(_RESOLUTION / 2 * self.duration)
        next_start = jnp.where(is_kept, t1 + beyond, t0)
        next_end, state = self._end_of_step(state, next_start)
        is_stuck = step < _RESOLUTION * (state.time + _RESOLUTION * self.duration)
        results: PyTree = diffrax.RESULTS
        result = results.where(is_stuck, results.dt_min_reached, results.successful)
        return jnp.asarray(is_kept), next_start, next_end, has_jumped, state, result


def unjudged(count: int) -> Float[np.ndarray, " components"]:
    """The scales under which every step that can be solved is kept."""
    return np.full(count, np.inf)
