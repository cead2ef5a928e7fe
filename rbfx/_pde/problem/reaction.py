"""The `reaction` of `evolve`: a source r(t, x, u).

The weak form takes it as an `Equation` with no flux. Collocation takes it at the nodes.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.equation import Equation
from ..._runtime.checks import Data
from ..._runtime.recording import Recording
from ..._runtime.types import Number, Points, Values
from ..._runtime.user_functions import NOT_JAX, argument_count, checked_results


def with_all_arguments(reaction: Callable[..., Data]) -> Callable[..., Data]:
    """The user's function of u or of (t, x, u), as the latter."""
    count = argument_count(reaction) if callable(reaction) else 0
    if count not in (1, 3, None):
        raise ValueError(
            "`reaction` must be a function of u or of (t, x, u), as in lambda u: u * (1 - u)."
        )
    return reaction if count == 3 else lambda t, x, u: reaction(u)


def as_equation(reaction: Callable[..., Data], shape: tuple[int, ...]) -> Equation:
    return Equation(source=lambda t, x, u, grad: reaction(t, x, u), shape=shape)


def record_reaction(reaction: Callable[..., Data], dimension: int) -> Recording:
    """The reaction of one field, traced."""
    try:
        return Recording(reaction, np.zeros(()), np.zeros(dimension), np.zeros(()))
    except NOT_JAX as error:
        raise ValueError(
            "`reaction` must be differentiable by JAX. Write it with jax.numpy in place of numpy "
            "or math, and jnp.where in place of if."
        ) from error


class NodalReaction(eqx.Module):
    """A reaction at some points."""

    function: Recording
    points: Points | Float[Array, "_ dimension"]

    def __call__(self, t: Number, u: Float[Values, " points"]) -> Float[Array, " points"]:
        values = jax.vmap(self.function, (None, 0, 0))(jnp.asarray(t, float), self.points, u)
        return jnp.asarray(checked_results(values, len(u), "reaction"))

    def slope(self, t: Number, u: Float[Values, " points"]) -> Float[Array, " points"]:
        """∂r/∂u, or 0 where that is not finite, as for √u at 0. Newton's method then lags it."""
        _, slope = jax.jvp(lambda u: self(t, u), (u,), (jnp.ones_like(u),))
        return jnp.where(jnp.isfinite(slope), slope, 0.0)
