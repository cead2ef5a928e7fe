"""A `SplineBlend` far flatter than its plain formula can be in float64.

Polynomials of degree p make up for the terms 1, r², ..., r^2p of a kernel: the weights are the same
without them. In a flat kernel those terms hold nearly all the digits, so only its tail is computed.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import hyp2f1

from .._core.kernels import AbstractKernel, root_power
from .._runtime.types import Values
from .system import LocalSystem, normalise

# The ranges of the two numbers that `tuning_for` takes.
FLATNESS, TRACE = (0.04, 1.28), (1e-9, 10.0)
# Smoothing at all nodes but the centre, beside the spline's size. Nodes that nearly coincide then
# share a weight, in place of having huge ones of opposite signs.
_SMOOTHING = 3e-7


class Tuning(NamedTuple):
    """What each stencil's `SplineBlend` is given in place of a bare ε.

    Attributes:
        epsilon, spline_weight: Its ε, and its `weight`.
        ghost: Whether the stencil's second node is the ghost of its centre.
    """

    epsilon: Float[Values, "*stencils"]
    spline_weight: Float[Values, "*stencils"]
    ghost: Bool[Values, "*stencils"] | None = None


def _binomial(k: int) -> float:
    """The coefficient of s^k in 1 / √(1 + s)."""
    return math.comb(2 * k, k) * (-0.25) ** k


@functools.cache
def _series(degree: int, order: int) -> tuple[int, tuple[float, ...]]:
    """A derivative of the tail of 1 / √(1 + u): its lowest power, and its coefficients from there.

    The tail is ±u^(degree + 1) times a hypergeometric function. A polynomial matches that to 5
    digits, and costs much less than its roots and divisions.
    """
    ratio = functools.partial(hyp2f1, 1, degree + 1.5, degree + 2)
    fit = Chebyshev.interpolate(lambda u: ratio(-u), 8, [0, FLATNESS[1] ** 2])
    tail = np.pad(fit.convert(kind=Polynomial).coef, (degree + 1, 0)) * np.sign(
        _binomial(degree + 1)
    )
    lowest = max(degree + 1 - order, 0)
    return lowest, tuple(map(float, Polynomial(tail).deriv(order).coef[lowest:]))


# With their derivatives spelt out, these two make much shorter programs.
@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _flat(u: Array, degree: int, order: int) -> Array:
    lowest, coefficients = _series(degree, order)
    return u**lowest * functools.reduce(lambda total, c: total * u + c, coefficients[::-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _spline(s: Array, k: int) -> Array:
    return s ** (k // 2) * jnp.sqrt(s) if k > 0 else root_power(s, k)


_flat.defjvp(lambda p, k, u, change: (_flat(*u, p, k), _flat(*u, p, k + 1) * change[0]))
_spline.defjvp(lambda k, s, change: (_spline(*s, k), k / 2 * _spline(*s, k - 2) * change[0]))


def _unit_weight(flatness: Values, degree: int) -> Values:
    """The weight at which spline and tail are about equal across the stencil's diameter."""
    return abs(_binomial(degree + 1)) * flatness ** (2 * degree - 3)


def tuning_for(radius: Values, degree: int, flatness: Values, trace: Values) -> Tuning:
    """From ε times the diameter 2R, and the spline's size over the tail's at that distance."""
    return Tuning(flatness / (2 * radius), trace * _unit_weight(flatness, degree))


class _Tail(AbstractKernel):
    """The blend less its first terms, with r in diameters, scaled to about 1 at r = 1."""

    flatness: Values
    trace: Values
    degree: int = eqx.field(static=True)

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        s = jnp.asarray(s, float)
        square, scale = self.flatness**2, 1 / (1 + self.trace)
        flat = _flat(square * s, self.degree, 0) * (scale / square ** (self.degree + 1))
        return flat - _spline(s, 5) * (scale * self.trace)


def system_for(
    stencil: Values, kernel: AbstractKernel, degree: int, shape: Values | Tuning
) -> LocalSystem:
    """One stencil's system, from its ε or its `Tuning`."""
    if not isinstance(shape, Tuning):
        return LocalSystem.on(stencil, kernel, degree, shape)
    nodes, centre, radius = normalise(stencil)
    flatness = 2 * radius * shape.epsilon
    trace = shape.spline_weight / _unit_weight(flatness, degree)
    smoothing = _SMOOTHING * trace / (1 + trace) * (jnp.arange(len(nodes)) > 0)
    tail = _Tail(flatness, trace, degree)
    return LocalSystem(tail, degree, nodes, centre, radius, 0.5 / radius, smoothing)
