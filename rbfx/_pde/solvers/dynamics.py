"""A discretised PDE as an ODE, with the implicit step that its solvers need."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.tracing import detached
from ..._runtime.types import Values
from ..._sparse.solver import Inverse
from ..equations import AbstractEquations
from ..problem.fields import TimeField
from .bdf2 import Time
from .deflation import Levelled, Leveller
from .newton import FOUND, Memo, differentiable, memo_of, newton, owners_of


class Dynamics(eqx.Module):
    """The ODE for the values of the free columns and then the fixed ones, whose rate is zero.

    Attributes:
        reaction, points: A source that is read at the first entries of that state; where they are.
        instant: What `equations.instant` gave.
        solvers: Invert the matrices of the first implicit step and the later ones, at the start.
        inject: Whether a step takes the fixed values from the state, not from the conditions.
    """

    equations: AbstractEquations
    boundary: list[TimeField]
    source: TimeField
    reaction: Callable[..., Array] | None
    points: Float[Values, "points dimension"]
    step: Time
    instant: Inverse | None
    leveller: Leveller
    solvers: list[Levelled]
    inject: bool = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        """Whether `solvers` hold at all times."""
        return self.reaction is None and self.equations.constant_slope

    def conditions(self, t: Time) -> tuple[Values, Values]:
        """The fixed values and the flux data."""
        return self.equations.boundary([part(t) for part in self.boundary])

    def free(self, y: Values) -> int:
        """How many entries of a state are not fixed."""
        return len(y) - (len(self.equations.order) - len(self.equations.unknowns))

    def columns(self, y: Array) -> Array:
        return jnp.asarray(self.equations.spread(*jnp.split(y, [self.free(y)])))

    def _react(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        if self.reaction is None:
            return jnp.zeros_like(y)
        rates = self.reaction(jnp.asarray(t, float), self.points, y[: len(self.points)])
        # A reaction may be singular at a Dirichlet value, as log u is at 0.
        rates = jnp.where(jnp.isfinite(rates) | (jnp.arange(len(rates)) < self.free(y)), rates, 0)
        return jnp.pad(rates, (0, len(y) - len(rates)))

    def overwrite(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """The state with the Dirichlet values of time t."""
        return y.at[self.free(y) :].set(self.conditions(t)[0])

    def current(self, t: Time, y: Array) -> Array:
        return y if self.inject else self.overwrite(t, y)

    def complete(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " columns"]:
        """The values of all the columns."""
        values = self.columns(self.current(t, y))
        return self.equations.complete(values, self.conditions(t)[1], self.instant)

    def wall_rate(self, t: Time, y: Array, order: int = 1) -> Array:
        """A derivative in time of the fixed values: a difference, as they need not be smooth."""
        lag = 1e-4 ** (1 / order) * self.step
        first = jnp.maximum(t - order * lag / 2, 0)
        states = jnp.stack([self.current(first + k * lag, y) for k in range(order + 1)])
        return jnp.diff(states, order, axis=0)[0] / lag**order

    def rate(self, t: Time, y: Float[Array, " state"], order: int = 1) -> Float[Array, " state"]:
        """dy/dt, or the derivative of this order that the equation gives."""
        rates = self.columns(self._react(t, self.current(t, y)) - self.wall_rate(t, y, order))
        loads = self.source(t), self.conditions(t)[1]
        balance = self.equations.at(t).balance(self.complete(t, y), rates, *loads)
        free = self.equations.rate(balance, self.instant)
        return jnp.pad(free, (0, len(y) - len(free)))

    def observe(self, t: Time, y: Float[Array, " state"]) -> Float[Array, " 5"]:
        """The sizes of u and of its causes, for `check_growth`."""
        (fixed, flux), y = self.conditions(t), y[: self.free(y)]
        gain = jnp.zeros(0)
        if self.reaction is not None:
            gain = (jnp.sign(y) * self._react(t, jnp.append(y, fixed))[: len(y)]).clip(0)
        sizes = detached((y, fixed, self.source(t), gain, self.equations.wall_loads(flux)))
        return jnp.stack([jnp.abs(x).max(initial=0.0) for x in sizes])

    def fluxes(self, t: Time, values: Array, rates: Array) -> Values | None:
        """Any fluxes through the boundaries, from the columns' values and rates of change."""
        flux, y = self.conditions(t)[1], values[jnp.argsort(self.equations.order)]
        gains = self.columns(self._react(t, y)) - rates if self.reaction else -rates
        return self.equations.at(t).fluxes(values, gains, self.source(t), flux)

    def factorised(self, t: Time, y: Array, gamma: Time, repeated: bool = True) -> Levelled:
        """The inverse of the Jacobian of an implicit step's equations, at this state."""
        tangent, mass = self.equations.at(t), 1.0
        tangent = tangent.tangent(self.columns(y), self.conditions(t)[1])
        if self.reaction is not None:
            slopes, count = (
                jax.jvp(lambda y: self._react(t, y), (y,), (1 + 0 * y,))[1],
                self.free(y),
            )
            mass = 1 - gamma * jnp.pad(slopes[:count], (0, len(tangent.unknowns) - count))
        return self.leveller(tangent, tangent.pencil(-gamma, mass), repeated=repeated, strict=False)

    def at_start(self, y: Values, gammas: list[Time], repeated: bool) -> list[Levelled]:
        """The `solvers`. They leave any reaction out, so that other calls can share them."""
        tangent, mass = self.equations, 1.0
        if tangent.has_law:
            fixed, flux = self.conditions(0.0)
            tangent = tangent.tangent(tangent.spread(y[: self.free(y)], fixed), flux)
        if self.reaction is not None:
            mass = np.ones(len(tangent.unknowns))
        options = {"repeated": repeated or not self.linear, "strict": False}
        return [self.leveller(tangent, tangent.pencil(-x, mass), **options) for x in gammas]

    def _residual(self, t: Time, known: Array, given: Array, gamma: Time, z: Array | None) -> Array:
        """Of y = known + γ·rate(t, y), where y has the fixed values `given` and the unknowns z."""
        count, equations = self.free(known), self.equations.at(t)
        y = given.at[:count].set(0.0 if z is None else z[:count])
        values = self.columns(y) if z is None else equations.spread(z, y[count:])
        rates = self.columns((known - y) / gamma + self._react(t, y))
        balance = equations.balance(values, rates, self.source(t), self.conditions(t)[1])
        return jnp.asarray(-gamma * equations.at_unknowns(balance))

    def solve_step(
        self, t: Time, known: Array, given: Array, gamma: Time, solver: Levelled, memo: Memo | None
    ) -> tuple[Array, Array, Memo | None]:
        """The y with y = known + γ·rate(t, y), whether it was found, and the memo for next time.

        `given` has its fixed values, and a guess at the others.
        """
        count = self.free(known)
        if memo is None:
            found = -jnp.asarray(solver(self._residual(t, known, given, gamma, None)))
            return given.at[:count].set(found[:count]), jnp.array(True), None
        own, (when, *data, size) = detached((self, (t, known, given, gamma)))

        def factorised(z: Values, repeated: bool = True) -> Levelled:
            return own.factorised(when, data[1].at[:count].set(z[:count]), size, repeated)

        start = jnp.pad(data[1][:count], (0, len(self.equations.unknowns) - count))
        search = newton(
            lambda z: own._residual(when, data[0], data[1], size, jnp.asarray(z)),
            factorised,
            start,
            *detached((solver, memo)),
            owners_of(own.equations),
        )
        root = differentiable(
            lambda z: self._residual(t, known, given, gamma, jnp.asarray(z)),
            search.point,
            factorised(search.point, repeated=False),
        )
        return given.at[:count].set(root[:count]), search.status == FOUND, search.memo

    def first_memo(self) -> Memo | None:
        """What `solve_step` starts from, if it needs anything."""
        return None if self.linear else detached(memo_of(self.solvers[-1]))
