"""Roots and logarithms, spelt so that XLA vectorises them on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def inverse_root(x: ArrayLike) -> Float[Array, "..."]:
    """1 / √x. XLA turns that spelling into an `rsqrt`, which it does not vectorise with AVX2."""
    return jnp.sqrt(x) / x


@jax.custom_jvp
def quick_inverse_root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same for positive float64, with other roundings, and in half the time with AVX-512."""
    # Halving the exponent's bits is right to 4%, and each step is of fourth order.
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    y = jax.lax.bitcast_convert_type((0x5FE7 << 48) - (bits >> 1), np.float64)
    for _ in range(2):
        miss = 1 - x * y * y
        y = y + y * miss * (1 / 2 + miss * (3 / 8 + miss * (5 / 16)))
    return y


quick_inverse_root.defjvps(lambda change, y, _: change * (-0.5 * y**3))


@jax.jit
def _log(x: Array, excess: Array) -> Array:
    """ln x, where `excess` is x − 1. XLA's own calls the C library for each entry."""
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    t, series = jnp.where(exponent == 0, excess, mantissa - 1) / (mantissa + 1), 1 / 19
    square = t * t
    for k in range(17, 0, -2):  # Of artanh(t) / t, which is exact to rounding for |t| < 0.172.
        series = series * square + 1 / k
    return jnp.where(x < np.inf, 2 * t * series + exponent.astype(np.int32) * np.log(2), x)


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x, for x > 0."""
    return _log(x, x - 1) if x.dtype == np.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x), for x > −1."""
    return _log(1 + x, x) if x.dtype == np.float64 else jnp.log1p(x)


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1 + x))
