"""A variogram for each patch, drawn towards the global one.

A patch may differ in its length scale, its roughness, its signal against the noise and, on a map
or a sphere, its stretch. The logarithms δ of those factors are one step of Fisher's scoring,

    δ = (F + Λ)⁻¹ g,        gₐ = ½ (zᵀ Mₐ z − tr Mₐ),        Fₐᵦ = ½ tr Mₐ Mᵦ,

on the nodes nearest to the patch. There z are the whitened values with a mean square of 1, Mₐ is
the whitened derivative of their covariance, and Λ is the precision of the prior.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.compiling import Effort
from .._runtime.tracing import detached, namespace, take
from .._runtime.types import Points, Values
from .._stencil.chunks import map_chunks
from .._stencil.system import square_distances, square_norm
from .covariance import ROUNDING, Covariance, Variogram
from .cover import Cover
from .frame import sphere_centre
from .layers import Layer
from .likelihood import few_columns, whitening_matrix

_NEAREST = 64
_PATCHES_PER_CHUNK = 32


class _Factors(NamedTuple):
    """δ. The stretch is along the axes, and along the diagonals."""

    epsilon: Values | float
    roughness: Values | float
    signal: Values | float
    aligned: Values | float
    slanted: Values | float


# The scales of the prior, which is Student's t, and the largest δ.
_SCALES = _Factors(epsilon=0.15, roughness=0.6, signal=0.5, aligned=0.12, slanted=0.12)
_LARGEST = _Factors(epsilon=1.0, roughness=4.0, signal=4.0, aligned=0.6, slanted=0.6)


def _scaled(variogram: Variogram, factors: _Factors) -> Variogram:
    xp = namespace(factors)
    signal = xp.exp(factors.signal)
    rough = signal * xp.exp(factors.roughness)
    return dataclasses.replace(
        variogram,
        smooth=signal * variogram.smooth,
        rough=rough * variogram.rough,
        short=rough * variogram.short,
        wide=signal * variogram.wide,
        slope=signal * variogram.slope,
    )


def _derivatives(variogram: Variogram, x: Array) -> tuple[Array, list[Array]]:
    """−γ between the points, and its derivative in each δ."""
    squares = square_distances(x)
    kernel, by_epsilon = jax.jvp(variogram.of_square, (squares,), (2 * squares,))
    zero = jnp.zeros(())
    rough = dataclasses.replace(variogram, smooth=zero, wide=zero, slope=zero)
    changes = [by_epsilon, rough.of_square(squares), kernel]
    if x.shape[1] == 2:
        dx, dy = (axis[:, None] - axis for axis in x.T)
        per_square = by_epsilon / jnp.where(squares > 0, squares, 1.0)
        changes += [per_square * (dx**2 - dy**2), per_square * 2 * dx * dy]
    return kernel, changes


def _step(variogram: Variogram, patch: tuple[Array, Array, Array]) -> Float[Array, " factors"]:
    x, smoothing, values = patch
    kernel, changes = _derivatives(variogram, x)
    matrix = kernel + jnp.diag(smoothing - ROUNDING * kernel[0].mean())
    whitening = whitening_matrix(matrix, np.ones(len(x), bool))
    count = len(whitening)
    z = whitening @ (values - values[0])
    sizes = jnp.mean(z**2, axis=0)
    z = z / jnp.sqrt(jnp.where(sizes > 0, sizes, 1.0) * jnp.maximum(jnp.sum(sizes > 0), 1))

    # The patch has a variance of its own, so the traces are taken out.
    whitened = (jnp.stack(changes) @ whitening.T).mT @ whitening.T
    traces = jnp.trace(whitened, axis1=1, axis2=2)
    gradient = (jnp.sum(whitened @ z * z, axis=(1, 2)) - traces * jnp.sum(z**2) / count) / 2
    flat = whitened.reshape(len(changes), -1)
    information = (flat @ flat.T - jnp.outer(traces, traces) / count) / 2

    scales = np.array(_SCALES[: len(changes)])
    delta = jnp.zeros(len(changes))
    for _ in range(3):  # Reweighting turns a normal prior into Student's t.
        squares = (delta / scales) ** 2
        # The two stretches share one distribution, so that no direction is preferred.
        squares = jnp.concatenate([squares[:3], jnp.full(len(delta[3:]), squares[3:].sum())])
        delta = jnp.linalg.solve(information + jnp.diag(5 / (4 + squares) / scales**2), gradient)
    return jnp.pad(jnp.nan_to_num(delta), (0, len(_SCALES) - len(delta)))


def _steps(variogram: Variogram, *patches: Array) -> Float[Array, "patches factors"]:
    return jax.lax.map(lambda patch: _step(variogram, patch), patches)


def _stretches(factors: _Factors) -> Float[Values, "patches 2 2"]:
    """The exponentials of the matrices [[a, s], [s, −a]]."""
    xp = namespace(factors)
    aligned = xp.asarray(factors.aligned)[:, None, None]
    slanted = xp.asarray(factors.slanted)[:, None, None]
    size = xp.sqrt(aligned**2 + slanted**2) + 1e-30
    logarithm = aligned * np.diag([1.0, -1.0]) + slanted * (1 - np.eye(2))
    return xp.cosh(size) * np.eye(2) + xp.sinh(size) / size * logarithm


def _tangents(x: Float[np.ndarray, "patches size 3"]) -> Float[np.ndarray, "patches 3 2"]:
    """Two orthonormal columns for each patch on a sphere, along which its nodes spread."""
    centred = x - x.mean(axis=1, keepdims=True)
    return np.linalg.eigh(centred.mT @ centred)[1][..., 1:]


def with_local_shapes(
    layer: Layer, covariance: Covariance, nodes: Points, smoothing: Values, values: Values
) -> Layer:
    """The kriging layer of this covariance, with a variogram for each patch if those are small."""
    fits = layer.fits
    if not isinstance(layer.locator, Cover) or nodes.shape[1] > 3:
        return layer
    variogram, smoothing, values = detached((covariance.variogram, smoothing, values))
    xp = namespace(variogram, smoothing, values)
    values = xp.asarray(values - values[0])
    values = values / xp.maximum(abs(values).max(axis=0), 1e-300)
    values = few_columns(values)

    stretched = np.asarray(layer.stretched(nodes))
    offsets = stretched[fits.stencils] - layer.locator.cells()[0][:, None]
    # Rounding must not break the ties of a grid.
    distances = (square_norm(offsets) / fits.radius[:, None] ** 2).round(9)
    near = np.argsort(distances, axis=1, kind="stable")[:, :_NEAREST]
    x = np.take_along_axis(offsets, near[..., None], axis=1) * covariance.epsilon
    tangents = _tangents(x) if sphere_centre(nodes) is not None else None
    x = x if tangents is None else x @ tangents
    rows = take((xp.asarray(smoothing), values), np.take_along_axis(fits.stencils, near, axis=1))
    function = eqx.Partial(_steps, variogram)
    found = map_chunks(function, x, *rows, size=_PATCHES_PER_CHUNK, effort=Effort.LONG_FORMULA)

    # What holds beside a gap need not hold in it.
    _, patches = layer.locator.find(stretched)
    has_nodes = np.bincount(patches, minlength=len(x))[:, None] > 0
    largest = np.array(_LARGEST)
    factors = _Factors(*(has_nodes * largest * xp.tanh(found / largest)).T)
    stretch = _stretches(factors) if x.shape[2] == 2 else None
    if stretch is not None and tangents is not None:
        stretch = np.eye(3) + tangents @ (stretch - np.eye(2)) @ tangents.mT
    assert isinstance(fits.own_kernels, Variogram)
    fits = dataclasses.replace(
        fits,
        own_kernels=_scaled(fits.own_kernels, factors),
        epsilon=fits.epsilon * xp.exp(factors.epsilon),
        stretch=stretch,
    )
    return dataclasses.replace(layer, fits=fits)
