"""The kernels and layers that only models from files of versions 1 and 2 have.

They are here so that such a model gives the values that it gave. No new fit makes them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.elementary import inverse_root
from .._core.kernels import AbstractAnalyticKernel, AbstractKernel
from .._interpolate.frame import eased, smooth_step
from .._interpolate.layers import Layer, PatchData
from .._interpolate.replicates import totals_by
from .._runtime.tracing import namespace, take
from .._runtime.types import Number, Points, Rows, Values
from .._stencil.chunks import map_chunks
from .._stencil.system import LeaveOneOut, square_norm

_ENVELOPE_POWER = 24
# How far beyond the envelope a fit goes on, as a share of the way from the centre.
_ENVELOPE_ROOM = 0.12


class MultiquadricOrInverse(AbstractAnalyticKernel):
    """The multiquadric times a `factor` if that is negative, and otherwise its inverse."""

    factor: Number

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        q = jnp.asarray(1.0 + s)
        return jnp.where(self.factor < 0, self.factor * q, 1.0) * inverse_root(q)


class WithNugget(AbstractKernel):
    """A kernel plus a narrow bump: an effect that all the readings at one site share."""

    kernel: AbstractKernel = eqx.field(static=True)
    height: float = eqx.field(static=True)
    width: float = eqx.field(static=True)

    def phi(self, r: ArrayLike) -> Float[Array, "..."]:
        return self.of_square(jnp.square(r))

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        return self.kernel.of_square(s) + self.height * jnp.exp(-jnp.square(s / self.width**2))

    @property
    def smoothness(self) -> int | float:
        return self.kernel.smoothness

    def __str__(self) -> str:
        return f"{self.kernel} with an offset at each site"


class FadingLayer(Layer):
    """A layer whose fits level off at its box, and give way at a distance from their nodes."""

    fade: Float[Values, " patches"] = eqx.field(kw_only=True)

    def argument(self, x: Values) -> Values:
        return self.located(x)

    def blending_at(self, x: Array, patch: Values) -> Values:
        """τ within `fade` of the fit's nodes and 0 beyond three times that, by a smooth minimum."""
        fit, fade, blending = take((self.fits, self.fade, self.blending), patch)
        offsets = (self.stretched(x) - fit.centre) / fit.radius - fit.nodes.T
        squares = square_norm(offsets) * (fit.radius / fade) ** 2
        total = jnp.sum(jnp.square(jnp.square(1 / (0.01 + squares))))
        distance = inverse_root(jnp.sqrt(jnp.sqrt(total)))
        return blending * smooth_step((3 - distance) / 2)


class Envelope(NamedTuple):
    """A smooth convex body around the hull: the x with ‖max(0, (x − centre) @ normals)‖₂₄ ≤ 1."""

    centre: Float[Values, " dimension"]
    normals: Float[Values, "dimension faces"]

    def clamp(self, x: Values) -> Array:
        """x inside and nearby; beyond, a C² map towards the centre that comes to rest."""
        power = jnp.sum(jnp.maximum((x - self.centre) @ self.normals, 0.0) ** _ENVELOPE_POWER)
        gauge = jnp.where(power > 1, power, 1.0) ** (1 / _ENVELOPE_POWER)
        clamped = eased(gauge, 0.0, 1 + _ENVELOPE_ROOM, 2 * _ENVELOPE_ROOM)
        return jnp.asarray(x + (x - self.centre) * (clamped / gauge - 1))


class Clusters(NamedTuple):
    """Each node's cluster, and their centres. Centres beyond the last cluster are padding."""

    cluster: Int[Values, " nodes"]
    centres: Float[Values, "centres dimension"]


class CoarseLayer(Layer):
    """One fit to the nodes or to the means of clusters, which levels off beyond an envelope."""

    clusters: Clusters = eqx.field(kw_only=True)
    envelope: Envelope | None = eqx.field(kw_only=True)

    @property
    def has_every_node(self) -> bool:
        return len(self.clusters.centres) >= len(self.clusters.cluster)

    def argument(self, x: Values) -> Values:
        return self.stretched(x if self.envelope is None else self.envelope.clamp(x))

    def patch_data(self, nodes: Values, smoothing: Values, values: Values) -> PatchData:
        if self.has_every_node:
            return super().patch_data(nodes, smoothing, values)
        cluster, centres = self.clusters
        fit = take(self.fits, np.zeros((), int))
        precisions = 1 / (smoothing + 1e-30 * (1 + smoothing.max()))
        totals = totals_by(precisions, cluster, len(centres))
        shares = precisions / take(totals, cluster)
        squares = square_norm(self.stretched(nodes - take(centres, cluster)) * fit.epsilon)
        spreads = totals_by(shares * squares, cluster, len(centres))
        # A mean misses the value at its centre by a part of a second difference across the cluster.
        at = [fit.kernel.of_square(k * k * spreads) for k in range(3)]
        misses = namespace(at).abs(6 * at[0] - 8 * at[1] + 2 * at[2]) / 36
        means = totals_by(shares[:, None] * values, cluster, len(centres))
        return PatchData((1 / totals + misses)[None], means[None])

    def leave_one_out(
        self, nodes: Points, smoothing: Values, values: Values, patches: Rows | None = None
    ) -> LeaveOneOut:
        if self.has_every_node:
            return super().leave_one_out(nodes, smoothing, values, patches)
        # One node hardly moves its cluster's mean.
        fitted = map_chunks(eqx.Partial(_fitted, self), nodes, size=256)
        return LeaveOneOut(values - fitted, np.zeros(len(nodes)))


def _fitted(layer: CoarseLayer, x: Array) -> Values:
    return jax.vmap(lambda x: layer.share(x, jnp.zeros((), int)).value)(x)
