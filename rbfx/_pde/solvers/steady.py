"""Boundary-value problems."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.basis import Basis
from ..._core.operators import AbstractOperator
from ..._geometry.domains.domain import AbstractDomain
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import ComplexData, Data, Field, require_jax
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.tracing import detached, is_traced
from ..._runtime.types import Values
from ..discrete import DiscreteProblem, SteadyState
from ..equations import SteadySystem
from ..forms import Form, Oversampling, discrete_problem
from ..galerkin.problem import GalerkinProblem, galerkin_problem
from ..galerkin.richer import entries_in
from ..problem.conditions import Conditions
from ..problem.problem import Problem, check_problem
from ..problem.real_form import real_form
from ..problem.sources import PointSource
from ..results import as_complex, make_solution
from ..solution import Solution
from ..space import Space
from ..tolerance.comparison import SAFETY, Comparison, indicators_of, largest_in_cells, scales_of
from ..tolerance.loop import (
    check_refinable,
    concrete_data,
    following,
    refine_to_tolerance,
    starting_nodes,
    tolerance_for,
)
from .continuation import solve_nonlinear
from .linear import solve_linear


def solve(
    operator: AbstractOperator,
    source: Field | PointSource,
    nodes: AbstractDomain | Nodes | Space,
    conditions: Conditions,
    tolerance: float | None = None,
    *,
    basis: Basis | None = None,
    at: Data | Nodes | None = None,
    oversampling: float | int | None = None,
    form: Form = "auto",
    guess: Field | None = None,
) -> Solution:
    """Solve operator(u) = source.

    It works under `jit`, `vmap` and `grad` with respect to the source, the conditions, the
    operator's coefficients, and the shape: of a domain, or by `Nodes.moved`. A repeated call reuses
    the stencils and, if the matrix is unchanged, its factorisation. If nothing fixes the level of
    u, as with Neumann conditions alone, the result is the solution whose mean over the nodes is
    zero. If any of the data are complex, so is u.

    Args:
        operator: A linear operator of order 2 at most, or an `Equation`.
        source: A constant, an array with a row for each node, a function of one point, or a
            `PointSource`.
        nodes: A domain; or `Nodes`; or the `.space` of an earlier result, to reuse its stencils.
        conditions: One condition for the whole boundary, or a dict by boundary name in which
            `"*"` means the rest.
        tolerance: The largest error over the largest value. Nodes are added until it is reached,
            and the result's `.nodes` are the last ones. For a domain the default is 1e-3, and
            without it given nodes stay as they are. `grad` holds the last nodes fixed. Under `jit`
            and `vmap` the data must not be traced.
        basis: The local approximation. The default converges at about fourth order.
        at: More points in the domain, shape `(M, d)`, at which the equation should hold as well.
            It is then solved by least squares, and Dirichlet values stay exact.
        oversampling: Instead of `at`: about this many equations for each node.
        form: "strong" is collocation at the nodes, as in the paper. "weak" is a Galerkin form that
            conserves flux, and needs cells. "auto" collocates only aΔu + cu under Dirichlet
            conditions, on even points that fill a convex domain and resolve the data.
        guess: For a nonlinear problem, where Newton's method starts, given like a source. The
            default is 0.

    Raises:
        ValueError: If the input is malformed, a boundary has no condition, the loads of a problem
            with a free level do not balance, the weak form is needed and has no cells, the problem
            is singular, Newton's method fails, or the tolerance cannot be reached. Under `jit`, a
            failure that depends on traced values makes the result NaN, and JAX raises a runtime
            error with the same message.

    Examples:
        >>> square = rbfx.Box((0, 0), (1, 1))
        >>> u = rbfx.solve(rbfx.Laplacian(), -1.0, square, rbfx.Dirichlet(0.0))
        >>> print(f"{u([0.5, 0.5]):.3f}")
        0.074
    """
    require_jax()
    if isinstance(nodes, AbstractDomain) and nodes.is_traced:
        check_refinable(form, at is not None or oversampling is not None)
        again = functools.partial(
            solve, operator, source, conditions=conditions, basis=basis, guess=guess
        )
        return again(following(nodes, functools.partial(again, tolerance=tolerance)))
    extra = None if at is None and oversampling is None else Oversampling(at, oversampling)
    guess = 0.0 if guess is None else guess
    tolerance = tolerance_for(nodes, tolerance)
    if tolerance is not None:
        check_refinable(form, extra is not None)
        nodes = starting_nodes(nodes)

    def solved(pose: Callable[[Nodes | Space], Problem], guess: Field) -> Solution:
        if tolerance is None:
            return _solve(discrete_problem(pose(given), form, oversampling=extra), guess)
        return _solve_to_tolerance(pose, pose(given), tolerance, guess)

    assert not isinstance(nodes, AbstractDomain)
    given = nodes
    with contextlib.suppress(ComplexData):
        return solved(lambda own: check_problem(operator, source, own, conditions, basis), guess)

    real = real_form(operator, nodes, form)

    def pose_as_real(own: Nodes | Space) -> Problem:
        return check_problem(
            real.operator(operator), real.source(source), own, real.conditions(conditions), basis
        )

    return as_complex(solved(pose_as_real, real.field(guess, "guess")), real.shape)


def _steady_state(
    discrete: DiscreteProblem, system: SteadySystem, start: Callable[[], Values]
) -> SteadyState:
    if system.equations.has_functions_of_u:
        return solve_nonlinear(discrete, system, start())
    null_space = discrete.null_space(system, np.zeros(0), candidates=np.arange(1))
    return solve_linear(
        discrete.space, system, null_space, discrete.data_errors, discrete.least_squares
    )


def _solve(discrete: DiscreteProblem, guess: Field) -> Solution:
    system = discrete.steady_system()
    state = _steady_state(discrete, system, lambda: discrete.read_state(guess, "guess"))
    return _solution(discrete, system, state)


class _Attempt(NamedTuple):
    """A problem on some nodes, and its solution with no gradient."""

    discrete: GalerkinProblem
    system: SteadySystem
    state: SteadyState


def _concrete_state(
    discrete: GalerkinProblem, system: SteadySystem, start: Callable[[], Values]
) -> SteadyState:
    state = _steady_state(discrete, concrete_data(system), start)
    return state._replace(values=np.asarray(detached(state.values)))


def _attempt(problem: Problem, guess: Field, last: _Attempt | None) -> tuple[_Attempt, Comparison]:
    discrete = galerkin_problem(problem, "A `tolerance`")
    space = discrete.space
    system = discrete.steady_system()

    def start() -> Values:
        if last is None or system.equations.has_constant_jacobian:
            return discrete.read_state(guess if last is None else 0.0, "guess")
        earlier = make_solution(last.state.values, last.discrete.space, problem.shape)
        return np.nan_to_num(np.asarray(earlier(space.points))).ravel()

    state = _concrete_state(discrete, system, start)
    richer = discrete.richer()
    better = _concrete_state(
        richer, richer.steady_system(), lambda: entries_in(richer.space, space, state.values)
    )
    values = np.asarray(state.values)[None]
    reference = np.asarray(better.values)[None]
    scales = scales_of(concrete_data(system), problem.mass, state.values, reference)
    errors = SAFETY * largest_in_cells(space, values, richer.space, reference, scales)
    indicators = indicators_of(space, richer.space, reference, scales)
    return _Attempt(discrete, system, state), Comparison(space, errors, indicators)


def _solve_to_tolerance(
    pose: Callable[[Nodes], Problem], first: Problem, tolerance: float, guess: Field
) -> Solution:
    def attempt(nodes: Nodes, last: _Attempt | None) -> tuple[_Attempt, Comparison]:
        problem = first if last is None else pose(nodes)
        return _attempt(
            dataclasses.replace(problem, memo=first.memo, tolerance=tolerance), guess, last
        )

    components = math.prod(first.shape)
    discrete, system, state = refine_to_tolerance(first.nodes, tolerance, components, attempt)
    if is_traced(system):
        root = state.values
        state = _steady_state(discrete, system, lambda: root)
    return _solution(discrete, system, state)


def _solution(discrete: DiscreteProblem, system: SteadySystem, state: SteadyState) -> Solution:
    if is_traced(system, state):  # `grad` alone would compile each operation.
        fluxes = compiled(_boundary_fluxes, system, state, effort=effort_for(system))()
    else:
        fluxes = _boundary_fluxes(system, state)
    record = discrete.record(system, state)
    dilatation = discrete.dilatation(0.0, state.values)
    return make_solution(
        state.values, discrete.space, discrete.problem.shape, fluxes, record, dilatation
    )


def _boundary_fluxes(
    system: SteadySystem, state: SteadyState
) -> Float[Values, "boundaries components"] | None:
    natural = system.boundary.natural
    return system.equations.boundary_fluxes(state.values, None, -state.source, natural)
