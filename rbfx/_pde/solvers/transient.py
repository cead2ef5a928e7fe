"""Initial-value problems."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.basis import Basis
from ..._core.equation import Equation, is_pointwise, shape_of
from ..._core.operators import AbstractOperator
from ..._geometry.nodes.nodes import Nodes
from ..._runtime.checks import Data, Field, as_array, as_count, first_rows, require_jax
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.recording import Recording
from ..._runtime.tracing import detached, known, namespace
from ..._runtime.types import Number, Rows, Values
from ..._runtime.user_functions import NOT_JAX, argument_count, checked_results
from ..equations import AbstractEquations
from ..estimate import Record
from ..forms import Form, assemble
from ..galerkin.equations import Galerkin
from ..problem.conditions import Conditions
from ..problem.fields import sample_in_time
from ..problem.sources import PointSource, read_source, read_state
from ..solution import Evolution, split_values
from ..space import Space, WeakSpace
from .continuation import Balance, excess_at, kinds_at
from .deflation import HELD, Leveller
from .dynamics import Dynamics
from .growth import check_growth
from .stepping import EqualStepBDF2, as_adjoint, as_solver, integrate
from .waves import Midpoint


def evolve(
    operator: AbstractOperator,
    initial: Field,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    t1: Number,
    steps: int,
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
    """Solve ∂u/∂t = operator(u) + source + reaction from t = 0, in equal steps.

    It works under `jit`, `vmap` and `grad` with respect to the initial value, the source, the
    reaction, the conditions and the operator's coefficients.

    Args:
        operator: As for `solve`. Its functions may take `t` first.
        initial: A constant, an array with a row for each node, or a function of one point.
            Dirichlet values replace it on their boundaries.
        nodes: As for `solve`.
        conditions: As for `solve`. A value that is a function takes `(t, x)`.
        t1: The last time.
        steps: The number of steps.
        source: As for `solve`. A function takes `(t, x)`.
        basis: The local approximation.
        ts: The times to return, within `[0, t1]`. The default is all `steps + 1` levels.
        reaction: A JAX function of one value `u`, or of `(t, x, u)`. It may be stiff.
        solver: A diffrax solver for one term. The default, `BDF2()`, reuses one sparse
            factorisation. Explicit solvers need short steps, and other implicit ones, or `BDF2`
            inside a wrapper, build dense Jacobians.
        dirichlet: "elimination" takes the boundary nodes out of the unknowns. "injection" leaves
            them unforced during a step and overwrites them after it, which is only first-order
            accurate if their values change in time.
        adjoint: A diffrax adjoint that differentiates the steps. `diffrax.ForwardMode()` allows
            `jax.jvp` in place of `grad`.
        form: As for `solve`. The weak form is stiffer, so with a `solver` of your own "auto" takes
            it only for a `Diffusion`, or for a flux condition at a re-entrant corner.
        velocity: The initial ∂u/∂t. With it, the equation's left side is ∂²u/∂t², and the default
            solver is the implicit midpoint rule, which does not damp waves.

    Raises:
        ValueError: If the input is malformed, or the solution stops being finite, or grows as its
            equation cannot. Under `jit`, see `solve`.

    Examples:
        >>> nodes = rbfx.grid_nodes(rbfx.Box((0,), (np.pi,)), (21,))
        >>> sine = lambda x: jnp.sin(x[0])
        >>> u = rbfx.evolve(rbfx.Laplacian(), sine, nodes, rbfx.Dirichlet(0.0), t1=1.0, steps=100)
        >>> print(u.values.shape, f"{u.values[-1, 10]:.3f}")
        (101, 21) 0.368
    """
    require_jax()
    steps, waves = as_count(steps, "steps"), velocity is not None
    t1, ts = _times(t1, ts)
    solver, adjoint = as_solver(solver, waves), as_adjoint(adjoint)
    if dirichlet not in ("elimination", "injection")[: 2 - waves]:
        raise ValueError(
            f'`dirichlet` must be "elimination" or, with no `velocity`, "injection", not '
            f"{dirichlet!r}."
        )
    sparse = type(solver) in (EqualStepBDF2, Midpoint)
    leaning = "weak" if waves else None if sparse else "strong"
    reaction = None if reaction is None else _of_all(reaction)
    if reaction is not None and isinstance(operator, AbstractOperator) and is_pointwise(operator):
        operator, reaction = operator + _as_equation(reaction, shape_of(operator)), None
    posed, _ = assemble(operator, nodes, conditions, basis, form, source, leaning, timed=True)
    space, equations, fixed = posed.space, posed.equations, posed.fixed
    constraints = _constraints(equations, sparse and not waves)

    def state(data: Field, name: str) -> Values:
        values = read_state(data, posed, name)
        xp = namespace(values)
        return (
            values[np.append(equations.unknowns, fixed)]
            if equations.has_law
            else xp.pad(values, (0, len(fixed)))
        )

    start = state(initial, "initial")
    boundary = [sample_in_time(*part) for part in posed.parts]
    # In the weak form the fixed columns have mass, so what reacts there reaches the free ones.
    points = space.scaffold.points
    if reaction is not None:
        points = points[np.append(space.scaffold.free, fixed if equations.conserves else fixed[:0])]
        reaction = _as_reaction(reaction, points)
    forcing, step = read_source(source, posed, True), t1 / steps
    kinds: list[Values] = [np.array(HELD)] * equations.components
    flux = np.zeros(0)
    if len(constraints):
        assert isinstance(equations, Galerkin) and isinstance(space, WeakSpace)
        walls, flux = equations.boundary([part(0.0) for part in boundary])
        first = detached(Balance(equations, np.zeros(1), walls, flux))
        kinds = kinds_at(
            space, first, fixed, constraints, detached(start)[: -len(fixed) or None], first.fixed
        )
    terms = equations, boundary, forcing, reaction, points, step, equations.instant(not sparse)
    dynamics = Dynamics(
        *terms, Leveller(space, equations, kinds, flux), [], dirichlet == "injection"
    )
    if sparse:
        gammas: list = [step**2 / 4] if waves else [step, step * 2 / 3]
        dynamics = dataclasses.replace(
            dynamics, solvers=dynamics.at_start(start, gammas, steps > 8)
        )
    if velocity is not None:
        start = namespace(start, moving := state(velocity, "velocity")).stack([start, moving])
    levels = t1 * np.linspace(0, 1, steps + 1)
    effort = effort_for(dynamics, start, levels, passes=steps)
    run = compiled(integrate, dynamics, start, levels, ts, solver, adjoint, effort=effort)()
    times = jnp.asarray(levels if ts is None else ts)

    inverses = [dynamics.instant, *(solver.inverse for solver in dynamics.solvers)]
    values = verified(run.values, _check_finished, run.failed, step, inverses)
    if not (equations.has_law or waves):
        values = verified(
            values, check_growth, run.start, run.log, step, equations, posed.coefficients
        )
    if dynamics.leveller.components:
        values = values + 0 * _imbalance(detached(dynamics), *detached((times[-1], values[-1])))

    def series(columns: Values, **rest: Any) -> Evolution:
        parts = split_values(columns, space, posed.shape)
        return Evolution(*parts, space, times, shape=posed.shape, **rest)

    record = Record(posed.coefficients) if run.fluxes is None else None
    speeds = None if run.velocities is None else series(run.velocities)
    return series(values, _fluxes=run.fluxes, _record=record, velocity=speeds)


def _constraints(equations: AbstractEquations, allowed: bool) -> Rows:
    """The components that have no mass."""
    mass = known(equations.mass, 1.0) if isinstance(equations, Galerkin) else np.ones(1)
    if not (allowed or mass.all()):
        raise ValueError(
            "A component with `mass` 0, such as a pressure, needs the default `solver` and no "
            "`velocity`."
        )
    return np.flatnonzero(mass == 0)


def _imbalance(dynamics: Dynamics, t: Values, values: Values) -> Number:
    """What the constraints lack at this time. It raises if that is more than discretisation."""
    equations, (walls, flux) = dynamics.equations, dynamics.conditions(t)
    assert isinstance(equations, Galerkin)
    problem = Balance(equations.at(t), -dynamics.source(t), walls, flux)
    point = values[equations.unknowns]
    return excess_at(
        problem, dynamics.leveller, dynamics.solvers[0], problem.tangent(point), point
    ).sum()


def _check_finished(_: np.ndarray, level: np.ndarray, step: np.ndarray, inverses: list) -> None:
    if not level:
        return
    for inverse in filter(None, inverses):
        inverse.check()
    raise ValueError(
        f"The solution stopped being finite, or its implicit step found no solution, at "
        f"t = {level * step:.6g} (step {level}). Check the sign of the operator, and that the "
        "source, reaction and boundary values are finite there. An explicit solver or a fast "
        "reaction may need more steps, and a fixed shape parameter may be too flat."
    )


def _check_times(t1: np.ndarray, ts: np.ndarray) -> None:
    if not 0 < t1 < np.inf:
        raise ValueError(f"`t1` must be a positive, finite time, not {t1}.")
    outside = ~((ts >= -1e-12 * t1) & (ts <= t1 * (1 + 1e-12)))
    if outside.any():
        raise ValueError(
            f"`ts` must lie within [0, t1] = [0, {t1}], and entries {first_rows(outside)} do not. "
            "Drop them, or raise `t1`."
        )


def _times(t1: Data, ts: Data | None) -> tuple[Values, Values | None]:
    t1, times = as_array(t1, "t1"), as_array(0.0 if ts is None else ts, "ts")
    if t1.shape != ():
        raise ValueError("`t1` must be one number, the last time. Times to return go in `ts`.")
    if times.ndim > 1 or times.size == 0:
        raise ValueError("`ts` must be a flat list of at least one time.")
    t1 = verified(t1, _check_times, times := times.reshape(-1))
    # Clipping keeps rounding from losing a time, and must not halve the gradient at an end.
    xp = namespace(t1, times)
    times = xp.where(times > t1, t1, xp.where(times < 0, 0.0, times))
    return xp.asarray(t1), None if ts is None else times


def _as_equation(reaction: Callable[..., Data], shape: tuple[int, ...]) -> Equation:
    return Equation(source=lambda t, x, u, grad: reaction(t, x, u), shape=shape)


def _of_all(reaction: Callable[..., Data]) -> Callable[..., Data]:
    """The reaction as a function of (t, x, u)."""
    count = argument_count(reaction) if callable(reaction) else 0
    if count not in (1, 3, None):
        raise ValueError(
            "`reaction` must be a function of u or of (t, x, u), as in lambda u: u * (1 - u)."
        )
    return reaction if count == 3 else lambda t, x, u: reaction(u)


def _as_reaction(reaction: Callable[..., Data], points: np.ndarray) -> Callable[..., Array]:
    """The reaction as a function of the time, and of points and the values there."""

    def at_nodes(t: Values, x: Values, u: Values) -> Array:
        rates = jax.vmap(reaction, (None, 0, 0))(t, x, u)
        return jnp.asarray(checked_results(rates, len(u), "reaction"))

    try:
        return Recording(at_nodes, np.zeros(()), points, np.zeros(len(points)))
    except NOT_JAX as error:
        raise ValueError(
            "`reaction` must be differentiable by JAX. Write it with jax.numpy in place of numpy "
            "or math, and jnp.where in place of if."
        ) from error
