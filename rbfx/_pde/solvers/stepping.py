"""Running diffrax on a discretised PDE."""

import inspect
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree
from lineax.internal import max_norm

from ..._runtime.types import Values
from .bdf2 import BDF2, FAILED, ImplicitStep, Time
from .dynamics import Dynamics
from .newton import memo_of
from .waves import Midpoint, wave_rate

# Between levels, a rate of change is a difference over this share of a step.
_LAG = 1e-6


class EqualStepBDF2(BDF2):
    """`BDF2` with the sparse factorisations of a `Dynamics`, which hold for its one step size."""

    def init(self, terms: Any, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> PyTree:
        return *super().init(terms, t0, t1, y0, args)[:3], args.first_memo()

    def _solve_step(self, step: ImplicitStep, guess: PyTree, memo: PyTree) -> tuple:
        _, _, t1, dynamics, known, share = step

        def pick(at_first: PyTree, later: PyTree) -> PyTree:
            def either(a: Any, b: Any) -> Any:
                return a if a is b else jnp.where(share == 1, a, b)

            return jax.tree.map(either, at_first, later)

        # The nominal step stands in for the actual one, which differs in its last bits.
        gamma, solver = pick(1.0, 2 / 3) * dynamics.step, pick(*dynamics.solvers)
        own = memo and pick(memo_of(dynamics.solvers[0]), memo)
        given = dynamics.current(t1, known).at[: dynamics.free(known)]
        given = given.set(guess[: dynamics.free(known)])
        y, found, own = dynamics.solve_step(t1, known, given, gamma, solver, own)
        return y, found, memo and pick(memo, own)


def _innermost(solver: diffrax.AbstractSolver) -> Any:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def as_solver(solver: diffrax.AbstractSolver | None, waves: bool) -> diffrax.AbstractSolver:
    if waves and type(solver) is BDF2:
        raise ValueError("BDF2 damps waves. With a `velocity`, leave `solver` out.")
    # Not `isinstance`, which diffrax passes on through wrappers that take steps of other sizes.
    if solver is None or type(solver) is BDF2:
        return Midpoint() if waves else EqualStepBDF2()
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


class Run(NamedTuple):
    """What `integrate` found, at the times asked for.

    Attributes:
        start, log: The first state, and the sizes after each step, for `check_growth`.
        failed: The level that failed, or 0.
    """

    values: Float[Array, "times columns"]
    velocities: Float[Array, "times columns"] | None
    fluxes: Array | None
    start: Array
    log: Array
    failed: Int[Array, ""]


def _backward_rates(step: Time, values: Array) -> Array:
    """The rates of change that BDF2 gives these levels, the first step's standing in at t = 0."""
    slopes = jnp.diff(values, axis=0) / step
    return jnp.concatenate([slopes[:1], slopes[:1], 1.5 * slopes[1:] - 0.5 * slopes[:-1]])


def integrate(
    dynamics: Dynamics,
    initial: Float[Values, "*order state"],
    levels: Float[Values, " levels"],
    ts: Float[Values, " times"] | None,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint,
) -> Run:
    """Step through the levels, and keep `ts` or else all. For waves `initial` has two rows."""
    times, lag, waves = (
        jnp.asarray(levels if ts is None else ts),
        _LAG * dynamics.step,
        initial.ndim > 1,
    )
    if with_rates := ts is not None and dynamics.equations.conserves:
        times = jnp.append(times, jnp.where(times < lag, times + lag, times - lag))
    order = slice(None) if ts is None else jnp.argsort(times)
    kept = (
        diffrax.SubSaveAt(t0=True, steps=True) if ts is None else diffrax.SubSaveAt(ts=times[order])
    )

    def on_walls(t: Time, y: Array) -> Array:
        if not waves:
            return dynamics.overwrite(t, y)
        free = dynamics.free(y[0])
        moving = y[1].at[free:].set(dynamics.wall_rate(t, y[0])[free:])
        return jnp.stack([dynamics.overwrite(t, y[0]), moving])

    def rate(t: Time, y: Array, args: Dynamics) -> Array:
        # Our own solvers solve their steps, and would use the rate only to estimate their error.
        return 0 * y if args.solvers else wave_rate(t, y, args) if waves else args.rate(t, y)

    def observe(t: Time, y: Array, args: Dynamics) -> Array:
        return args.observe(t, y[0] if waves else y)

    result = inspect.unwrap(diffrax.diffeqsolve)(  # Its own `jit` would keep every problem.
        diffrax.ODETerm(rate),
        _Watched(solver),
        levels[0],
        levels[-1],
        None,
        start := on_walls(levels[0], jnp.asarray(initial)),
        dynamics,
        saveat=diffrax.SaveAt(subs=(kept, diffrax.SubSaveAt(steps=True, fn=observe))),
        stepsize_controller=diffrax.StepTo(levels),
        adjoint=adjoint,
        max_steps=len(levels) - 1,
        throw=False,
    )
    states, log = result.ys
    states = states if ts is None else states[jnp.argsort(jnp.argsort(times))]
    states, totals = jax.vmap(on_walls)(times, states), None
    values = jax.vmap(dynamics.complete)(times, states[:, 0] if waves else states)
    speeds = jax.vmap(dynamics.columns)(states[:, 1]) if waves else None
    if dynamics.equations.conserves:
        changing = values if speeds is None else speeds
        if with_rates:
            (times, near), (own, nearby) = jnp.split(times, 2), jnp.split(changing, 2)
            rates = (own - nearby) / (times - near)[:, None]
            values, speeds = jax.tree.map(lambda x: x[: len(times)], (values, speeds))
        elif waves:
            rates = jnp.gradient(changing, dynamics.step, axis=0)
        else:
            rates = _backward_rates(dynamics.step, values)
        totals = jax.lax.map(lambda level: dynamics.fluxes(*level), (times, values, rates))
    failed = jnp.where(result.result == diffrax.RESULTS.successful, 0, result.stats["num_steps"])
    # The ghosts' values come after the steps, and can fail on their own.
    broken = ~jnp.isfinite(values).all(axis=1)
    level = jnp.maximum(jnp.searchsorted(levels, jnp.where(broken, times, jnp.inf).min()), 1)
    return Run(
        values, speeds, totals, start, log, jnp.where((failed == 0) & broken.any(), level, failed)
    )
