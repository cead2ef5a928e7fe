"""The *band*: the range of conditions κ that ε aims for, and an estimate of the ε that gets there.

In the flat limit ε → 0, on a stencil of n nodes and radius R, κ ≈ n³ (ε R)^(−slope). The slope is
twice the degree of the polynomial that the fit tends to, or less for a kernel that is not smooth.
"""

import math
from collections.abc import Iterable
from typing import TypeAlias

from jaxtyping import Bool, Float

from .._core.kernels import AbstractKernel
from .._core.polynomials import monomial_count
from .._runtime.types import Values

Band: TypeAlias = tuple[float, float]
"""The lowest and the highest condition."""

BAND: Band = (1e10, 1e12)
"""The paper's band."""
BLEND_BAND: Band = (10.0, 1e14)
"""For a blend whose two parameters are learned. It is accurate at any condition below the top."""


def as_band(band: Iterable[float | str]) -> Band:
    """A user's `band`, checked."""
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 1 < low < high <= 1e15:
        raise ValueError(
            f"`band` must be (low, high) with 1 < low < high <= 1e15, such as {BAND}, not {band}. "
            "Beyond 1e15, float64 cannot measure a condition number."
        )
    return low, high


def within(condition: Float[Values, "*shape"], band: Band) -> Bool[Values, "*shape"]:
    low, high = band
    return (condition >= low) & (condition <= high)


def log_centre(band: Band) -> float:
    """The logarithm of the band's geometric centre."""
    low, high = band
    return math.log(low * high) / 2


def log_half_width(band: Band) -> float:
    """The distance in log κ from the band's centre to either edge."""
    low, high = band
    return math.log(high / low) / 2


def flat_degree(size: int, dimension: int) -> int:
    """The degree of the polynomial that a flat kernel on `size` generic nodes tends to."""
    return next(k for k in range(1, size + 2) if monomial_count(k, dimension) >= size)


def flat_slope(kernel: AbstractKernel, size: int, dimension: int) -> float:
    """−d log κ / d log ε as ε → 0."""
    return float(min(2 * flat_degree(size, dimension), kernel.smoothness + 1))


def flat_guess(kernel: AbstractKernel, size: int, dimension: int, band: Band) -> float:
    """The log(ε R) at which the flat limit puts κ at the band's centre."""
    return (3 * math.log(size) - log_centre(band)) / flat_slope(kernel, size, dimension)
