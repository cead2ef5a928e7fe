"""The steady state of equations that are functions of u, from any guess u₀.

If Newton's method fails on F(u) = 0, the problem is approached in stages, along the homotopy

    F(u) = (1 − λ) F(u₀),    with the Dirichlet values (1 − λ) g₀ + λ g,

where g₀ are those of the guess. So u₀ solves the stage λ = 0, and for a flow λ is a fraction of the
Reynolds number. The first attempt is λ = 1. The stride doubles after a success, and is quartered
after a failure.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.progress import say
from ..._runtime.tracing import detached, is_traced, namespace, repeat, when
from ..._runtime.types import Number, Values
from ..._sparse.solver import Inverse
from ..discrete import DiscreteProblem, SteadyState
from ..equations import AbstractEquations, SteadySystem
from .deflation import DeflatedInverse, Deflation, make_deflation
from .newton import Iterate, as_factorised, newton, with_implicit_derivatives

_MOST_STAGES = 40
_SHORTEST_STRIDE = 2.0**-9
# Seconds after which a solve starts to report its progress.
_QUIET = 10.0
# A start's amplitude is sought between 10 to the power of minus and plus this.
_DECADES = 12.0


class _HomotopyPoint(NamedTuple):
    """The solution x at λ = `reached`.

    Attributes:
        first_dirichlet, first_residual: g₀ and F(u₀).
        stride: The next increase of λ. It is 0 if the equations are singular or not finite.
        has_restarted: Whether the user's guess has been replaced.
    """

    x: Float[Values, " unknowns"]
    first_dirichlet: Float[Values, " dirichlet"]
    first_residual: Float[Values, " unknowns"]
    reached: Number = np.zeros(())
    stride: Number = np.ones(())
    attempts: Number = np.zeros((), int)
    has_restarted: Bool[Values, ""] | np.bool_ = np.False_


class _Bracket(NamedTuple):
    low: Number
    high: Number


def _balancing_amplitude(
    system: SteadySystem, base: Float[Values, " unknowns"], mode: Float[Values, " unknowns"]
) -> Number:
    """The a > 0 with mode·F(base + a·mode) = 0, by bisection on log a; or 0 if there is none."""
    xp = namespace(system, base, mode)

    def bisect(bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        is_too_small = mode @ system.residual(base + 10**middle * mode) > 0
        return _Bracket(
            low=xp.where(is_too_small, middle, bracket.low),
            high=xp.where(is_too_small, bracket.high, middle),
        )

    # The term in `mode` makes the bracket traced whenever the loop must be.
    first = _Bracket(low=xp.asarray(-_DECADES) + 0 * mode[0], high=xp.asarray(_DECADES))
    last = repeat(lambda bracket: bracket.high - bracket.low > 0.02, bisect, first)
    return xp.where(last.high < _DECADES, 10**last.low, 0.0)


def _regular_start(
    system: SteadySystem, guess: Float[Values, " unknowns"], length: float
) -> Float[Values, " unknowns"]:
    """A start for equations whose Jacobian is singular at the guess, as k(u)∇u is where k is 0.

    Laplace's equation extends the Dirichlet values inward, and then gives the shape of the response
    to the loads. The true equations decide that shape's amplitude.
    """
    xp = namespace(system, guess)
    laplace = system.equations.regularised(length)
    inverse = Inverse(laplace.matrix(), strict=False)
    dirichlet = system.boundary.dirichlet
    harmonic = -inverse(system.response(laplace, 0 * guess, dirichlet))
    base = xp.where(xp.any(dirichlet != 0), harmonic, guess)

    residual = system.residual(base)
    loads = system._replace(equations=laplace).with_dirichlet(0 * dirichlet).residual(0 * guess)
    mode = -inverse(xp.where(xp.isfinite(residual).all(), residual, loads))
    mode = mode / (xp.abs(mode).max() + 1e-300)
    return base + _balancing_amplitude(system, base, mode) * mode


def _reporter() -> Callable[[Number, Iterate], None]:
    began = time.monotonic()

    def report(goal: Number, iterate: Iterate) -> None:
        seconds = time.monotonic() - began
        if seconds > _QUIET and not is_traced(iterate):
            change = np.abs(iterate.correction).max() / (np.abs(iterate.x).max() + 1e-300)
            say(f"Newton, {seconds:.0f} s: at {goal:.0%} of the loads, u changes by {change:.1e}")

    return report


def _follow_homotopy(
    system: SteadySystem, first: _HomotopyPoint, deflation: Deflation, length: float
) -> _HomotopyPoint:
    """The last stage that was solved."""
    xp = namespace(system, deflation, first)
    dirichlet = system.boundary.dirichlet
    report = _reporter()

    def invert(tangent: AbstractEquations) -> DeflatedInverse:
        return deflation.invert(tangent, tangent.matrix(), repeated=True, strict=False)

    def restart(stage: _HomotopyPoint) -> _HomotopyPoint:
        start = _regular_start(system, stage.x, length)
        return _HomotopyPoint(start, dirichlet, system.residual(start), has_restarted=np.True_)

    def advance(stage: _HomotopyPoint) -> _HomotopyPoint:
        goal = xp.minimum(stage.reached + stage.stride, 1.0)
        offset = stage.first_dirichlet - dirichlet
        solved = system.with_dirichlet(dirichlet + (1 - stage.reached) * offset)
        wanted = system.with_dirichlet(dirichlet + (1 - goal) * offset)

        # The Dirichlet values move first, and take the inside along as linear equations would.
        tangent = solved.tangent(stage.x)
        inverse = invert(tangent)
        change = wanted.boundary.dirichlet - solved.boundary.dirichlet
        start = stage.x - inverse(system.response(tangent, 0 * stage.x, change))
        is_finite = xp.isfinite(start + stage.first_residual).all()

        last = newton(
            system.equations,
            lambda x: wanted.residual(x) - (1 - goal) * stage.first_residual,
            lambda x: invert(wanted.tangent(x)),
            start,
            template=inverse,
            jacobian=as_factorised(inverse, tangent),
            report=lambda iterate: report(goal, iterate),
        )
        growth = xp.where(last.has_converged, 2.0, xp.where(is_finite, 0.25, 0.0))
        after = stage._replace(
            x=xp.where(last.has_converged, last.x, stage.x),
            reached=xp.where(last.has_converged, goal, stage.reached),
            stride=growth * (goal - stage.reached),
            attempts=stage.attempts + 1,
        )
        return when(~is_finite & (stage.attempts == 0) & ~stage.has_restarted, restart, after)

    def is_unfinished(stage: _HomotopyPoint) -> object:
        can_go_on = (stage.stride >= _SHORTEST_STRIDE) & (stage.attempts < _MOST_STAGES)
        return (stage.reached < 1) & can_go_on

    with np.errstate(all="ignore"):
        return repeat(is_unfinished, advance, first._replace(x=xp.asarray(first.x)))


def _check_reached(
    _: object, stage: _HomotopyPoint, residual: Float[np.ndarray, " unknowns"]
) -> None:
    if stage.reached >= 1:
        return
    if stage.stride:
        cause = (
            f"it got {stage.reached:.1%} of the way from the guess to the given loads and boundary "
            "values. Beyond that the problem may have no steady solution, or the nodes may be too "
            "coarse for it"
        )
    else:
        cause = (
            "the equations are not finite at the guess, or their Jacobian is singular there. Check "
            "that the functions and their slopes are finite, and that conditions hold every field"
        )
    raise ValueError(
        "Newton's method did not converge, and the largest residual went from "
        f"{np.abs(stage.first_residual).max():.2e} at the start to {np.abs(residual).max():.2e}: "
        f"{cause}. Give a `guess` nearer the solution, lower the loads, refine the nodes, or use "
        "`evolve`."
    )


def _check_solved(
    x: Float[np.ndarray, " unknowns"], inverse: Inverse, load: Float[np.ndarray, " unknowns"]
) -> None:
    if not np.isfinite(load).all():
        raise ValueError(
            f"The equation's residual is NaN or infinite in {np.sum(~np.isfinite(load))} rows. Its "
            "functions are read between the nodes too, so make them finite in the whole domain."
        )
    if not np.isfinite(x).all():
        inverse.check()


def source_shifts(
    system: SteadySystem,
    x: Float[Values, " unknowns"],
    tangent: AbstractEquations,
    deflation: Deflation,
    inverse: DeflatedInverse,
) -> Float[Values, " null"]:
    """ℓ·b at a solution x: the constant taken off each source whose level is undetermined.

    It raises if they are more than discretisation can cause.
    """
    right_side = -system.residual(x)
    dirichlet = system.boundary.dirichlet
    loads = right_side + system.response(tangent, x, 0 * dirichlet)
    # What passes through a Dirichlet boundary is of the size of its values, whatever their signs.
    scrambled = dirichlet * np.cos(np.arange(len(dirichlet)) ** 2.0)
    return deflation.shifts(
        inverse, right_side, [loads, system.response(tangent, 0 * x, scrambled)]
    )


def _differentiable(system: SteadySystem, root: Values, inverse: DeflatedInverse) -> Values:
    return with_implicit_derivatives(system.residual, root, inverse)


def solve_nonlinear(
    discrete: DiscreteProblem, given: SteadySystem, guess: Float[Values, " entries"]
) -> SteadyState:
    """The solution of equations that have functions of u. If those are linear, it is one solve."""
    system = detached(given)
    equations = system.equations
    guess = detached(guess)
    at_guess = system.with_dirichlet(guess[discrete.dirichlet_entries])
    x = discrete.checked_for_rigid_motion(at_guess, guess[equations.unknowns])
    nullities = discrete.nullities(at_guess, x, np.arange(equations.components))
    deflation = make_deflation(discrete.space, equations, nullities)

    is_linear = equations.has_constant_jacobian
    if not is_linear:
        first = _HomotopyPoint(x, at_guess.boundary.dirichlet, at_guess.residual(x))
        length = float(np.ptp(discrete.space.nodes.points))
        last = _follow_homotopy(system, first, deflation, length)
        x = verified(last.x, _check_reached, last, system.residual(last.x))
        if not (deflation.components or is_traced(given)):
            return SteadyState(given.values(x), given.source, nullities)

    tangent = system.tangent(x)
    inverse = deflation.invert(tangent, tangent.matrix(), strict=False)
    if is_linear:
        load = system.residual(0 * x)
        x = verified(-inverse(load), _check_solved, inverse.inverse, load)
    if is_traced(given):
        x = compiled(_differentiable, given, x, inverse, effort=effort_for(given, inverse))()
    source = given.source
    if deflation.components:
        shifts = source_shifts(given, x, tangent, deflation, inverse)
        by_component = shifts @ np.eye(equations.components)[list(deflation.components)]
        source = source - by_component[:, None]
        x = x + 0 * detached(shifts).sum()  # Under `jit`, this keeps their check in the program.
    return SteadyState(given.values(x), source, nullities)
