"""The system of a `SplineBlend` that is far flatter than its plain formula can be in float64.

    φ(r) = 1 / √(1 + r²) − weight · r⁵,        1 / √(1 + u) = Σₖ bₖ uᵏ

With polynomials of degree p, the terms up to uᵖ do not change the weights. In a flat kernel they
hold nearly all the digits, so they are left out, and A is made from the series' remainder

    T(u) = Σₖ bₖ uᵏ / |bₚ₊₁|,  over k > p.

With ρ the distance in units of the stencil's diameter 2R, a multiple of what is left of φ is

    ψ(ρ) = (T(e² ρ²) / e^(2p + 2) − σ ρ⁵) / (1 + σ),

which is of order 1 at ρ = 1. Its two parameters have no units:

    e = 2R ε                             the *scaled ε*
    σ = weight / (|bₚ₊₁| e^(2p − 3))     the *spline ratio*: the spline over the remainder at ρ = 1
"""

import functools
import math
from typing import NamedTuple, TypeAlias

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

# The ranges within which a network chooses e and σ. Stored networks depend on them.
SCALED_EPSILON_RANGE = (0.04, 1.28)
SPLINE_RATIO_RANGE = (1e-9, 10.0)
# This fraction of the spline's coefficient is added to A's diagonal, except at the centre. Nodes
# that nearly coincide then split one weight, in place of having huge ones of opposite signs.
_REGULARISATION = 3e-7

PerStencil: TypeAlias = Float[Values, "*stencils"]


class BlendParameters(NamedTuple):
    """What each stencil's `SplineBlend` is given in place of a bare ε.

    Attributes:
        epsilon, spline_weight: Its ε, and its `weight`.
        ghost: Whether the stencil's second node is the ghost of its centre. `None` if no node has
            a ghost.
    """

    epsilon: PerStencil
    spline_weight: PerStencil
    ghost: Bool[Values, "*stencils"] | None = None


ShapeParameters: TypeAlias = PerStencil | BlendParameters
"""All that a shape rule chooses: ε, or both parameters of a blend."""


def epsilon_of(shape: ShapeParameters) -> PerStencil:
    return shape.epsilon if isinstance(shape, BlendParameters) else shape


def _series_coefficient(k: int) -> float:
    """bₖ."""
    return math.comb(2 * k, k) * (-0.25) ** k


def _weight_per_ratio(scaled_epsilon: PerStencil, degree: int) -> PerStencil:
    """weight / σ."""
    return abs(_series_coefficient(degree + 1)) * scaled_epsilon ** (2 * degree - 3)


def blend_parameters(
    radius: PerStencil, degree: int, scaled_epsilon: PerStencil, spline_ratio: PerStencil
) -> BlendParameters:
    """ε and the weight, from e and σ."""
    return BlendParameters(
        epsilon=scaled_epsilon / (2 * radius),
        spline_weight=spline_ratio * _weight_per_ratio(scaled_epsilon, degree),
    )


@functools.cache
def _remainder_polynomial(degree: int) -> Polynomial:
    """T(u) = ±u^(p + 1) ₂F₁(1, p + 3/2; p + 2; −u), with ₂F₁ replaced by a Chebyshev interpolant.

    That is right to 5 digits, and costs much less than roots and divisions.
    """
    largest = SCALED_EPSILON_RANGE[1] ** 2
    fit = Chebyshev.interpolate(lambda u: hyp2f1(1, degree + 1.5, degree + 2, -u), 8, [0, largest])
    coefficients = np.pad(fit.convert(kind=Polynomial).coef, (degree + 1, 0))
    return Polynomial(np.sign(_series_coefficient(degree + 1)) * coefficients)


# With their derivatives spelt out, the next two functions make much shorter programs.
@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _remainder(u: Float[Array, "*shape"], degree: int, order: int) -> Float[Array, "*shape"]:
    """The derivative of T of this order, by Horner's rule from its lowest power."""
    lowest = max(degree + 1 - order, 0)
    coefficients = _remainder_polynomial(degree).deriv(order).coef[lowest:].tolist()
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * u + coefficient
    return u**lowest * total


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _odd_power(s: Float[Array, "*shape"], k: int) -> Float[Array, "*shape"]:
    """ρᵏ from s = ρ². Only a negative power needs care at 0."""
    return s ** (k // 2) * jnp.sqrt(s) if k > 0 else root_power(s, k)


@_remainder.defjvp
def _remainder_jvp(
    degree: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (u,) = primals
    (du,) = tangents
    return _remainder(u, degree, order), _remainder(u, degree, order + 1) * du


@_odd_power.defjvp
def _odd_power_jvp(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (s,) = primals
    (ds,) = tangents
    return _odd_power(s, k), k / 2 * _odd_power(s, k - 2) * ds


class _ReducedBlend(AbstractKernel):
    """ψ."""

    scaled_epsilon: Float[ArrayLike, ""]
    spline_ratio: Float[ArrayLike, ""]
    degree: int = eqx.field(static=True)

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        s = jnp.asarray(s, float)
        e_squared = self.scaled_epsilon**2
        scale = 1 / (1 + self.spline_ratio)
        remainder = _remainder(e_squared * s, self.degree, 0)
        flat_part = remainder * (scale / e_squared ** (self.degree + 1))
        return flat_part - _odd_power(s, 5) * (scale * self.spline_ratio)


def system_for(
    stencil: Float[Values, "size dimension"],
    kernel: AbstractKernel,
    degree: int,
    shape: ShapeParameters,
) -> LocalSystem:
    """One stencil's system: with the kernel itself for a bare ε, and with ψ for a blend's pair."""
    if not isinstance(shape, BlendParameters):
        return LocalSystem.on(stencil, kernel, degree, shape)
    nodes, centroid, radius = normalise(stencil)
    scaled_epsilon = 2 * radius * shape.epsilon
    spline_ratio = shape.spline_weight / _weight_per_ratio(scaled_epsilon, degree)
    diagonal = _REGULARISATION * spline_ratio / (1 + spline_ratio)
    return LocalSystem(
        kernel=_ReducedBlend(scaled_epsilon, spline_ratio, degree),
        degree=degree,
        nodes=nodes,
        centroid=centroid,
        radius=radius,
        epsilon=0.5 / radius,  # It makes the kernel's argument ρ.
        smoothing=jnp.where(jnp.arange(len(nodes)) > 0, diagonal, 0.0),
    )
