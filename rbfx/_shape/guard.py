"""Root-finding on the true condition, for many stencils at once."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.tracing import amended, detached, namespace, repeat, take
from .._runtime.types import Selection, Values
from .._stencil.chunks import map_stencils
from .._stencil.tail import Tuning

_MAX_STEPS = 40
# How far log(ε) may move from its start: enough for nodes 1e-12 apart, or a kernel with a cusp.
_REACH = 30.0
# A computed condition saturates near 1e16, where its slope means nothing.
_SATURATED = 3e15
# Steps in log(ε) across a valley: a scan down from the start, then ever finer ones about the best.
_SCAN, _REFINE = -0.25 * np.arange(1, 25), np.outer(0.5 ** np.arange(3, 8), [1, -1]).ravel()


class Trial(NamedTuple):
    """For each stencil an ε, its condition, and whatever else came from the same solve."""

    epsilon: Float[Values, "*stencils"]
    condition: Float[Values, "*stencils"]
    weights: Float[Values, "*stencils terms size"] | None = None
    stability: Float[Values, "*stencils 2"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:  # Not an Equinox module, whose method calls would slow small solves.
    """Stencils, and the function of one stencil, its ε and its row of `at` that tries that ε."""

    attempt: Callable[..., Trial]
    stencils: Float[Values, "stencils size dimension"]
    at: Float[Values, "stencils ..."] | None = None

    def __getitem__(self, rows: Selection) -> "Batch":
        return Batch(self.attempt, *take((self.stencils, self.at), rows))

    def tried(self, shape: Float[Values, " stencils"] | Tuning) -> Trial:
        """All stencils, solved at this ε or `Tuning`."""
        size = self.stencils.shape[1]
        return map_stencils(self.attempt, self.stencils, shape, self.at, size=size)

    def retried(self, trial: Trial, mask: Bool[Values, " stencils"], epsilon: Values) -> Trial:
        """`trial`, with the masked stencils solved again at `epsilon`."""
        epsilon = namespace(trial, mask, epsilon).where(mask, epsilon, trial.epsilon)
        return amended(trial, mask, lambda rows: self[rows].tried(epsilon[rows]))


class _Bracket(NamedTuple):
    """t is log(ε / the first ε). The miss, log(condition / target), falls as t grows."""

    t: Values
    miss: Values
    step: Values
    slope: Values
    low: Values
    high: Values
    best_t: Values
    best_miss: Values
    active: Values


def _next_point(state: _Bracket, count: int | Values) -> Values:
    """A secant step where the slope is known, a doubling one where not, kept inside the bracket."""
    xp = namespace(state)
    limit = xp.maximum(2 * xp.abs(state.step), 1.5)
    length = xp.minimum(xp.abs(state.miss) / xp.maximum(state.slope, 1e-3), limit)
    t = xp.clip(state.t + xp.sign(state.miss) * length, -_REACH, _REACH)
    bracketed = (state.low >= -_REACH) & (state.high <= _REACH)
    stalling = (count > 5) & (count % 2 == 0)
    bisect = bracketed & ((t <= state.low) | (t >= state.high) | stalling)
    return xp.where(bisect, (state.low + state.high) / 2, t)


def _advanced(old: _Bracket, t: Values, miss: Values, ceiling: float, tolerance: float) -> _Bracket:
    xp, step = namespace(old, miss), t - old.t
    secant = (old.miss - miss) / xp.where(step == 0, 1.0, step)
    slope = xp.where(miss < ceiling, xp.where(old.miss < ceiling, secant, old.slope), 0.0)
    low, high = xp.where(miss > 0, t, old.low), xp.where(miss > 0, old.high, t)
    better = xp.abs(miss) < xp.abs(old.best_miss)
    best = xp.where(better, t, old.best_t), xp.where(better, miss, old.best_miss)
    cornered = (low >= _REACH) | (high <= -_REACH) | (high - low < 1e-7)
    new = _Bracket(t, miss, step, slope, low, high, *best, (xp.abs(miss) > tolerance) & ~cornered)
    return jax.tree.map(lambda a, b: xp.where(old.active, a, b), new, old)


def search(
    batch: Batch, trial: Trial, mask: Values, log_target: float, tolerance: float, slope: float
) -> Trial:
    """Move the masked stencils' log(condition) to within `tolerance` of `log_target`.

    A stencil that cannot get there ends at the nearest ε that was tried. `slope` estimates
    −d log(condition) / d log(ε).
    """
    xp, ceiling = namespace(trial, mask), np.log(_SATURATED) - log_target

    def miss_of(trial: Trial) -> Values:
        return xp.minimum(xp.log(trial.condition) - log_target, ceiling)

    def find_roots(rows: Selection) -> Trial:
        part, first = detached((batch[rows], take(trial, rows)))

        def step(carry: tuple) -> tuple:
            state, latest, count = carry
            t = _next_point(state, count)
            latest = part.retried(latest, state.active, first.epsilon * xp.exp(t))
            return _advanced(state, t, miss_of(latest), ceiling, tolerance), latest, count + 1

        unfinished = lambda carry: carry[0].active.any() & (carry[2] < _MAX_STEPS)  # noqa: E731
        zero, miss = xp.zeros_like(first.epsilon), miss_of(first)
        low, high = xp.where(miss > 0, zero, -2 * _REACH), xp.where(miss > 0, 2 * _REACH, zero)
        start = _Bracket(zero, miss, zero, zero + slope, low, high, zero, miss, mask[rows])
        state, latest, _ = repeat(unfinished, step, (start, first, 0))
        # The loop passes no gradient, so a differentiated stencil is always solved once more.
        best = trial.epsilon[rows] * xp.exp(state.best_t)
        return batch[rows].retried(latest, (state.best_t != state.t) | (xp is not np), best)

    return amended(trial, mask, find_roots)


def search_valley(batch: Batch, trial: Trial, mask: Values, log_target: float) -> Trial:
    """Scan smaller ε, then refine, for the condition nearest to the target.

    Where the nodes barely determine the polynomials, the condition rises on both sides of a narrow
    valley, which root-finding steps over.
    """
    xp, steps = namespace(trial, mask), np.concatenate([_SCAN, _REFINE])

    def scan(rows: Selection) -> Trial:
        part, start = batch[rows], trial.epsilon[rows]

        def step(carry: tuple) -> tuple:
            best, miss, count = carry
            epsilon = xp.where(count < len(_SCAN), start, best) * xp.exp(xp.asarray(steps)[count])
            new = xp.abs(xp.log(part.tried(epsilon).condition) - log_target)
            return xp.where(new < miss, epsilon, best), xp.minimum(new, miss), count + 1

        # A floor that is itself near saturation is noise, and no reason to leave the start.
        miss = xp.abs(xp.log(xp.minimum(trial.condition[rows], _SATURATED / 30)) - log_target)
        return part.tried(repeat(lambda carry: carry[2] < len(steps), step, (start, miss, 0))[0])

    return amended(trial, mask, scan)
