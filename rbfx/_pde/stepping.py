"""Running diffrax on a discretised PDE."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree
from lineax.internal import max_norm

from .._tracing import Skeleton, take_apart
from .._types import Values
from .bdf2 import BDF2, FAILED, ImplicitStep, Time
from .dynamics import Dynamics

# Between levels, a rate of change is a difference over this share of a step.
_LAG = 1e-6


class EqualStepBDF2(BDF2):
    """`BDF2` with the sparse factorisations of a `Dynamics`, which hold for its one step size."""

    def _solve_step(self, step: ImplicitStep, guess: PyTree) -> tuple[PyTree, Array]:
        _, _, t1, dynamics, known, share = step
        return dynamics.solve_step(t1, known, guess, share == 1)


def _innermost(solver: diffrax.AbstractSolver) -> Any:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def as_solver(solver: diffrax.AbstractSolver | None) -> diffrax.AbstractSolver:
    # Not `isinstance`, which diffrax passes on through wrappers that take steps of other sizes.
    if solver is None or type(solver) is BDF2:
        return EqualStepBDF2()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"`solver` must be a diffrax solver such as diffrax.Tsit5(), not {solver}."
        )
    inner = _innermost(solver)
    if not (
        isinstance(inner.term_structure, type) and issubclass(diffrax.ODETerm, inner.term_structure)
    ):
        raise ValueError(
            f"{type(inner).__name__} needs an equation split into several terms, and `evolve` has "
            "one. Use the default, or a solver such as diffrax.Kvaerno3() or diffrax.Tsit5()."
        )
    if isinstance(inner, diffrax.AbstractImplicitSolver):
        # These take their tolerances from an adaptive controller, and there is none here.
        for name, value in (("rtol", 1e-9), ("atol", 1e-9), ("norm", max_norm)):
            given = getattr(inner.root_finder, name, 0.0)
            if not (callable(given) or isinstance(given, float | int) or eqx.is_array(given)):
                where = lambda s, name=name: getattr(_innermost(s).root_finder, name)  # noqa: E731
                solver = eqx.tree_at(where, solver, value)
    return solver  # pyright: ignore[reportReturnType]


def as_adjoint(adjoint: diffrax.AbstractAdjoint | None) -> diffrax.AbstractAdjoint:
    if adjoint is None:
        return diffrax.RecursiveCheckpointAdjoint()
    unfit = diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint
    if not isinstance(adjoint, diffrax.AbstractAdjoint) or isinstance(adjoint, unfit):
        raise ValueError(
            f"`adjoint` must differentiate the steps themselves, and {type(adjoint).__name__} does "
            "not: diffusion cannot be run backwards, nor is the last state a steady one. Leave it "
            "out, or use diffrax.DirectAdjoint() or diffrax.ForwardMode()."
        )
    return adjoint


class _Watched(diffrax.AbstractWrappedSolver):
    """A solver that injects the boundary values if asked to, and stops at a NaN or an infinity."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> PyTree:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> object:
        """diffrax reads this from a wrapper of an implicit solver."""
        return _innermost(self).root_finder

    def func(self, terms: PyTree, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args)

    def step(self, terms: Any, t0: Time, t1: Time, y0: Any, args: Any, *rest: Any) -> tuple:  # pyright: ignore
        y1, _, dense, state, result = self.solver.step(terms, t0, t1, y0, args, *rest)
        y1 = args.overwrite(t1, y1) if args.inject else y1
        return y1, None, dense, state, diffrax.RESULTS.where(jnp.isfinite(y1).all(), result, FAILED)


# Each function of time, or reaction, is a new program. `jit` itself would keep thousands of them.
@functools.lru_cache(maxsize=8)
def _program(problem: Skeleton, places: tuple[int, ...]) -> Callable[[list], tuple]:
    return jax.jit(lambda arrays: _integrate(*problem.filled([arrays[k] for k in places])))


def integrate(*problem: object) -> tuple:
    """`_integrate`, compiled. An array that the problem holds several times is passed once."""
    skeleton, arrays = take_apart(problem)
    distinct = {id(array): array for array in arrays}
    place = {key: number for number, key in enumerate(distinct)}
    return _program(skeleton, tuple(place[id(array)] for array in arrays))([*distinct.values()])


def _backward_rates(step: Time, values: Array) -> Array:
    """The rates of change that BDF2 gives these levels, the first step's standing in at t = 0."""
    slopes = jnp.diff(values, axis=0) / step
    return jnp.concatenate([slopes[:1], slopes[:1], 1.5 * slopes[1:] - 0.5 * slopes[:-1]])


def _integrate(
    dynamics: Dynamics,
    initial: Float[Values, " nodes"],
    levels: Float[Values, " levels"],
    ts: Float[Values, " times"] | None,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint,
) -> tuple[Float[Array, "_ columns"], Array | None, Array, Array, Int[Array, ""]]:
    """All values and any fluxes at `ts`, or else at every level.

    Then the first state and the log for `check_growth`, and the level that failed, or 0.
    """
    times, lag = jnp.asarray(levels if ts is None else ts), _LAG * dynamics.step
    if with_rates := ts is not None and dynamics.equations.conserves:
        times = jnp.append(times, jnp.where(times < lag, times + lag, times - lag))
    order = slice(None) if ts is None else jnp.argsort(times)
    kept = (
        diffrax.SubSaveAt(t0=True, steps=True) if ts is None else diffrax.SubSaveAt(ts=times[order])
    )
    watched = diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: args.observe(t, y))
    # `EqualStepBDF2` solves its own steps, and would use the rate only to estimate their error.
    result = inspect.unwrap(diffrax.diffeqsolve)(  # Its own `jit` would keep every problem too.
        diffrax.ODETerm(lambda t, y, args: 0 * y if args.step_inverses else args.rate(t, y)),
        _Watched(solver),
        levels[0],
        levels[-1],
        None,
        start := dynamics.overwrite(levels[0], jnp.asarray(initial)),
        dynamics,
        saveat=diffrax.SaveAt(subs=(kept, watched)),
        stepsize_controller=diffrax.StepTo(levels),
        adjoint=adjoint,
        max_steps=len(levels) - 1,
        throw=False,
    )
    states, log = result.ys
    states = states if ts is None else states[jnp.argsort(jnp.argsort(times))]
    values = jax.vmap(lambda t, y: dynamics.complete(t, dynamics.overwrite(t, y)))(times, states)
    totals = None
    if dynamics.equations.conserves:
        if with_rates:
            (times, near), (values, nearby) = jnp.split(times, 2), jnp.split(values, 2)
            rates = (values - nearby) / (times - near)[:, None]
        else:
            rates = _backward_rates(dynamics.step, values)
        totals = jax.lax.map(lambda level: dynamics.fluxes(*level), (times, values, rates))
    failed = jnp.where(result.result == diffrax.RESULTS.successful, 0, result.stats["num_steps"])
    # The ghosts' values come after the steps, and can fail on their own.
    broken = ~jnp.isfinite(values).all(axis=1)
    level = jnp.maximum(jnp.searchsorted(levels, jnp.where(broken, times, jnp.inf).min()), 1)
    return values, totals, start, log, jnp.where((failed == 0) & broken.any(), level, failed)
