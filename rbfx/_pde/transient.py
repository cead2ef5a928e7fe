"""Initial-value problems."""

from collections.abc import Callable
from typing import Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._basis import Basis
from .._checks import Data, Field, as_array, as_count, first_rows, require_x64
from .._geometry.nodes import Nodes
from .._host import verified
from .._operators import AbstractOperator
from .._pointwise import NOT_JAX, one_each
from .._sparse.solver import Inverse
from .._tracing import namespace
from .._types import Number, Values
from .conditions import Conditions
from .dynamics import Dynamics
from .estimate import Record
from .fields import argument_count, sample, sample_in_time
from .forms import Form, assemble
from .growth import check_growth
from .solution import Evolution, split_values
from .space import Space
from .stepping import EqualStepBDF2, as_adjoint, as_solver, integrate


def evolve(
    operator: AbstractOperator,
    initial: Field,
    nodes: Nodes | Space,
    conditions: Conditions,
    *,
    t1: Number,
    steps: int,
    source: Field = 0.0,
    basis: Basis | None = None,
    ts: Data | None = None,
    reaction: Callable[..., Data] | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dirichlet: Literal["elimination", "injection"] = "elimination",
    adjoint: diffrax.AbstractAdjoint | None = None,
    form: Form = "auto",
) -> Evolution:
    """Solve ∂u/∂t = operator(u) + source + reaction from t = 0, in equal steps.

    It works under `jit`, `vmap` and `grad` with respect to the initial value, the source, the
    reaction, the conditions and the operator's coefficients.

    Args:
        operator: A linear operator of order 2 at most, constant in time.
        initial: A number, an array of shape `(N,)`, or a function of one point. Dirichlet values
            replace it on their boundaries.
        nodes: As for `solve`.
        conditions: As for `solve`. A value that is a function takes `(t, x)`.
        t1: The last time.
        steps: The number of steps.
        source: A number, an array of shape `(N,)`, or a function of `(t, x)`.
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
    require_x64()
    steps = as_count(steps, "steps")
    t1, ts = _times(t1, ts)
    solver, adjoint = as_solver(solver), as_adjoint(adjoint)
    if dirichlet not in ("elimination", "injection"):
        raise ValueError(f'`dirichlet` must be "elimination" or "injection", not {dirichlet!r}.')
    equal = type(solver) is EqualStepBDF2
    posed, _ = assemble(operator, nodes, conditions, basis, form, collocated=not equal)
    space, equations, free = posed.space, posed.equations, posed.space.scaffold.free
    start = sample(initial, posed.state._replace(name="initial"))
    start = namespace(start).pad(start, (0, len(posed.fixed)))
    boundary = [sample_in_time(*part) for part in posed.parts]
    forcing = sample_in_time(source, posed.source)

    step, instant, inverses = t1 / steps, equations.instant(explicit=not equal), []
    if equal:
        matrices = [equations.pencil(-gamma, 1.0) for gamma in (step, step * 2 / 3)]
        inverses = [Inverse(matrix, repeated=steps > 8, strict=False) for matrix in matrices]
    # In the weak form the fixed columns have mass, so what reacts there reaches the free ones.
    points = space.scaffold.points[np.append(free, posed.fixed) if equations.conserves else free]
    reaction = None if reaction is None else _as_reaction(reaction, points)
    terms = equations, boundary, forcing, reaction, points
    dynamics = Dynamics(*terms, step, instant, inverses, dirichlet == "injection")
    levels = t1 * np.linspace(0, 1, steps + 1)
    values, totals, first, log, failed = integrate(dynamics, start, levels, ts, solver, adjoint)
    values = verified(values, _check_finished, failed, step, [instant, *inverses])
    values = verified(values, check_growth, first, log, step, equations, posed.jets)
    record = Record(posed.jets) if totals is None else None
    times = jnp.asarray(levels if ts is None else ts)
    at_nodes, hidden = split_values(values, space)
    return Evolution(at_nodes, hidden, space, ts=times, _fluxes=totals, _record=record)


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


def _as_reaction(reaction: Callable[..., Data], points: np.ndarray) -> Callable[..., Array]:
    """The reaction as a function of the time, and of points and the values there."""
    count = argument_count(reaction) if callable(reaction) else 0
    if count not in (1, 3, None):
        raise ValueError(
            "`reaction` must be a function of u or of (t, x, u), as in lambda u: u * (1 - u)."
        )

    def at_nodes(t: Values, x: Values, u: Values) -> Array:
        rates = jax.vmap(lambda x, u: reaction(t, x, u) if count == 3 else reaction(u))(x, u)
        return jnp.asarray(one_each(rates, len(u), "reaction"))

    try:
        return eqx.filter_closure_convert(at_nodes, np.zeros(()), points, np.zeros(len(points)))
    except NOT_JAX as error:
        raise ValueError(
            "`reaction` must be differentiable by JAX. Write it with jax.numpy in place of numpy "
            "or math, and jnp.where in place of if."
        ) from error
