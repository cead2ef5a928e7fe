"""The model behind a fit: a reading is a trend, plus a random field, plus noise.

    y = p(x) + f(x) + noise,        ½ E (f(x) − f(x′))² = γ(ε ‖(x − x′) A‖),

with a plane p and an anisotropy matrix A. The variogram γ is a sum of five structures:

    smooth    ((1 + r²/ℓ²)ᵇ − 1) / b, b < 1     a Gaussian as b → −∞, the inverse multiquadric at
                                                b = −½, Hardy's at ½, the thin plate as b → 1
    rough     r²ᴴ, 0 < H < 1                    fractional Brownian motion, at every scale
    short     r / (r + w)                       variation that ends within a short range w
    wide      √(1 + r²/W²) − 1                  Brownian motion beyond the length W alone
    slope     r²                                a random plane

The tips of the rough and the short structure are rounded, so that a fit has derivatives.

Source: Chilès and Delfiner, Geostatistics: Modeling Spatial Uncertainty (2012), chapters 2 to 4.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.elementary import log, log1p
from .._core.kernels import AbstractAnalyticKernel
from .._runtime.types import Number, Values

ROUNDING = 3e-14
"""The noise that stands for rounding, over the largest γ. It keeps a system definite."""
# In spacings: the range of the short structure that stands for noise in an exact fit.
_NOISE_RANGE = 0.25


class Variogram(AbstractAnalyticKernel):
    """The kernel −γ. Its parameters may be traced.

    Attributes:
        smooth, rough, short, wide, slope: The factor of each structure.
        length, power: ℓ and b.
        hurst: H.
        short_range, wide_length: w and W.
        tip: The distance within which r is rounded.
    """

    smooth: Number
    length: Number
    power: Number
    rough: Number
    hurst: Number
    short: Number
    short_range: Number
    wide: Number
    wide_length: Number
    slope: Number
    tip: Number

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        s = jnp.asarray(s)
        rounded = s + self.tip**2
        smooth = jnp.expm1(self.power * log1p(s / self.length**2)) / self.power
        at_tip = jnp.exp(self.hurst * log(jnp.square(self.tip)))
        rough = jnp.exp(self.hurst * log(rounded)) - at_tip
        r = jnp.sqrt(rounded) - self.tip
        short = r / (r + self.short_range)
        scaled = s / self.wide_length**2
        wide = scaled / (1 + jnp.sqrt(1 + scaled))
        fine = self.smooth * smooth + self.rough * rough + self.short * short
        return -jnp.asarray(fine + self.wide * wide + self.slope * s)

    def __str__(self) -> str:
        return "an estimated variogram"


class Covariance(eqx.Module):
    """A variogram with its anisotropy and its noise, in units of the values' `variance`.

    Attributes:
        anisotropy: A, which keeps volumes.
        epsilon: 1 over the spacing of the nodes, which is the variogram's unit of length.
        nugget: The variance of the noise in a reading whose weight is 1.
    """

    variogram: Variogram
    anisotropy: Float[Values, "dimension dimension"]
    epsilon: Number
    nugget: Number
    variance: Number

    def without_nugget(self) -> "Covariance":
        """The model of an exact fit, which takes noise for variation over a short range."""
        short = self.variogram.short + self.nugget
        moment = self.variogram.short * self.variogram.short_range + self.nugget * _NOISE_RANGE
        variogram = dataclasses.replace(self.variogram, short=short, short_range=moment / short)
        return dataclasses.replace(self, variogram=variogram, nugget=np.zeros(()))
