"""Root-finding on the true condition, for many stencils at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced

_MAX_STEPS = 40
# How far log(ε) may move from its start: enough for nodes 1e-12 apart, or a kernel with a cusp.
_REACH = 30.0
# A computed condition saturates near 1e16, where its slope means nothing.
_SATURATED = 3e15


class Trial(NamedTuple):
    """For each stencil, an ε, its condition, and whatever else came from the same solve."""

    epsilon: Any
    condition: Any
    extras: Any


Evaluate: TypeAlias = Callable[[Any, Any], Trial]
"""Solves the stencils `rows` (an index array or a slice) with the given ε."""


def array_module(*trees: Any) -> Any:
    """NumPy for concrete arrays, where it needs no compilation for each new length."""
    return jnp if is_traced(trees) else np


def retried(trial: Trial, mask: Any, epsilon: Any, evaluate: Evaluate) -> Trial:
    """`trial` with the masked stencils solved again at `epsilon`.

    Concrete arrays are updated in place, and only the masked stencils are solved.
    """
    if is_traced(trial, mask, epsilon):
        return evaluate(jnp.where(mask, epsilon, trial.epsilon), slice(None))
    rows = np.flatnonzero(mask)
    if len(rows):
        new = evaluate(epsilon[rows], rows)
        for whole, part in zip(jax.tree.leaves(trial), jax.tree.leaves(new), strict=True):
            whole[rows] = part
    return trial


class _State(NamedTuple):
    """t is log(ε / the first ε). The miss, log(condition / target), falls as t grows."""

    t: Any
    miss: Any
    step: Any
    slope: Any
    low: Any
    high: Any
    best_t: Any
    best_miss: Any
    active: Any


def _next_point(state: _State, count: Any, xp: Any) -> Any:
    """A secant step where the slope is known, a doubling one where not, kept inside the bracket."""
    limit = xp.maximum(2 * xp.abs(state.step), 1.5)
    length = xp.minimum(xp.abs(state.miss) / xp.maximum(state.slope, 1e-3), limit)
    t = xp.clip(state.t + xp.sign(state.miss) * length, -_REACH, _REACH)
    bracketed = (state.low >= -_REACH) & (state.high <= _REACH)
    stalling = (count > 5) & (count % 2 == 0)
    bisect = bracketed & ((t <= state.low) | (t >= state.high) | stalling)
    return xp.where(bisect, (state.low + state.high) / 2, t)


def _advanced(state: _State, t: Any, miss: Any, ceiling: Any, tolerance: Any, xp: Any) -> _State:
    step = t - state.t
    secant = (state.miss - miss) / xp.where(step == 0, 1.0, step)
    slope = xp.where(state.miss < ceiling, secant, state.slope)
    low, high = xp.where(miss > 0, t, state.low), xp.where(miss > 0, state.high, t)
    better = xp.abs(miss) < xp.abs(state.best_miss)
    cornered = (low >= _REACH) | (high <= -_REACH) | (high - low < 1e-7)
    moved = _State(
        t=t,
        miss=miss,
        step=step,
        slope=xp.where(miss < ceiling, slope, 0.0),
        low=low,
        high=high,
        best_t=xp.where(better, t, state.best_t),
        best_miss=xp.where(better, miss, state.best_miss),
        active=(xp.abs(miss) > tolerance) & ~cornered,
    )
    return jax.tree.map(lambda new, old: xp.where(state.active, new, old), moved, state)


def search(
    trial: Trial, mask: Any, evaluate: Evaluate, log_target: float, tolerance: float, slope: float
) -> Trial:
    """Move the masked stencils' log(condition) to within `tolerance` of `log_target`.

    A stencil that cannot get there ends at the nearest ε that was tried. `slope` estimates
    −d log(condition) / d log(ε).
    """
    xp = array_module(trial, mask)
    traced = xp is jnp
    rows = slice(None) if traced else np.flatnonzero(mask)
    start, condition = trial.epsilon[rows], trial.condition[rows]
    if traced:
        start, condition = jax.lax.stop_gradient((start, condition))
    ceiling = np.log(_SATURATED) - log_target

    def miss_of(condition: Any) -> Any:
        return xp.minimum(xp.log(condition) - log_target, ceiling)

    def spread(part: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(mask), part.dtype)
        whole[rows] = part
        return whole

    def step(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        state, count = carry
        t = _next_point(state, count, xp)
        if traced:
            reached = jax.lax.stop_gradient(evaluate(start * jnp.exp(t), rows).condition)
        else:
            retried(trial, spread(state.active), spread(start * np.exp(t)), evaluate)
            reached = trial.condition[rows]
        return _advanced(state, t, miss_of(reached), ceiling, tolerance, xp), count + 1

    def unfinished(carry: tuple[_State, Any]) -> Any:
        return carry[0].active.any() & (carry[1] < _MAX_STEPS)

    zero, miss = xp.zeros_like(start), miss_of(condition)
    low, high = xp.where(miss > 0, zero, -2 * _REACH), xp.where(miss > 0, 2 * _REACH, zero)
    carry = _State(zero, miss, zero, zero + slope, low, high, zero, miss, mask[rows]), 0
    if traced:
        state, _ = jax.lax.while_loop(unfinished, step, carry)
        return retried(trial, mask, trial.epsilon * jnp.exp(state.best_t), evaluate)
    while unfinished(carry):
        carry = step(carry)
    state = carry[0]
    best = start * np.exp(state.best_t)
    return retried(trial, spread(state.best_t != state.t), spread(best), evaluate)


def search_valley(trial: Trial, mask: Any, evaluate: Evaluate, log_target: float) -> Trial:
    """Scan smaller ε, then refine, for the condition nearest to the target.

    Where the nodes barely determine the polynomials, the condition rises on both sides of a narrow
    valley, which root-finding steps over.
    """
    xp = array_module(trial, mask)
    if xp is np and not mask.any():
        return trial
    rows = slice(None) if xp is jnp else np.flatnonzero(mask)
    start, condition = trial.epsilon[rows], trial.condition[rows]
    if xp is jnp:
        start, condition = jax.lax.stop_gradient((start, condition))
    steps = np.concatenate(
        [-0.25 * np.arange(1, 25), np.outer(0.5 ** np.arange(3, 8), [1, -1]).flat]
    )

    def tried(carry: Any, step: Any) -> tuple[Any, None]:
        best, miss = carry
        epsilon = xp.where(step <= -0.25, start, best) * xp.exp(step)
        new = xp.abs(xp.log(evaluate(epsilon, rows).condition) - log_target)
        return (xp.where(new < miss, epsilon, best), xp.minimum(new, miss)), None

    # A floor that is itself near saturation is noise, and no reason to leave the start.
    carry = start, xp.abs(xp.log(xp.minimum(condition, _SATURATED / 30)) - log_target)
    if xp is jnp:
        best = jax.lax.stop_gradient(jax.lax.scan(tried, carry, steps)[0][0])
        return retried(trial, mask, best, evaluate)
    for step in steps:
        carry, _ = tried(carry, step)
    best = trial.epsilon.copy()
    best[rows] = carry[0]
    return retried(trial, mask, best, evaluate)
