"""The kriging variance of a layer: that of each patch's own system, blended as the fits are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.native import MAX_NATIVE_SIZE
from .._runtime.tracing import detached, is_traced, take
from .._runtime.types import Values
from .._stencil.chunks import map_stencils
from .fits import Fits
from .layers import Layer
from .runs import line_up


class Kriged(NamedTuple):
    """The variance at a point; the fit there; and the fit where that point is placed."""

    variance: Float[Values, "*queries 1"]
    beyond: Float[Values, "*queries columns"]
    within: Float[Values, "*queries columns"]


def _in_patch(fit: Fits, smoothing: Array, coefficients: Array, x: Array, placed: Array) -> Kriged:
    system = fit.system(smoothing)
    fitted = jax.vmap(lambda x: system.fitted(coefficients, fit.seen(x)))
    variances = jnp.maximum(abs(system.variances(jnp.asarray(fit.seen(x)))), fit.rounding())
    return Kriged(variances[:, None], fitted(x), fitted(placed))


def _weighted(
    layer: Layer, smoothing: Values, patches: Values, x: Values, placed: Values
) -> tuple[Values, Kriged]:
    """For runs of queries in one patch each: their weights, and what those multiply."""
    fits, coefficients = take((layer.fits, layer.coefficients), patches)
    rows = fits, take(smoothing, fits.stencils), coefficients
    found = map_stencils(
        _in_patch, *rows, layer.stretched(x), layer.stretched(placed), size=fits.size
    )
    return layer.locator.weight(layer.located(placed), patches[:, None])[..., None], found


def _run_length(layer: Layer, queries: int) -> int:
    """Long enough to be worth a factorisation of the patch's system."""
    if layer.fits.size <= MAX_NATIVE_SIZE:
        return 32
    return 64 if queries <= 64 else 2 * layer.fits.size


def _concrete(layer: Layer, smoothing: Values, x: np.ndarray, placed: np.ndarray) -> Kriged:
    pairs = layer.locator.find(np.asarray(layer.located(placed)))
    runs = line_up(*pairs, _run_length(layer, len(x)))
    weights, found = _weighted(layer, smoothing, runs.patches, *take((x, placed), runs.queries))
    summing = runs.summing(len(x))
    total = summing @ weights.reshape(-1, 1)
    return Kriged(*(summing @ (weights * y).reshape(weights.size, -1) / total for y in found))


def _traced(layer: Layer, smoothing: Values, x: Array, placed: Array) -> Kriged:
    count = len(layer.blending)
    if count == 1 or layer.fits.size > MAX_NATIVE_SIZE:  # Every query goes to every patch.
        runs = [jnp.broadcast_to(y, (count, *y.shape)) for y in (x, placed)]
        weights, found = _weighted(layer, smoothing, np.arange(count), *runs)
    else:
        slots = layer.locator.find_traced(detached(jnp.asarray(layer.located(placed)))).T
        runs = [jnp.tile(y, (len(slots), 1))[:, None] for y in (x, placed)]
        patches = jnp.where(slots < 0, slots[0], slots).ravel()
        flat = _weighted(layer, smoothing, patches, *runs)
        weights, found = jax.tree.map(lambda y: y.reshape(*slots.shape, -1), flat)
        weights = weights * (slots >= 0)[..., None]
    return Kriged(*((weights * y).sum(axis=0) / weights.sum(axis=0) for y in found))


def kriged(layer: Layer, smoothing: Values, x: Values, placed: Values) -> Kriged:
    """At points x in the frame, by the patches of the points where they are placed."""
    if is_traced(x):
        found = _traced(layer, smoothing, jnp.asarray(x), jnp.asarray(placed))
    else:
        found = _concrete(layer, smoothing, np.asarray(x), np.asarray(placed))
    assert layer.plane is not None
    beyond = found.beyond + layer.plane(x)
    return Kriged(found.variance, beyond, found.within + layer.plane(placed))
