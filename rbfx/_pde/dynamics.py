"""A discretised PDE as an ODE, with the implicit step that `BDF2` needs."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._sparse import SparseOperator
from .._sparse.solver import Inverse
from .bdf2 import FAILED, AbstractImplicitSystem, iterate
from .equations import System
from .fields import Field, Values


class Dynamics(AbstractImplicitSystem):
    """The ODE for the values at the free nodes and then the fixed ones, whose rate is zero.

    Attributes:
        ghost_inverse: Solves the flux conditions for the ghost values.
        step_inverses: Solve the first implicit step and the later ones, for free and ghost values.
        inject: Whether a step takes the fixed values from the state, not from the conditions.
    """

    system: System
    boundary: list[Field]
    source: Field
    reaction: Callable[..., Any] | None
    points: Float[Values, "free dimension"]
    step: Any
    ghost_inverse: Inverse | None
    step_inverses: tuple[Inverse, Inverse] | None
    inject: bool = eqx.field(static=True)

    def _conditions(self, t: Any) -> tuple[Any, Any]:
        return self.system.boundary([part(t) for part in self.boundary])

    def _react(self, t: Any, u: Any) -> Any:
        if self.reaction is None:
            return 0.0
        return self.reaction(jnp.asarray(t, float), self.points, u)

    def overwrite(self, t: Any, y: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The state with the Dirichlet values of time t."""
        return y.at[len(self.points) :].set(self._conditions(t)[0])

    def complete(self, t: Any, y: Float[Array, " nodes"]) -> Float[Array, " columns"]:
        """The values at all nodes in their own order, and then at the ghosts."""
        free, held = jnp.split(y, [len(self.points)])
        fixed, flux = self._conditions(t)
        fixed = held if self.inject else fixed
        values = jnp.asarray(self.system.spread(free, fixed))
        if self.ghost_inverse is None:
            return values
        return values.at[len(y) :].set(self.ghost_inverse(flux - self.system.flux.mv(values)))

    def rate(self, t: Any, y: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """dy/dt."""
        count = len(self.points)
        linear = self.system.interior.mv(self.complete(t, y))
        return jnp.pad(linear + self.source(t) + self._react(t, y[:count]), (0, len(y) - count))

    def solve_step(self, t: Any, known: Any, guess: Any, first: Any) -> tuple[Any, Any]:
        # The nominal step stands in for the actual one, which differs in its last bits.
        assert self.step_inverses is not None
        gamma = jnp.where(first, 1, 2 / 3) * self.step
        inverse = jax.tree.map(lambda a, b: jnp.where(first, a, b), *self.step_inverses)
        count = len(self.points)
        fixed, flux = self._conditions(t)
        fixed = known[count:] if self.inject else fixed
        given = self.system.spread(jnp.zeros(0), fixed)
        forcing = self.system.interior.mv(given) + self.source(t)
        vector = jnp.concatenate(
            [known[:count] + gamma * forcing, flux - self.system.flux.mv(given)]
        )
        if self.reaction is None:
            unknowns, found = inverse(vector), jnp.array(True)
        else:
            unknowns, found = _solve_reaction(
                inverse,
                lambda z: vector.at[:count].add(gamma * self._react(t, z[:count])),
                jnp.pad(guess[:count], (0, len(flux))),
            )
        return jnp.concatenate([unknowns[:count], fixed]), found


def step_matrix(rows: SparseOperator, free: int, gamma: Any) -> SparseOperator:
    """I − γL in the first `free` rows, whose own node comes first; the conditions below stay."""
    is_free = (np.arange(len(rows.indices)) < free)[:, None]
    identity = is_free * np.eye(1, rows.indices.shape[1])
    weights = identity + (~is_free - gamma * is_free) * rows.weights
    return SparseOperator(rows.indices, weights, rows.columns)


def _solve_reaction(inverse: Inverse, load: Callable[[Any], Any], guess: Any) -> tuple[Any, Any]:
    """The z with K·z = load(z), where entry i of `load` depends on z[i] alone."""
    matrix: Any = inverse.operator
    ones = jnp.ones_like(guess)

    def minus_diagonal(diagonal: Any) -> Inverse:
        weights = matrix.weights.at[:, 0].add(-diagonal)
        return Inverse(SparseOperator(matrix.indices, weights, matrix.columns))

    def newton(z: Any) -> Any:
        value, slope = jax.jvp(load, (z,), (ones,))
        return minus_diagonal(slope)(value - slope * z)

    def search(_: Any, start: Any) -> Any:
        # Substitution reuses the factorisation. Only a stiff reaction needs Newton's new ones.
        quick, settled = iterate(lambda z: inverse(load(z)), start, 1e-10, 15)
        careful, found = iterate(newton, start, 1e-8, jnp.where(settled, 0, 40))
        return jnp.where(settled, quick, careful), (settled | found).astype(float)

    def solve_tangent(linear: Callable[[Any], Any], vector: Any) -> Any:
        return minus_diagonal(matrix.mv(ones) - linear(ones))(vector)

    root, found = jax.lax.custom_root(
        lambda z: matrix.mv(z) - load(z), guess, search, solve_tangent, has_aux=True
    )
    return root, found > 0


class _Watched(diffrax.AbstractWrappedSolver):
    """A solver that injects the boundary values if asked to, and stops at a NaN or an infinity."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        """diffrax reads this from a wrapper of an implicit solver."""
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, _, dense, state, result = self.solver.step(
            terms, t0, t1, y0, args, solver_state, made_jump
        )
        if args.inject:
            y1 = args.overwrite(t1, y1)
        return (
            y1,
            None,
            dense,
            state,
            diffrax.RESULTS.where(jnp.isfinite(y1).all(), result, FAILED),
        )


def _rate(t: Any, y: Any, dynamics: Dynamics) -> Any:
    return dynamics.rate(t, y)


@eqx.filter_jit
def integrate(
    dynamics: Dynamics,
    initial: Float[Values, " nodes"],
    levels: Float[Values, " levels"],
    ts: Float[Values, " times"] | None,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint,
) -> tuple[Float[Array, "_ columns"], Int[Array, ""]]:
    """All values at `ts`, or else at every level; and the level that failed, or 0."""
    order = jnp.arange(len(levels)) if ts is None else jnp.argsort(ts)
    times = jnp.asarray(levels if ts is None else ts)[order]
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        _Watched(solver),
        levels[0],
        levels[-1],
        None,
        dynamics.overwrite(levels[0], jnp.asarray(initial)),
        dynamics,
        saveat=diffrax.SaveAt(t0=True, steps=True) if ts is None else diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.StepTo(levels),
        adjoint=adjoint,
        max_steps=len(levels) - 1,
        throw=False,
    )
    values = jax.vmap(lambda t, y: dynamics.complete(t, dynamics.overwrite(t, y)))(times, result.ys)
    failed = jnp.where(result.result == diffrax.RESULTS.successful, 0, result.stats["num_steps"])
    return values if ts is None else values[jnp.argsort(order)], failed
