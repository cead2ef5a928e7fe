"""The distribution of the field at some queries, given the readings:

    Y(x) = h(m(x) + s(x) u(x)).

s is the model's `std`, and u the standardised error of `correlation`. The map h is the inverse of
the transform, or the cut at the bounds, or else the identity. With a transform, m is set so that Y
has the fit's mean. In the orthonormal Hermite polynomials Hₖ,

    Y = Σₖ aₖ Hₖ(u),        cov(Y, Y′) = Σ_{k ≥ 1} aₖ aₖ′ ρᵏ,

where ρ is the correlation of u and u′.

Source: Rivoirard, Introduction to Disjunctive Kriging and Non-Linear Geostatistics (1994).
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e

from .._runtime.tracing import namespace, take
from .._runtime.types import Values
from .correlation import Places, Stationary, correlations, variance_of_weighted_sum
from .prediction import Columns, latent_variances
from .surface import Surface
from .transform import WIDEST, normal_cdf
from .variances import in_blocks

_GAUSS_POINTS = 32
# Up to this many queries, an average's variance comes from their whole covariance.
_FEW = 2048


class Marginals(NamedTuple):
    """m and s, with the fit itself."""

    surface: Surface
    centre: Columns
    deviation: Columns
    mean: Columns

    def among(self, rows: np.ndarray) -> "Marginals":
        return Marginals(self.surface, *take(self[1:], rows))

    def at(self, errors: Values | float) -> Values:
        """Y for these values of u, which may have more axes in front."""
        z = self.centre + self.deviation * errors
        transform = self.surface.transform
        limits = self.surface.limits
        if transform is not None:
            return transform.inverse(z)
        return z if limits is None else namespace(z).clip(z, limits.low, limits.high)

    def probability_above(self, level: Values) -> Values:
        xp = namespace(self, level)
        transform = self.surface.transform
        limits = self.surface.limits
        z = level if transform is None else transform.level(xp.maximum(level, 0.0))
        found = normal_cdf((self.centre - z) / self.deviation)
        ends = (None, None) if limits is None else (limits.low, limits.high)
        low, high = ends if transform is None else (0.0, None)
        is_known = 0 * found
        found = found if low is None else xp.where(level < low, is_known + 1, found)
        return found if high is None else xp.where(level >= high, is_known, found)

    def coefficients(self) -> Float[Values, "orders queries columns"]:
        """aₖ for k ≥ 1. The cut at the bounds is left out, as it is from `std`."""
        if self.surface.transform is None:
            return self.deviation[None]
        points, weights = hermite_e.hermegauss(_GAUSS_POINTS)
        norms = np.sqrt([float(math.factorial(k)) for k in range(_GAUSS_POINTS)])
        polynomials = hermite_e.hermevander(points, _GAUSS_POINTS - 1) / norms
        projection = (weights / weights.sum() * polynomials.T)[1:]
        values = self.at(points[:, None, None]) - self.at(0.0)
        return namespace(values).tensordot(projection, values, 1)

    def variances(self) -> Columns:
        def of_block(centre: Values, deviation: Values) -> Values:
            own = self._replace(centre=centre, deviation=deviation)
            return (own.coefficients() ** 2).sum(axis=0)

        if self.surface.transform is None or len(self.centre) == 0:
            return self.deviation**2
        width = 4 * _GAUSS_POINTS * self.centre.shape[1]
        return in_blocks(of_block, width, self.centre, self.deviation)


def marginals(surface: Surface, x: Values, centre: Values, variances: Values) -> Marginals:
    """From the fit and the variances of its errors, before any transform."""
    xp = namespace(centre, variances)
    deviation = (variances + 1e-300) ** 0.5
    if surface.transform is None:
        return Marginals(surface, centre, deviation, centre)
    deviation = xp.minimum(deviation, WIDEST)
    if surface.nodal is None:
        return Marginals(surface, centre, deviation, surface.transform.inverse(centre))
    of_mean = latent_variances(surface, x)
    # This keeps the mean of eᶻ; but far from the data, the median must not vanish for its sake.
    step = xp.maximum(xp.minimum(of_mean, WIDEST**2) - deviation**2, -deviation) / 2
    return Marginals(surface, centre + step, deviation, surface.transform.mean(centre, of_mean))


def _series(coefficients: Values, correlation: Values) -> Float[Values, "queries queries columns"]:
    total = 0.0
    for order in coefficients[::-1]:
        total = (total + order * order[:, None]) * correlation[..., None]
    return total  # pyright: ignore[reportReturnType]


def covariances(
    found: Marginals, model: Stationary, places: Places
) -> Float[Values, "queries queries columns"]:
    return _series(found.coefficients(), correlations(model, places))


def variances_of_average(
    found: Marginals, model: Stationary, places: Places, weights: Values
) -> Float[Values, " columns"]:
    """Of many queries, the terms beyond k = 1 come from a sample of them."""
    xp = namespace(found, weights)
    count = len(weights)
    if count <= _FEW:
        return xp.einsum("i,j,ijc->c", weights, weights, covariances(found, model, places))
    blocks = np.array_split(np.arange(count), 1 + count // 2**16)
    first = xp.vstack([found.among(rows).coefficients()[0] for rows in blocks])
    total = xp.stack([variance_of_weighted_sum(model, places, weights * own) for own in first.T])
    if found.surface.transform is None:
        return total

    rows = np.random.default_rng(0).choice(count, _FEW, replace=False)
    coefficients = (
        found.among(rows).coefficients() * (np.arange(_GAUSS_POINTS - 1) > 0)[:, None, None]
    )
    higher = _series(coefficients, correlations(model, take(places, rows)))
    pairs = np.where(np.eye(_FEW, dtype=bool), 1.0, (count - 1) / (_FEW - 1)) * count / _FEW
    return total + xp.einsum("ij,ijc->c", pairs * weights[rows] * weights[rows, None], higher)
