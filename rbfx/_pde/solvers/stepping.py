"""Running diffrax on an `ODE`, and finding the values and fluxes at the times that are kept.

For a wave the state has two rows, u and ∂u/∂t. Otherwise it is u alone.
"""

import dataclasses
import inspect
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._runtime.threads import is_abandoned
from ..._runtime.tracing import detached
from ..._runtime.types import Values
from .bdf2 import StepResult, Time, outcome
from .esdirk import ESDIRK
from .growth import Sizes, sizes_at
from .ode import ODE
from .step_control import StepControl
from .steppers import innermost

# Between levels, a rate of change is a difference over this fraction of a step.
_LAG = 1e-6
# Stepping this many unknowns once takes far longer than asking the host about Ctrl-C.
_UNKNOWNS_PER_POLL = 2**13
_MOST_STEPS = 2**20


def steps_per_poll(ode: ODE) -> int:
    """After how many steps a run asks whether it has been interrupted."""
    return max(1, _UNKNOWNS_PER_POLL // len(ode.equations.unknowns))


class _Supervised(diffrax.AbstractWrappedSolver):
    """A solver that injects Dirichlet values if asked to, and stops at NaN, infinity or Ctrl-C."""

    solver: diffrax.AbstractSolver
    ticket: Int[Values, ""] | None
    has_equal_steps: bool = eqx.field(static=True)

    @property
    def term_structure(self) -> PyTree:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> object:
        """diffrax reads this from a wrapper of an implicit solver."""
        return innermost(self).root_finder

    def error_order(self, terms: PyTree) -> Time | None:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args)

    def _is_interrupted(self, t: Time, ode: ODE) -> Bool[Array, ""]:
        ticket = self.ticket
        if ticket is None:
            return jnp.array(False)
        if not self.has_equal_steps:
            return jnp.asarray(is_abandoned(ticket, t))
        is_due = jnp.round(t / ode.step) % steps_per_poll(ode) == 0
        return jax.lax.cond(is_due, lambda: is_abandoned(ticket, t), lambda: jnp.array(False))

    def step(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: bool | Values,
    ) -> StepResult:
        ode: ODE = args.in_step_ending(t1)
        if ode.schedule is not None:
            made_jump = made_jump | ode.schedule.is_discontinuous(ode.step_ending(t1))
        stepped = self.solver.step(terms, t0, t1, y0, ode, solver_state, made_jump)
        y1, error, dense, solver_state, result = stepped
        if ode.injects:
            y1 = ode.with_dirichlet(t1, y1)
        may_go_on = jnp.isfinite(y1).all() & ~self._is_interrupted(t1, ode)
        error = None if self.has_equal_steps else error
        return y1, error, dense, solver_state, outcome(may_go_on, result)


class Stepping(eqx.Module):
    """How to step.

    Attributes:
        levels: The times between equal steps; under a `control`, only the first and the last.
        ts: Those to keep, if not the levels.
        keeps_sizes: Whether to take the `Sizes` after each step, for the bound on growth.
    """

    levels: Float[Values, " levels"]
    ts: Float[Values, " times"] | None
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    keeps_sizes: bool = eqx.field(static=True)
    control: StepControl | None = None


class Run(NamedTuple):
    """What `integrate` found at the times that are kept.

    Attributes:
        start, sizes: The first state, and any sizes after each step.
        failed_at: The time at which the run failed, or infinity.
        peaks: Under a `control`, the largest |u| in each component at any step.
    """

    values: Float[Array, "times entries"]
    velocities: Float[Array, "times entries"] | None
    fluxes: Float[Array, "times boundaries components"] | None
    start: Float[Array, "... state"]
    sizes: Sizes | None
    failed_at: Float[Array, ""]
    peaks: Float[Array, " components"] | None


def _is_wave(y: Float[Values, "... state"]) -> bool:
    return y.ndim == 2


def _rate(t: Time, y: Float[Array, "... state"], ode: ODE) -> Float[Array, "... state"]:
    if ode.inverses:  # Our own solvers would use the rate only to estimate their error.
        return 0 * y
    if _is_wave(y):
        u, v = y
        return jnp.stack([v, ode.rate(t, u, order=2)])
    return ode.rate(t, y)


def _with_dirichlet(t: Time, y: Float[Array, "... state"], ode: ODE) -> Float[Array, "... state"]:
    if not _is_wave(y):
        return ode.with_dirichlet(t, y)
    u, v = y
    v = v.at[ode.free_count :].set(ode.dirichlet_rate(t, u)[ode.free_count :])
    return jnp.stack([ode.with_dirichlet(t, u), v])


class _States(NamedTuple):
    states: Float[Array, "times ... state"]
    sizes: Sizes | None
    failed_at: Float[Array, ""]
    peaks: Float[Array, " components"] | None


def _take_steps(
    ode: ODE,
    start: Float[Array, "... state"],
    stepping: Stepping,
    times: Float[Array, " times"],
    ticket: Int[Values, ""] | None,
) -> _States:
    order = jnp.argsort(times)
    if stepping.ts is None:
        saved = {"states": diffrax.SubSaveAt(t0=True, steps=True)}
    else:
        saved = {"states": diffrax.SubSaveAt(ts=times[order])}
    if stepping.keeps_sizes:
        saved["sizes"] = diffrax.SubSaveAt(steps=True, fn=sizes_at)
    levels = jnp.asarray(stepping.levels)
    control = stepping.control
    solver = stepping.solver
    if isinstance(solver, ESDIRK):
        solver = dataclasses.replace(solver, control=control)
    solution = inspect.unwrap(diffrax.diffeqsolve)(  # Its own `jit` would keep every problem.
        diffrax.ODETerm(_rate),
        _Supervised(solver, ticket, has_equal_steps=control is None),
        t0=levels[0],
        t1=levels[-1],
        dt0=None,
        y0=start,
        args=ode,
        saveat=diffrax.SaveAt(subs=saved, controller_state=control is not None),
        stepsize_controller=diffrax.StepTo(levels) if control is None else control,
        adjoint=stepping.adjoint,
        max_steps=len(levels) - 1 if control is None else _MOST_STEPS,
        throw=False,
    )
    states = solution.ys["states"]
    if stepping.ts is not None:
        states = states[jnp.argsort(order)]
    has_succeeded = solution.result == diffrax.RESULTS.successful
    steps = solution.stats["num_steps"]
    reached = levels[steps] if control is None else solution.controller_state.time
    return _States(
        states=jax.vmap(_with_dirichlet, (0, 0, None))(times, states, ode),
        sizes=solution.ys.get("sizes"),
        failed_at=jnp.where(has_succeeded, jnp.inf, detached(reached)),
        peaks=None if control is None else solution.controller_state.peaks,
    )


def _bdf2_rates(ode: ODE, values: Float[Array, "levels entries"]) -> Array:
    """The rates of change that BDF2 gives these levels, the first step's standing in at t = 0."""
    slopes = jnp.diff(values, axis=0) / ode.step
    later = 1.5 * slopes[1:] - 0.5 * slopes[:-1]
    if ode.schedule is not None:
        later = jnp.where(ode.schedule.restarts[1:, None], slopes[1:], later)
    return jnp.concatenate([slopes[:1], slopes[:1], later])


def _rates(
    ode: ODE,
    stepping: Stepping,
    times: Float[Array, " times"],
    values: Float[Array, "times entries"],
    velocities: Float[Array, "times entries"] | None,
) -> Float[Array, "_ entries"]:
    """What M multiplies at each time that is kept."""
    changing = values if velocities is None else velocities
    if stepping.ts is not None:
        kept_times, lagged_times = jnp.split(times, 2)
        kept, lagged = jnp.split(changing, 2)
        return (kept - lagged) / (kept_times - lagged_times)[:, None]
    if velocities is None:
        return _bdf2_rates(ode, values)
    return jnp.asarray(jnp.gradient(velocities, ode.step, axis=0))


def integrate(
    ode: ODE,
    initial: Float[Values, "... state"],
    stepping: Stepping,
    ticket: Int[Values, ""] | None,
) -> Run:
    """Step through the levels. `ticket` is that of `interruptibly`, if the run can be stopped."""
    kept_times = jnp.asarray(stepping.levels if stepping.ts is None else stepping.ts)
    count = len(kept_times)
    times = kept_times
    if stepping.ts is not None and ode.equations.is_conservative:
        # The fluxes need rates of change, from a second state just beside each that is kept.
        lag = _LAG * ode.step
        times = jnp.append(times, jnp.where(times < lag, times + lag, times - lag))

    start = jnp.asarray(initial)
    if not ode.projects:
        start = _with_dirichlet(stepping.levels[0], start, ode)
    states, sizes, failed_at, peaks = _take_steps(ode, start, stepping, times, ticket)
    values = jax.vmap(ode.values)(times, states[:, 0] if _is_wave(start) else states)
    velocities = jax.vmap(ode.velocities)(times, states[:, 1]) if _is_wave(start) else None
    fluxes = None
    if ode.equations.is_conservative:
        rates = _rates(ode, stepping, times, values, velocities)
        arguments = (kept_times, values[:count], rates)
        fluxes = jax.lax.map(lambda level: ode.boundary_fluxes(*level), arguments)

    # The ghosts' values come after the steps, and can fail on their own.
    is_broken = ~jnp.isfinite(values[:count]).all(axis=1)
    first_broken = jnp.where(is_broken, detached(kept_times), jnp.inf).min()
    return Run(
        values=values[:count],
        velocities=None if velocities is None else velocities[:count],
        fluxes=fluxes,
        start=start,
        sizes=sizes,
        failed_at=jnp.where(jnp.isinf(failed_at), first_broken, failed_at),
        peaks=peaks,
    )
