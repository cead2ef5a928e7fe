"""Roots and logarithms, spelt so that XLA vectorises them on a CPU.

Filling a stencil's matrix is mostly the evaluation of these, so their speed sets that of a solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_MANTISSA_BITS = 52


def inverse_root(x: ArrayLike) -> Float[Array, "..."]:
    """1 / √x. XLA turns that spelling into an `rsqrt`, which it does not vectorise with AVX2."""
    return jnp.sqrt(x) / x


@jax.custom_jvp
def quick_inverse_root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same for positive float64, with other roundings, and in half the time with AVX-512.

    For any guess y, 1 / √x = y / √(1 − e) with e = 1 − x y². Four terms of that series in e make
    an iteration of fourth order.
    """
    # Halving and negating the exponent, in the bits, gives a guess that is right to 4%.
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    y = jax.lax.bitcast_convert_type((0x5FE7 << 48) - (bits >> 1), np.float64)
    for _ in range(2):
        e = 1 - x * y * y
        y = y + y * e * (1 / 2 + e * (3 / 8 + e * (5 / 16)))
    return y


quick_inverse_root.defjvps(lambda dx, y, _: dx * (-0.5 * y**3))


@jax.jit  # It is then traced once for all programs.
def _log(x: Float[Array, "*shape"], x_minus_1: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln x. XLA's own calls the C library for each entry.

    With x = m·2^k and √½ ≤ m < √2, ln x = k ln 2 + 2 artanh(t), where t = (m − 1) / (m + 1).
    """
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    k = (bits - np.sqrt(0.5).view(np.int64)) >> _MANTISSA_BITS
    m = jax.lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), np.float64)
    t = jnp.where(k == 0, x_minus_1, m - 1) / (m + 1)
    square = t * t
    # artanh(t) / t = 1 + t²/3 + ... + t¹⁸/19, to rounding, as |t| < 0.172.
    series = 1 / 19
    for denominator in range(17, 0, -2):
        series = series * square + 1 / denominator
    return jnp.where(x < np.inf, 2 * t * series + k.astype(np.int32) * np.log(2), x)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln x, for x > 0."""
    return _log(x, x - 1) if x.dtype == np.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln(1 + x), for x > −1."""
    return _log(1 + x, x) if x.dtype == np.float64 else jnp.log1p(x)


log.defjvps(lambda dx, _, x: dx / x)
log1p.defjvps(lambda dx, _, x: dx / (1 + x))
