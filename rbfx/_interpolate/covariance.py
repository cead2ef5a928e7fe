"""The model behind a fit: a reading is a trend, plus a random field, plus noise.

    y = p(x) + f(x) + noise,        ½ E (f(x) − f(x′))² = γ(‖(x − x′) A‖),

with a plane p and an anisotropy matrix A. The variogram γ is a sum of four structures:

    smooth    ((1 + r²/ℓ²)ᵇ − 1) / b, b < 1     a Gaussian as b → −∞, the inverse multiquadric at
                                                b = −½, Hardy's at ½, the thin plate as b → 1
    rough     r²ᴴ, 0 < H < 1                    fractional Brownian motion, at every scale
    short     r / (r + w)                       variation that ends within a short range w
    slope     r²                                a random plane

The tips of the rough and the short structure are rounded, so that a fit has derivatives.

Source: Chilès and Delfiner, Geostatistics: Modeling Spatial Uncertainty (2012), chapters 2 to 4.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.elementary import log, log1p
from .._core.kernels import AbstractAnalyticKernel
from .._runtime.types import Values

Parameter = Float[Values, ""]


class Variogram(AbstractAnalyticKernel):
    """The kernel −γ. Its parameters may be traced.

    Attributes:
        smooth, rough, short, slope: The factor of each structure.
        length, power: ℓ and b.
        hurst: H.
        short_range: w.
        tip: The distance within which r is rounded.
    """

    smooth: Parameter
    length: Parameter
    power: Parameter
    rough: Parameter
    hurst: Parameter
    short: Parameter
    short_range: Parameter
    slope: Parameter
    tip: Parameter

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        s = jnp.asarray(s)
        rounded = s + self.tip**2
        smooth = jnp.expm1(self.power * log1p(s / self.length**2)) / self.power
        rough = jnp.exp(self.hurst * log(rounded)) - self.tip ** (2 * self.hurst)
        r = jnp.sqrt(rounded) - self.tip
        short = r / (r + self.short_range)
        return -(self.smooth * smooth + self.rough * rough + self.short * short + self.slope * s)

    def __str__(self) -> str:
        return "an estimated variogram"


class Covariance(eqx.Module):
    """A variogram with its anisotropy and its noise, in units of the values' `variance`.

    Attributes:
        anisotropy: A, which also brings the nodes' spacing to about 1.
        nugget: The variance of the noise in a reading whose weight is 1.
    """

    variogram: Variogram
    anisotropy: Float[Values, "dimension dimension"]
    nugget: Parameter
    variance: Parameter
