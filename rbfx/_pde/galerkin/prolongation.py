"""The map E from the unknowns to all the dofs of the elements.

A dof takes the RBF interpolants of the vertices around it, blended by their hat functions. Where
those cannot be trusted, near a singular corner or on poor nodes, it is a hidden unknown instead.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from ..._runtime.tracing import namespace, scatter_add, take
from ..._runtime.types import Values
from ..._sparse.operator import to_csr

# A *tile* is one stencil with its weights at this many dofs, its *slots*.
SLOTS = 8


class Extension(eqx.Module):
    """E. Each dof is the mean of some entries of a list: all the slots, and then all the columns.

    Attributes:
        indices, weights: The nodes and weights of each tile.
        sources: Those entries.
        columns: The number of nodes and hidden unknowns.
    """

    indices: Int[Values, "tiles size"]
    weights: Float[Values, "tiles slots size"]
    sources: Int[Values, "dofs degree"]
    columns: int = eqx.field(static=True)

    def extend(self, values: Float[Values, "*batch columns"], dofs: Values | None = None) -> Values:
        """E·values, at these dofs or at all."""
        sources = self.sources if dofs is None else take(self.sources, dofs)
        xp = namespace(self, values, sources)
        values, slots = xp.asarray(values), self.weights.shape[0] * SLOTS
        if sources.size >= slots:
            near = values[..., self.indices][..., None]
            found = (self.weights @ near).reshape(*values.shape[:-1], slots)
            return xp.concatenate([found, values], axis=-1)[..., sources].mean(axis=-1)
        tile, slot = divmod(sources.clip(max=slots - 1), SLOTS)
        near = values[..., xp.asarray(self.indices)[tile]]
        found = (xp.asarray(self.weights)[tile, slot] * near).sum(axis=-1)
        return xp.where(sources < slots, found, values[..., (sources - slots).clip(0)]).mean(-1)

    def fields(self, values: Float[Values, " _"], dofs: Values | None = None) -> Values:
        """Each component at the dofs, from values that run over the components within a column."""
        return namespace(self, values).asarray(
            self.extend(values.reshape(self.columns, -1).T, dofs)
        )

    def loads(
        self, dofs: Int[Values, "cells shapes"], local: Float[Values, "components cells shapes"]
    ) -> Float[Values, " _"]:
        """The transpose of `fields` at these dofs."""
        parts = [self._gather(scatter_add(dofs, part, len(self.sources))) for part in local]
        return namespace(parts).stack(parts, axis=1).ravel()

    def _gather(self, loads: Float[Values, " dofs"]) -> Float[Values, " columns"]:
        slots, degree = self.weights.shape[0] * SLOTS, self.sources.shape[1]
        shares = scatter_add(self.sources, loads[:, None] / degree, slots + self.columns)
        found = shares[:slots].reshape(-1, 1, SLOTS) @ self.weights
        return shares[slots:] + scatter_add(self.indices, found[:, 0], self.columns)

    def to_scipy(self) -> csr_array:
        """E as a matrix."""
        columns, size = self.columns, self.indices.shape[1]
        indices, weights = np.repeat(self.indices, SLOTS, axis=0), np.asarray(self.weights)
        rows = np.arange(len(indices) + 1, dtype=np.int32 if indices.size < 2**31 else int) * size
        slots = csr_array((weights.ravel(), indices.ravel(), rows), shape=(len(indices), columns))
        shares = np.full(self.sources.shape, 1 / self.sources.shape[1])
        means = to_csr(np.asarray(self.sources), shares, len(indices) + columns)
        return means[:, : len(indices)] @ slots + means[:, len(indices) :]
