"""A fit in the frame's coordinates: nodes, and a stack of layers on them.

Most fits have one layer. High-order fits lie over a kriging layer where only some of the values are
smooth, and the fits of a stated basis lie over a spline where the nodes leave gaps.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.tracing import namespace
from .._runtime.types import Values
from .._stencil.system import LeaveOneOut
from .covariance import Covariance
from .hermite_layer import HermiteLayer
from .layers import Layer, Share
from .replicates import Replicates


class Levels(eqx.Module):
    """Layers from the top down. The lowest passes nothing on.

    Attributes:
        covariance: The model of the values, if one was estimated.
    """

    replicates: Replicates
    nodes: Float[Values, "nodes dimension"]
    layers: tuple[Layer, ...]
    covariance: Covariance | None = None

    @property
    def has_derivatives(self) -> bool:
        """Whether any readings are derivatives of what the covariance describes."""
        return isinstance(self.layers[0], HermiteLayer)

    def with_gradients(self, gradients: Values) -> "Levels":
        """With these as data, which have NaN where there is none."""
        slopes = self.replicates.mean(namespace(gradients).nan_to_num(gradients))
        layer = dataclasses.replace(self.layers[0], slopes=slopes)
        return dataclasses.replace(self, layers=(layer,))

    def blend(self, x: Array, totals: Sequence[Share]) -> Array:
        """The value at x, from each layer's total."""
        value = 0.0
        for layer, total in zip(self.layers[::-1], totals[::-1], strict=True):
            value = layer.over(value, x, total)
        return jnp.asarray(value)

    def solved(self, columns: Values) -> "Levels":
        """The fit to these rows."""
        values = self.replicates.mean(columns)
        smoothing = self.replicates.smoothing
        layers = tuple(layer.solved(self.nodes, smoothing, values) for layer in self.layers)
        return dataclasses.replace(self, layers=layers)

    def leave_one_out(self, values: Float[np.ndarray, "nodes columns"]) -> LeaveOneOut:
        """Each node's value less its prediction from the others. A lone layer gives variances."""
        nodes = np.asarray(self.nodes)
        if len(nodes) == 1:
            return LeaveOneOut(np.full(values.shape, np.nan), np.full(1, np.nan))
        total = np.zeros(values.shape)
        variances = np.zeros(len(nodes))
        smoothing = self.replicates.smoothing
        passed = np.ones(values.shape)
        for layer in self.layers:
            owners = layer.owners(nodes)
            blending = np.asarray(layer.blending)[owners]
            share = passed * np.tile(blending, values.shape[1] // blending.shape[1])
            patches = np.unique(owners[share.any(axis=1)])
            if len(patches):
                errors, variances = layer.leave_one_out(nodes, smoothing, values, patches)
                total += np.where(share > 0, share * errors, 0.0)
            passed -= share
        return LeaveOneOut(total, variances)
