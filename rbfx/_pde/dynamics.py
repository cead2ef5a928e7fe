"""A discretised PDE as an ODE, with the implicit step that `BDF2` needs."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._sparse.operator import SparseOperator
from .._sparse.solver import Inverse
from .._types import Values
from .bdf2 import Time, iterate
from .equations import Equations, with_weights
from .fields import TimeField


class Dynamics(eqx.Module):
    """The ODE for the values at the free nodes and then the fixed ones, whose rate is zero.

    Attributes:
        ghost_inverse: Solves the flux conditions for the ghost values.
        step_inverses: Solve the first implicit step and the later ones, for free and ghost values.
        inject: Whether a step takes the fixed values from the state, not from the conditions.
    """

    equations: Equations
    boundary: list[TimeField]
    source: TimeField
    reaction: Callable[..., Array] | None
    points: Float[Values, "free dimension"]
    step: Time
    ghost_inverse: Inverse | None
    step_inverses: list[Inverse]
    inject: bool = eqx.field(static=True)

    def _conditions(self, t: Time) -> tuple[Values, Values]:
        return self.equations.walls.values([part(t) for part in self.boundary])

    def _react(self, t: Time, u: Array) -> Array | float:
        if self.reaction is None:
            return 0.0
        return self.reaction(jnp.asarray(t, float), self.points, u)

    def overwrite(self, t: Time, y: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The state with the Dirichlet values of time t."""
        return y.at[len(self.points) :].set(self._conditions(t)[0])

    def complete(self, t: Time, y: Float[Array, " nodes"]) -> Float[Array, " columns"]:
        """The values at all nodes in their own order, and then at the ghosts."""
        free, held = jnp.split(y, [len(self.points)])
        fixed, flux = self._conditions(t)
        fixed = held if self.inject else fixed
        values = jnp.asarray(self.equations.spread(free, fixed))
        if self.ghost_inverse is None:
            return values
        return values.at[len(y) :].set(self.ghost_inverse(flux - self.equations.flux.mv(values)))

    def rate(self, t: Time, y: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """dy/dt."""
        count = len(self.points)
        linear = self.equations.interior.mv(self.complete(t, y))
        return jnp.pad(linear + self.source(t) + self._react(t, y[:count]), (0, len(y) - count))

    def solve_step(self, t: Time, known: Array, guess: Array, first: Array) -> tuple[Array, Array]:
        """The y with y = known + γ·rate(t, y), and whether it was found."""
        # The nominal step stands in for the actual one, which differs in its last bits.
        gamma = jnp.where(first, 1, 2 / 3) * self.step
        inverse = jax.tree.map(lambda a, b: jnp.where(first, a, b), *self.step_inverses)
        count = len(self.points)
        fixed, flux = self._conditions(t)
        fixed = known[count:] if self.inject else fixed
        given = self.equations.spread(jnp.zeros(0), fixed)
        forcing = self.equations.interior.mv(given) + self.source(t)
        vector = jnp.append(known[:count] + gamma * forcing, flux - self.equations.flux.mv(given))
        if self.reaction is None:
            unknowns, found = inverse(vector), jnp.array(True)
        else:
            load = lambda z: vector.at[:count].add(gamma * self._react(t, z[:count]))  # noqa: E731
            unknowns, found = _solve_reaction(inverse, load, jnp.pad(guess[:count], (0, len(flux))))
        return jnp.concatenate([unknowns[:count], fixed]), found


def step_matrix(rows: SparseOperator, free: int, gamma: Time) -> SparseOperator:
    """I − γL in the first `free` rows, whose own node comes first; the conditions below stay."""
    is_free = (np.arange(len(rows.indices)) < free)[:, None]
    identity = is_free * np.eye(1, rows.indices.shape[1])
    weights = identity + (~is_free - gamma * is_free) * rows.weights
    return with_weights(rows, weights)


def _solve_reaction(
    inverse: Inverse, load: Callable[[Array], Array], guess: Array
) -> tuple[Array, Array]:
    """The z with K·z = load(z), where entry i of `load` depends on z[i] alone."""
    matrix, ones = inverse.operator, jnp.ones_like(guess)
    assert isinstance(matrix, SparseOperator)

    def minus_diagonal(diagonal: Array) -> Inverse:
        weights = jnp.asarray(matrix.weights).at[:, 0].add(-diagonal)
        return Inverse(with_weights(matrix, weights), strict=False)

    def newton(z: Array) -> Values:
        value, slope = jax.jvp(load, (z,), (ones,))
        return minus_diagonal(slope)(value - slope * z)

    def search(_: object, start: Array) -> tuple[Array, Array]:
        # Substitution reuses the factorisation. Only a stiff reaction needs Newton's new ones.
        quick, settled = iterate(lambda z: inverse(load(z)), start, 1e-10, 15)
        careful, found = iterate(newton, start, 1e-8, jnp.where(settled, 0, 40))
        return jnp.where(settled, quick, careful), (settled | found).astype(float)

    def solve_tangent(linear: Callable[[Array], Array], vector: Array) -> Values:
        return minus_diagonal(matrix.mv(ones) - linear(ones))(vector)

    root, found = jax.lax.custom_root(
        lambda z: matrix.mv(z) - load(z), guess, search, solve_tangent, has_aux=True
    )
    return root, found > 0
