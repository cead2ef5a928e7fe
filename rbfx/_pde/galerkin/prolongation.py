"""The prolongation E, from values at the dofs to values at all the Lagrange points.

A Lagrange point that is a dof keeps its value. Any other, at x, blends the RBF interpolants sᵢ of
the vertices around it by their hat functions λᵢ:

    (E u)(x) = Σᵢ λᵢ(x) sᵢ(x).

Since x is the mean of its parent vertices, this is the mean of sᵢ(x) over its parents.

E is stored for batched dense products. A *tile* is one stencil with its weights at `SLOTS`
Lagrange points, its *slots*. A stencil that serves more points has several tiles.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from ..._runtime.tracing import namespace, scatter_add, take
from ..._runtime.types import Values
from ..._sparse.csr import to_csr

SLOTS = 8


class Prolongation(eqx.Module):
    """E. Each Lagrange point is the mean of some entries of a list: all slots, and then all dofs.

    Attributes:
        stencils, weights: The nodes and the weights of each tile.
        sources: Those entries, for each Lagrange point.
    """

    stencils: Int[Values, "tiles size"]
    weights: Float[Values, "tiles slots size"]
    sources: Int[Values, "lagrange degree"]
    dof_count: int = eqx.field(static=True)

    @property
    def slot_count(self) -> int:
        return len(self.stencils) * SLOTS

    def apply(
        self, values: Float[Values, "*batch dofs"], at: Int[Values, "..."] | None = None
    ) -> Float[Values, "..."]:
        """E·values, at these Lagrange points or at all."""
        sources = self.sources if at is None else take(self.sources, at)
        xp = namespace(self, values, sources)
        values = xp.asarray(values)
        slot_count = self.slot_count
        if sources.size >= slot_count:
            by_tile = self.weights @ values[..., self.stencils][..., None]
            at_slots = by_tile.reshape(*values.shape[:-1], slot_count)
            return xp.concatenate([at_slots, values], axis=-1)[..., sources].mean(axis=-1)

        # For a few points, only their own slots are computed.
        tile, slot = divmod(sources.clip(max=slot_count - 1), SLOTS)
        on_stencils = values[..., xp.asarray(self.stencils)[tile]]
        at_slots = (xp.asarray(self.weights)[tile, slot] * on_stencils).sum(axis=-1)
        at_dofs = values[..., (sources - slot_count).clip(0)]
        return xp.where(sources < slot_count, at_slots, at_dofs).mean(axis=-1)

    def fields(
        self, vector: Float[Values, " entries"], at: Int[Values, "..."] | None = None
    ) -> Float[Values, "components ..."]:
        """E for each component of a vector that runs over the components within each dof."""
        return self.apply(vector.reshape(self.dof_count, -1).T, at)

    def assemble(
        self,
        connectivity: Int[Values, "elements shapes"],
        element_vectors: Float[Values, "components elements shapes"],
    ) -> Float[Values, " entries"]:
        """Eᵀ times the sum of the element vectors, as such a vector."""
        loads = [scatter_add(connectivity, part, len(self.sources)) for part in element_vectors]
        restricted = [self._transposed(load) for load in loads]
        return namespace(restricted).stack(restricted, axis=1).ravel()

    def _transposed(self, load: Float[Values, " lagrange"]) -> Float[Values, " dofs"]:
        degree = self.sources.shape[1]
        spread = scatter_add(self.sources, load[:, None] / degree, self.slot_count + self.dof_count)
        by_tile = spread[: self.slot_count].reshape(-1, 1, SLOTS) @ self.weights
        through_stencils = scatter_add(self.stencils, by_tile[:, 0], self.dof_count)
        return spread[self.slot_count :] + through_stencils

    def to_scipy(self) -> csr_array:
        """E as a matrix."""
        slot_count = self.slot_count
        indices = np.repeat(self.stencils, SLOTS, axis=0)
        index_type = np.int32 if indices.size < 2**31 else np.int64
        row_starts = np.arange(slot_count + 1, dtype=index_type) * indices.shape[1]
        to_slots = csr_array(
            (np.asarray(self.weights).ravel(), indices.ravel(), row_starts),
            shape=(slot_count, self.dof_count),
        )
        fractions = np.full(self.sources.shape, 1 / self.sources.shape[1])
        means = to_csr(np.asarray(self.sources), fractions, slot_count + self.dof_count)
        return means[:, :slot_count] @ to_slots + means[:, slot_count:]
