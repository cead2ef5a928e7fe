"""The map E from the unknowns to all the dofs of the elements.

A dof takes the RBF interpolants of the vertices around it, blended by their hat functions. Where
those cannot be trusted, near a singular corner or on poor nodes, it is a hidden unknown instead.
"""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array, eye_array, vstack

from ..._basis import Basis, ResolvedBasis
from ..._cache import fingerprint
from ..._kernels import AbstractKernel
from ..._operators import Identity
from ..._shape.choice import ShapeChoice, select
from ..._shape.guard import Batch, Trial
from ..._sparse.operator import to_csr
from ..._stencil.selection import determines
from ..._stencil.system import LocalSystem, normalise
from ..._tracing import amended, is_traced, namespace, summed, take
from ..._types import Mask, Rows, Values
from .elements import Elements
from .lagrange import lattice
from .materials import cut_apart, ring_stencils, singular_seats
from .regression import TAME, regression_weights

# A *tile* is one stencil with its weights at this many dofs, its *slots*.
_SLOTS = 8
_BATCH = 2**15


class Extension(eqx.Module):
    """E. Each dof is the mean of some entries of a list: all the slots, and then all the columns.

    Attributes:
        indices, weights: The nodes and weights of each tile.
        sources: Those entries.
        blend: The entries that give a dof from the nodes alone, as data at the nodes need.
        own: The dof of each column: the nodes, and then the hidden ones.
        choice: The ε of the nodes that have no Dirichlet value.
    """

    indices: Int[Values, "tiles size"]
    weights: Float[Values, "tiles slots size"]
    sources: Int[Values, "dofs degree"]
    blend: Int[Values, "dofs degree"]
    own: Int[Values, " columns"]
    choice: ShapeChoice

    def _through(self, sources: Values, values: Values) -> Values:
        xp = namespace(self, values, sources)
        values, slots = xp.asarray(values), self.weights.shape[0] * _SLOTS
        if sources.size >= slots:
            near = values[..., self.indices][..., None]
            found = (self.weights @ near).reshape(*values.shape[:-1], slots)
            return xp.concatenate([found, values], axis=-1)[..., sources].mean(axis=-1)
        tile, slot = divmod(sources.clip(max=slots - 1), _SLOTS)
        near = values[..., xp.asarray(self.indices)[tile]]
        found = (xp.asarray(self.weights)[tile, slot] * near).sum(axis=-1)
        return xp.where(sources < slots, found, values[..., (sources - slots).clip(0)]).mean(-1)

    def extend(self, values: Float[Values, "*batch columns"], dofs: Values | None = None) -> Values:
        """E·values, at these dofs or at all."""
        return self._through(self.sources if dofs is None else take(self.sources, dofs), values)

    def spread(self, data: Float[Values, " nodes"], dofs: Values | None = None) -> Values:
        """Data at the nodes, interpolated to these dofs or to all."""
        return self._through(self.blend if dofs is None else take(self.blend, dofs), data)

    def gather(self, loads: Float[Values, " dofs"]) -> Float[Values, " columns"]:
        """Eᵀ·loads."""
        slots, degree = self.weights.shape[0] * _SLOTS, self.sources.shape[1]
        shares = summed(self.sources, loads[:, None] / degree, slots + len(self.own))
        found = shares[:slots].reshape(-1, 1, _SLOTS) @ self.weights
        return shares[slots:] + summed(self.indices, found[:, 0], len(self.own))

    def to_scipy(self) -> csr_array:
        """E as a matrix."""
        columns, size = len(self.own), self.indices.shape[1]
        indices, weights = np.repeat(self.indices, _SLOTS, axis=0), np.asarray(self.weights)
        rows = np.arange(len(indices) + 1, dtype=np.int32 if indices.size < 2**31 else int) * size
        slots = csr_array((weights.ravel(), indices.ravel(), rows), shape=(len(indices), columns))
        shares = np.full(self.sources.shape, 1 / self.sources.shape[1])
        means = to_csr(np.asarray(self.sources), shares, len(indices) + columns)
        return means[:, : len(indices)] @ slots + means[:, len(indices) :]


def _interpolated(
    kernel: AbstractKernel, degree: int, stencil: Array, epsilon: Array, at: Array
) -> Trial:
    system = LocalSystem.on(stencil, kernel, degree, epsilon)
    weights, condition = system.weights([(Identity(), system.unit(at.reshape(_SLOTS, -1)))])
    return Trial(epsilon, condition, weights)


def _tiles(elements: Elements, seats: np.ndarray, nodes: int) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The seat and the dofs of each tile, and the slots that each dof but the nodes is a mean of."""
    count, around = len(elements.points), np.empty_like(elements.means, np.int64)
    around[elements.dofs] = seats[:, lattice(elements.degree, seats.shape[1] - 1)]
    every = np.arange(seats.max() + 1) * count  # Each seat gets a tile, and so an ε.
    keys = (around * count + np.arange(count)[:, None])[nodes:]
    every = every[np.bincount(keys.ravel() // count, minlength=len(every)) == 0]
    pairs, pair = np.unique(np.concatenate([keys.ravel(), every]), return_inverse=True)
    seat, dof = np.divmod(pairs, count)
    rank = np.arange(len(pairs)) - np.searchsorted(seat, seat)
    first = rank % _SLOTS == 0
    slot = (np.cumsum(first) - 1) * _SLOTS + rank % _SLOTS
    dofs = np.repeat(dof[first], _SLOTS)
    dofs[slot] = dof
    return seat[first], dofs.reshape(-1, _SLOTS), slot[pair[: keys.size]].reshape(keys.shape)
