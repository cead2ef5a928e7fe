"""Initial-value problems."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import Data, as_count, first_rows, require_x64
from .._sparse.solver import Inverse
from .bdf2 import BDF2
from .dynamics import Dynamics, integrate, step_matrix
from .equations import assemble, restrict, stack
from .fields import NOT_JAX, argument_count, as_data, namespace, sample, sample_in_time, verify
from .solution import Evolution


def evolve(
    operator: Data,
    initial: Data,
    nodes: Data,
    conditions: Data,
    *,
    t1: Data,
    steps: Data,
    source: Data = 0.0,
    basis: Data = None,
    ts: Data = None,
    reaction: Data = None,
    solver: Data = None,
    dirichlet: Data = "elimination",
    adjoint: Data = None,
) -> Evolution:
    """Solve ∂u/∂t = operator(u) + source + reaction from t = 0, in equal steps.

    It works under `jit`, `vmap` and `grad` with respect to the initial value, the source, the
    reaction, the conditions and the operator's coefficients.

    Args:
        operator: A linear operator of order 2 at most, constant in time.
        initial: A number, an array of shape `(N,)`, or a function of one point. Dirichlet values
            replace it on their boundaries.
        nodes: The `Nodes`.
        conditions: As for `solve`. A value that is a function takes `(t, x)`.
        t1: The last time.
        steps: The number of steps.
        source: A number, an array of shape `(N,)`, or a function of `(t, x)`.
        basis: The local approximation.
        ts: The times to return, within `[0, t1]`. The default is all `steps + 1` levels.
        reaction: A JAX function of one value `u`, or of `(t, x, u)`. It may be stiff.
        solver: A diffrax solver. The default, `BDF2()`, reuses one sparse factorisation. Explicit
            solvers need short steps, and diffrax's implicit ones build dense Jacobians.
        dirichlet: "elimination" takes the boundary nodes out of the unknowns. "injection" leaves
            them unforced during a step and overwrites them after it, which is only first-order
            accurate if their values change in time.
        adjoint: A diffrax adjoint. `diffrax.ForwardMode()` allows `jax.jvp` in place of `grad`.

    Raises:
        ValueError: If the input is malformed, or the solution stops being finite. Under `jit` the
            latter is JAX's runtime error, with the same message.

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
    solver = _as_solver(solver)
    if dirichlet not in ("elimination", "injection"):
        raise ValueError(f'`dirichlet` must be "elimination" or "injection", not {dirichlet!r}.')
    layout, assignment, system = assemble(operator, nodes, conditions, basis)
    points, free = layout.points[: layout.count], layout.free
    start = sample(initial, "initial", points, free)
    start = namespace(start).pad(start, (0, len(assignment.fixed)))
    boundary = assignment.values(sample_in_time)
    forcing = sample_in_time(source, "source", points, free)

    step = t1 / steps
    ghosts = layout.unknowns[len(free) :]
    ghost_inverse = Inverse(restrict(system.flux, ghosts), repeated=True) if len(ghosts) else None
    inverses: Any = None
    if isinstance(solver, BDF2):
        rows = restrict(stack(system.interior, system.flux), layout.unknowns)
        inverses = tuple(
            Inverse(step_matrix(rows, len(free), gamma), repeated=steps > 8)
            for gamma in (step, step * 2 / 3)
        )
    reaction = None if reaction is None else _as_reaction(reaction, points[free])
    inject = dirichlet == "injection"
    dynamics = Dynamics(
        system, boundary, forcing, reaction, points[free], step, ghost_inverse, inverses, inject
    )
    levels = t1 * np.linspace(0, 1, steps + 1)
    adjoint = diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint
    values, failed = integrate(dynamics, start, levels, ts, solver, adjoint)
    verify(_check_finished, failed, step)
    return Evolution.of(levels if ts is None else ts, values, layout)


def _check_finished(level: np.ndarray, step: np.ndarray) -> None:
    if level:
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


def _times(t1: Any, ts: Any) -> tuple[Any, Any]:
    t1 = as_data(t1, "t1")
    if callable(t1) or t1.shape != ():
        raise ValueError("`t1` must be one number, the last time. Times to return go in `ts`.")
    if ts is None:
        verify(_check_times, t1, np.zeros(0))
        return t1, None
    ts = as_data(ts, "ts")
    if callable(ts) or ts.ndim > 1 or ts.size == 0:
        raise ValueError("`ts` must be a flat list of at least one time.")
    verify(_check_times, t1, ts.reshape(-1))
    # Clipping keeps rounding from losing a time, and must not halve the gradient at an end.
    xp = namespace(t1, ts)
    return t1, xp.where(ts > t1, t1, xp.where(ts < 0, 0.0, ts)).reshape(-1)


def _as_solver(solver: Any) -> diffrax.AbstractSolver:
    if solver is None:
        return BDF2()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"`solver` must be a diffrax solver such as diffrax.Tsit5(), not {solver}."
        )
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        # These take their tolerances from an adaptive controller, and there is none here.
        defaults = {"rtol": 1e-9, "atol": 1e-9, "norm": lambda y: jnp.abs(y).max()}
        for name, value in defaults.items():
            given = getattr(solver.root_finder, name, 0.0)
            if not (callable(given) or isinstance(given, float | int) or eqx.is_array(given)):
                solver = eqx.tree_at(lambda s, n=name: getattr(s.root_finder, n), solver, value)
    return solver


def _as_reaction(reaction: Any, points: np.ndarray) -> Callable[..., Any]:
    """The reaction as a function of the time, and of all free nodes and their values."""
    count = argument_count(reaction) if callable(reaction) else 0
    if count not in (1, 3, None):
        raise ValueError(
            "`reaction` must be a function of u or of (t, x, u), as in lambda u: u * (1 - u)."
        )

    def at_nodes(t: Any, x: Any, u: Any) -> Any:
        rates = jax.vmap(lambda x, u: reaction(t, x, u) if count == 3 else reaction(u))(x, u)
        rates = jnp.asarray(rates)
        if rates.size != u.size or jnp.iscomplexobj(rates):
            raise ValueError(
                f"`reaction` returns {rates.dtype} of shape {rates.shape[1:]} at one node, and "
                "must return one real number."
            )
        return rates.reshape(u.shape)

    try:
        return eqx.filter_closure_convert(at_nodes, np.zeros(()), points, np.zeros(len(points)))
    except NOT_JAX as error:
        raise ValueError(
            "`reaction` must be differentiable by JAX. Write it with jax.numpy in place of numpy "
            "or math, and jnp.where in place of if."
        ) from error
