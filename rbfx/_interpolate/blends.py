"""Kernels that are sums of others, which `interpolate` makes for itself."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.elementary import log
from .._core.kernels import AbstractAnalyticKernel, AbstractKernel
from .._runtime.tracing import namespace
from .._runtime.types import Number, Values


def _as_parameter(number: Number) -> Values:
    return namespace(number).asarray(number, float)


class ConePlate(AbstractAnalyticKernel):
    """φ(r) = cone · √(r² + tip²) − plate · q ln q, with q = r² + rounding², for r well below 1.

    It runs from a cone over a thin plate to a flat kernel. Its parameters may be traced.
    """

    cone: Values = eqx.field(converter=_as_parameter)
    tip: Values = eqx.field(converter=_as_parameter)
    plate: Values = eqx.field(converter=_as_parameter)
    rounding: Values = eqx.field(converter=_as_parameter)

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        q = s + jnp.square(self.rounding)
        return jnp.sqrt(s + jnp.square(self.tip)) * self.cone - q * log(jnp.asarray(q)) * self.plate

    def __str__(self) -> str:
        return "a blend of a cone and a thin plate"


class WithNugget(AbstractKernel):
    """A kernel plus a narrow bump: an effect that all the readings at one site share."""

    kernel: AbstractKernel = eqx.field(static=True)
    height: float = eqx.field(static=True)
    width: float = eqx.field(static=True)

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return self.kernel.of_square(s) + self.height * jnp.exp(-jnp.square(s / self.width**2))

    @property
    def smoothness(self) -> int | float:
        return self.kernel.smoothness

    def __str__(self) -> str:
        return f"{self.kernel} with an offset at each site"
