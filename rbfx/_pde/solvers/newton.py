"""Newton's method, damped, on a factorisation that it keeps for as long as that serves.

From x, with the correction Δ = −J⁻¹F(x), it tries x + λΔ. The trial is accepted if its own
correction with the same matrix, Δ' = −J⁻¹F(x + λΔ), has

    ‖Δ'‖ ≤ (1 − λ/4) ‖Δ‖.

That is Deuflhard's natural monotonicity test, which the units of the equations do not affect. If it
fails with an old J, J is factorised anew. If it fails with the J of x, λ is lowered. Where J
jumps with u the test fails at every jump, so then the first steps are taken in full.

The iteration is one loop over one state, so that it also runs under `jit` and `vmap`.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..._runtime.tracing import detached, namespace, repeat, when
from ..._runtime.types import Number, Values
from ..equations import AbstractEquations
from .deflation import DeflatedInverse

TOLERANCE = 1e-10
"""The usual relative size of the last correction."""
# A correction below this size that an exact Jacobian cannot shrink is rounding.
_NOISE = 1e-6
# A component is measured against its largest value, or this fraction of what would move it.
_FLOOR = 1e-4
# A factorisation costs about as much as this many iterations. With it a solve takes the second.
_PATIENCE = 50
_QUICK = 4
_MOST_FACTORISATIONS = 30
_FULL_STEPS = 20
_ALIKE = 10.0
# The iteration in a time step may leave this share of the step's own error. With ten times as
# much it is hardly faster, and gradients differ from differences in the fifth digit.
_SHARE_OF_MISS = 1e-3

Residual: TypeAlias = Callable[[Float[Values, " unknowns"]], Float[Values, " unknowns"]]
_Flag: TypeAlias = Bool[Values, ""] | np.bool_


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    FAILED = 2


class Factorised(NamedTuple):
    """A Jacobian's inverse, in a form that a loop can carry.

    Attributes:
        arrays: Those of a `DeflatedInverse` that differ from one Jacobian to the next.
        slow_iterations: How many it has made that a new Jacobian would have spared.
    """

    arrays: PyTree
    slow_iterations: Int[Values, ""] | np.integer


def as_factorised(inverse: DeflatedInverse, equations: AbstractEquations) -> Factorised:
    def may_differ(part: object) -> bool:
        is_indices = isinstance(part, Values) and part.dtype.kind == "i"
        return eqx.is_array(part) and not is_indices

    arrays = eqx.filter(inverse, may_differ, is_leaf=equations.is_geometry)
    return Factorised(arrays, np.zeros((), int))


class Iterate(NamedTuple):
    """The state of the iteration.

    Attributes:
        x, correction: The last accepted point, and its Δ.
        damping: The λ to try next. With 0, the next iteration only finds Δ.
        wants_jacobian: Whether to factorise before that.
        is_exact: Whether the matrix is the Jacobian at x.
        last_damping: The λ of the last trial that was accepted with an exact matrix.
        full_steps: Up to this many factorisations, an exact matrix's step needs no test.
        is_predicted: Whether Δ is only a guess, which is dropped if it does not help.
        tolerance: The relative size of the last correction.
    """

    x: Float[Values, " unknowns"]
    correction: Float[Values, " unknowns"]
    jacobian: Factorised
    damping: Number = np.zeros(())
    wants_jacobian: _Flag = np.False_
    is_exact: _Flag = np.False_
    last_damping: Number = np.zeros(())
    factorisations: Number = np.zeros((), int)
    status: Number = np.array(int(Status.RUNNING))
    full_steps: Number = np.zeros((), int)
    iterations: Number = np.zeros((), int)
    is_predicted: _Flag = np.False_
    tolerance: Number = np.array(TOLERANCE)

    @property
    def has_converged(self) -> _Flag:
        return namespace(self.status).asarray(self.status == int(Status.CONVERGED))


def component_sizes(
    equations: AbstractEquations, x: Float[Values, " unknowns"]
) -> Float[Values, " components"]:
    """The largest |x| in each component."""
    indicators = (
        equations.unknowns % equations.components == np.arange(equations.components)[:, None]
    )
    return namespace(equations.unknowns, x).where(indicators, abs(x), 0.0).max(axis=1)


def _with_floors(
    norms: Float[Values, "components components"], sizes: Float[Values, " components"]
) -> Float[Values, " components"]:
    """The sizes s of the components, of which none is left at the level of rounding.

    A component may be 0 but for rounding, as a velocity at rest is. Equation i has terms of the
    size Σⱼ Nᵢⱼ sⱼ, with the Jacobian's block norms N, and component j matters in it from that
    over Nᵢⱼ on. The least of these, over i, is in component j's own units, and sets its floor.
    """
    xp = namespace(norms, sizes)
    for _ in range(len(sizes) - 1):
        matters_from = (norms @ sizes)[:, None] / xp.where(norms > 0, norms, 1.0)
        least = xp.where(norms > 0, matters_from, np.inf).min(axis=0)
        sizes = xp.maximum(sizes, _FLOOR * xp.nan_to_num(least, posinf=0.0))
    return sizes + 1e-140


def correction_scale(
    equations: AbstractEquations,
    norms: Float[Values, "components components"],
    sizes: Float[Values, " components"],
) -> Float[Values, " unknowns"]:
    """What each unknown's correction is measured against, from the sizes of the components."""
    xp = namespace(equations.unknowns, norms, sizes)
    return xp.asarray(_with_floors(norms, sizes))[equations.unknowns % equations.components]


def judged_scales(
    mass: Float[Values, " components"],
    norms: Float[Values, "components components"] | None,
    sizes: Float[Values, " components"],
) -> Float[Values, " components"]:
    """What each component's error is relative to under a `tolerance`.

    Components that enter one equation with like weights, as those of a vector do, share the largest
    of their sizes. A constraint's multiplier, such as a pressure, may be unbounded at a corner, and
    has an infinite scale.
    """
    xp = namespace(mass, norms, sizes)
    weights = np.eye(len(sizes)) if norms is None else norms
    is_below = weights[:, :, None] < _ALIKE * weights[:, None, :]
    are_alike = (is_below & is_below.swapaxes(1, 2)).any(axis=0) & (mass != 0)
    shared = xp.where(are_alike, sizes, 0.0).max(axis=1)
    return xp.where(mass != 0, xp.maximum(shared, _with_floors(weights, sizes)), np.inf)


def _judge(
    last: Iterate,
    trial: Float[Values, " unknowns"],
    correction: Float[Values, " unknowns"],
    scale: Float[Values, " unknowns"],
) -> Iterate:
    """The state after a trial whose own correction is Δ'."""
    xp = namespace(last, trial, correction, scale)
    damping = xp.asarray(last.damping)
    is_exact = xp.asarray(last.is_exact)
    has_moved = damping != 0
    before = xp.linalg.norm(last.correction / scale)
    after = xp.linalg.norm(correction / scale)

    size = abs(correction / scale).max()
    is_small = size <= last.tolerance
    is_monotone = after <= (1 - damping / 4) * before
    is_untested = ~has_moved | (is_exact & (last.factorisations < last.full_steps))
    is_accepted = xp.isfinite(correction).all() & (is_untested | is_small | is_monotone)
    is_rounding = (
        has_moved & is_exact & ~is_monotone & (abs(last.correction / scale).max() <= _NOISE)
    )

    # Linear equations would give Δ' = (1 − λ)Δ. The deviation from that predicts the best λ.
    deviation = xp.linalg.norm((correction - (1 - damping) * last.correction) / scale)
    best = xp.nan_to_num(damping**2 * before / (2 * deviation + 1e-300))
    next_damping = xp.where(is_accepted, 1.0, xp.clip(best, damping / 10, damping / 2))
    is_predicted = xp.asarray(last.is_predicted)
    next_damping = xp.where(is_predicted & ~is_accepted, 0.0, next_damping)
    # What a prediction misses is about the error of a step in time, so far less is of no use.
    tolerance = xp.where(is_predicted & is_accepted, _SHARE_OF_MISS * size, 0.0)

    slow_iterations = last.jacobian.slow_iterations
    is_slow = has_moved & ((after > before / 2) | (damping < 1) | (slow_iterations >= _PATIENCE))
    slow_iterations = slow_iterations + xp.where(last.iterations >= _QUICK, 1, 0)

    is_newton_step = is_accepted & is_exact & has_moved
    # Ever shorter steps lead to a point where the Jacobian is singular.
    is_stalling = is_newton_step & (damping < 0.02) & (damping < last.last_damping)
    has_no_descent = ~is_accepted & is_exact & (next_damping < 1e-12)
    has_failed = is_stalling | has_no_descent | (last.factorisations > _MOST_FACTORISATIONS)
    status = xp.where(has_failed, int(Status.FAILED), int(Status.RUNNING))
    return Iterate(
        x=xp.where(is_accepted, trial + xp.where(is_small, correction, 0.0), last.x),
        correction=xp.where(is_accepted, correction, last.correction),
        jacobian=last.jacobian._replace(slow_iterations=slow_iterations),
        damping=next_damping,
        wants_jacobian=xp.where(is_accepted, is_slow, ~is_exact) & ~is_predicted,
        is_exact=is_exact & ~(has_moved & is_accepted),
        last_damping=xp.where(is_newton_step, damping, last.last_damping),
        factorisations=last.factorisations,
        full_steps=last.full_steps,
        iterations=last.iterations + 1,
        is_predicted=np.False_,
        tolerance=xp.maximum(last.tolerance, tolerance),
        status=xp.where((is_accepted & is_small) | is_rounding, int(Status.CONVERGED), status),
    )


def newton(
    equations: AbstractEquations,
    residual: Residual,
    invert_at: Callable[[Float[Values, " unknowns"]], DeflatedInverse],
    start: Float[Values, " unknowns"],
    template: DeflatedInverse,
    jacobian: Factorised,
    report: Callable[[Iterate], None] = lambda _: None,
    tolerance: Number = TOLERANCE,
    prediction: Float[Values, " unknowns"] | None = None,
) -> Iterate:
    """Look for a root of `residual`. Nothing that is passed may carry a gradient.

    Args:
        invert_at: Gives the inverse of the Jacobian at a point.
        template: Any such inverse, for the arrays that all of them have in common.
        jacobian: The one to begin with.
        report: Is called before each factorisation.
        prediction: Of the root, from earlier steps in time.
    """

    def refactorise(last: Iterate) -> Iterate:
        report(last)
        return last._replace(
            jacobian=as_factorised(invert_at(last.x), equations),
            damping=np.zeros(()),
            wants_jacobian=np.False_,
            is_exact=np.True_,
            factorisations=last.factorisations + 1,
        )

    def advance(last: Iterate) -> Iterate:
        last = when(last.wants_jacobian, refactorise, last)
        inverse = eqx.combine(last.jacobian.arrays, template, is_leaf=equations.is_geometry)
        step = namespace(last).where(last.damping == 0, 0.0, last.damping * last.correction)
        trial = last.x + step
        correction = -inverse(residual(trial)) - inverse.null_part(trial)
        xp = namespace(last, trial)
        largest = xp.maximum(xp.maximum(abs(last.x), abs(trial)), _FLOOR * abs(start))
        scale = correction_scale(equations, inverse.norms, component_sizes(equations, largest))
        return _judge(last, trial, correction, scale)

    first = Iterate(x=start, correction=0 * start, jacobian=jacobian, tolerance=tolerance)
    if prediction is not None:
        first = first._replace(
            correction=prediction - start, damping=np.ones(()), is_predicted=np.True_
        )
    if equations.has_fronts:
        first = first._replace(full_steps=np.array(_FULL_STEPS))
    return repeat(lambda last: last.status == int(Status.RUNNING), advance, first)


def with_implicit_derivatives(
    residual: Residual, root: Float[Values, " unknowns"], inverse: DeflatedInverse
) -> Float[Values, " unknowns"]:
    """A root, with the derivatives that the implicit function theorem gives it.

    `inverse` is that of the Jacobian there, so the Jacobian of Newton's correction is the identity.
    """
    inverse = detached(inverse)

    def correction(x: Values) -> Values:
        return inverse(residual(x)) + inverse.null_part(x)

    def solve_identity(linear: Residual, vector: Values) -> Values:
        return jax.lax.custom_linear_solve(linear, vector, lambda _, x: x, lambda _, x: x)

    return jax.lax.custom_root(correction, root, lambda _, x: x, solve_identity)
