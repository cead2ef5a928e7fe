"""The guard's search: root-finding on the true condition κ, for many stencils at once.

With t = log(ε / the first ε), it solves

    f(t) = log κ − log target = 0

by the secant method, safeguarded by bisection once the root is bracketed. f falls as t grows, and
is nearly linear wherever float64 can measure κ.
"""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.tracing import amended, detached, is_traced, namespace, repeat, take
from .._runtime.types import Selection, Values
from .batch import LocalSolution, StencilBatch

_MAX_STEPS = 40
# From this step on, every second one bisects, in case the secants creep up on the root.
_FIRST_BISECTION = 6
# The largest |t|: enough for nodes 1e-12 apart, or a kernel with a cusp.
_T_LIMIT = 30.0
# A computed condition saturates near 1e16, where its slope means nothing.
_SATURATED = 3e15

Reals: TypeAlias = Float[Values, " _"]


class _Bracket(NamedTuple):
    """Each stencil's search so far.

    Attributes:
        t, f: The latest point, and f there.
        step: The step that led to it.
        slope: An estimate of −f′, or 0 if there is none.
        low, high: Bounds on the root. One that is not known yet lies beyond the limit on t.
        best_t, best_f: The point with the least |f|.
        active: Whether the search goes on.
    """

    t: Reals
    f: Reals
    step: Reals
    slope: Reals
    low: Reals
    high: Reals
    best_t: Reals
    best_f: Reals
    active: Bool[Values, " _"]


class _Iterate(NamedTuple):
    bracket: _Bracket
    solution: LocalSolution
    steps: int | Int[Values, ""]


def _first_bracket(f: Reals, slope: float, active: Bool[Values, " _"]) -> _Bracket:
    xp = namespace(f, active)
    zero = xp.zeros_like(f)
    return _Bracket(
        t=zero,
        f=f,
        step=zero,
        slope=zero + slope,
        low=xp.where(f > 0, zero, -2 * _T_LIMIT),
        high=xp.where(f > 0, 2 * _T_LIMIT, zero),
        best_t=zero,
        best_f=f,
        active=active,
    )


def _next_point(bracket: _Bracket, steps: int | Int[Values, ""]) -> Reals:
    """A secant step where the slope is known, a doubling one where not, kept inside the bracket."""
    xp = namespace(bracket)
    longest = xp.maximum(2 * xp.abs(bracket.step), 1.5)
    length = xp.minimum(xp.abs(bracket.f) / xp.maximum(bracket.slope, 1e-3), longest)
    t = xp.clip(bracket.t + xp.sign(bracket.f) * length, -_T_LIMIT, _T_LIMIT)

    is_bracketed = (bracket.low >= -_T_LIMIT) & (bracket.high <= _T_LIMIT)
    is_outside = (t <= bracket.low) | (t >= bracket.high)
    is_due = (steps >= _FIRST_BISECTION) & (steps % 2 == 0)
    return xp.where(is_bracketed & (is_outside | is_due), (bracket.low + bracket.high) / 2, t)


def _updated(old: _Bracket, t: Reals, f: Reals, saturated_f: float, tolerance: float) -> _Bracket:
    """The bracket, with f at a new point. Searches that have ended stay as they are."""
    xp = namespace(old, f)
    step = t - old.t
    secant = (old.f - f) / xp.where(step == 0, 1.0, step)
    slope = xp.where(old.f < saturated_f, secant, old.slope)
    low = xp.where(f > 0, t, old.low)
    high = xp.where(f > 0, old.high, t)
    is_best = xp.abs(f) < xp.abs(old.best_f)
    has_no_root = (low >= _T_LIMIT) | (high <= -_T_LIMIT) | (high - low < 1e-7)
    new = _Bracket(
        t=t,
        f=f,
        step=step,
        slope=xp.where(f < saturated_f, slope, 0.0),
        low=low,
        high=high,
        best_t=xp.where(is_best, t, old.best_t),
        best_f=xp.where(is_best, f, old.best_f),
        active=(xp.abs(f) > tolerance) & ~has_no_root,
    )
    return jax.tree.map(lambda a, b: xp.where(old.active, a, b), new, old)


def search(
    batch: StencilBatch,
    start: LocalSolution,
    mask: Bool[Values, " stencils"],
    *,
    log_target: float,
    tolerance: float,
    slope: float,
) -> LocalSolution:
    """Move the masked stencils' log κ to within `tolerance` of `log_target`.

    A stencil that cannot get there ends at the best ε that was tried. `slope` estimates −f′.
    """
    xp = namespace(start, mask)
    saturated_f = np.log(_SATURATED) - log_target

    def f(solution: LocalSolution) -> Reals:
        return xp.minimum(xp.log(solution.condition) - log_target, saturated_f)

    def unfinished(state: _Iterate) -> object:
        return state.bracket.active.any() & (state.steps < _MAX_STEPS)

    def find_roots(rows: Selection) -> LocalSolution:
        part = detached(batch[rows])
        first = detached(take(start, rows))

        def step(state: _Iterate) -> _Iterate:
            t = _next_point(state.bracket, state.steps)
            epsilon = first.epsilon * xp.exp(t)
            solution = part.solve_again(state.solution, state.bracket.active, epsilon)
            bracket = _updated(state.bracket, t, f(solution), saturated_f, tolerance)
            return _Iterate(bracket=bracket, solution=solution, steps=state.steps + 1)

        bracket = _first_bracket(f(first), slope, mask[rows])
        end = repeat(unfinished, step, _Iterate(bracket=bracket, solution=first, steps=0))
        # The loop passes no gradient, so a traced stencil is always solved once more.
        again = (end.bracket.best_t != end.bracket.t) | is_traced(start, mask)
        best = start.epsilon[rows] * xp.exp(end.bracket.best_t)
        return batch[rows].solve_again(end.solution, again, best)

    return amended(start, mask, find_roots)
