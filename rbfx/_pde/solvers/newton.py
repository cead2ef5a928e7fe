"""Newton's method, damped, on a factorisation that it keeps for as long as that serves.

A step is judged by the size of the next one with the same matrix (Deuflhard's natural monotonicity
test), so the units of the equations do not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._runtime.tracing import detached, namespace, repeat, when
from ..._runtime.types import Values
from ..equations import AbstractEquations
from ..galerkin.matrix import LinearElements
from ..galerkin.prolongation import Prolongation
from .deflation import Levelled

_TOLERANCE = 1e-10
# A step below this size that an exact Jacobian cannot shrink is rounding.
_NOISE = 1e-6
# A component is measured against its largest value, but no less than this share of the largest one.
_FLOOR = 1e-4
# A factorisation costs about as much as this many slow steps.
_PATIENCE = 25
_FACTORISATIONS = 30
RUNNING, FOUND, FAILED = 0, 1, 2


class Memo(NamedTuple):
    """The arrays of a factorised Jacobian that change, and how many slow steps it has made."""

    arrays: Any
    wasted: Any


def memo_of(solver: Levelled) -> Memo:
    def changes(x: object) -> bool:
        return eqx.is_array(x) and x.dtype.kind != "i"  # pyright: ignore[reportAttributeAccessIssue]

    return Memo(eqx.filter(solver, changes, is_leaf=_is_plan), np.zeros((), int))


def _is_plan(x: object) -> bool:
    return isinstance(x, Prolongation | LinearElements)


def owners_of(equations: AbstractEquations) -> Values:
    """For each component, 1 at its unknowns."""
    return 1.0 * (equations.unknowns % equations.components == np.c_[: equations.components])


class Search(NamedTuple):
    """The state of the iteration.

    Attributes:
        step: Newton's step from `point`, of which a `share` is tried next. 0 only finds the step.
        due, exact: Whether to factorise before that; whether the matrix is that of `point`.
        last: The share of the last step that was taken with an exact matrix.
    """

    point: Any
    memo: Memo
    step: Any
    share: Any = 0.0
    due: Any = False
    exact: Any = False
    last: Any = 0.0
    factorisations: Any = 0
    status: Any = RUNNING


def newton(
    residual: Callable[[Values], Values],
    factorised: Callable[[Values], Levelled],
    start: Values,
    solver: Levelled,
    memo: Memo,
    owners: Values,
    report: Callable[[Search], None] = lambda _: None,
) -> Search:
    """Look for a root. Nothing that is passed may carry a gradient.

    Args:
        factorised: Gives the inverse of the Jacobian at a point.
        solver, memo: Such an inverse, and the arrays to use in it at first.
        owners: A mask of the unknowns of each component.
    """
    xp = namespace(start, solver, memo)

    def refreshed(s: Search) -> Search:
        report(s)
        memo, count = memo_of(factorised(s.point)), s.factorisations + 1
        return s._replace(memo=memo, share=0.0, due=False, exact=True, factorisations=count)

    def advance(s: Search) -> Search:
        s = when(s.due, refreshed, s)
        own = eqx.combine(s.memo.arrays, solver, is_leaf=_is_plan)
        first = s.share == 0
        point = s.point + xp.where(first, 0.0, s.share * s.step)
        step = -own(residual(point)) - own.drift(point)
        sizes = (owners * xp.maximum(xp.abs(s.point), xp.abs(point))).max(axis=1)
        scale = (xp.maximum(sizes, _FLOOR * sizes.max()) + 1e-140) @ owners
        before, after, bend = (
            xp.linalg.norm(x / scale) for x in (s.step, step, step - (1 - s.share) * s.step)
        )
        small = xp.abs(step / scale).max() <= _TOLERANCE
        better = after <= (1 - s.share / 4) * before
        taken = xp.isfinite(step).all() & (first | small | better)
        slow = ~first & ((after > before / 2) | (s.share < 1) | (s.memo.wasted >= _PATIENCE))
        noise = ~first & s.exact & ~better & (xp.abs(s.step / scale).max() <= _NOISE)
        # The parabola through the last two steps says what share would have been best.
        best = xp.nan_to_num(s.share**2 * before / (2 * bend + 1e-300))
        share = xp.where(taken, 1.0, xp.clip(best, s.share / 10, s.share / 2))
        damped = taken & s.exact & ~first
        # Ever shorter steps lead to a point where the Jacobian is singular.
        stuck = damped & (s.share < 0.02) & (s.share < s.last)
        stuck |= ~taken & s.exact & (share < 1e-12) | (s.factorisations > _FACTORISATIONS)
        return Search(
            xp.where(taken, point + xp.where(small, step, 0.0), s.point),
            s.memo._replace(wasted=s.memo.wasted + (~first & (after > before / 30))),
            xp.where(taken, step, s.step),
            share,
            xp.where(taken, slow, ~xp.asarray(s.exact)),
            s.exact & (first | ~taken),
            xp.where(damped, s.share, s.last),
            s.factorisations,
            xp.where(taken & small | noise, FOUND, xp.where(stuck, FAILED, RUNNING)),
        )

    return repeat(lambda s: s.status == RUNNING, advance, Search(start, memo, 0 * start))


def differentiable(residual: Callable[[Values], Values], root: Values, solver: Levelled) -> Values:
    """A root, with the derivatives that the implicit function theorem gives it.

    `solver` inverts the Jacobian there, so the Jacobian of Newton's step is the identity.
    """
    solver = detached(solver)

    def solve_tangent(linear: Callable[[Values], Values], vector: Values) -> Values:
        return jax.lax.custom_linear_solve(linear, vector, lambda _, x: x, lambda _, x: x)

    def step(z: Values) -> Values:
        return solver(residual(z)) + solver.drift(z)

    return jax.lax.custom_root(step, root, lambda _, z: z, solve_tangent)
