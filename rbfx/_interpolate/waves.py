"""A random field with a given variogram, as a sum of plane waves:

    z(x) = Σⱼ √(2 mⱼ) cos(ωⱼ·x + φⱼ),        γ(r) = Σⱼ mⱼ E (1 − cos ωⱼ·r),

with random directions and phases. Each structure of γ is a mixture ∫ (1 − e^(−t r²)) dμ(t) of
Gaussians, and a Gaussian's ‖ω‖² / 4t has the gamma distribution. That gives the spectrum of ‖ω‖.
Frequencies are sampled most densely near a wavelength of four spacings, where kriging errs.

Sources:
    Schoenberg, Metric spaces and completely monotone functions (1938).
    Emery, Arroyo and Porcu, An improved spectral turning-bands algorithm for simulating
    stationary vector Gaussian random fields (2016).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from scipy.special import erfcx, gammaln

from .._runtime.compiling import Effort
from .._runtime.tracing import namespace
from .._runtime.types import Values
from .._stencil.chunks import map_chunks
from .covariance import Variogram

# A field has one wave from each band, at one of so many frequencies.
_BANDS = 1024
_PER_BAND = 8
# ln ‖ω‖ has Cauchy's distribution with this centre and scale, for lengths in spacings.
_CENTRE = 0.5
_SCALE = 1.5
_STEP = 0.05
_POINTS_PER_CHUNK = 128


class Spectrum(NamedTuple):
    """Frequencies with their masses m, and the factor of the variogram's random plane."""

    frequencies: Float[Values, "bands per_band"]
    masses: Float[Values, "bands per_band"]
    slope: Float[Values, ""]


def _multiquadric(t: np.ndarray, length: float, power: float) -> np.ndarray:
    """dμ / d ln t for ((1 + r²/ℓ²)ᵇ − 1) / b."""
    scaled = t * length**2
    return np.exp(-power * np.log(scaled) - scaled - gammaln(1 - power))


def _short(t: np.ndarray, reach: float, tip: float) -> np.ndarray:
    """The same for r / (r + w), where r is rounded at the tip."""
    t = np.minimum(t, 600 / tip**2)
    a = (reach - tip) * np.sqrt(t)
    bracket = np.where(a > 1e3, 0.5 / np.maximum(a, 1) ** 2, 1 - np.sqrt(np.pi) * a * erfcx(a))
    return reach * np.sqrt(t / np.pi) * np.exp(-t * tip**2) * bracket


def _mixture(variogram: Variogram, t: np.ndarray) -> np.ndarray:
    v = jax.tree.map(float, variogram)
    return (
        v.smooth * _multiquadric(t, v.length, v.power)
        + v.rough * v.hurst * v.tip ** (2 * v.hurst) * _multiquadric(t, v.tip, v.hurst)
        + v.wide / 2 * _multiquadric(t, v.wide_length, 0.5)
        + v.short * _short(t, v.short_range, v.tip)
    )


def make_spectrum(variogram: Variogram, dimension: int, extent: float) -> Spectrum:
    """Waves that are far longer than the extent are a plane, which kriging reproduces."""
    shortest = float(min(variogram.tip, variogram.length))
    ends = np.log([0.01 / extent, 30 / shortest])
    first, last = np.arctan((ends - _CENTRE) / _SCALE)
    count = _BANDS * _PER_BAND
    angles = first + (last - first) * (np.arange(count) + 0.5) / count
    logarithms = _CENTRE + _SCALE * np.tan(angles)
    widths = _SCALE / np.cos(angles) ** 2 * (last - first) / _BANDS

    t = np.exp(np.arange(2 * ends[0] - 8, 2 * ends[1] + 8, _STEP))
    ticks = np.arange(ends[0], ends[1] + _STEP, _STEP / 2)
    v = np.exp(2 * ticks)[:, None] / (4 * t)
    of_gaussians = 2 * np.exp(dimension / 2 * np.log(v) - v - gammaln(dimension / 2))
    densities = _STEP * of_gaussians @ _mixture(variogram, t)
    masses = widths * np.exp(np.interp(logarithms, ticks, np.log(densities + 1e-300)))
    shape = (_BANDS, _PER_BAND)
    slope = np.asarray(variogram.slope)
    return Spectrum(np.exp(logarithms).reshape(shape), masses.reshape(shape), slope)


def _cosine(turns: Array) -> Array:
    """cos 2πt, to rounding. XLA's own calls the C library for each entry."""
    x = np.pi * (turns - jnp.round(turns))
    square = x * x
    half = 0.0
    for k in range(10, -1, -1):
        half = half * square + (-1) ** k / math.factorial(2 * k)
    return 2 * half * half - 1  # pyright: ignore[reportReturnType]


def _wave_vectors(key: Array, frequencies: Array, dimension: int) -> Float[Array, "dimension _"]:
    """In turns for each unit of length."""
    directions = jax.random.normal(key, (dimension, len(frequencies)))
    return directions * frequencies / (2 * np.pi * jnp.linalg.norm(directions, axis=0))


class _Waves(NamedTuple):
    vectors: Float[Values, "*fields dimension bands"]
    phases: Float[Values, "*fields bands"]
    amplitudes: Float[Values, "*fields bands"]
    slope: Float[Values, "*fields dimension"]


def _drawn(spectrum: Spectrum, dimension: int, keys: Array) -> _Waves:
    def one(key: Array) -> _Waves:
        of_place, of_direction, of_phase, of_plane = jax.random.split(key, 4)
        places = np.arange(_BANDS), jax.random.randint(of_place, (_BANDS,), 0, _PER_BAND)
        return _Waves(
            vectors=_wave_vectors(of_direction, spectrum.frequencies[places], dimension),
            phases=jax.random.uniform(of_phase, (_BANDS,)),
            amplitudes=jnp.sqrt(2 * spectrum.masses[places]),
            slope=jnp.sqrt(2 * spectrum.slope) * jax.random.normal(of_plane, (dimension,)),
        )

    return jax.vmap(one)(keys)


def _turns(x: Array, vectors: Values) -> Float[Array, "points bands"]:
    return sum(x[:, axis, None] * vectors[axis] for axis in range(x.shape[1]))  # pyright: ignore


def _summed(waves: _Waves, x: Array) -> Float[Array, "points fields"]:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def one(own: _Waves) -> Array:
        return _cosine(_turns(x, own.vectors) + own.phases) @ own.amplitudes + x @ own.slope

    return jax.lax.map(one, waves).T


def random_fields(
    spectrum: Spectrum, keys: UInt32[Values, "fields 2"], x: Values
) -> Float[Values, "points fields"]:
    """One for each key, at points in spacings. A key gives the same field at any points."""
    draw = eqx.Partial(_drawn, spectrum, x.shape[1])
    waves = map_chunks(draw, keys, size=16, effort=Effort.LARGE_CHUNK)
    function = eqx.Partial(_summed, waves)
    return map_chunks(function, x, size=_POINTS_PER_CHUNK, effort=Effort.LONG_FORMULA)


def _fourier_sums(vectors: Array, x: Array, weights: Array) -> Float[Array, "1 2 waves"]:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def of_few(few: tuple[Array, Array]) -> Array:
        turns = _turns(few[0], vectors)
        return jnp.stack([few[1] @ _cosine(turns), few[1] @ _cosine(turns - 0.25)])

    return jax.lax.map(of_few, (x[0], weights[0])).sum(axis=0)[None]


def variance_of_sum(spectrum: Spectrum, x: Values, weights: Values) -> Values:
    """Of Σᵢ wᵢ z(xᵢ), for weights that add up to 0. It is Σⱼ mⱼ |Σᵢ wᵢ exp(i ωⱼ·xᵢ)|²."""
    xp = namespace(x, weights)
    dimension = x.shape[1]
    directions = np.random.default_rng(0).normal(size=(dimension, spectrum.masses.size))
    vectors = directions * spectrum.frequencies.ravel() / np.linalg.norm(directions, axis=0)
    shape = (-1, _POINTS_PER_CHUNK, 16)
    padding = -len(x) % math.prod(shape[1:])
    points = xp.pad(x, ((0, padding), (0, 0))).reshape(*shape, dimension)
    rows = points, xp.pad(weights, (0, padding)).reshape(shape)
    function = eqx.Partial(_fourier_sums, vectors / (2 * np.pi))
    sums = map_chunks(function, *rows, size=1, effort=Effort.LONG_FORMULA).sum(axis=0)
    of_waves = (sums**2).sum(axis=0) @ spectrum.masses.ravel() / _PER_BAND
    return of_waves + 2 * spectrum.slope * ((weights @ x) ** 2).sum()
