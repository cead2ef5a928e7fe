"""A layer of `HermiteFits`.

A blend of stream functions has a curl with no divergence. But each patch leaves the constant of its
own free, and any mismatch would show in the curl. So the constants bⱼ minimise

    Σ_x Σⱼ wⱼ(x) (ψⱼ(x) + bⱼ − their blend)²        over the nodes x.

The corners and the sides of the cells count a little too, which ties the patches that lie in gaps.

Source: Drake, Fuselier and Wright, A partition of unity method for divergence-free or curl-free
radial basis function approximation (2021).
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.compiling import Effort, compiled
from .._runtime.tracing import detached, in_numpy, namespace, take
from .._runtime.types import Values
from .cover import Cover
from .layers import Layer, PatchData

_OF_CORNERS = 1e-6


class HermiteLayer(Layer):
    """With gradients as data, `slopes` holds them at the nodes, with 0 where there is none."""

    slopes: Float[Values, "nodes _"] | None = None

    def patch_data(self, nodes: Values, smoothing: Values, values: Values) -> PatchData:
        if self.slopes is not None:
            values = namespace(values, self.slopes).hstack([values, self.slopes])
        return super().patch_data(nodes, smoothing, values)

    def solved(self, nodes: Values, smoothing: Values, values: Values) -> Layer:
        layer = super().solved(nodes, smoothing, values)
        if not (self.fits.are_potentials and isinstance(self.locator, Cover)):
            return layer
        matched = compiled(_with_matched_constants, layer, nodes, effort=Effort.LARGE_PROBLEM)()
        return dataclasses.replace(layer, coefficients=in_numpy(matched))


def _with_matched_constants(layer: Layer, nodes: Values) -> Array:
    cover = detached(layer.locator)
    assert isinstance(cover, Cover) and layer.coefficients is not None
    centres, half = cover.cells()
    steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
    corners = (centres[:, None] + 0.999 * steps * half[:, None]).reshape(-1, 2)
    probes = jnp.vstack([layer.stretched(nodes), corners])
    shares = np.repeat([1.0, _OF_CORNERS], [len(nodes), len(corners)])[:, None]
    slots = cover.find_traced(probes)
    patches = jnp.maximum(slots, 0)

    def at(x: Array, patch: Array) -> Array:
        fit, coefficients = take((layer.fits, layer.coefficients), patch)
        return fit.functions().fitted(jnp.asarray(coefficients), x)[0]

    potentials = jax.lax.map(
        lambda row: jax.vmap(at, (None, 0))(*row), (probes, patches), batch_size=64
    )
    weights = (slots >= 0) * cover.weight(probes[:, None], patches)
    weights = weights / weights.sum(axis=1, keepdims=True)

    def gradient(values: Array) -> Array:
        misses = shares * weights * (values - jnp.sum(weights * values, axis=1, keepdims=True))
        return jax.ops.segment_sum(misses.ravel(), patches.ravel(), len(centres))

    diagonal = jax.ops.segment_sum((shares * weights).ravel(), patches.ravel(), len(centres))
    # The mean fixes the one constant that all may share.
    constants, _ = jax.scipy.sparse.linalg.cg(
        lambda b: gradient(b[patches]) + diagonal * (diagonal @ b) / diagonal.sum(),
        -gradient(potentials),
        tol=1e-13,
        M=lambda residual: residual / diagonal,
    )
    return jnp.asarray(layer.coefficients).at[:, 0, -1].add(constants)
