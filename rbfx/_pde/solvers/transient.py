"""Initial-value problems."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import diffrax
import numpy as np
from jaxtyping import Float

from ..._core.basis import Basis
from ..._core.operators import AbstractOperator
from ..._geometry.domains.domain import AbstractDomain
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import ComplexData, Data, Field, as_array, as_count, first_rows, require_jax
from ..._runtime.host import verified
from ..._runtime.tracing import is_traced, namespace
from ..._runtime.types import Number, Values
from ..forms import Form, discrete_problem
from ..problem.conditions import Conditions
from ..problem.problem import Problem, check_problem
from ..problem.reaction import as_equation, with_all_arguments
from ..problem.real_form import real_form
from ..problem.sources import PointSource
from ..results import as_complex
from ..solution import Evolution, remember_estimator
from ..space import Space
from ..tolerance.loop import (
    as_tolerance,
    check_refinable,
    starting_nodes,
)
from .choice import as_adjoint, as_solver
from .esdirk import ESDIRK
from .running import Options, Stepped, evolution_of, step_through
from .steppers import EqualStepBDF2
from .transient_errors import errors_at_nodes, on_refined_nodes

# The times that are returned if the steps are chosen.
_USUAL_TIMES = 101


def evolve(
    operator: AbstractOperator,
    initial: Field,
    nodes: AbstractDomain | Nodes | Space,
    conditions: Conditions,
    *,
    t1: Number,
    steps: int | None = None,
    tolerance: float = 1e-4,
    source: Field | PointSource = 0.0,
    basis: Basis | None = None,
    ts: Data | None = None,
    reaction: Callable[..., Data] | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dirichlet: Literal["elimination", "injection"] = "elimination",
    adjoint: diffrax.AbstractAdjoint | None = None,
    form: Form = "auto",
    velocity: Field | None = None,
) -> Evolution:
    """Solve ∂u/∂t = operator(u) + source + reaction from t = 0.

    It works under `jit`, `vmap` and `grad` with respect to the initial value, the source, the
    reaction, the conditions, the operator's coefficients, and the shape.

    Args:
        operator: As for `solve`. Its functions may take `t` first.
        initial: A constant, an array with a row for each node, or a function of one point.
            Dirichlet values replace it on their boundaries.
        nodes: As for `solve`, but only in a domain are nodes added.
        conditions: As for `solve`. A value that is a function takes `(t, x)`.
        t1: The last time.
        steps: A number of equal steps. By default they are chosen, and stop at jumps of the data.
        tolerance: The largest error at the times that are returned, over the largest value. It
            covers the steps that are chosen, and the nodes that are chosen in a domain.
        source: As for `solve`. A function takes `(t, x)`.
        basis: The local approximation.
        ts: The times to return, within `[0, t1]`. The default is all `steps + 1` levels, or
            else 101 even times.
        reaction: A JAX function of one value `u`, or of `(t, x, u)`. It may be stiff.
        solver: A diffrax solver for one term. The defaults reuse sparse factorisations: `BDF2()`
            for equal steps, and otherwise an L-stable method of fourth order. Explicit solvers need
            short steps, and other implicit ones, or `BDF2` inside a wrapper, build dense Jacobians.
        dirichlet: "elimination" takes the boundary nodes out of the unknowns. "injection" leaves
            them unforced during a step and overwrites them after it, which is only first-order
            accurate if their values change in time.
        adjoint: A diffrax adjoint that differentiates the steps. `diffrax.ForwardMode()` allows
            `jax.jvp` in place of `grad`.
        form: As for `solve`. The weak form is stiffer, so with a `solver` of your own "auto" takes
            it only for a `Diffusion`, or for a flux condition at a re-entrant corner, and warns
            wherever else collocation is known to be wrong.
        velocity: The initial ∂u/∂t. With it, the equation's left side is ∂²u/∂t², and equal
            steps are those of the implicit midpoint rule, which does not damp waves.

    Raises:
        ValueError: If the input is malformed, or the solution stops being finite, or grows as its
            equation cannot, if the results would not fit in memory, or if the tolerance cannot be
            reached. Under `jit`, see `solve`.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0,), (np.pi,)), (21,))
        >>> sine = lambda x: jnp.sin(x[0])
        >>> u = rbfx.evolve(rbfx.Laplacian(), sine, nodes, rbfx.Dirichlet(0.0), t1=1.0)
        >>> print(u.values.shape, f"{u.values[-1, 10]:.3f}")
        (101, 21) 0.368
    """
    require_jax()
    steps = None if steps is None else as_count(steps, "steps")
    is_wave = velocity is not None
    t1, ts = _as_times(t1, ts)
    if ts is None and steps is None:
        ts = t1 * np.linspace(0, 1, _USUAL_TIMES)
    may_inject = not is_wave and steps is not None
    if not (dirichlet == "elimination" or (dirichlet == "injection" and may_inject)):
        raise ValueError(
            '`dirichlet` must be "elimination" or, with `steps` and no `velocity`, "injection", '
            f"not {dirichlet!r}."
        )
    options = Options(
        initial=initial,
        velocity=velocity,
        t1=t1,
        steps=steps,
        tolerance=as_tolerance(tolerance),
        ts=ts,
        solver=as_solver(solver, is_wave, has_equal_steps=steps is not None),
        adjoint=as_adjoint(adjoint),
        injects=dirichlet == "injection",
    )
    refines = isinstance(nodes, AbstractDomain)
    if refines:
        check_refinable(form)
    traced = nodes if isinstance(nodes, AbstractDomain) and nodes.is_traced else None
    given = starting_nodes(nodes.concrete()) if isinstance(nodes, AbstractDomain) else nodes

    def evolved(pose: Callable[[Nodes | Space], Problem], options: Options) -> Stepped:
        problem = pose(given)
        if refines:
            stepped = on_refined_nodes(pose, problem, options)
            if traced is None:
                return stepped
            problem = pose(stepped.discrete.problem.nodes.moved(traced))
        problem = dataclasses.replace(
            problem, projects=(steps is None or refines) and options.may_project
        )
        preference = _preferred_form(options.solver, is_wave)
        discrete = discrete_problem(problem, form, preference, initial=options.initial)
        return step_through(discrete, options)

    def pose(own: Nodes | Space) -> Problem:
        return check_problem(
            operator, source, own, conditions, basis, timed=True, reaction=reaction, t1=t1
        )

    with contextlib.suppress(ComplexData):
        stepped = evolved(pose, options)
        return _with_estimator(evolution_of(stepped, options.times), stepped, options)

    real = real_form(operator, given, form)
    whole = operator
    if reaction is not None:
        whole = operator + as_equation(with_all_arguments(reaction), real.shape)

    def pose_as_real(own: Nodes | Space) -> Problem:
        return check_problem(
            real.operator(whole),
            real.source(source),
            own,
            real.conditions(conditions),
            basis,
            timed=True,
            t1=t1,
        )

    options = options._replace(
        initial=real.field(initial, "initial"),
        velocity=None if velocity is None else real.field(velocity, "velocity"),
    )
    stepped = evolved(pose_as_real, options)
    result = as_complex(evolution_of(stepped, options.times), real.shape)
    return _with_estimator(result, stepped, options)


def _with_estimator(result: Evolution, stepped: Stepped, options: Options) -> Evolution:
    if not is_traced(result):
        remember_estimator(
            result, functools.partial(errors_at_nodes, stepped.discrete.problem, options)
        )
    return result


def _check_times(t1: Float[np.ndarray, ""], ts: Float[np.ndarray, " times"]) -> None:
    if not 0 < t1 < np.inf:
        raise ValueError(f"`t1` must be a positive, finite time, not {t1}.")
    is_outside = ~((ts >= -1e-12 * t1) & (ts <= t1 * (1 + 1e-12)))
    if is_outside.any():
        raise ValueError(
            f"`ts` must lie within [0, t1] = [0, {t1}], and entries {first_rows(is_outside)} do "
            "not. Drop them, or raise `t1`."
        )


def _as_times(
    t1: Data, ts: Data | None
) -> tuple[Float[Values, ""], Float[Values, " times"] | None]:
    end = as_array(t1, "t1")
    times = as_array(0.0 if ts is None else ts, "ts")
    if end.shape != ():
        raise ValueError("`t1` must be one number, the last time. Times to return go in `ts`.")
    if times.ndim > 1 or times.size == 0:
        raise ValueError("`ts` must be a flat list of at least one time.")
    times = times.reshape(-1)
    end = verified(end, _check_times, times)
    # Rounding must not lose a time. `clip` would halve the gradient at an end.
    xp = namespace(end, times)
    times = xp.where(times > end, end, xp.where(times < 0, 0.0, times))
    return xp.asarray(end), None if ts is None else times


def _preferred_form(solver: diffrax.AbstractSolver, is_wave: bool) -> Form:
    """Waves need a matrix with no growing mode. Other solvers than ours suffer from stiffness."""
    if is_wave:
        return "weak"
    return "auto" if type(solver) in (EqualStepBDF2, ESDIRK) else "strong"
