"""Skewed values: the model is that of z = ln(y + c), and y = max(eᶻ − c, 0).

With c = 0 that is lognormal kriging. A large c leaves only the cut at zero, so the zeros of rain or
of a detection limit are the places where z is below ln c. Above the largest value, the *top*, the
map goes on along its tangent, so that a trend or a wide gap cannot make y explode.

If z is normal, the mean of y has a closed form, which is Black and Scholes's for a call option.
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from .._runtime.checks import first_rows
from .._runtime.host import verified
from .._runtime.tracing import is_traced, namespace
from .._runtime.types import Values

# A zero is as far below the cut as this share of the mean positive value is above it.
_DRY = 0.1
WIDEST = 5.0
"""No standard deviation of z counts for more, since e^(σ²/2) would drown the mean in rounding."""


def normal_cdf(x: Values) -> Values:
    return jax.scipy.special.ndtr(x) if is_traced(x) else scipy.special.ndtr(np.asarray(x))


def normal_quantile(share: Values) -> Values:
    return jax.scipy.special.ndtri(share) if is_traced(share) else scipy.special.ndtri(share)


class ShiftedLog(eqx.Module):
    """The map for each column. It scales with the values, so their units do not matter.

    Attributes:
        ratio: c over the unit. At 0 the map is the plain logarithm, with no top.
        unit: The mean of the positive values.
    """

    ratio: Float[Values, " columns"]
    unit: Float[Values, " columns"]
    top: Float[Values, " columns"]

    def scaled_to(self, columns: Values) -> "ShiftedLog":
        """For these values, which have zeros in the rows that do not count."""
        xp = namespace(self, columns)
        wet = (columns > 0).sum(axis=0)
        unit = xp.where(wet > 0, columns.sum(axis=0), 1e-100) / xp.maximum(wet, 1)
        top = xp.maximum(columns.max(axis=0), unit) * xp.where(self.ratio > 0, 1.0, 1e100)
        return dataclasses.replace(self, unit=unit, top=top)

    @property
    def shift(self) -> Values:
        return self.ratio * self.unit

    def level(self, y: Values) -> Values:
        """The z above which the value exceeds y ≥ 0."""
        xp = namespace(self, y)
        beyond = xp.maximum(y - self.top, 0.0) / (self.top + self.shift)
        return xp.log(xp.maximum(xp.minimum(y, self.top) + self.shift, 1e-300)) + beyond

    def forward(self, y: Values) -> Values:
        xp = namespace(self, y)
        return self.level(y) - (y == 0) * xp.log1p(_DRY / xp.maximum(self.ratio, 1e-300))

    def inverse(self, z: Values) -> Values:
        xp = namespace(self, z)
        at_top = self.level(self.top)
        grown = xp.exp(xp.minimum(z, at_top)) * (1 + xp.maximum(z - at_top, 0.0))
        return xp.maximum(grown - self.shift, 0.0)

    def mean(self, centre: Values, variance: Values) -> Values:
        """Of y, for a normal z."""
        xp = namespace(self, centre, variance)
        deviation = xp.sqrt(xp.clip(variance, 1e-40, WIDEST**2))
        at_top = self.level(self.top)
        to_cut = (self.level(0 * self.top) - centre) / deviation
        to_top = (at_top - centre) / deviation
        between = normal_cdf(deviation - to_cut) - normal_cdf(deviation - to_top)
        exponential = xp.exp(xp.minimum(centre, at_top + 100) + deviation**2 / 2) * between
        density = xp.exp(-(to_top**2) / 2) / np.sqrt(2 * np.pi)
        tangent = (1 + centre - at_top) * normal_cdf(-to_top) + deviation * density
        total = exponential + (self.top + self.shift) * tangent - self.shift * normal_cdf(-to_cut)
        return xp.maximum(total, 0.0)


def make_transform(ratios: Float[np.ndarray, " columns"]) -> ShiftedLog | None:
    """Yet to be scaled. Columns with no transform have NaN, and share no part with the others."""
    ones = np.ones(len(ratios))
    return None if np.isnan(ratios).any() else ShiftedLog(ratios, ones, ones)


def in_domain(columns: Values, ratios: Values) -> Values:
    """The columns, once they are seen to have logarithms."""
    return verified(columns, _check_domain, ratios)


def _check_domain(columns: np.ndarray, ratios: np.ndarray) -> None:
    is_bad = ((columns <= 0) & (ratios == 0)).any(axis=1)
    if is_bad.any():
        raise ValueError(
            f'transform="log" needs positive values, and rows {first_rows(is_bad)} are not. With '
            'smoothing="auto", the default transform="auto" takes zeros. Otherwise pass None.'
        )
    is_bad = (columns < 0).any(axis=1)
    if is_bad.any():
        raise ValueError(
            f"The fit chose a transform for values that are never negative, and rows "
            f"{first_rows(is_bad)} now are. Make the first fit with transform=None."
        )
