"""The steady state of equations that are functions of u, from any guess u₀.

If Newton's method fails on F(u) = 0, the problem is approached in stages, along the homotopy

    F(u) = (1 − λ) F(u₀),    with the Dirichlet values (1 − λ) g₀ + λ g,

where g₀ are those of the guess. So u₀ solves the stage λ = 0, and for a flow λ is a fraction of the
Reynolds number. The first attempt is λ = 1. The stride doubles after a success, and is quartered
after a failure.

A Jacobian that seems singular at the guess has the guess replaced, once. After that no condition is
too high, since a slender part's is as high: whether the corrections shrink tells them apart.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.progress import say
from ..._runtime.tracing import detached, is_traced, namespace, repeat, scatter_add, when
from ..._runtime.types import Number, Values
from ..._sparse.solver import Inverse
from ..discrete import DataErrors, DiscreteProblem, SteadyState
from ..equations import AbstractEquations, SteadySystem
from .defect_correction import corrected_solution
from .deflation import DeflatedInverse, Deflation, make_deflation
from .newton import Iterate, as_factorised, component_sizes, newton, with_implicit_derivatives

_MOST_STAGES = 40
_SHORTEST_STRIDE = 2.0**-9
# Seconds before each report of progress.
_QUIET = 10.0
# A start's amplitude is sought between 10 to the power of minus and plus this.
_DECADES = 60.0
# The relative size of a rounding error in a long sum.
_ROUNDING = 1e-12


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
    low: Float[Values, " components"]
    high: Float[Values, " components"]


def _balanced(
    system: SteadySystem, base: Float[Values, " unknowns"], mode: Float[Values, " unknowns"]
) -> Float[Values, " unknowns"]:
    """base + a·mode, with an a > 0 for each component that makes mode·F vanish in it.

    Each a comes from bisection on log a, and is 0 if there is none.
    """
    xp = namespace(system, base, mode)
    equations = system.equations
    component = equations.unknowns % equations.components
    mode = mode / (component_sizes(equations, mode) + 1e-300)[component]

    def bisect(bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        products = mode * system.residual(base + (10**middle)[component] * mode)
        is_too_small = scatter_add(component, products, equations.components) > 0
        return _Bracket(
            low=xp.where(is_too_small, middle, bracket.low),
            high=xp.where(is_too_small, bracket.high, middle),
        )

    # The term in `mode` makes the bracket traced whenever the loop must be.
    widest = xp.full(equations.components, _DECADES) + 0 * xp.isfinite(mode[0])
    first = _Bracket(low=-widest, high=widest)
    last = repeat(lambda bracket: bracket.high[0] - bracket.low[0] > 0.02, bisect, first)
    return base + xp.where(last.high < _DECADES, 10**last.low, 0.0)[component] * mode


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
    return _balanced(system, base, mode)


def _reporter() -> Callable[[Number, Iterate], None]:
    began = time.monotonic()
    due = _QUIET

    def report(goal: Number, iterate: Iterate) -> None:
        nonlocal due
        seconds = time.monotonic() - began
        if seconds > due and not is_traced(iterate):
            due = seconds + _QUIET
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
        matrix = tangent.matrix()
        return deflation.invert(tangent, matrix, repeated=True, strict=False, any_condition=True)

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
        response = system.response(tangent, 0 * stage.x, change)
        may_restart = (stage.attempts == 0) & ~stage.has_restarted
        start = stage.x - xp.where(may_restart, inverse(response, judged=True), inverse(response))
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
        return when(~is_finite & may_restart, restart, after)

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
    if stage.stride and (stage.reached > 0 or not stage.has_restarted):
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


def source_shifts(
    system: SteadySystem,
    x: Float[Values, " unknowns"],
    tangent: AbstractEquations,
    deflation: Deflation,
    inverse: DeflatedInverse,
    errors: DataErrors,
) -> Float[Values, " null"]:
    """ℓ·b at a solution x: the multiple of each null mode that is taken off the source.

    It raises if they are more than the data's errors and rounding can cause.
    """

    def terms_of(unknowns: Values, dirichlet: Values) -> Values:
        """With scrambled signs, a product with the Jacobian has the size of its terms."""
        scrambled = [part * np.cos(np.arange(len(part)) ** 2.0) for part in (unknowns, dirichlet)]
        return system.response(tangent, *scrambled)

    right_side = -system.residual(x)
    dirichlet = system.boundary.dirichlet
    loads = [right_side + system.response(tangent, x, 0 * dirichlet), terms_of(0 * x, dirichlet)]
    bounds = [errors.loads, terms_of(_ROUNDING * x, errors.dirichlet)]
    return deflation.shifts(inverse, right_side, loads, bounds, errors.fraction)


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
    x = guess[equations.unknowns]
    null_space = discrete.null_space(at_guess, x, np.arange(equations.components))
    deflation = make_deflation(discrete.space, equations, null_space)

    is_linear = equations.has_constant_jacobian
    if not is_linear:
        first = _HomotopyPoint(x, at_guess.boundary.dirichlet, at_guess.residual(x))
        length = float(np.ptp(discrete.problem.nodes.points))
        last = _follow_homotopy(system, first, deflation, length)
        x = verified(last.x, _check_reached, last, system.residual(last.x))
        if not (null_space or is_traced(given)):
            return SteadyState(given.values(x), given.source, null_space)

    tangent = system.tangent(x)
    inverse = deflation.invert(tangent, tangent.matrix(), strict=False, any_condition=True)
    if is_linear:
        x = corrected_solution(system, inverse)
    if is_traced(given):
        x = compiled(_differentiable, given, x, inverse, effort=effort_for(given, inverse))()
    source = given.source
    if null_space:
        shifts = source_shifts(given, x, tangent, deflation, inverse, discrete.data_errors(system))
        source = source - (shifts @ np.stack([mode.uniform for mode in null_space]))[:, None]
        x = x + 0 * detached(shifts).sum()  # Under `jit`, this keeps their check in the program.
    return SteadyState(given.values(x), source, null_space)
