"""The steady state of equations that are functions of the solution, from any guess.

If Newton's method fails, the problem is approached in stages. At a share λ of the way, the fixed
values lie that far from the guess's own, and (1 − λ) times the guess's residual is taken off the
loads. So the guess solves the first stage, and for a flow λ is a share of the Reynolds number.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.progress import say
from ..._runtime.tracing import detached, is_traced, namespace, repeat, when
from ..._runtime.types import Number, Rows, Values
from ..._sparse.solver import Inverse
from ..galerkin.equations import Galerkin
from ..galerkin.null_space import check_rotations_resisted, free_rotations, null_space_kinds
from ..space import WeakSpace
from .deflation import HELD, Levelled, Leveller
from .newton import FOUND, Search, differentiable, memo_of, newton, owners_of

_STAGES = 40
_SHORTEST = 2.0**-9
# Seconds after which a solve starts to report its progress.
_QUIET = 10.0


class Balance(NamedTuple):
    """Equations with their data."""

    equations: Galerkin
    source: Values
    fixed: Values
    flux: Values

    def residual(self, unknowns: Values, fixed: Values | None = None) -> Values:
        values = self.equations.spread(unknowns, self.fixed if fixed is None else fixed)
        balance = self.equations.balance(values, None, -self.source, self.flux)
        return self.equations.at_unknowns(balance)

    def tangent(self, unknowns: Values, fixed: Values | None = None) -> Galerkin:
        values = self.equations.spread(unknowns, self.fixed if fixed is None else fixed)
        return self.equations.tangent(values, self.flux)

    def response(self, tangent: Galerkin, unknowns: Values, fixed: Values) -> Values:
        """What these changes do to the residual of linear equations."""
        return Balance(tangent, np.zeros(1), fixed, 0 * self.flux).residual(unknowns)


class _Stage(NamedTuple):
    """The solution `point` at the share `reached` of the way from `walls` and `surplus`."""

    point: Any
    walls: Any
    surplus: Any
    reached: Any = 0.0
    stride: Any = 1.0
    count: Any = 0
    eased: Any = False


def _eased(problem: Balance, point: Values, extent: float) -> Values:
    """A start for equations whose Jacobian is singular at the guess, as k(u)∇u is where k is 0.

    Laplace's equation gives it the fixed values, and then a shape for the loads, which is scaled
    until the true equations do no work on it.
    """
    equations, xp = problem.equations, namespace(problem, point)
    easy = equations.screened_laplacian(1e-3 / extent**2)
    inverse = Inverse(easy.pencil(1.0, None), strict=False)
    lifted = xp.where(
        xp.any(problem.fixed != 0),
        -inverse(problem.response(easy, 0 * point, problem.fixed)),
        point,
    )
    loads = problem.residual(lifted)
    given = Balance(easy, *problem[1:]).residual(0 * point, 0 * problem.fixed)
    shape = -inverse(xp.where(xp.isfinite(loads).all(), loads, given))
    shape = shape / (xp.abs(shape).max() + 1e-300)

    def halved(bounds: tuple) -> tuple:
        middle = (bounds[0] + bounds[1]) / 2
        short = shape @ problem.residual(lifted + 10**middle * shape) > 0
        return xp.where(short, middle, bounds[0]), xp.where(short, bounds[1], middle)

    bounds = xp.asarray(-12.0) + 0 * shape[0], xp.asarray(12.0)
    low, high = repeat(lambda bounds: bounds[1] - bounds[0] > 0.02, halved, bounds)
    return lifted + xp.where(high < 12, 10**low, 0.0) * shape


def _reporter() -> Callable[[Number, Search], None]:
    began = time.monotonic()

    def report(goal: Number, search: Search) -> None:
        if not is_traced(search) and (spent := time.monotonic() - began) > _QUIET:
            change = np.abs(search.step).max() / (np.abs(search.point).max() + 1e-300)
            say(f"Newton, {spent:.0f} s: at {goal:.0%} of the loads, u changes by {change:.1e}")

    return report


def _continued(
    problem: Balance, leveller: Leveller, point: Values, walls: Values, extent: float
) -> _Stage:
    """The last stage that was solved."""
    equations, report = problem.equations, _reporter()
    surplus = problem.residual(point, walls)
    xp = namespace(problem, leveller, surplus)

    def factorised(tangent: Galerkin) -> Levelled:
        return leveller(tangent, tangent.pencil(1.0, None), repeated=True, strict=False)

    def restarted(stage: _Stage) -> _Stage:
        start = _eased(problem, stage.point, extent)
        return _Stage(start, problem.fixed, problem.residual(start), eased=True)

    def advance(stage: _Stage) -> _Stage:
        goal = xp.minimum(stage.reached + stage.stride, 1.0)
        old, new = (
            problem.fixed + (1 - x) * (stage.walls - problem.fixed) for x in (stage.reached, goal)
        )
        solver = factorised(tangent := problem.tangent(stage.point, old))
        # The walls move first, and take the inside along as the linear equations would.
        start = stage.point - solver(problem.response(tangent, 0 * stage.point, new - old))
        sound = xp.isfinite(start + stage.surplus).all()
        search = newton(
            lambda z: problem.residual(z, new) - (1 - goal) * stage.surplus,
            lambda z: factorised(problem.tangent(z, new)),
            start,
            solver,
            memo_of(solver),
            owners_of(equations),
            lambda search: report(goal, search),
        )
        found = search.status == FOUND
        stride = (goal - stage.reached) * xp.where(found, 2.0, xp.where(sound, 0.25, 0.0))
        point, reached = (
            xp.where(found, search.point, stage.point),
            xp.where(found, goal, stage.reached),
        )
        after = stage._replace(point=point, reached=reached, stride=stride, count=stage.count + 1)
        return when(~sound & (stage.count == 0) & ~xp.asarray(stage.eased), restarted, after)

    def unfinished(stage: _Stage) -> object:
        return (stage.reached < 1) & (stage.stride >= _SHORTEST) & (stage.count < _STAGES)

    with np.errstate(all="ignore"):
        return repeat(unfinished, advance, _Stage(xp.asarray(point), walls, surplus))


def _check_reached(_: object, stage: _Stage, residual: np.ndarray) -> None:
    if stage.reached >= 1:
        return
    sizes = f"{np.abs(stage.surplus).max():.2e} at the start to {np.abs(residual).max():.2e}"
    cause = (
        f"it got {stage.reached:.1%} of the way from the guess to the given loads and boundary "
        "values. Beyond that the problem may have no steady solution, or the nodes may be too "
        "coarse for it"
        if stage.stride
        else "the equations are not finite at the guess, or their Jacobian is singular there. "
        "Check that the functions and their slopes are finite, and that conditions hold every field"
    )
    raise ValueError(
        f"Newton's method did not converge, and the largest residual went from {sizes}: {cause}. "
        "Give a `guess` nearer the solution, lower the loads, refine the nodes, or use `evolve`."
    )


def _check_solved(point: np.ndarray, inverse: Inverse, load: np.ndarray) -> None:
    if not np.isfinite(load).all():
        raise ValueError(
            f"The equation's residual is NaN or infinite in {np.sum(~np.isfinite(load))} rows. Its "
            "functions are read between the nodes too, so make them finite in the whole domain."
        )
    if not np.isfinite(point).all():
        inverse.check()


def kinds_at(
    space: WeakSpace, problem: Balance, fixed: Rows, candidates: Rows, point: Values, walls: Values
) -> list[Values]:
    """How each component floats. The state is disturbed first, as a slope may vanish by chance."""
    equations = problem.equations
    candidates = np.setdiff1d(candidates, fixed % equations.components)
    if not len(candidates):
        return [np.array(HELD)] * equations.components
    size = namespace(point).abs(point).max()
    noise = (size + (size == 0)) * (0.2 + 0.1 * np.cos(np.arange(len(point)) ** 2.0))
    return null_space_kinds(
        space.scaffold, problem.tangent(point + noise, walls), fixed, candidates
    )


def excess_at(
    problem: Balance, leveller: Leveller, solver: Levelled, tangent: Galerkin, point: Values
) -> Values:
    """The even sources that a solution needed for its floating components to balance."""
    vector, fixed = -problem.residual(point), problem.fixed
    # What passes through a wall with fixed values is of the size of those, whatever their signs.
    through = problem.response(tangent, 0 * point, fixed * np.cos(np.arange(len(fixed)) ** 2.0))
    loads = [vector + problem.response(tangent, point, 0 * fixed), through]
    return leveller.excess(solver, vector, loads)


def _with_derivatives(problem: Balance, root: Values, solver: Levelled) -> Values:
    return differentiable(problem.residual, root, solver)


def steady_state(
    space: WeakSpace, given: Balance, fixed: Rows, guess: Float[Values, " columns"]
) -> tuple[Float[Values, " columns"], Values, list[Values]]:
    """All values of the solution, the source that it meets, and how each component floats."""
    problem, guess = detached((given, guess))
    equations, width = problem.equations, problem.equations.components
    assert equations.nonlinear_form is not None
    point, walls, nonlinear = (
        guess[equations.unknowns],
        guess[fixed],
        equations.nonlinear_form.nonlinear,
    )
    if turns := free_rotations(space.scaffold, width, fixed):
        tangent = problem.tangent(point, walls)
        point = verified(
            point, check_rotations_resisted, tangent.stiffness, tangent.connectivity, turns
        )
    kinds = kinds_at(space, problem, fixed, np.arange(width), point, walls)
    leveller = Leveller(space, equations, kinds, problem.flux)
    if nonlinear:
        stage = _continued(problem, leveller, point, walls, float(np.ptp(space.nodes.points)))
        point = verified(stage.point, _check_reached, stage, problem.residual(stage.point))
    if not nonlinear or leveller.components or is_traced(given):
        tangent = problem.tangent(point)
        solver = leveller(tangent, tangent.pencil(1.0, None), strict=False)
        if not nonlinear:
            load = problem.residual(0 * point)
            point = verified(-solver(load), _check_solved, solver.inverse, load)
        if is_traced(given):
            point = compiled(
                _with_derivatives, given, point, solver, effort=effort_for(given, solver)
            )()
        if leveller.components:
            shifts = excess_at(given, leveller, solver, tangent, point)
            source = given.source - (shifts @ np.eye(width)[list(leveller.components)])[:, None]
            given, point = given._replace(source=source), point + 0 * detached(shifts).sum()
    return given.equations.spread(point, given.fixed), given.source, kinds
