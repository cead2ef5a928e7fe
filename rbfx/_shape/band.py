"""The band of condition numbers, and what the flat limit says about reaching it."""

import math
from collections.abc import Iterable
from typing import TypeAlias

from .._core.kernels import AbstractKernel
from .._core.polynomials import monomial_count

Band: TypeAlias = tuple[float, float]

BAND: Band = (1e10, 1e12)
# For a blend whose two parameters are learned. It is accurate at any condition below the top.
BLEND_BAND: Band = (10.0, 1e14)


def as_band(band: Iterable[float | str]) -> Band:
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


def log_centre(band: Band) -> float:
    """The logarithm of the band's geometric centre."""
    return math.log(band[0] * band[1]) / 2


def flat_degree(size: int, dimension: int) -> int:
    """The degree of the polynomial that a flat kernel on `size` generic nodes turns into."""
    return next(k for k in range(1, size + 2) if monomial_count(k, dimension) >= size)


def flat_slope(kernel: AbstractKernel, size: int, dimension: int) -> float:
    """−d log(condition) / d log(ε) as ε → 0."""
    return float(min(2 * flat_degree(size, dimension), kernel.smoothness + 1))


def flat_guess(kernel: AbstractKernel, size: int, dimension: int, band: Band) -> float:
    """A closed-form log(ε·R) near the band, from condition ≈ size³ · (ε·R)^(−slope)."""
    return (3 * math.log(size) - log_centre(band)) / flat_slope(kernel, size, dimension)
