"""A discretised PDE as an ODE, with the implicit step that `BDF2` needs."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._sparse.solver import Inverse
from .._tracing import detached
from .._types import Values
from .bdf2 import Time, iterate
from .equations import AbstractEquations
from .fields import TimeField


class Dynamics(eqx.Module):
    """The ODE for the values of the free columns and then the fixed ones, whose rate is zero.

    Attributes:
        points: Where the first entries of that state are, as far as the reaction is needed.
        instant: What `equations.instant` gave.
        step_inverses: Solve the first implicit step and the later ones, for all the unknowns.
        inject: Whether a step takes the fixed values from the state, not from the conditions.
    """

    equations: AbstractEquations
    boundary: list[TimeField]
    source: TimeField
    reaction: Callable[..., Array] | None
    points: Float[Values, "points dimension"]
    step: Time
    instant: Inverse | None
    step_inverses: list[Inverse]
    inject: bool = eqx.field(static=True)

    def _conditions(self, t: Time) -> tuple[Values, Values]:
        return self.equations.boundary([part(t) for part in self.boundary])

    def _free(self, y: Array) -> int:
        return len(y) - (len(self.equations.order) - len(self.equations.unknowns))

    def _columns(self, y: Array) -> Array:
        return jnp.asarray(self.equations.spread(*jnp.split(y, [self._free(y)])))

    def _react(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        if self.reaction is None:
            return jnp.zeros_like(y)
        rates = self.reaction(jnp.asarray(t, float), self.points, y[: len(self.points)])
        # A reaction may be singular at a Dirichlet value, as log u is at 0.
        rates = jnp.where(jnp.isfinite(rates) | (jnp.arange(len(rates)) < self._free(y)), rates, 0)
        return jnp.pad(rates, (0, len(y) - len(rates)))

    def overwrite(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """The state with the Dirichlet values of time t."""
        return y.at[self._free(y) :].set(self._conditions(t)[0])

    def _current(self, t: Time, y: Array) -> Array:
        return y if self.inject else self.overwrite(t, y)

    def complete(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " columns"]:
        """The values of all the columns."""
        values = self._columns(self._current(t, y))
        return self.equations.complete(values, self._conditions(t)[1], self.instant)

    def rate(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """dy/dt."""
        # The Dirichlet values need not be differentiable, so their rate is a difference.
        early, late = jnp.maximum(t - 1e-4 * self.step, 0), t + 1e-4 * self.step
        moving = (self._current(late, y) - self._current(early, y)) / (late - early)
        rates = self._columns(self._react(t, self._current(t, y)) - moving)
        loads = self.source(t), self._conditions(t)[1]
        free = self.equations.rate(
            self.equations.balance(self.complete(t, y), rates, *loads), self.instant
        )
        return jnp.pad(free, (0, len(y) - len(free)))

    def observe(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " 5"]:
        """The sizes of u and of its causes, for `check_growth`."""
        (fixed, flux), y = self._conditions(t), y[: self._free(y)]
        gain = jnp.zeros(0)
        if self.reaction is not None:
            gain = (jnp.sign(y) * self._react(t, jnp.append(y, fixed))[: len(y)]).clip(0)
        sizes = detached((y, fixed, self.source(t), gain, flux))
        return jnp.stack([jnp.abs(x).max(initial=0.0) for x in sizes])

    def fluxes(self, t: Time, values: Array, rates: Array) -> Values | None:
        """Any fluxes through the boundaries, from the columns' values and rates of change."""
        flux, y = self._conditions(t)[1], values[jnp.argsort(self.equations.order)]
        gains = self._columns(self._react(t, y)) - rates if self.reaction else -rates
        return self.equations.fluxes(
            values, flux, self.equations.balance(values, gains, self.source(t), flux)
        )

    def solve_step(self, t: Time, known: Array, guess: Array, first: Array) -> tuple[Array, Array]:
        """The y with y = known + γ·rate(t, y), and whether it was found."""
        # The nominal step stands in for the actual one, which differs in its last bits.
        gamma, count, equations = (
            jnp.where(first, 1, 2 / 3) * self.step,
            self._free(known),
            self.equations,
        )
        inverse = jax.tree.map(
            lambda a, b: a if a is b else jnp.where(first, a, b), *self.step_inverses
        )
        given = self._current(t, known).at[:count].set(0.0)
        rates, loads = (
            self._columns(known - given) / gamma,
            (self.source(t), self._conditions(t)[1]),
        )

        def state(z: Array) -> Array:
            return given.at[:count].set(z[:count])

        def load(z: Array) -> Array:
            reacting = (
                rates if self.reaction is None else rates + self._columns(self._react(t, state(z)))
            )
            balance = equations.balance(self._columns(given), reacting, *loads)
            return gamma * jnp.asarray(equations.at_unknowns(balance))

        def jacobian(z: Array) -> Inverse:
            slopes = jax.jvp(lambda y: self._react(t, y), (state(z),), (jnp.ones_like(given),))[1]
            mass = 1 - gamma * jnp.pad(slopes[:count], (0, len(z) - count))
            return Inverse(equations.pencil(-gamma, mass), strict=False)

        start = jnp.pad(guess[:count], (0, len(equations.unknowns) - count))
        if self.reaction is None:
            return state(jnp.asarray(inverse(load(start)))), jnp.array(True)
        unknowns, found = _solve_reaction(inverse, load, jacobian, start)
        return state(unknowns), found


def _solve_reaction(
    inverse: Inverse,
    load: Callable[[Array], Array],
    jacobian: Callable[[Array], Inverse],
    guess: Array,
) -> tuple[Array, Array]:
    """The z with K·z = load(z), given the inverse of that equation's Jacobian."""

    def residual(z: Array) -> Array:
        return inverse.operator.mv(z) - load(z)

    def search(_: object, start: Array) -> tuple[Array, Array]:
        # Substitution reuses the factorisation. Only a stiff reaction needs Newton's new ones.
        quick, settled = iterate(lambda z: inverse(load(z)), start, 1e-10, 15)
        newton = lambda z: z - jacobian(z)(residual(z))  # noqa: E731
        careful, found = iterate(newton, start, 1e-8, jnp.where(settled, 0, 40))
        return jnp.where(settled, quick, careful), (settled | found).astype(float)

    # The first call keeps derivatives out of the search. The second gives them, at its result.
    root, found = detached(jax.lax.custom_root(residual, guess, search, lambda _, x: x, True))
    last = detached(jacobian(root))

    def solve_tangent(linear: Callable[[Array], Array], vector: Array) -> Array:
        solves = lambda _, x: last(x), lambda _, x: last(x, transposed=True)
        return jax.lax.custom_linear_solve(linear, vector, *solves)

    return jax.lax.custom_root(residual, root, lambda _, z: z, solve_tangent), found > 0
