"""Finding the local fits that count at a point."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.host import on_host
from .._runtime.types import Points, Rows, Values
from .._stencil.neighbours import nearest


class Pairs(NamedTuple):
    """Rows of some points, each with a patch that counts there."""

    rows: Rows
    patches: Rows


class AbstractLocator(eqx.Module):
    """Says which local fits, or patches, count at a point, and how much."""

    @abc.abstractmethod
    def find(self, x: Points) -> Pairs:
        """Every pair of a row of `x` and a patch that counts there.

        If patches overlap, the pairs of each are adjacent.
        """

    @abc.abstractmethod
    def find_traced(self, x: Float[Array, "queries dimension"]) -> Int[Values, "queries slots"]:
        """The patches that count at each point, padded with -1."""

    def find_one(self, x: Float[Array, " dimension"]) -> Int[Values, " slots"]:
        """The same for a single point, which is not part of a batch."""
        return self.find_traced(x[None])[0]

    def weight(self, x: Values, patch: Values) -> Values:
        """How much a patch that was found counts, before the weights are normalised."""
        return np.ones(x.shape[:-1])

    def owners(self, x: Points) -> Int[np.ndarray, " queries"]:
        """The one patch that suits each point best."""
        return self.find(x).patches


class Intervals(AbstractLocator):
    """Patch i lies between `breaks[i - 1]` and `breaks[i]`. No breaks make a single patch."""

    breaks: Float[Values, " breaks"]

    def find(self, x: Points) -> Pairs:
        return Pairs(np.arange(len(x)), np.searchsorted(np.asarray(self.breaks), x[:, 0]))

    def find_traced(self, x: Float[Array, "queries dimension"]) -> Int[Values, "queries slots"]:
        return jnp.searchsorted(self.breaks, x[:, :1])


def _nearest_batched(nodes: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    """`nearest`, with the leading axes that `vmap` adds: of length 1 where it does not map."""
    batch = np.broadcast_shapes(nodes.shape[:-2], x.shape[:-2])
    x = np.broadcast_to(x, (*batch, *x.shape[-2:]))
    if nodes[..., 0, 0].size == 1:
        found = nearest(nodes.reshape(nodes.shape[-2:]), x.reshape(-1, x.shape[-1]), count)
    else:
        nodes = np.broadcast_to(nodes, (*batch, *nodes.shape[-2:]))
        found = np.array([nearest(nodes[i], x[i], count) for i in np.ndindex(batch)])
    return found.reshape(*x.shape[:-1], count)


def nearest_nodes(nodes: Values, x: Values, count: int) -> Int[Values, "queries count"]:
    """`nearest`, for arrays that may be traced."""
    # JAX has no k-d tree, and comparing with every node would take quadratic time.
    result = jax.ShapeDtypeStruct((len(x), count), jnp.int32)
    return on_host(_nearest_batched, result, nodes, x, count, vmap_method="expand_dims")


class Nearest(AbstractLocator):
    """Patch i counts wherever node i is the nearest."""

    nodes: Float[Values, "nodes dimension"]

    def find(self, x: Points) -> Pairs:
        return Pairs(np.arange(len(x)), nearest(np.asarray(self.nodes), x, 1)[:, 0])

    def find_traced(self, x: Float[Array, "queries dimension"]) -> Int[Values, "queries slots"]:
        return nearest_nodes(self.nodes, x, 1)
